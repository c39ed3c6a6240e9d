"""What the PC and the KSP share: PETSc's life cycle, and the user's settings."""

import gc
from collections.abc import Iterable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import OutOfMemory, SolveFailure, reason_name, warn
from petsc_ipm.linalg.arrays import Array
from petsc_ipm.options import InnerOptions, Options, given_under, restored
from petsc_ipm.plugin.columns import Block, Columns
from petsc_ipm.plugin.fallback import Outcome, fall_back
from petsc_ipm.plugin.flags import is_lagged
from petsc_ipm.plugin.follower import Follower
from petsc_ipm.plugin.machine import has_single_precision, memory_at_hand
from petsc_ipm.plugin.report import Result, account, view
from petsc_ipm.plugin.solve import Request, Solve
from petsc_ipm.plugin.solver import Solver
from petsc_ipm.strategy.kinds import Kinds
from petsc_ipm.strategy.reuse import Reuse
from petsc_ipm.strategy.setup import Retry
from petsc_ipm.systems.routes import Hints, read_system
from petsc_ipm.systems.saddle import System
from petsc_ipm.verdict.stopping import Residuals

Owner: TypeAlias = PETSc.PC | PETSc.KSP
UNSURE = "the last kind left its answer in doubt"


def _from_result(name: str, doc: str) -> property:
    return property(lambda self: getattr(self._result, name), doc=doc)


def _pc_of(owner: Owner) -> PETSc.PC:
    return owner.pc if isinstance(owner, PETSc.KSP) else owner


def _collect(pc: PETSc.PC, kinds: Kinds) -> None:
    """Free what a large solver has left, whose parts refer to each other, before the next one counts the memory."""
    if kinds.is_large:
        gc.collect()
        PETSc.garbage_cleanup(pc.comm)


def _print(owner: Owner, line: str) -> None:
    PETSc.Sys.Print("  " * owner.getTabLevel() + line, comm=owner.comm)


def _print_step(owner: Owner, solves: int, _: Array, now: Residuals, reduction: float, is_first_stage: bool) -> None:
    figures = f"relative residual {reduction * now.relative:.6e}, defect {reduction * now.defect:.6e}"
    notes = " (first stage)" * is_first_stage + " (Krylov estimate)" * (reduction != 1)
    _print(owner, f"{solves:3d} IPM {figures}{notes}")


