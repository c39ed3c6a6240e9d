"""What the PC and the KSP share: PETSc's life cycle, and the user's settings."""

from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

from petsc4py import PETSc

from petsc_ipm.errors import SolveFailure, warn
from petsc_ipm.linalg.arrays import Array, values
from petsc_ipm.options import InnerOptions, Options
from petsc_ipm.plugin import report
from petsc_ipm.plugin.solve import Monitor, Solve
from petsc_ipm.plugin.solver import Solver
from petsc_ipm.systems.routes import Hints, read_system
from petsc_ipm.verdict.stopping import Residuals

Owner: TypeAlias = PETSc.PC | PETSc.KSP


def _from_result(name: str, doc: str) -> property:
    return property(lambda self: getattr(self._result, name), doc=doc)


def _print(owner: Owner, line: str) -> None:
    PETSc.Sys.Print("  " * owner.getTabLevel() + line, comm=owner.comm)


def _print_step(owner: Owner, solves: int, _: Array, now: Residuals, reduction: float, is_first_stage: bool) -> None:
    figures = f"relative residual {reduction * now.relative:.6e}, defect {reduction * now.defect:.6e}"
    _print(
        owner, f"{solves:3d} IPM {figures}{' (first stage)' * is_first_stage}{' (Krylov estimate)' * (reduction != 1)}"
    )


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
    _project: bool | None = None
    _solver: Solver | report.Result | None = None  # a Result is a failed set-up, which the next solve reports
    _result = report.Result()

    @property
    def rho(self) -> float | None:
        """The ρ in use, once the solver is set up."""
        return self._solver.strategy.plan.rho if isinstance(self._solver, Solver) else None

    @property
    def factorisations(self) -> int:
        """How often the inner solver has been set up for this operator."""
        return self._solver.factorisations if isinstance(self._solver, Solver) else 0

    def setMultiplierIS(self, multipliers: PETSc.IS) -> None:
        """Give the rows of the operator that are multipliers."""
        self._hint(multipliers=multipliers)

    def setGramMatrix(self, M: PETSc.Mat) -> None:
        """Give the inner product of Q, with the multipliers in the order of their rows."""
        self._hint(gram=M)

    def setPenaltyOperator(self, A: PETSc.Mat, P: PETSc.Mat) -> None:
        """Give the (1,1) block A and the penalty P = BᵀM⁻¹B, for an operator that can only be applied."""
        self._hint(penalty=(A, P))

    def setFirstStage(self, project: bool | None) -> None:
        """Say when to project the constraint's data onto DV: at once, never or, with None, if the defect stalls."""
        self._project = project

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
        if isinstance(self._solver, Solver):
            self._solver.destroy()
        self._solver = None

    destroy = reset

    def _read_options(self, owner: Owner) -> Options:
        if self._options is None:
            self._options = Options.read(owner.getOptionsPrefix(), self._owner_kind)
        return self._options

    def _set_up(self, owner: Owner, is_lagged: bool = False) -> None:
        """Bring the solver up to date with the owner's operator."""
        options, pc = self._read_options(owner), owner.pc if isinstance(owner, PETSc.KSP) else owner
        try:
            with PETSc.Log.Event("IPMSetUp"):
                if not (isinstance(self._solver, Solver) and self._solver.follow(pc.getOperators()[0], is_lagged)):
                    self.reset(None)
                    inner = InnerOptions.read(options.inner_prefix)
                    forms = {key: getattr(self, key) for key in ("penalty_form", "inner_product") if hasattr(self, key)}
                    self._solver = Solver(read_system(pc, options, inner, self._hints, **forms), options, inner)
        except BaseException as error:
            self.reset(None)
            if not isinstance(error, SolveFailure):
                raise
            self._solver = report.Result(error.reason, str(error))

    def _solve(
        self, owner: Owner, b: PETSc.Vec, x: PETSc.Vec, transposed: bool,
        has_guess: bool = False, is_nested: bool = False, monitor: Monitor | None = None,
    ) -> None:  # fmt: skip
        """Solve into x, leaving the outcome in `_result`."""
        options, (K, second) = self._read_options(owner), owner.getOperators()
        if self._solver is None or (isinstance(self._solver, Solver) and not self._solver.has_seen(K)):
            # PETSc sets a PC up whenever the second matrix changes, unless it was told to reuse the PC.
            self._set_up(owner, is_lagged=isinstance(owner, PETSc.PC) and second == K)
        monitors = list(filter(None, [partial(_print_step, owner) if options.monitor else None, monitor]))
        rhs, guess = values(b), values(x) if has_guess else None
        for is_first_try in True, False:
            if isinstance(self._solver, Solver):
                with PETSc.Log.Event("IPMSolve"):
                    solve = Solve(self._solver, options, transposed, is_nested, monitors)
                    solution, self._result = solve.run(rhs, guess, self._project)
                x.setArray(solution)
                if not (
                    is_first_try
                    and self.reason < 0
                    and self._solver.strategy.retries(self._solver.system.has_changed())
                ):
                    break
                self._set_up(owner)
        if isinstance(self._solver, report.Result):
            self._result, self._solver = self._solver, None
        if options.converged_reason:
            _print(owner, self._result.summary(options.prefix))

    def _warn(self, owner: Owner) -> None:
        """Issue the last solve's warnings: last of all, since the user may have made them errors."""
        result, prefix = self._result, self._read_options(owner).prefix
        for message in [f"{result.summary(prefix)}. {result.message}"] if result.reason < 0 else result.warnings:
            warn(owner.comm.tompi4py(), message)

    def view(self, owner: Owner, viewer: PETSc.Viewer | None = None) -> None:
        if viewer is not None and viewer.getType() == PETSc.Viewer.Type.ASCII:
            solver = self._solver if isinstance(self._solver, Solver) else None
            report.view(viewer, self._read_options(owner), solver, self._result)
