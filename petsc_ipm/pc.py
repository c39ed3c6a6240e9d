"""The solver as a preconditioner."""

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import Reason
from petsc_ipm.linalg.arrays import values
from petsc_ipm.plugin.columns import Columns
from petsc_ipm.plugin.context import Plugin
from petsc_ipm.plugin.solve import Request


class IPMPC(Plugin):
    """Solves the saddle point system K x = b in one application, by the iterated penalty method.

    For K = [A Bᵀ; B 0], with M the Gram matrix of Q and P = BᵀM⁻¹B, each step is

        (A + λP) δu = (f − Au − Bᵀp) + λBᵀM⁻¹(g − Bu),    u += δu,    p += ρM⁻¹(Bu − g).

    Select it with ``-pc_type python -pc_python_type petsc_ipm.IPMPC``. Its options are
    ``-pc_ipm_*``, and those of the solver for A + λP are ``-ipm_*``.
    """

    _owner_kind = "pc"
    # The columns that PETSc hands to `apply` in one go, and those that it runs a whole KSP on.
    _applied: Columns | None = None
    _solved: Columns | None = None
    _outer_iterates = False

    def setUp(self, pc: PETSc.PC) -> None:
        self._set_up(pc)

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        # PETSc would hold a failure of the last solve against this one.
        pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        ksp.setConvergedReason(Reason.ITERATING)
        self._applied, self._outer_iterates = None, ksp.getType() not in ("preonly", "none")

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._outer_iterates:
            self._solved = self._solved or Columns()
            ksp.setConvergedReason(self._solved.worst(b, x, ksp.getConvergedReason()))

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._apply(pc, b, x, transposed=False)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._apply(pc, b, x, transposed=True)

    def _apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        is_nested = self._outer_iterates and self._applied is not None  # the first right-hand side is the user's
        x.setArray(self._solve(pc, values(b), Request(transposed, is_nested=is_nested)))
        self._applied = self._applied or Columns()
        failed = self._applied.worst(b, x, self.reason) < 0
        pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR if failed else PETSc.PC.FailedReason.NOERROR)
        if self.reason < 0:
            # An outer Krylov method notices a failed PC only by a norm that is not finite.
            x.set(np.inf)
        self._warn(pc)
