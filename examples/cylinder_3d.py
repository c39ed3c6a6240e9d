"""Steady Navier–Stokes flow past a cylinder in a duct at Reynolds number 20: benchmark 3D-1Z of Schäfer and Turek.

No option chooses the solver but its name. It takes the monolithic cycle; -ksp_view says why.
"""

import time

import driver
import numpy as np
import pictures
from firedrake import *

INFLOW, WALLS, CYLINDER = 1, 3, 4
CENTRE, RADIUS, HEIGHT, PEAK_SPEED, VISCOSITY = np.array([0.5, 0.2]), 0.05, 0.41, 0.45, 1e-3
PUBLISHED = {"drag": 6.18533, "lift": 0.009401, "pressure difference": 0.1713}  # Braack and Richter (2006)
SOLVER = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "petsc_ipm.IPMPC"}
PROGRESS = {"snes_monitor": None, "pc_ipm_converged_reason": None}


def curved_mesh(refinements: int) -> MeshGeometry:
    """Return the duct with quadratic cells that follow the cylinder."""
    mesh = MeshHierarchy(driver.read_mesh(driver.MESHES / "cylinder.msh"), refinements)[-1]
    coordinates = Function(VectorFunctionSpace(mesh, "CG", 2)).interpolate(SpatialCoordinate(mesh))
    nodes, points = DirichletBC(coordinates.function_space(), 0, CYLINDER).nodes, coordinates.dat.data_with_halos
    offsets = points[nodes, :2] - CENTRE
    points[nodes, :2] = CENTRE + RADIUS * offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    return Mesh(coordinates)


def flow(mesh: MeshGeometry) -> tuple[Form, Function, list[DirichletBC]]:
    """Return the residual, its unknown and the boundary conditions."""
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    w = Function(W)
    (u, p), (v, q), (_, y, z) = split(w), TestFunctions(W), SpatialCoordinate(mesh)
    F = (VISCOSITY * inner(grad(u), grad(v)) + inner(dot(grad(u), u), v) - p * div(v) - q * div(u)) * dx(degree=5)
    inflow = as_vector([16 * PEAK_SPEED * y * (HEIGHT - y) * z * (HEIGHT - z) / HEIGHT**4, 0, 0])
    bcs = [DirichletBC(W.sub(0), inflow, INFLOW), DirichletBC(W.sub(0), 0, (WALLS, CYLINDER))]
    return F, w, bcs


def main() -> None:
    parser = driver.parser(__doc__)
    parser.add_argument("--refine", type=int, default=1, help="uniform refinements, which keep the file small")
    args = driver.arguments(parser)
    if args.refine < 0:
        parser.error("--refine must be at least 0")
    mesh = curved_mesh(args.refine)
    F, w, bcs = flow(mesh)
    W = w.function_space()
    driver.say(f"Navier–Stokes flow: Taylor–Hood, {W.dim()} unknowns, {mesh.comm.size} rank(s)")
    start = time.perf_counter()
    solve(F == 0, w, bcs, solver_parameters=SOLVER | PROGRESS, options_prefix="")
    driver.say(f"Newton's method took {time.perf_counter() - start:.0f} s, with any kernels to compile")

    # The force is the residual, tested with a unit vector on the cylinder.
    residual, figures, mean_speed = assemble(F), {}, 4 / 9 * PEAK_SPEED
    for name, direction in ("drag", (1, 0, 0)), ("lift", (0, 1, 0)):
        unit = Function(W)
        DirichletBC(W.sub(0), Constant(direction), CYLINDER).apply(unit)
        figures[name] = -assemble(action(residual, unit)) / (mean_speed**2 * RADIUS * HEIGHT)
    u, p = w.subfunctions
    poles = [[CENTRE[0] + side * RADIUS, CENTRE[1], HEIGHT / 2] for side in (-1, 1)]
    figures["pressure difference"] = np.subtract(*PointEvaluator(mesh, poles).evaluate(p))
    for name, value in figures.items():
        driver.say(f"{name}: {value:.6f}, published {PUBLISHED[name]}, off by {abs(value / PUBLISHED[name] - 1):.2%}")
    pictures.draw_section(args.output / "cylinder-3d.png", u, p)


if __name__ == "__main__":
    main()
