"""What MUMPS is asked before any preconditioner is chosen."""

from contextlib import suppress
from functools import cache

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_ipm.errors import SolveFailure, quiet_errors
from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import IS_COMPLEX
from petsc_ipm.options import InnerOptions, overridden
from petsc_ipm.preconditioners.factorisation import Factorisation
from petsc_ipm.preconditioners.ordering import has_room_to_analyse, ordering


def analysed(K: PETSc.Mat) -> tuple[float, float] | None:
    """Return the flops and the entries of one triangular factor from an ordering that costs little, if that fits."""
    if not has_room_to_analyse(K):
        return None
    settings = {"mat_mumps_icntl_6": 0, "mat_mumps_icntl_12": 1}  # The values play no part.
    with overridden(prefix := "ipm_private_", settings):
        # PETSc refuses Cholesky's method for a matrix that the user has called Hermitian.
        solver = Factorisation(K, InnerOptions(prefix), "lu" if IS_COMPLEX else "cholesky", ordering(K))
        try:
            return solver.analyse().dissected
        except SolveFailure:
            return None
        finally:
            solver.destroy()


@cache
def has_single_precision() -> bool:
    """Return whether MUMPS can factor in single precision, by trying it on one number."""
    pc, mat = PETSc.PC().create(PETSc.COMM_SELF), matrices.diagonal_matrix(np.array([3.0]), MPI.COMM_SELF)
    x, y = mat.createVecs()
    x.set(1.0)
    with quiet_errors(), suppress(PETSc.Error), overridden("ipm_private_", {"pc_precision": "single"}):
        pc.setOptionsPrefix("ipm_private_")
        pc.setOperators(mat)
        pc.setType("lu")
        pc.setFactorSolverType("mumps")
        pc.apply(x, y)
        return 1e-12 < abs(3 * y.sum() - 1) < 1e-6
    return False
