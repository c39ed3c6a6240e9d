"""Families as a user of Firedrake writes them. Each takes the cells a side and the solver's options.

It returns a function that assembles and solves, and gives the size of u. One side is open, so LU needs no null space.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from firedrake import *

Job = Callable[[], float]
NEWTON = {"snes_rtol": 1e-10, "snes_atol": 1e-10, "snes_stol": 0, "snes_linesearch_type": "basic"}


def box(dimension: int, cells: int) -> Any:
    return (UnitSquareMesh if dimension == 2 else UnitCubeMesh)(*dimension * [cells])


def force(mesh: Any) -> Any:
    x = SpatialCoordinate(mesh)
    return as_vector([x[(i + 1) % len(x)] ** 2 * (1 + x[i]) for i in range(len(x))])


def walls(V: Any) -> list[DirichletBC]:
    return [DirichletBC(V, 0, (1, *range(3, 2 * V.mesh().topological_dimension + 1)))]


def job(F: Any, w: Function, bcs: list, options: dict, stages: Iterable = (None,), kind: str = "linear") -> Job:
    """`kind` is linear, newton, or constant for one operator. Each of the `stages` prepares a solve."""

    def run() -> float:
        if kind == "newton":
            problem = NonlinearVariationalProblem(F, w, bcs)
            solver = NonlinearVariationalSolver(problem, solver_parameters=NEWTON | options)
        else:
            linear = replace(F, {w: TrialFunction(w.function_space())})
            problem = LinearVariationalProblem(lhs(linear), rhs(linear), w, bcs, constant_jacobian=kind == "constant")
            solver = LinearVariationalSolver(problem, solver_parameters=options)
        for _ in stages:
            solver.solve()
        return w.dat[0].norm

    return run


def unknowns(*spaces: Any) -> tuple[Function, tuple, tuple]:
    w = Function(MixedFunctionSpace(spaces))
    return w, split(w), TestFunctions(w.function_space())


def flow(mesh: Any, degree: int = 2, family: str = "CG", lower: int = 1) -> tuple[Function, tuple, tuple, Any]:
    """Return the unknowns of a flow, with the terms of the constraint and of the force."""
    w, (u, p), (v, q) = unknowns(VectorFunctionSpace(mesh, "CG", degree), FunctionSpace(mesh, family, degree - lower))
    return w, (u, p), (v, q), -(p * div(v) + q * div(u)) * dx - inner(force(mesh), v) * dx


def stokes(dimension: int, *pair: Any) -> Callable[[int, dict], Job]:
    def family(cells: int, options: dict) -> Job:
        w, (u, _), (v, _), rest = flow(box(dimension, cells), *pair)
        return job(inner(grad(u), grad(v)) * dx + rest, w, walls(w.function_space().sub(0)), options)

    return family


taylor_hood_2d, taylor_hood_3d, scott_vogelius = stokes(2), stokes(3), stokes(2, 4, "DG")


def stabilised(cells: int, options: dict) -> Job:
    w, (u, p), (v, q), rest = flow(mesh := box(3, cells), 1, "CG", 0)
    F = (inner(grad(u), grad(v)) - 0.1 * CellDiameter(mesh) ** 2 * inner(grad(p), grad(q))) * dx + rest
    return job(F, w, walls(w.function_space().sub(0)), options)


def elasticity(cells: int, options: dict) -> Job:
    w, (u, p), (v, q), rest = flow(box(3, cells))
    F = (2 * inner(sym(grad(u)), sym(grad(v))) - 1e-3 * p * q) * dx + rest
    return job(F, w, [DirichletBC(w.function_space().sub(0), 0, 1)], options)


def darcy(dimension: int, decades: float) -> Callable[[int, dict], Job]:
    def family(cells: int, options: dict) -> Job:
        mesh = box(dimension, cells)
        w, (u, p), (v, q) = unknowns(FunctionSpace(mesh, "RT", 1), Q := FunctionSpace(mesh, "DG", 0))
        resistance = Function(Q, val=10 ** np.random.default_rng(0).uniform(0, decades, Q.dof_dset.total_size))
        return job((resistance * inner(u, v) - p * div(v) - q * div(u)) * dx + force(mesh)[0] * q * dx, w, [], options)

    return family


darcy_2d, rough_darcy_3d = darcy(2, 1), darcy(3, 6)


def continuation(dimension: int, viscosities: tuple[float, ...]) -> Callable[[int, dict], Job]:
    def family(cells: int, options: dict) -> Job:
        (w, (u, _), (v, _), rest), nu = flow(box(dimension, cells)), Constant(1.0)
        F = (nu * inner(grad(u), grad(v)) + inner(grad(u) * u, v)) * dx + rest
        return job(F, w, walls(w.function_space().sub(0)), options, map(nu.assign, viscosities), "newton")

    return family


navier_stokes_2d, navier_stokes_3d = continuation(2, (0.1, 0.05)), continuation(3, (0.05,))


def hdiv_navier_stokes(cells: int, options: dict) -> Job:
    mesh = box(2, cells)
    w, (u, p), (v, q) = unknowns(FunctionSpace(mesh, "BDM", 2), FunctionSpace(mesh, "DG", 1))
    n, penalty, outflow = FacetNormal(mesh), 20 * Constant(cells), max_value(dot(u, FacetNormal(mesh)), 0)
    gap, test_gap = 2 * avg(outer(u, n)), 2 * avg(outer(v, n))
    viscous = inner(grad(u), grad(v)) * dx + penalty * inner(u, v) * ds((1, 3, 4))
    viscous += (penalty * inner(gap, test_gap) - inner(avg(grad(u)), test_gap) - inner(gap, avg(grad(v)))) * dS
    convective = -inner(outer(u, u), grad(v)) * dx + inner(jump(outflow * u), jump(v)) * dS + outflow * inner(u, v) * ds
    F = 0.1 * viscous + convective - (p * div(v) + q * div(u) + inner(force(mesh), v)) * dx
    return job(F, w, walls(w.function_space().sub(0)), options, kind="newton")


def convection(cells: int, options: dict) -> Job:
    mesh, rayleigh = box(2, cells), Constant(1.0)
    spaces = VectorFunctionSpace(mesh, "CG", 2), FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "CG", 2)
    w, (u, p, T), (v, q, S) = unknowns(*spaces)
    F = inner(grad(u), grad(v)) + inner(grad(u) * u, v) - rayleigh * T * v[1] - p * div(v) - q * div(u)
    F += inner(grad(T), grad(S)) + inner(u, grad(T)) * S - 1e-8 * p * q
    W = w.function_space()
    bcs = [DirichletBC(W.sub(0), 0, "on_boundary"), DirichletBC(W.sub(2), SpatialCoordinate(mesh)[0], (1, 2))]
    return job(F * dx, w, bcs, options, map(rayleigh.assign, (1e3, 1e4)), "newton")


def time_steps(cells: int, options: dict) -> Job:
    w, (u, _), (v, _), rest = flow(box(2, cells), 4, "DG")
    last = split(before := Function(w.function_space()))[0]
    F = (0.01 * inner(grad(u), grad(v)) + inner(50 * (u - last) + grad(last) * last, v)) * dx + rest
    return job(F, w, walls(w.function_space().sub(0)), options, (before.assign(w) for _ in range(40)), "constant")


def design_loop(cells: int, options: dict) -> Job:
    """Brinkman flow past a solid that sharpens from one design to the next."""
    w, (u, _), (v, _), rest = flow(mesh := box(2, cells))
    (x, y), drag = SpatialCoordinate(mesh), Function(FunctionSpace(mesh, "DG", 0))
    distance = Function(drag.function_space()).interpolate((x - 0.5) ** 2 + (y - 0.5) ** 2 - 0.05).dat.data_ro

    def designs() -> Iterable:
        for sharpness in np.geomspace(20, 200, 8):
            drag.dat.data[:] = 1e4 * (1 - np.tanh(sharpness * distance))
            yield

    F = (inner(grad(u), grad(v)) + drag * inner(u, v)) * dx + rest
    return job(F, w, walls(w.function_space().sub(0)), options, designs())


def biot(cells: int, options: dict) -> Job:
    """One time step, for the displacement, the total pressure and the fluid's."""
    mesh = box(2, cells)
    spaces = VectorFunctionSpace(mesh, "CG", 2), FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "CG", 2)
    w, (u, total, p), (v, s, q) = unknowns(*spaces)
    F = 2 * inner(sym(grad(u)), sym(grad(v))) - total * div(v) - s * div(u) - 1e-2 * (total - p) * (s - q)
    F -= 1e-4 * inner(grad(p), grad(q)) + 1e-3 * p * q + inner(force(mesh), v)
    W = w.function_space()
    return job(F * dx, w, [*walls(W.sub(0)), DirichletBC(W.sub(2), 0, 2)], options)