def _falls_back(solver: Follower, result: Result) -> bool:
    """Return whether another kind of inner solver is to follow this failure."""
    if result.is_final:
        return False
    if isinstance(solver.failure, OutOfMemory):
        return solver.kinds.falls_back(result.message.rstrip("."), lacks_memory=True)
    seen = f"{solver.kinds.kind.value} failed with {reason_name(result.reason)} after {result.iterations} steps"
    return solver.kinds.falls_back(seen)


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
    backward_error = _from_result("backward_error", "The row-wise backward error of the last answer.")
    rate = _from_result("rate", "An estimate of the factor by which a plain step lowers the error.")
    inf_sup = _from_result("inf_sup", "An estimate, from above, of the inf-sup constant in the norm of A.")
    error_estimate = _from_result("error_estimate", "An estimate of the relative error of u in the norm of A.")

    # Class-level defaults, so that a subclass need not call __init__.
    _options: Options | None = None
    _inner_settings: dict[str, str | None] = {}
    _strays: tuple[str, ...] = ()  # warnings about options, held until this solver proves to be the one in use
    _hints = Hints()
    _project: bool | None = None
    _solver: Follower | None = None
    _reuse: Reuse | None = None  # outlasts a solver that a new Mat replaces
    _kinds: Kinds | None = None  # and so does this
    _failure: Result | None = None  # to read the operator, for the next solve to report
    _result = Result()
    _columns: Columns | None = None
    _heard: dict | None = None  # the warnings so far

    @property
    def rho(self) -> float | None:
        """The ρ in use, once the solver is set up."""
        return self._solver.strategy.plan.rho if self._solver else None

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

    def setFirstStage(self, project: bool | None) -> None:
        """Say when to project the constraint's data onto DV: at once, never or, with None, if the defect stalls."""
        self._project = project

    def _hint(self, **hints: Any) -> None:
        self._hints = self._hints._replace(**hints)
        self.reset(None)

    def setFromOptions(self, owner: Owner) -> None:
        before, options = self._options, self._take_options(owner)
        if PETSc.Options().hasName("help"):
            PETSc.Sys.Print(options.help(), comm=owner.comm)
        if options != before:
            self.reset(None)

    def _take_options(self, owner: Owner) -> Options:
        """Keep all that the database holds for this solver. DOLFINx takes it out again before the first solve."""
        self._options = options = Options.read(owner.getOptionsPrefix(), self._owner_kind)
        self._inner_settings, self._strays = given_under(options.inner_prefix), tuple(options.strays())
        return options

    def reset(self, _: Owner | None) -> None:
        self._drop_solver()
        self._reuse = self._kinds = None

    destroy = reset

    def _drop_solver(self) -> None:
        if self._solver:
            self._solver.destroy()
        self._solver = self._failure = None

    def _read_options(self, owner: Owner) -> Options:
        return self._options or self._take_options(owner)

    def _set_up(self, owner: Owner, afresh: bool = False) -> None:
        """Bring the solver up to date with the owner's operator; if `afresh`, whatever PETSc's flags say."""
        options, pc = self._read_options(owner), _pc_of(owner)
        (K, second), self._reuse = pc.getOperators(), self._reuse or Reuse(options)
        strays, self._strays = self._strays, ()
        self._tell(owner, strays)
        try:
            with PETSc.Log.Event("IPMSetUp"), restored(options.inner_prefix, self._inner_settings):
                if not (self._solver and self._solver.follow(K, second, is_lagged(pc) and not afresh, afresh)):
                    self._drop_solver()
                    self._solver = self._new_solver(pc, options, self._reuse)
                self._solver.adopt(K)
        except BaseException as error:
            self._drop_solver()
            if not isinstance(error, SolveFailure):
                raise
            self._failure = Result(error.reason, str(error))

    def _new_solver(self, pc: PETSc.PC, options: Options, reuse: Reuse) -> Follower:
        """Read the operator for the kind of inner solver that suits it, and build that."""
        kinds = self._kinds = self._kinds or Kinds(partial(memory_at_hand, pc.comm.tompi4py()), has_single_precision)
        forms = {key: getattr(self, key) for key in ("penalty_form", "inner_product") if hasattr(self, key)}
        while True:
            _collect(pc, kinds)
            kinds.open(options, inner := InnerOptions.read(options.inner_prefix, pc.comm.size))
            system = read_system(pc, options, inner, self._hints, kinds, **forms)
            if chosen := kinds.settle(system.symmetric, system.definite and system.is_well_scaled):
                return Follower(system, options, chosen, reuse, kinds)
            del system

    def _solve(self, owner: Owner, b: Array, request: Request) -> Array:
        """Return the solution or the last iterate, and leave the outcome in `_result`."""
        options, solver = self._read_options(owner), self._solver
        # PETSc sets a PC up only when the second matrix changes, and not even then if it was told to reuse the PC.
        is_ready = solver and solver.has_seen(owner.getOperators()[0])
        is_due = solver and (solver.reuse.is_due or solver.kinds.is_due(is_built=True)) and not is_lagged(_pc_of(owner))
        del solver  # which may have to make room for another
        if not self._failure and (is_due or not is_ready):
            self._set_up(owner)
        if options.monitor:
            request = request._replace(monitors=(partial(_print_step, owner), *request.monitors))
        with restored(options.inner_prefix, self._inner_settings):
            x, self._result = self._outcome(owner, b, request)
        if self._reuse:
            self._reuse.close(self.iterations, self.reason > 0)
        if not (self._solver and self._solver.is_usable):
            self._drop_solver()  # so that the next solve tries again
        if options.converged_reason:
            _print(owner, self._result.summary(options.prefix))
        return x

    def _outcome(self, owner: Owner, b: Array, request: Request) -> Outcome:
        """Solve with what is at hand; failing that, afresh; and failing that, by the last resort."""
        options, first = self._read_options(owner), None

        def attempt(solver: Solver | None, guess: Array | None = None) -> Outcome:
            guess = request.guess if guess is None else guess
            if solver is None:
                return np.zeros(len(b)) if guess is None else guess, self._failure or Result()
            with PETSc.Log.Event("IPMSolve"):
                return Solve(solver, options, request._replace(guess=guess), b).run(self._project)

        retries = 0
        while True:
            had_risen = bool(self._solver and self._solver.strategy.has_risen)
            x, result = attempt(solver := self._solver)
            if solver is None:
                break
            if result.reason > 0 and not (result.is_unsure and solver.kinds.falls_back(UNSURE)):
                solver.reuse.record(result.iterations, result.is_nearly_singular)
                solver.kinds.record(result.inner_iterations)
                break
            solver.reuse.give_up()
            is_outdated = solver.is_outdated(*owner.getOperators())
            if result.reason > 0 or (not is_outdated and _falls_back(solver, result)):
                self._drop_solver()
            elif retries == 2 or not (retry := solver.strategy.retries(is_outdated, had_risen, result.is_recalled)):
                break
            else:
                retries += 1
                if retry is Retry.RHO:
                    self._drop_solver()
                elif retry is Retry.MEMORY:
                    solver.forget()
            del solver
            self._set_up(owner, afresh=True)
            first = result.after(first)
            request = request._replace(earlier_steps=first.iterations)
        if solver and result.reason < 0 and not result.is_final:
            result.message += solver.kinds.give_up()
        if solver:
            x, result = fall_back(solver, (x, result), attempt)
        return x, result.after(first)

    def _worst(self, b: Block, x: Block, reason: int) -> int:
        """Return this reason, or the failure of an earlier column of the same ``KSPMatSolve``."""
        self._columns = self._columns or Columns()
        return self._columns.worst(b, x, reason)

    def _warn(self, owner: Owner) -> None:
        """Issue the last solve's warnings: last of all, since the user may have made them errors."""
        if (result := self._result).reason < 0:
            warn(owner.comm.tompi4py(), f"{result.summary(self._read_options(owner).prefix)}. {result.message}")
        else:
            self._tell(owner, result.warnings)

    def _tell(self, owner: Owner, messages: Iterable[str]) -> None:
        """Issue those warnings that this solver has not yet."""
        self._heard = self._heard or {}
        for message in messages:
            warn(owner.comm.tompi4py(), message, self._heard)

    def view(self, owner: Owner, viewer: PETSc.Viewer | None = None) -> None:
        if viewer is not None and viewer.getType() == PETSc.Viewer.Type.ASCII:
            view(viewer, self._read_options(owner), self._solver, self._result)


def findings(plugin: Plugin) -> tuple[list[str], System | None]:
    """Return the decisions up to the end of the last solve, and the system, if the solver is still there."""
    solver, turns = plugin._solver, ["  " + line for line in plugin._result.decisions]  # noqa: SLF001
    return (account(solver) + turns, solver.system) if solver else ([], None)
