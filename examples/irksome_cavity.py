"""Navier–Stokes flow in a cavity whose lid starts to move, by Irksome's Runge–Kutta methods. This file needs no other.

A fully implicit method couples the velocities and pressures of all its stages. The solver finds which is which.

    scripts/run-client irksome mpiexec -n 2 python examples/irksome_cavity.py --scheme gauss
"""

import argparse

import petscrc

ARGUMENTS = petscrc.take_arguments()  # Firedrake reads the rest as it starts

from firedrake import *
from irksome import Alexander, Dt, GaussLegendre, RadauIIA, TimeStepper

IPM = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "petsc_ipm.IPMPC"}
SCHEMES = {"radau": (RadauIIA(2), "deriv"), "gauss": (GaussLegendre(2), "deriv"), "dirk": (Alexander(), "dirk")}
LID, WALLS = 4, (1, 2, 3)


def cavity(mesh: MeshGeometry, scheme: str, steps: int, parameters: dict) -> tuple[Function, TimeStepper]:
    """Return the flow in a unit square at Reynolds number 100 after these time steps, and the stepper."""
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    w, t, dt = Function(W), Constant(0.0), Constant(0.1)
    (u, p), (v, q), x = split(w), TestFunctions(W), SpatialCoordinate(mesh)[0]
    F = (inner(Dt(u) + dot(grad(u), u), v) + inner(grad(u), grad(v)) / 100 - p * div(v) - q * div(u)) * dx
    lid = as_vector([(1 - exp(-5 * t)) * 16 * x**2 * (1 - x) ** 2, 0])
    bcs = [DirichletBC(W.sub(0), lid, LID), DirichletBC(W.sub(0), 0, WALLS)]

    tableau, stage_type = SCHEMES[scheme]
    stepper = TimeStepper(
        F, tableau, t, dt, w, bcs=bcs, stage_type=stage_type, solver_parameters=parameters, options_prefix=""
    )
    for _ in range(steps):
        stepper.advance()
        t.assign(t + dt)
    return w, stepper


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Any PETSc option may follow.")
    parser.add_argument("--scheme", choices=SCHEMES, default="radau")
    parser.add_argument("--cells", type=int, default=32, help="along each side")
    parser.add_argument("--steps", type=int, default=10)
    args = parser.parse_args(ARGUMENTS)
    w, stepper = cavity(UnitSquareMesh(args.cells, args.cells), args.scheme, args.steps, IPM)
    steps, newton_steps, _ = stepper.solver_stats()
    PETSc.Sys.Print(f"{steps} time steps, {newton_steps} Newton steps; ||u|| = {norm(w.sub(0)):.10f}")


if __name__ == "__main__":
    main()
