"""The kind of inner solver: a factorisation in double or in single precision, or multigrid."""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum
from math import inf

from petsc_ipm.errors import IPMError
from petsc_ipm.options import InnerOptions, Options
from petsc_ipm.strategy import costs
from petsc_ipm.strategy.costs import Cost, Factors
from petsc_ipm.strategy.reuse import LARGEST_CHANGE
from petsc_ipm.survey import Survey

SMALL = 20_000  # unknowns: fewer are factored in a second or two, even in 3D, and need no survey
CLEAR_GAIN = 1.2  # that another kind must promise over the one in use, or at first over double precision
SHOWN_RATIO = 1.05  # of two costs: a smaller one would be printed as 1.0 or less
ANNOUNCED_SOLVES = 4  # that one factorisation should serve, if the options foretell a sequence
FEW_STEPS = 300  # a lower limit on the steps is meant for a factorisation
SINGLE_STEP_LIMIT = 30  # five times the usual: single precision has then lost what it saved
FOR_FACTORS = "pc_factor_", "pc_precision", "mat_", "ksp_"  # inner options that were set with a factorisation in mind
ONLY_SHOWING = "view", "monitor", "reason"  # in the names of those that were not
NO_PACKAGE = "this PETSc has no factorisation for several ranks, such as MUMPS"


class Kind(Enum):
    """Each value is its name in a sentence."""

    DOUBLE = "a factorisation in double precision"
    SINGLE = "single precision"
    ITERATIVE = "multigrid"


LABELS = {Kind.DOUBLE: "direct", Kind.SINGLE: "direct in single precision", Kind.ITERATIVE: "iterative"}


def _pin(options: Options, inner: InnerOptions) -> str | None:
    """Return the option that leaves no choice but the user's inner solver, or MUMPS as the user has set it up."""
    if inner.pc_type or options.inner == "iterative":
        return inner.pc_type and f"-{inner.prefix}pc_type"
    given = {
        "rho": options.rho,
        "lambda": options.lam is not None,
        "tol2": options.tol2,
        "tol1": options.tol1,
        "its": options.its,
        "max_it": (options.max_it or inf) < FEW_STEPS,
        "acceleration": options.acceleration not in ("auto", "fgmres"),
        "condense": options.condense is not None,
    }
    for name in sorted(inner.given):
        given[f"-{inner.prefix}{name}"] = name.startswith(FOR_FACTORS) and not any(w in name for w in ONLY_SHOWING)
    return next(filter(given.__getitem__, given), None)


