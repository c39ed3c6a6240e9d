"""Factors of a matrix that is not the solver's to change, and that its owner may change at any time."""

from petsc4py import PETSc

from petsc_ipm.linalg.library import call
from petsc_ipm.options import InnerOptions
from petsc_ipm.preconditioners.factorisation import Factorisation


def _pattern(matrix: PETSc.Mat) -> tuple[int, float]:
    """Return figures that change with it, alike on all ranks. PETSc's count starts afresh after some sums."""
    return call("MatGetNonzeroState", matrix.handle), matrix.getInfo()["nz_used"]


class Borrowed(Factorisation):
    """MUMPS scales the matrix as it reads it, and the factors last until they are made again."""

    scales_itself = True

    def _renew(self) -> PETSc.KSP:
        self._pattern = _pattern(self.matrix)
        return super()._renew()

    def is_for(self, matrix: PETSc.Mat, options: InnerOptions, method: str) -> bool:
        return super().is_for(matrix, options, method) and _pattern(matrix) == self._pattern

    def _attempt(self) -> int:
        self.ksp.pc.setReusePreconditioner(False)
        reason = super()._attempt()
        self.ksp.pc.setReusePreconditioner(True)
        return reason
