"""The solver as a preconditioner."""

import re

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import Reason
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
    _is_nested = _outer_iterates = False  # whether this right-hand side, and the next, come from an outer iteration

    def setUp(self, pc: PETSc.PC) -> None:
        self._set_up(pc)

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        # PETSc would hold a failure of the last solve against this one.
        pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        ksp.setConvergedReason(Reason.ITERATING)
        # petsc4py does not give the depth of a KSP, but PETSc's composite preconditioners show in its prefix.
        self._is_nested = bool(re.search("(^|_)(fieldsplit|mg_coarse|mg_levels|sub)_", pc.getOptionsPrefix() or ""))
        self._outer_iterates = ksp.getType() not in ("preonly", "none")

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._apply(pc, b, x, transposed=False)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._apply(pc, b, x, transposed=True)

    def _apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        self._solve(pc, b, x, Request(transposed, is_nested=self._is_nested))
        self._is_nested = self._is_nested or self._outer_iterates
        failed = self.reason < 0
        pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR if failed else PETSc.PC.FailedReason.NOERROR)
        if failed:
            # An outer Krylov method notices a failed PC only by a norm that is not finite.
            x.set(np.inf)
        self._warn(pc)
