"""The solver as a Krylov method."""

from dataclasses import replace
from functools import partial

from petsc4py import PETSc

from petsc_ipm.calls import is_nested, unwinding
from petsc_ipm.context import Owner, Plugin
from petsc_ipm.convergence.stopping import Residuals
from petsc_ipm.errors import Reason, SolveFailure
from petsc_ipm.iteration.krylov import Krylov
from petsc_ipm.iteration.result import Request
from petsc_ipm.iteration.steering import FLEXIBLE_RESTART
from petsc_ipm.linalg.arrays import Array, MatAction, norm, values
from petsc_ipm.options import Options

_PETSC_DEFAULT_MAX_IT = 10000


class IPMKSP(Plugin):
    """The solver of `IPMPC`, with one KSP iteration for each inner solve.

    Select it with ``-ksp_type python -ksp_python_type petsc_ipm.IPMKSP``. Its options are
    ``-ksp_ipm_*``. Monitors, ``-ksp_max_it`` and a nonzero initial guess work as usual.
    It stops at the KSP's own tolerances only with ``-ksp_ipm_inexact``.
    """

    _owner_kind = "ksp"

    def setUp(self, ksp: PETSc.KSP) -> None:
        # PETSc is about to set up the KSP's own PC, which by default factors the indefinite K.
        ksp.pc.setType("none")
        self._set_up(ksp)

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        with unwinding(ksp.pc, ksp.handle):
            self._run(ksp, b, x, transposed=False)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        with unwinding(ksp.pc, ksp.handle):
            self._run(ksp, b, x, transposed=True)

    def _read_options(self, owner: Owner) -> Options:
        options = super()._read_options(owner)
        limit = owner.getTolerances()[3]
        if limit == _PETSC_DEFAULT_MAX_IT:
            return options
        return replace(options, max_it=max(1, min(limit, options.max_it or limit)))

    def _run(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        def monitor(solves: int, iterate: Array, now: Residuals, reduction: float, _: bool) -> None:
            x.setArray(iterate)
            ksp.setIterationNumber(solves)
            ksp.setResidualNorm(reduction * now.euclidean)
            ksp.logConvergenceHistory(reduction * now.euclidean)
            ksp.monitor(solves, reduction * now.euclidean)

        ksp.pc.setType("none")
        request = Request(transposed, values(x) if ksp.getInitialGuessNonzero() else None, (monitor,), is_nested())
        if self._read_options(ksp).inexact:
            request = request._replace(share=max(ksp.rtol, ksp.atol / (b.norm() or 1)))
        solution = self._solve(ksp, values(b), request)
        if self.reason > 0 and self._controller and self._controller.held.solves_stand_in:
            self._correct(ksp, values(b), solution, transposed)
        x.setArray(solution)
        K = ksp.getOperators()[0]
        if null_space := (K.getTransposeNullSpace() if transposed else K.getNullSpace()):
            null_space.remove(x)
        ksp.setIterationNumber(self.iterations)
        ksp.setConvergedReason(self._worst(x, self.reason))
        self._warn(ksp)

    def _correct(self, ksp: PETSc.KSP, b: Array, x: Array, transposed: bool) -> None:
        """Take x from the preconditioning matrix's solution to that of an operator from finite differences.

        Such an operator has only half the digits, so this is an ordinary Krylov solve to ``-ksp_rtol``.
        """
        K, comm = partial(MatAction(ksp.getOperators()[0]), transposed=transposed), ksp.comm.tompi4py()
        r, result, target = b - K(x), self._result, ksp.rtol * norm(comm, b)

        def precondition(v: Array) -> Array:
            dx = self._solve(ksp, v, Request(transposed, is_nested=True))
            result.iterations += self.iterations
            if self.reason < 0:
                raise SolveFailure(self.reason, self.message)
            return dx

        try:
            if not (size := norm(comm, r)) <= target:
                krylov = Krylov(comm, FLEXIBLE_RESTART, lambda reductions, _: size * reductions[-1] <= target or None)
                if not (left := size * krylov.solve("fgmres", K, precondition, r, x).reductions[-1]) <= target:
                    seen = f"a residual of {left:.1e} is left in the operator's system"
                    raise SolveFailure(Reason.DIVERGED_MAX_IT, f"The preconditioning matrix is solved, but {seen}.")
        except SolveFailure as failure:
            result.reason, result.message = failure.reason, str(failure)
        self._result = result
