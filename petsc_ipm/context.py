"""What the PC and the KSP share: PETSc's life cycle, and the user's settings."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from copy import copy
from functools import partial
from typing import Any, TypeAlias, TypeVar

from petsc4py import PETSc

from petsc_ipm import report
from petsc_ipm.calls import Batch, Columns, is_lagged
from petsc_ipm.control.controller import Controller, Totals
from petsc_ipm.control.holdings import Operators
from petsc_ipm.convergence.stopping import Residuals
from petsc_ipm.errors import IPMError, warn
from petsc_ipm.iteration.result import Request, Result
from petsc_ipm.linalg.arrays import Array
from petsc_ipm.memory import heeding_memory
from petsc_ipm.options import InnerOptions, Options, given_under, restored
from petsc_ipm.system.back_ends import failure_of_back_end
from petsc_ipm.system.saddle import System
from petsc_ipm.system.source import Hints, Source

Owner: TypeAlias = PETSc.PC | PETSc.KSP
Outcome = TypeVar("Outcome")


def _from_result(name: str, doc: str) -> property:
    return property(lambda self: getattr(self._result, name), doc=doc)


def _reference(given: PETSc.Object | None, kind: type, setter: str) -> PETSc.Object | None:
    """Return a reference of the solver's own to an object, as the user may destroy theirs."""
    if not (given is None or isinstance(given, kind)):
        raise IPMError(f"{setter}() needs a PETSc.{kind.__name__}, and was given a {type(given).__name__}.")
    return copy(given) if given else given  # An empty one may be created later.


def _print(owner: Owner, line: str) -> None:
    PETSc.Sys.Print("  " * owner.getTabLevel() + line, comm=owner.comm)


