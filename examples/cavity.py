"""The lid-driven cavity, by Newton's method and continuation in the Reynolds number.

The pressure is not unique, but the solver needs no null space. This file needs no other.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import petscrc

ARGUMENTS = petscrc.take_arguments()  # Firedrake reads the rest as it starts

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
    problem = NonlinearVariationalProblem(F, w, bcs)
    solver = NonlinearVariationalSolver(problem, solver_parameters=petscrc.parameters("direct"), options_prefix="")
    for number in [number for number in REYNOLDS_NUMBERS if number < reynolds] + [reynolds]:
        viscosity.assign(1 / number)
        solver.solve()
        steps = solver.snes.getIterationNumber()
        PETSc.Sys.Print(f"Re {number:g}: {steps} Newton steps, ||div u|| = {norm(div(u)):.1e}")
    return w.sub(0)


def stream_function(u: Function) -> Function:
    """Return ψ with u = curl ψ, which is zero on the boundary."""
    S = FunctionSpace(u.function_space().mesh(), "CG", 5)
    psi, phi = Function(S), TestFunction(S)
    solve(inner(curl(psi) - u, curl(phi)) * dx == 0, psi, DirichletBC(S, 0, "on_boundary"))
    return psi


def sampled(field: Function, line: np.ndarray) -> np.ndarray:
    """Return the values on a square grid with these coordinates."""
    points = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    values = PointEvaluator(field.function_space().mesh(), points).evaluate(field)
    return values.reshape(len(line), len(line), *field.ufl_shape)


def vortex_strength(psi: Function) -> float:
    """Return the least value of ψ near the centre, where the main vortex is."""
    return sampled(psi, np.linspace(0.48, 0.66, 61)).min()


def draw(path: Path, u: Function, psi: Function) -> None:
    """Save the speed, with streamlines that are spaced to show the weak eddies in the corners."""
    line = np.linspace(0, 1, 200)
    speed, stream = np.linalg.norm(sampled(u, line), axis=2), sampled(psi, line)
    if COMM_WORLD.rank == 0:
        figure = Figure((7, 6), layout="constrained")
        axes = figure.add_subplot(title="speed and streamlines", aspect="equal")
        figure.colorbar(axes.contourf(line, line, speed, 40))
        levels = np.linspace(-0.6, 0.6, 20)
        axes.contour(line, line, stream, np.sign(levels) * levels**4, colors="white", linewidths=0.5, linestyles="-")
        figure.savefig(path)
    PETSc.Sys.Print(f"Wrote {path}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Any PETSc option may follow.")
    parser.add_argument("--cells", type=int, default=24, help="along each side")
    parser.add_argument("--reynolds", type=float, default=5000)
    parser.add_argument("--output", type=Path, default=Path("output"), help="the folder for the picture")
    args = parser.parse_args(ARGUMENTS)
    args.output.mkdir(parents=True, exist_ok=True)

    u = cavity(args.cells, args.reynolds)
    psi = stream_function(u)
    PETSc.Sys.Print(f"Stream function in the main vortex: {vortex_strength(psi):.5f}")
    draw(args.output / "cavity.png", u, psi)


if __name__ == "__main__":
    main()
