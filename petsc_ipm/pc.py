"""The solver as a preconditioner."""

import numpy as np
from petsc4py import PETSc

from petsc_ipm.calls import is_nested, unwinding
from petsc_ipm.context import Plugin
from petsc_ipm.errors import Reason
from petsc_ipm.iteration.block import Block
from petsc_ipm.iteration.result import Request
from petsc_ipm.linalg.arrays import Array, values
from petsc_ipm.memory import heeding_memory


class IPMPC(Plugin):
    """Solves the saddle point system K x = b in one application, by the iterated penalty method.

    For K = [A Bᵀ; B 0], with M the Gram matrix of Q and P = BᵀM⁻¹B, each step is

        (A + λP) δu = (f − Au − Bᵀp) + λBᵀM⁻¹(g − Bu),    u += δu,    p += ρM⁻¹(Bu − g).

    Select it with ``-pc_type python -pc_python_type petsc_ipm.IPMPC``. Its options are
    ``-pc_ipm_*``, and those of the solver for A + λP are ``-ipm_*``.
    """

    _owner_kind = "pc"
    _ksp: int | None = None  # the handle of the one whose solve is under way
    _is_nested = _outer_iterates = False  # whether this right-hand side, and the next, come from an outer iteration

    def setUp(self, pc: PETSc.PC) -> None:
        self._set_up(pc)

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        # PETSc would hold a failure of the last solve against this one.
        _report(pc, Reason.ITERATING)
        ksp.setConvergedReason(Reason.ITERATING)
        self._ksp, self._is_nested, self._outer_iterates = (
            ksp.handle,
            is_nested(),
            ksp.getType() not in ("preonly", "none"),
        )

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._outer_iterates:
            ksp.setConvergedReason(self._worst(x, ksp.getConvergedReason()))
        self._ksp, self._is_nested, self._outer_iterates = None, False, False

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
        self._is_nested |= self._outer_iterates

    def _apply_to_columns(self, pc: PETSc.PC, B: PETSc.Mat, X: PETSc.Mat, transposed: bool) -> None:
        block, reasons = Block(columns := B.getDenseArray(readonly=True).T), []
        with heeding_memory(pc.comm.tompi4py(), is_final=True):
            for block.position, x in enumerate(X.getDenseArray().T):
                x[:] = self._solution(pc, columns[block.position], transposed, block)
                reasons.append(self.reason)
        _report(pc, self._worst(X, min(reasons, default=Reason.CONVERGED_ITS)))

    def _solution(self, pc: PETSc.PC, b: Array, transposed: bool, block: Block | None = None) -> Array:
        x = self._solve(pc, b, Request(transposed, is_nested=self._is_nested, block=block))
        _report(pc, self.reason)
        self._warn(pc)
        # An outer Krylov method notices a failed PC only by a norm that is not finite.
        return np.full(len(b), np.inf) if self.reason < 0 else x


def _report(pc: PETSc.PC, reason: int) -> None:
    pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR if reason < 0 else PETSc.PC.FailedReason.NOERROR)
