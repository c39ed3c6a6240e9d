"""Darcy flow on a staggered grid, in petsc4py with no Firedrake.

mpiexec -n 2 python examples/plain_petsc4py.py -n 200 -ksp_view
"""

import sys

import numpy as np
import petsc4py
from mpi4py import MPI  # a petsc4py from a wheel finds MPI only through this

import petscrc

petscrc.take_arguments()
petsc4py.init(sys.argv, comm=MPI.COMM_WORLD)
from petsc4py import PETSc


def divergence(n: int) -> PETSc.Mat:
    """Return the matrix from the fluxes through the faces of an n × n grid to the outflow of each cell."""
    faces = n * (n + 1)  # in each direction
    B = PETSc.Mat().createAIJ((n * n, 2 * faces), nnz=(4, 4))
    cells = np.arange(*B.getOwnershipRange(), dtype=PETSc.IntType)
    left, below = cells + cells // n, faces + cells
    columns = np.stack([left, left + 1, below, below + n], axis=1)
    B.setValuesRCV(cells[:, None], columns, np.tile([-1.0, 1.0, -1.0, 1.0], (len(cells), 1)))
    B.assemble()
    return B


def main() -> None:
    options = PETSc.Options()
    n = options.getInt("n", 64)
    B = divergence(n)
    # u = −∇p, with p = 0 on the boundary, which is half a cell from the nearest centres.
    lengths = B.createVecRight()
    faces = np.arange(*lengths.getOwnershipRange())
    place = np.where(faces < n * (n + 1), faces % (n + 1), faces // n - (n + 1))
    lengths.array[:] = np.where(place % n == 0, 0.5, 1.0)
    A = PETSc.Mat().createAIJ(2 * [lengths.getSizes()], nnz=1)
    A.setDiagonal(lengths)
    A.assemble()
    minus_Bt = -B.transpose(PETSc.Mat())
    K = PETSc.Mat().createNest([[A, minus_Bt], [B, None]])

    # div u = 2π² p for p = sin πx sin πy.
    cells, (x, b), first = np.arange(*B.getOwnershipRange()), K.createVecs(), lengths.getLocalSize()
    exact = np.sin(np.pi * (cells % n + 0.5) / n) * np.sin(np.pi * (cells // n + 0.5) / n)
    b.array[first:] = 2 * np.pi**2 * exact / n**2

    ksp = PETSc.KSP().create()
    ksp.setOperators(K)
    ksp.setType("preonly")
    ksp.pc.setType("python")
    ksp.pc.setPythonType("petsc_ipm.IPMPC")
    ksp.setFromOptions()
    ksp.solve(b, x)
    if ksp.getConvergedReason() < 0:
        sys.exit("The solver failed.")

    error = B.createVecLeft()
    error.array[:] = x.array_r[first:] - exact
    PETSc.Sys.Print(f"{K.getSize()[0]} unknowns, relative residual {(b - K @ x).norm() / b.norm():.1e}")
    PETSc.Sys.Print(f"Largest error in the pressure: {error.norm(PETSc.NormType.INFINITY):.6e}")


if __name__ == "__main__":
    main()