def _print_step(owner: Owner, solves: int, _: Array, now: Residuals, reduction: float, is_first_stage: bool) -> None:
    figures = f"relative residual {reduction * now.relative:.6e}, constraint {reduction * now.constraint_norm:.6e}"
    notes = " (first stage)" * is_first_stage + " (Krylov estimate)" * (reduction != 1)
    _print(owner, f"{solves:3d} IPM {figures}{notes}")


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
    backward_error = _from_result("backward_error", "The row-wise backward error by which the last answer was judged.")
    rate = _from_result("rate", "An estimate of the factor by which a plain step lowers the error.")
    inf_sup = _from_result("inf_sup", "An estimate, from above, of the inf-sup constant in the norm of A.")
    error_estimate = _from_result("error_estimate", "An estimate of the relative error of u in the norm of A.")

    # Class-level defaults, so that a subclass need not call __init__.
    _options: Options | None = None
    _inner_settings: dict[str, str | None] = {}
    _strays: tuple[str, ...] = ()  # warnings about options, held until this solver proves to be the one in use
    _hints = Hints()
    _project: bool | None = None
    _controller: Controller | None = None
    _totals: Totals | None = None
    _result = Result()
    _columns: Columns | None = None
    _heard: dict | None = None  # the warnings so far

    @property
    def rho(self) -> float | None:
        """The ρ in use, once the solver is set up. For LU of the whole system it is infinite."""
        pc = self._controller and self._controller.held.current
        return pc.rho if pc else None

    @property
    def factorisations(self) -> int:
        """How often this solver has set a preconditioner up."""
        return self._totals.factorisations if self._totals else 0

    def setMultiplierIS(self, multipliers: PETSc.IS) -> None:
        """Give the rows of the operator that are multipliers."""
        self._hint(multipliers=_reference(multipliers, PETSc.IS, "setMultiplierIS"))

    def setGramMatrix(self, M: PETSc.Mat) -> None:
        """Give the inner product of Q, with the multipliers in the order of their rows."""
        self._hint(gram=_reference(M, PETSc.Mat, "setGramMatrix"))

    def setPenaltyOperator(self, A: PETSc.Mat, P: PETSc.Mat) -> None:
        """Give the (1,1) block A and the penalty P = BᵀM⁻¹B, for an operator that can only be applied."""
        self._hint(penalty=tuple(_reference(mat, PETSc.Mat, "setPenaltyOperator") for mat in (A, P)))

    def setFirstStage(self, project: bool | None) -> None:
        """Say when to project the constraint's data onto DV: at once, never or, with None, if the steps stall."""
        self._project = project

    def _hint(self, **hints: Any) -> None:
        self._hints = self._hints._replace(**hints)
        self.reset(None)

    def setFromOptions(self, owner: Owner) -> None:
        before, options = (self._options, self._inner_settings), self._take_options(owner)
        if PETSc.Options().hasName("help"):
            PETSc.Sys.Print(options.help(), comm=owner.comm)
        if (options, self._inner_settings) != before:
            self.reset(None)

    def _take_options(self, owner: Owner) -> Options:
        """Keep all that the database holds for this solver. DOLFINx takes it out again before the first solve."""
        self._options = options = Options.read(owner.getOptionsPrefix(), self._owner_kind)
        self._inner_settings, self._strays = given_under(options.inner_prefix), tuple(options.strays())
        return options

    def reset(self, owner: Owner | None) -> None:
        if self._controller:
            self._controller.destroy()
            self._controller = None
            if owner is not None:  # This may run inside a clean-up, which forgets all that is dropped meanwhile.
                PETSc.garbage_cleanup(owner.comm)

    def destroy(self, owner: Owner | None) -> None:
        """Reset, and have the owner free the user's objects, which such a clean-up would forget too."""
        self.reset(owner)
        if owner is not None:
            for place, given in enumerate([self._hints.multipliers, self._hints.gram, *(self._hints.penalty or ())]):
                owner.compose(f"ipm_hint_{place}", given)

    def _read_options(self, owner: Owner) -> Options:
        return self._options or self._take_options(owner)

    @contextmanager
    def _control(self, owner: Owner) -> Iterator[tuple[Controller, Operators]]:
        """Yield the controller and the owner's operators, with the inner options in the database."""
        options, pc = self._read_options(owner), owner.pc if isinstance(owner, PETSc.KSP) else owner
        strays, self._strays, self._totals = self._strays, (), self._totals or Totals()
        self._tell(owner, strays)
        forms = {key: getattr(self, key) for key in ("penalty_form", "inner_product") if hasattr(self, key)}
        with restored(options.inner_prefix, self._inner_settings):
            if self._controller is None:
                self._controller = Controller(
                    options, InnerOptions.read(options.inner_prefix, pc.comm.size), self._totals
                )
            source = partial(Source, pc, options, self._controller.inner, self._hints, **forms)
            self._controller.options = options  # A KSP's limit on the steps may have changed.
            K, second = pc.getOperators()
            yield self._controller, Operators(K, second, is_lagged(pc), source)

    def _controlled(self, owner: Owner, work: Callable[[Controller, Operators], Outcome]) -> Outcome:
        """Do some work with those, and start it again without a back end that fails."""
        try:
            with self._control(owner) as (controller, operators):
                return work(controller, operators)
        except Exception as error:
            if not (warning := failure_of_back_end(error)):
                raise
        self._hint(failures=self._hints.failures + 1)
        self._tell(owner, [warning] * (self._hints.failures == 1))
        return self._controlled(owner, work)

    def _set_up(self, owner: Owner) -> None:
        with heeding_memory(owner.comm.tompi4py(), is_final=True):
            self._controlled(owner, Controller.set_up)

    def _solve(self, owner: Owner, b: Array, request: Request) -> Array:
        """Return the solution or the best iterate, and leave the outcome in `_result`."""
        options, request = self._read_options(owner), request._replace(project=self._project)
        if options.monitor:
            request = request._replace(monitors=(partial(_print_step, owner), *request.monitors))
        x, self._result = self._controlled(owner, partial(Controller.solve, b=b, request=request))
        if options.converged_reason:
            _print(owner, self._result.summary(options.prefix))
        return x

    def _worst(self, x: Batch, reason: int) -> int:
        """Return this reason, or the failure of an earlier column of the same ``KSPMatSolve``."""
        self._columns = self._columns or Columns()
        return self._columns.worst(x, reason)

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
            report.view(viewer, self._read_options(owner), self._controller, self._result, self._totals or Totals())


def findings(plugin: Plugin) -> tuple[list[str], System | None]:
    """Return the attempts and the decisions of the last solve, and the system, if the solver is still there."""
    controller, result = plugin._controller, plugin._result  # noqa: SLF001
    if not (controller and (pc := controller.held.current)):
        return [], None
    return [*report.decisions(controller, result), "attempts:", *report.attempts(controller, pc.system.comm)], pc.system
