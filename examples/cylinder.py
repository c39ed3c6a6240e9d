"""Steady Navier–Stokes flow past a cylinder at Reynolds number 20: benchmark 2D-1 of Schäfer and Turek."""

import driver
import numpy as np
import pictures
from firedrake import *

INFLOW, WALLS, CYLINDER = 1, 3, 4
CENTRE, RADIUS, HEIGHT, PEAK_SPEED, VISCOSITY = 0.2, 0.05, 0.41, 0.3, 1e-3
PUBLISHED = {"drag": 5.57953523384, "lift": 0.010618948146, "pressure difference": 0.11752016697}


def curved_mesh(refinements: int) -> MeshGeometry:
    """Return the channel with quadratic cells that follow the cylinder."""
    mesh = MeshHierarchy(driver.read_mesh(driver.MESHES / "channel.msh"), refinements)[-1]
    coordinates = Function(VectorFunctionSpace(mesh, "CG", 2)).interpolate(SpatialCoordinate(mesh))
    nodes, points = DirichletBC(coordinates.function_space(), 0, CYLINDER).nodes, coordinates.dat.data_with_halos
    offsets = points[nodes] - CENTRE
    points[nodes] = CENTRE + RADIUS * offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    return Mesh(coordinates)


def benchmark(refinements: int = 0) -> tuple[Function, dict[str, float]]:
    """Return the flow, with Taylor–Hood elements of degree 3, and the benchmark's three figures."""
    mesh = curved_mesh(refinements)
    W = VectorFunctionSpace(mesh, "CG", 3) * FunctionSpace(mesh, "CG", 2)
    w = Function(W)
    (u, p), (v, q), y = split(w), TestFunctions(W), SpatialCoordinate(mesh)[1]
    F = (VISCOSITY * inner(grad(u), grad(v)) + inner(dot(grad(u), u), v) - p * div(v) - q * div(u)) * dx(degree=8)
    inflow = as_vector([4 * PEAK_SPEED * y * (HEIGHT - y) / HEIGHT**2, 0])
    bcs = [DirichletBC(W.sub(0), inflow, INFLOW), DirichletBC(W.sub(0), 0, (WALLS, CYLINDER))]
    solve(F == 0, w, bcs, **driver.solver_options(snes_monitor=None, snes_rtol=1e-10, pc_ipm_converged_reason=None))

    # The force is the residual, tested with a unit vector on the cylinder.
    residual, figures = assemble(F), {}
    for name, direction in ("drag", (1, 0)), ("lift", (0, 1)):
        unit = Function(W)
        DirichletBC(W.sub(0), Constant(direction), CYLINDER).apply(unit)
        figures[name] = -assemble(action(residual, unit)) / ((2 / 3 * PEAK_SPEED) ** 2 * RADIUS)
    front, back = PointEvaluator(mesh, [[CENTRE - RADIUS, CENTRE], [CENTRE + RADIUS, CENTRE]]).evaluate(w.sub(1))
    return w, figures | {"pressure difference": front - back}


def main() -> None:
    parser = driver.parser(__doc__)
    parser.add_argument("--refine", type=int, default=0)
    args = driver.arguments(parser)
    w, figures = benchmark(args.refine)
    for name, value in figures.items():
        driver.say(f"{name}: {value:.8f}, published {PUBLISHED[name]}, off by {abs(value / PUBLISHED[name] - 1):.4%}")
    u, p = w.subfunctions
    pictures.draw(args.output / "cylinder.png", u.function_space().mesh(), {"speed": sqrt(inner(u, u)), "pressure": p})


if __name__ == "__main__":
    main()
