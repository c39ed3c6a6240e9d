"""The lid-driven cavity, by Newton's method and continuation in the Reynolds number.

The pressure is not unique, but the solver needs no null space.
"""

import driver
import numpy as np
import pictures
from firedrake import *

LID, WALLS = 4, (1, 2, 3)
REYNOLDS_NUMBERS = 100, 400, 1000, 1750, 2500, 3500, 5000


def cavity(cells: int, reynolds: float) -> Function:
    """Return the velocity at this Reynolds number."""
    mesh = UnitSquareMesh(cells, cells)
    mesh.coordinates.dat.data[:] -= 0.12 * np.sin(2 * np.pi * mesh.coordinates.dat.data_ro)  # finer near the walls
    W = VectorFunctionSpace(mesh, "CG", 4) * FunctionSpace(mesh, "DG", 3)
    w, viscosity = Function(W), Constant(1.0)
    (u, p), (v, q), x = split(w), TestFunctions(W), SpatialCoordinate(mesh)[0]
    F = (viscosity * inner(grad(u), grad(v)) + inner(dot(grad(u), u), v) - p * div(v) - q * div(u)) * dx

    # A divergence-free velocity cannot jump at a corner, so the lid comes smoothly to rest within the last cell.
    last_cell = 1 / cells - 0.12 * np.sin(2 * np.pi / cells)
    s = min_value(min_value(x, 1 - x) / Constant(last_cell), 1)
    bcs = [DirichletBC(W.sub(0), as_vector([s * s * (3 - 2 * s), 0]), LID), DirichletBC(W.sub(0), 0, WALLS)]
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, w, bcs), **driver.solver_options())
    for number in [number for number in REYNOLDS_NUMBERS if number < reynolds] + [reynolds]:
        viscosity.assign(1 / number)
        solver.solve()
        driver.say(f"Re {number:g}: {solver.snes.getIterationNumber()} Newton steps, ||div u|| = {norm(div(u)):.1e}")
    return w.sub(0)


def stream_function(u: Function) -> Function:
    """Return ψ with u = curl ψ, which is zero on the boundary."""
    S = FunctionSpace(u.function_space().mesh(), "CG", 5)
    psi, phi = Function(S), TestFunction(S)
    solve(inner(curl(psi) - u, curl(phi)) * dx == 0, psi, DirichletBC(S, 0, "on_boundary"))
    return psi


def vortex_strength(psi: Function) -> float:
    """Return the least value of ψ near the centre, where the main vortex is."""
    line = np.linspace(0.48, 0.66, 61)
    points = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    return PointEvaluator(psi.function_space().mesh(), points).evaluate(psi).min()


def main() -> None:
    parser = driver.parser(__doc__)
    parser.add_argument("--cells", type=int, default=24, help="along each side")
    parser.add_argument("--reynolds", type=float, default=5000)
    args = driver.arguments(parser)
    u = cavity(args.cells, args.reynolds)
    psi = stream_function(u)
    driver.say(f"Stream function in the main vortex: {vortex_strength(psi):.5f}")
    panels = {"speed": sqrt(inner(u, u)), "fourth root of the stream function": sign(psi) * abs(psi) ** 0.25}
    pictures.draw(args.output / "cavity.png", psi.function_space().mesh(), panels)


if __name__ == "__main__":
    main()
