"""Stokes flow in a lid-driven cube, with Taylor–Hood elements in DOLFINx. This file needs no other.

    scripts/run-client dolfinx mpiexec -n 2 python examples/dolfinx_stokes.py [--lu] [-stokes_ksp_view]

The pressure is not unique, but the solver needs no null space.
"""

import argparse
import sys

import petsc4py
from mpi4py import MPI  # before PETSc starts, which is what `import dolfinx_solver` sees to

import petscrc

ARGUMENTS = petscrc.take_arguments()
petsc4py.init(sys.argv)

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc
from ufl import div, dx, grad, inner

IPM = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "petsc_ipm.IPMPC"}
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1}


def lid(x: np.ndarray) -> np.ndarray:
    speed = 16 * x[0] * (1 - x[0]) * x[1] * (1 - x[1]) * np.isclose(x[2], 1)
    return np.stack([speed, 0 * speed, 0 * speed])


def cavity(cells: int, options: dict) -> LinearProblem:
    """Return the problem, with a block for each field."""
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells)
    V, Q = fem.functionspace(cube, ("Lagrange", 2, (3,))), fem.functionspace(cube, ("Lagrange", 1))
    W = ufl.MixedFunctionSpace(V, Q)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    L = [ufl.ZeroBaseForm((v,)), ufl.ZeroBaseForm((q,))]

    boundary_values = fem.Function(V)
    boundary_values.interpolate(lid)
    cube.topology.create_connectivity(2, 3)
    bc = fem.dirichletbc(boundary_values, fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(cube.topology)))
    options = options | {"ksp_error_if_not_converged": True}  # DOLFINx does not look
    return LinearProblem(
        ufl.extract_blocks(a), L, bcs=[bc], kind="mpi", petsc_options_prefix="stokes_", petsc_options=options
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", type=int, default=16, help="along each edge")
    parser.add_argument("--lu", action="store_true", help="solve by MUMPS LU instead")
    args = parser.parse_args(ARGUMENTS)
    problem = cavity(args.cells, LU if args.lu else IPM | {"pc_ipm_converged_reason": None})
    start = MPI.Wtime()
    u, _ = problem.solve()
    seconds = MPI.Wtime() - start
    energy = MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(inner(u, u) / 2 * dx)))
    PETSc.Sys.Print(f"{problem.A.getSize()[0]} unknowns in {seconds:.1f} s; kinetic energy {energy:.10f}")


if __name__ == "__main__":
    main()