class Kinds:
    """Chooses the kind for each operator, and remembers which have failed. It sees only sums over all ranks.

    `memory` gives the bytes at hand, and `has_single` whether MUMPS can work in single precision.
    """

    def __init__(self, memory: Callable[[], float], has_single: Callable[[], bool]) -> None:
        self._measure_memory, self._has_single, self._memory = memory, has_single, inf
        self.kind, self._reason = Kind.DOUBLE, ""
        self._start(0)
        self.open(Options(), InnerOptions())

    def _start(self, unknowns: int) -> None:
        """Forget what was learnt on a system of another size."""
        self._unknowns, self._symmetric, self._failures = unknowns, True, dict[Kind, str]()
        # The solves that the present factors have served, or would have; those to expect; the operator's change.
        self._served, self._expected, self._drift = 0, 0, 0.0
        self._iterations: int | None = None  # of the last iterative solve

    def open(self, options: Options, inner: InnerOptions) -> None:
        """Start on an operator."""
        self._options, self._inner, self._is_plain = options, inner, True
        self._survey: Survey | None = None

    def iterates(self, unknowns: int, survey: Callable[[], Survey] | None) -> bool:
        """Return whether to read the system for the iterative kind."""
        asked = self._options.inner
        if unknowns != self._unknowns:
            self._start(unknowns)
        if self._inner.direct and not self._inner.can_factor:
            if asked == "direct" or self._inner.pc_type:
                raise IPMError(f"A direct solver was asked for, but {NO_PACKAGE}. Use one rank, or multigrid.")
            self.kind, self._reason = Kind.ITERATIVE, NO_PACKAGE
        elif pin := _pin(self._options, self._inner):
            self.kind, self._reason = Kind.DOUBLE, f"{pin} was given"
        elif asked == "iterative":
            self.kind, self._reason = Kind.ITERATIVE, "it was asked for"
        elif unknowns < SMALL or survey is None:
            unknown = "the system is small" if survey else "the penalty operator was given"
            self.kind, self._reason = Kind.DOUBLE, "it was asked for" if asked == "direct" else unknown
        else:
            self._survey, self._memory = survey(), self._measure_memory()
            self._choose(self._survey)
        return self.kind is Kind.ITERATIVE

    def _factors(self, survey: Survey) -> Factors:
        return Factors.of(survey, self._symmetric, self._inner.pc_factor_mat_solver_type == "petsc")

    def _costs(self, survey: Survey) -> dict[Kind, Cost]:
        """Return the work of each kind that may be used."""
        factors, work = self._factors(survey), {}
        if self._options.inner == "auto":
            work[Kind.ITERATIVE] = costs.iterative(survey, self._symmetric, self._iterations)
            if (factors.least_bytes if Kind.ITERATIVE in self._failures else factors.bytes) > self._memory:
                return work
        work[Kind.DOUBLE] = factors.cost()
        # The shifted system of the algebraic route is indefinite, and rounding in its factors would show in p.
        if self._is_plain and not survey.is_algebraic and self._inner.by_mumps and self._has_single():
            work[Kind.SINGLE] = factors.cost(single=True)
        return {kind: cost for kind, cost in work.items() if kind not in self._failures} or work

    def _cheapest(self, survey: Survey, is_built: bool = False) -> tuple[Kind, dict[Kind, float]]:
        """Return the best kind for the solves that one factorisation is expected to serve, and the work of each."""
        solves = max(self._expected, ANNOUNCED_SOLVES if self._options.inexact and self._options.reuse == "auto" else 1)
        work = {kind: cost.of(solves, is_built and kind is self.kind) for kind, cost in self._costs(survey).items()}
        favoured = self.kind if self._expected else Kind.DOUBLE
        return min(work, key=lambda kind: work[kind] / (CLEAR_GAIN if kind is favoured else 1)), work

    def _choose(self, survey: Survey) -> None:
        self.kind, work = self._cheapest(survey)
        reasons = ["it was asked for"] * (self._options.inner == "direct") + [*dict.fromkeys(self._failures.values())]
        others = [Kind.DOUBLE] if self.kind is not Kind.DOUBLE else sorted(work, key=work.__getitem__)
        if Kind.DOUBLE not in work:
            reasons += [self._shortage(survey)] * (Kind.DOUBLE not in self._failures)
        elif other := next((kind for kind in others if kind is not self.kind), None):
            span = f" over {self._expected} solves" * (self._expected > 1)
            ratio = work[other] / work[self.kind]
            outlook = f"should cost {ratio:.1f} times as much" if ratio > SHOWN_RATIO else "promises no clear gain"
            reasons.append(f"{other.value} {outlook}{span}")
        self._reason = ", and ".join(reasons)

    def _shortage(self, survey: Survey) -> str:
        needed, at_hand = self._factors(survey).bytes / 1e9, self._memory / 1e9
        return f"a factorisation needs about {needed:.3g} GB, and {at_hand:.3g} GB is at hand"

    def settle(self, symmetric: bool, is_plain: bool) -> InnerOptions | None:
        """Return the inner solver's options for a system as it was read, or None if another kind must read it.

        `is_plain` is whether the system is well scaled, with an A that seems definite.
        """
        inner, survey, self._symmetric, self._is_plain = self._inner, self._survey, symmetric, is_plain
        inner = replace(inner, is_multilevel=self.kind is Kind.ITERATIVE)
        if survey is None:
            return inner
        factors = self._factors(survey)
        if self.kind is Kind.ITERATIVE:
            if Kind.DOUBLE not in self._costs(survey):
                return inner
            if not is_plain:
                self._failures[Kind.ITERATIVE] = "an indefinite or poorly scaled system needs exact steps"
            if self._cheapest(survey)[0] is not Kind.ITERATIVE:
                return None
            return replace(inner, most_iterations=int(factors.cost().of(1) / costs.iteration(survey)))
        if self.kind is Kind.SINGLE and not is_plain:
            self.kind, self._reason = Kind.DOUBLE, "an indefinite or poorly scaled system needs double precision"
        if self._options.inner == "auto" and factors.most_bytes > self._memory:
            inner = replace(inner, most_bytes=self._memory)
        is_single = self.kind is Kind.SINGLE
        return replace(inner, pc_precision="single", most_iterations=SINGLE_STEP_LIMIT) if is_single else inner

    def falls_back(self, seen: str, lacks_memory: bool = False) -> bool:
        """Take note that the present kind has failed, as `seen`, and return whether another is to be tried."""
        if self._survey is None or (self.kind is Kind.DOUBLE and not lacks_memory):
            return False
        if self.kind is Kind.ITERATIVE and self._factors(self._survey).least_bytes > self._memory:
            return False
        failed = (Kind.DOUBLE, Kind.SINGLE) if lacks_memory else (self.kind,)
        self._failures |= dict.fromkeys(failed, seen)
        wanted = {Kind.DOUBLE, Kind.ITERATIVE} if self._options.inner == "auto" else {Kind.DOUBLE}
        return not wanted <= set(self._failures)

    def give_up(self) -> str:
        """Return what to add to the message of a failure that no other kind follows, and let each be tried anew."""
        failures, survey = self._failures, self._survey
        if Kind.DOUBLE in failures:
            self._failures = {}
        if self.kind is not Kind.ITERATIVE:
            return f" Before that, {failures[Kind.ITERATIVE]}." if Kind.ITERATIVE in failures else ""
        if not self._inner.can_factor:
            return f" The direct kind is no way out: {NO_PACKAGE}."
        if survey is None:
            return f" Try {self._options.flag('inner')} auto, which falls back to a factorisation."
        return f" The direct kind is no way out: {failures.get(Kind.DOUBLE) or self._shortage(survey)}."

    @property
    def decision(self) -> str:
        """The kind with its reason, for ``-ksp_view``."""
        return f"{LABELS[self.kind] if self._inner.direct else 'your own'}, as {self._reason}"

    @property
    def is_large(self) -> bool:
        """Whether the last system was large enough to survey."""
        return self._survey is not None

    def record(self, iterations: int) -> None:
        """Count a solve, which took this many inner iterations."""
        self._served += 1
        self._expected = max(self._expected, self._served)
        if self.kind is Kind.ITERATIVE:
            self._iterations = iterations or self._iterations

    def renew(self, change: float) -> None:
        """Take note that the inner solver is to be built again, for an operator that has changed by this much."""
        self._drift += inf if change and self._options.reuse == "never" else change
        if self._served and change and (self.kind is not Kind.ITERATIVE or self._drift > LARGEST_CHANGE):
            self._served, self._expected, self._drift = 0, self._served, 0.0

    def is_due(self, is_built: bool) -> bool:
        """Return whether another kind would now be cheaper, given whether the present one is set up."""
        return bool(self._survey and self._expected and self._cheapest(self._survey, is_built)[0] is not self.kind)
