"""What the PC and the KSP share: the life cycle, the user's settings and the reports."""

from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from petsc4py import PETSc

from petsc_ipm.arrays import Array, values
from petsc_ipm.errors import Reason, SolveFailure, warn
from petsc_ipm.events import event
from petsc_ipm.first_stage import DefectJudge
from petsc_ipm.inner import InnerKind
from petsc_ipm.options import Options
from petsc_ipm.penalty import PenalisedSolver
from petsc_ipm.progress import Residuals
from petsc_ipm.request import Hints, Request
from petsc_ipm.result import Result
from petsc_ipm.routes import build_system
from petsc_ipm.solve import Monitor, Solve
from petsc_ipm.system import Unsuitable

Owner: TypeAlias = PETSc.PC | PETSc.KSP


def _from_result(name: str, doc: str) -> property:
    return property(lambda self: getattr(self._result, name), doc=doc)


def _null_vectors(null_space: PETSc.NullSpace, K: PETSc.Mat) -> list[Array]:
    if not null_space:
        return []
    constant = [np.full(K.getLocalSize()[0], K.getSize()[0] ** -0.5)] if null_space.hasConstant() else []
    return constant + [values(vec) for vec in null_space.getVecs()]


class Plugin:
    """The Python context behind `IPMPC` and `IPMKSP`.

    It never keeps its owner, the owner's DM or a Firedrake solver: PETSc could not free such a cycle.
    A subclass for Firedrake may define ``penalty_form(self, u, v)`` and ``inner_product(self, p, q)``.
    """

    _owner_kind: str

    iterations = _from_result("iterations", "The number of inner solves that the last solve took.")
    first_stage_iterations = _from_result("first_stage_iterations", "How many of those were the first stage's.")
    inner_iterations = _from_result("inner_iterations", "The inner KSP's iterations, over all those solves.")
    history = _from_result("history", "‖Du − g‖ after each inner solve of the second stage.")
    first_stage_history = _from_result("first_stage_history", "The same for the first stage.")
    reason = _from_result("reason", "The KSP converged reason of the last solve.")
    message = _from_result("message", "Why the last solve failed, and what to try.")
    residual = _from_result("residual", "The relative residual reached.")
    rate = _from_result("rate", "An estimate of the factor by which a plain step lowers the error.")
    inf_sup = _from_result("inf_sup", "An estimate, from above, of the inf-sup constant in the norm of A.")
    error_estimate = _from_result("error_estimate", "An estimate of the relative error of u in the norm of A.")

    # Class-level defaults, so that a subclass need not call __init__.
    _options: Options | None = None
    _hints = Hints()
    # True if the constraint's right-hand side is only a functional on DV; False if it is known to be in DV.
    _project: bool | None = None
    _is_nested = False  # whether the next right-hand side comes from an outer iteration
    _solver: PenalisedSolver | None = None
    _result = Result()
    _set_up_failure: SolveFailure | None = None
    _seen: tuple[int, int] | None = None  # the operator's identity and state at the last set-up

    @property
    def rho(self) -> float | None:
        """The ρ in use, once the solver is set up."""
        return self._solver.rho if self._solver else None

    @property
    def factorisations(self) -> int:
        """How often the inner solver has been set up for this operator."""
        return self._solver.factorisations if self._solver else 0

    def setMultiplierIS(self, multipliers: PETSc.IS) -> None:
        """Give the rows of the operator that are multipliers."""
        self._hint(multipliers=multipliers)

    def setGramMatrix(self, M: PETSc.Mat) -> None:
        """Give the inner product of Q, with the multipliers in the order of their rows."""
        self._hint(gram=M)

    def setPenaltyOperator(self, A: PETSc.Mat, P: PETSc.Mat) -> None:
        """Give the (1,1) block A and the penalty P = BᵀM⁻¹B, for an operator that can only be applied."""
        self._hint(penalty=(A, P))

    def _hint(self, **hints: Any) -> None:
        self._hints = replace(self._hints, **hints)
        self.reset(None)

    def setFromOptions(self, owner: Owner) -> None:
        options = Options.read(owner.getOptionsPrefix(), self._owner_kind)
        if PETSc.Options().hasName("help"):
            PETSc.Sys.Print(options.help(), comm=owner.comm)
        if options != self._options:
            self.reset(None)
        self._options = options

    def reset(self, _: Owner | None) -> None:
        if self._solver:
            self._solver.destroy()
        self._solver = self._seen = None

    destroy = reset

    def _read_options(self, owner: Owner) -> Options:
        if self._options is None:
            self._options = Options.read(owner.getOptionsPrefix(), self._owner_kind)
        return self._options

    def _set_up(self, owner: Owner) -> None:
        """Bring the factorisation up to date. A numerical failure is kept for the next solve to report."""
        K = owner.getOperators()[0]
        self._seen, self._set_up_failure = None, None
        try:
            with event("SetUp"):
                self._refresh(owner, K)
        except SolveFailure as failure:
            self._set_up_failure = failure
        finally:
            if self._seen is None:
                self.reset(None)

    def _refresh(self, owner: Owner, K: PETSc.Mat) -> None:
        options, solver = self._read_options(owner), self._solver
        if solver and (solver.system.K.mat != K or K.getLocalSize()[0] != solver.system.size):
            solver = None
        # Firedrake marks its operator as new at every solve, so compare the values themselves.
        if solver is None or solver.system.has_changed():
            null_vectors = _null_vectors(K.getNullSpace(), K)
            try:
                if solver:
                    solver.system.update()
            except Unsuitable:
                solver = None
            if solver is None:
                self.reset(None)
                forms = {name: getattr(self, name) for name in ("penalty_form", "inner_product") if hasattr(self, name)}
                kind = InnerKind.read(options.inner_prefix)
                dm = (owner.pc if isinstance(owner, PETSc.KSP) else owner).getDM()
                request = Request(
                    K, owner.getOperators()[1], dm, options, replace(self._hints, **forms), kind, null_vectors
                )
                self._solver = solver = PenalisedSolver(build_system(request), options, kind)
                self._judge = DefectJudge()
            solver.set_up(null_vectors)
            PETSc.garbage_cleanup(K.comm)
        self._seen = K.getId(), K.stateGet()

    def _solve(
        self, owner: Owner, b: PETSc.Vec, x: PETSc.Vec, guess: bool, transposed: bool, monitor: Monitor | None
    ) -> None:
        """Solve into x, leaving the outcome in `_result`."""
        options, (K, preconditioning) = self._read_options(owner), owner.getOperators()
        # PETSc sets a PC up again only when the second matrix changes.
        is_watched = isinstance(owner, PETSc.PC) and preconditioning == K
        if self._set_up_failure is None and (
            self._seen is None or (not is_watched and self._seen != (K.getId(), K.stateGet()))
        ):
            self._set_up(owner)
        warnings: list[str] = []
        rhs, start, is_retry = values(b), values(x) if guess else None, False
        while self._solver:
            self._solver.options, self._judge.is_nested = options, self._is_nested
            with event("Solve"):
                solve = Solve(self._solver, self._judge, rhs, start, transposed, self._with_printing(owner, monitor))
                solve.run(self._project)
            self._result, warnings = solve.result, solve.warnings
            x.setArray(solve.x)
            if solve.result.reason > 0:
                break
            if not self._solver.is_ready:
                self.reset(None)
            # A factorisation that PETSc was told to reuse may have become too poor for the operator.
            elif is_retry or not self._solver.system.has_changed():
                break
            else:
                is_retry = True
                self._set_up(owner)
        if failure := self._set_up_failure:
            self._result, self._set_up_failure = Result(failure.reason, str(failure)), None
        if options.converged_reason:
            self._print(owner, self._result.summary(options.prefix))
        if self._result.reason < 0:
            warnings = [f"{self._result.summary(options.prefix)}. {self._result.message}"]
        self._warnings = warnings

    def _warn(self, owner: Owner) -> None:
        """Issue the last solve's warnings: last of all, since the user may have made them errors."""
        for message in self._warnings:
            warn(owner.comm.tompi4py(), message)

    def _with_printing(self, owner: Owner, monitor: Monitor | None) -> Monitor | None:
        if not self._read_options(owner).monitor:
            return monitor

        def printing(solves: int, x: Array, now: Residuals, reduction: float, stage: int) -> None:
            notes = " (first stage)" * (stage == 1) + " (Krylov estimate)" * (reduction != 1)
            line = (
                f"{solves:3d} IPM relative residual {reduction * now.relative:.6e}, defect {reduction * now.defect:.6e}"
            )
            self._print(owner, line + notes)
            if monitor:
                monitor(solves, x, now, reduction, stage)

        return printing

    @staticmethod
    def _print(owner: Owner, line: str) -> None:
        PETSc.Sys.Print("  " * owner.getTabLevel() + line, comm=owner.comm)

    def view(self, owner: Owner, viewer: PETSc.Viewer | None = None) -> None:
        if viewer is None or viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        options, solver = self._read_options(owner), self._solver
        decided: dict[str, Any] = {}
        lines = ["Iterated penalty method"]
        if solver:
            system = solver.system
            decided = {"rho": solver.rho, "lambda": solver.lam} | system.decisions()
            lines += [
                f"route: {system.route}",
                f"A is {'symmetric' if system.symmetric else 'not symmetric'}; the inner product of Q is "
                + ("weighted by the local size of A" if system.weighted else "not weighted"),
            ]
        lines += options.listing(decided)
        if self._result.reason != Reason.ITERATING:
            lines += [f"last solve: {self._result.summary(options.prefix)}", f"estimates: {self._result.estimates()}"]
        viewer.pushASCIITab()
        for line in lines:
            viewer.printfASCII(line.replace("%", "%%") + "\n")
        if solver and solver.inner:
            viewer.printfASCII("inner solver:\n")
            with solver.system.inner_context():
                solver.inner.ksp.view(viewer)
        viewer.popASCIITab()
