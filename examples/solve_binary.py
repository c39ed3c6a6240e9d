"""Solve a system that your own code has saved in PETSc's binary format.

Save it by adding these options to that code, with an assembled matrix:

    -ksp_view_mat binary:matrix.dat -ksp_view_rhs binary:rhs.dat

Then:

    mpiexec -n 2 python examples/solve_binary.py -matrix matrix.dat -rhs rhs.dat [-solution x.dat] [PETSc options]

Without -rhs, the right-hand side is the vector after the matrix in its file, or else K times a random vector.

``python -m petsc_ipm`` does the same for more formats, and says more.
"""

import sys
from pathlib import Path

import petsc4py
from mpi4py import MPI

import petscrc

petscrc.take_arguments()
petsc4py.init(sys.argv)
from petsc4py import PETSc

from petsc_ipm import IPMError
from petsc_ipm.command.reading import read_problem


def main() -> None:
    options = PETSc.Options()
    if not options.getString("matrix", ""):
        sys.exit(__doc__)
    try:
        rhs = Path(options["rhs"]) if options.hasName("rhs") else None
        K, b, *_ = read_problem(Path(options["matrix"]), rhs, MPI.COMM_WORLD)
    except IPMError as error:
        sys.exit(str(error))

    x, ksp = K.createVecRight(), PETSc.KSP().create()
    ksp.setOperators(K)
    ksp.setType("preonly")
    ksp.pc.setType("python")
    ksp.pc.setPythonType("petsc_ipm.IPMPC")
    ksp.setFromOptions()
    start = PETSc.Log.getTime()
    ksp.solve(b, x)
    seconds = PETSc.Log.getTime() - start
    if ksp.getConvergedReason() < 0:
        sys.exit("The solver failed.")
    residual = (b - K @ x).norm() / (b.norm() or 1)
    PETSc.Sys.Print(f"{K.getSize()[0]} unknowns, {seconds:.2f} s, relative residual {residual:.1e}")
    if options.hasName("solution"):
        x.view(PETSc.Viewer().createBinary(options["solution"], "w"))


if __name__ == "__main__":
    main()