def optimal_control(cells: int, options: dict) -> Job:
    """The source of Poisson's equation that brings its solution nearest to a target."""
    V = FunctionSpace(mesh := box(2, cells), "CG", 1)
    w, (y, c, p), (z, d, q) = unknowns(V, V, V)
    F = (y - force(mesh)[0]) * z + 1e-4 * c * d + inner(grad(p), grad(z)) + inner(grad(y), grad(q)) - p * d - c * q
    return job(F * dx, w, [DirichletBC(w.function_space().sub(i), 0, "on_boundary") for i in (0, 2)], options)


def maxwell(cells: int, options: dict) -> Job:
    """Magnetostatics, with a multiplier for the gauge."""
    mesh = box(3, cells)
    w, (u, p), (v, q) = unknowns(FunctionSpace(mesh, "N1curl", 1), FunctionSpace(mesh, "CG", 1))
    F = (inner(curl(u), curl(v)) + inner(grad(p), v) + inner(u, grad(q)) - inner(force(mesh), v)) * dx
    return job(F, w, [DirichletBC(V, 0, "on_boundary") for V in w.function_space()], options)


def hodge_laplacian(cells: int, options: dict) -> Job:
    mesh = box(2, cells)
    w, (u, s), (v, t) = unknowns(FunctionSpace(mesh, "N1curl", 2), FunctionSpace(mesh, "CG", 2))
    F = curl(u) * curl(v) + inner(grad(s), v) + inner(u, grad(t)) - s * t - inner(force(mesh), v)
    return job(F * dx, w, [], options)
