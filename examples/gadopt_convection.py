"""Mantle convection in G-ADOPT, with free-slip walls and a viscosity contrast of a million. This file needs no other.

The pressure is not unique, but the solver needs no null space.

    scripts/run-client gadopt mpiexec -n 2 python examples/gadopt_convection.py
"""

import argparse

import petscrc

ARGUMENTS = petscrc.take_arguments()  # Firedrake reads the rest as it starts

from gadopt import *

IPM = {"snes_type": "ksponly", "ksp_type": "preonly", "pc_type": "python", "pc_python_type": "petsc_ipm.IPMPC"}
LEFT, RIGHT, BOTTOM, TOP = 1, 2, 3, 4
CONTRAST, RAYLEIGH = 1e6, 10.0  # the latter for the viscosity of the cold top


def convection(mesh: MeshGeometry, steps: int, parameters: dict) -> tuple[StokesSolver, Function]:
    """Return the solver of the flow in a unit square, and the temperature, after these time steps."""
    mesh.cartesian = True
    flow = Function(VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1))
    x, y = SpatialCoordinate(mesh)
    T = Function(FunctionSpace(mesh, "CG", 2)).interpolate(1 - y + 0.05 * cos(pi * x) * sin(pi * y))
    approximation = BoussinesqApproximation(RAYLEIGH, mu=exp(-ln(CONTRAST) * T))

    free_slip = {LEFT: {"ux": 0}, RIGHT: {"ux": 0}, BOTTOM: {"uy": 0}, TOP: {"uy": 0}}
    stokes = StokesSolver(flow, approximation, T, bcs=free_slip, solver_parameters=parameters)
    dt, u = Constant(1e-6), flow.subfunctions[0]
    energy = EnergySolver(T, u, approximation, dt, ImplicitMidpoint, bcs={BOTTOM: {"T": 1}, TOP: {"T": 0}})
    adaptor = TimestepAdaptor(dt, u, u.function_space(), maximum_timestep=0.1, increase_tolerance=1.5)
    for _ in range(steps):
        stokes.solve()
        adaptor.update_timestep()
        energy.solve()
    return stokes, T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="PETSc options may follow, such as -Stokes_ksp_view.")
    parser.add_argument("--cells", type=int, default=40, help="along each side")
    parser.add_argument("--steps", type=int, default=40)
    args = parser.parse_args(ARGUMENTS)
    stokes, T = convection(UnitSquareMesh(args.cells, args.cells, quadrilateral=True), args.steps, IPM)
    log(f"Root mean square speed {norm(stokes.solution.sub(0)):.8f}, mean temperature {assemble(T * dx):.8f}")


if __name__ == "__main__":
    main()
