"""The solver as a preconditioner."""

import numpy as np
from petsc4py import PETSc

from petsc_ipm.calls import read_locks, unwinding
from petsc_ipm.context import Plugin
from petsc_ipm.errors import Reason
from petsc_ipm.iteration.result import Request
from petsc_ipm.linalg.arrays import Array, values


class IPMPC(Plugin):
    """Solves the saddle point system K x = b in one application, by the iterated penalty method.

    For K = [A Bᵀ; B 0], with M the Gram matrix of Q and P = BᵀM⁻¹B, each step is

        (A + λP) δu = (f − Au − Bᵀp) + λBᵀM⁻¹(g − Bu),    u += δu,    p += ρM⁻¹(Bu − g).

    Select it with ``-pc_type python -pc_python_type petsc_ipm.IPMPC``. Its options are
    ``-pc_ipm_*``, and those of the solver for A + λP are ``-ipm_*``.
    """

    _owner_kind = "pc"
    # Of the KSP's solve that is under way: its handle, the locks that its right-hand side came with, whether it
    # iterates, and whether this right-hand side is a later one of that iteration.
    _ksp: int | None = None
    _locks, _outer_iterates, _is_krylov_vector = 0, False, False

    def setUp(self, pc: PETSc.PC) -> None:
        self._set_up(pc)

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        # PETSc would hold a failure of the last solve against this one.
        _report(pc, Reason.ITERATING)
        ksp.setConvergedReason(Reason.ITERATING)
        self._ksp, self._locks, self._outer_iterates = (
            ksp.handle,
            read_locks(b),
            ksp.getType() not in ("preonly", "none"),
        )

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._outer_iterates:
            ksp.setConvergedReason(self._worst(b, x, ksp.getConvergedReason(), self._locks > 0))
        self._ksp, self._outer_iterates, self._is_krylov_vector = None, False, False

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._apply(pc, b, x, transposed=False)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._apply(pc, b, x, transposed=True)

    def matApply(self, pc: PETSc.PC, B: PETSc.Mat, X: PETSc.Mat) -> None:
        self._apply_to_columns(pc, B, X, transposed=False)

    def matApplyTranspose(self, pc: PETSc.PC, B: PETSc.Mat, X: PETSc.Mat) -> None:
        self._apply_to_columns(pc, B, X, transposed=True)

    def _apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        with unwinding(pc, self._ksp, b):
            x.setArray(self._solution(pc, values(b), transposed))
        self._is_krylov_vector = self._outer_iterates

    def _apply_to_columns(self, pc: PETSc.PC, B: PETSc.Mat, X: PETSc.Mat, transposed: bool) -> None:
        reasons = []
        for b, x in zip(B.getDenseArray(readonly=True).T, X.getDenseArray().T, strict=True):
            x[:] = self._solution(pc, b, transposed)
            reasons.append(self.reason)
        _report(pc, self._worst(B, X, min(reasons, default=Reason.CONVERGED_ITS), True))

    def _solution(self, pc: PETSc.PC, b: Array, transposed: bool) -> Array:
        x = self._solve(pc, b, Request(transposed, is_krylov_vector=self._is_krylov_vector))
        _report(pc, self.reason)
        self._warn(pc)
        # An outer Krylov method notices a failed PC only by a norm that is not finite.
        return np.full(len(b), np.inf) if self.reason < 0 else x


def _report(pc: PETSc.PC, reason: int) -> None:
    pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR if reason < 0 else PETSc.PC.FailedReason.NOERROR)
