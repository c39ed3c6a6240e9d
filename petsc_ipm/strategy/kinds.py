"""The kind of inner solver: a factorisation in double or in single precision, or multigrid."""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum
from math import inf

from petsc_ipm.options import InnerOptions, Options
from petsc_ipm.strategy import costs
from petsc_ipm.strategy.costs import Cost, Factors
from petsc_ipm.strategy.reuse import LARGEST_CHANGE
from petsc_ipm.survey import Survey

SMALL = 20_000  # unknowns: fewer are factored in about a second, even in 3D, and need no survey
CLEAR_GAIN = 1.2  # that another kind must promise over double precision, which is the surest
ANNOUNCED_SOLVES = 4  # that one factorisation should serve, if the options foretell a sequence
FEW_STEPS = 300  # a lower limit on the steps is meant for a factorisation
UNSURE = 3  # the factor by which the estimate of a factorisation's memory may be wrong; within it, MUMPS is asked
FOR_FACTORS = "pc_factor_", "pc_precision", "mat_", "ksp_"  # inner options that are meant for one, unless they monitor


class Kind(Enum):
    DOUBLE = "direct"
    SINGLE = "direct, in single precision"
    ITERATIVE = "iterative"


NAMES = {
    Kind.DOUBLE: "a factorisation in double precision",
    Kind.SINGLE: "single precision",
    Kind.ITERATIVE: "multigrid",
}


class Kinds:
    """Chooses the kind for each operator, and remembers which have failed. It sees only sums over all ranks.

    `memory` gives the bytes at hand, and `has_single` whether MUMPS can work in single precision.
    """

    def __init__(self, memory: Callable[[], float] = lambda: inf, has_single: Callable[[], bool] = bool) -> None:
        self._measure_memory, self._has_single, self._memory = memory, has_single, inf
        self.kind, self.reason = Kind.DOUBLE, ""
        self._symmetric = True  # as the last system was
        self._failures: dict[Kind, str] = {}
        self._served, self._drift = 0, 0.0  # solves that one factorisation has served, or would have; their change
        self._iterations: float | None = None  # of the last iterative solve
        self.open(Options(), InnerOptions())

    def open(self, options: Options, inner: InnerOptions) -> None:
        """Start on an operator."""
        self._options, self._inner, self._suits_single = options, inner, True
        self._survey: Survey | None = None
        self.kind, self.reason = Kind.DOUBLE, self._pin() or "the system has its own penalty operator"

    def _pin(self) -> str | None:
        """Return why the options leave no choice but their own inner solver, or MUMPS in double precision."""
        options, inner = self._options, self._inner
        if inner.pc_type:
            return f"-{inner.prefix}pc_type was given"
        given = {
            "rho": options.rho,
            "lambda": options.lam,
            "tol2": options.tol2,
            "tol1": options.tol1,
            "its": options.its,
        }
        flags = [name for name, value in given.items() if value is not None]
        flags += ["max_it"] * ((options.max_it or inf) < FEW_STEPS)
        flags += ["acceleration"] * (options.acceleration not in ("auto", "fgmres"))
        flags += ["condense"] * (options.condense is not None)
        names = [name for name in inner.given if not any(word in name for word in ("view", "monitor", "reason"))]
        flags += [f"-{inner.prefix}{name}" for name in names if name.startswith(FOR_FACTORS)]
        return f"{flags[0]} was given" if flags and options.inner != "iterative" else None

    def iterates(self, unknowns: int, survey: Callable[[], Survey]) -> bool:
        """Return whether to read the system for the iterative kind."""
        if pin := self._pin():
            self.kind, self.reason = Kind.DOUBLE, pin
        elif self._options.inner == "iterative":
            self.kind, self.reason = Kind.ITERATIVE, "it was asked for"
        elif unknowns < SMALL:
            self.kind = Kind.DOUBLE
            self.reason = "it was asked for" if self._options.inner == "direct" else "the system is small"
        else:
            self._survey, self._memory = survey(), self._measure_memory()
            self._choose()
        return self.kind is Kind.ITERATIVE

    def _factors(self) -> Factors:
        assert self._survey
        return Factors.of(self._survey, self._symmetric)

    def _costs(self) -> dict[Kind, Cost]:
        """Return the work of each kind that may be used."""
        assert self._survey
        factors, is_auto = self._factors(), self._options.inner == "auto"
        work = {Kind.DOUBLE: factors.cost()}
        if self._suits_single and not self._survey.is_algebraic and self._has_single():
            work[Kind.SINGLE] = factors.cost(single=True)
        if is_auto:
            work[Kind.ITERATIVE] = costs.iterative(self._survey, self._symmetric, self._iterations)
        if is_auto and factors.bytes > self._memory and Kind.ITERATIVE not in self._failures:
            work = {Kind.ITERATIVE: work[Kind.ITERATIVE]}
        return {kind: cost for kind, cost in work.items() if kind not in self._failures} or {
            Kind.DOUBLE: factors.cost()
        }

    def _cheapest(self, is_built: bool = False) -> tuple[Kind, dict[Kind, float]]:
        """Return the best kind, if as many solves are to come as have been served, and the work of each."""
        solves = max(self._served, ANNOUNCED_SOLVES if self._options.inexact else 1)
        solves = solves if self._options.reuse == "auto" or not self._drift else 1
        work = {
            kind: cost.of(solves) - cost.set_up * (is_built and kind is self.kind)
            for kind, cost in self._costs().items()
        }
        favoured = self.kind if self._served else Kind.DOUBLE
        return min(work, key=lambda kind: work[kind] / (CLEAR_GAIN if kind is favoured else 1)), work

    def _choose(self) -> None:
        self.kind, work = self._cheapest()
        reasons = ["it was asked for"] * (self._options.inner == "direct") + list(
            dict.fromkeys(self._failures.values())
        )
        if Kind.DOUBLE not in work and Kind.DOUBLE not in self._failures:
            reasons.append(self._shortage())
        elif others := set(work) - {self.kind}:
            other = Kind.DOUBLE if Kind.DOUBLE in others else min(others, key=work.__getitem__)
            span = f" over {self._served} solves" * (self._served > 1)
            reasons.append(f"{NAMES[other]} should cost {work[other] / work[self.kind]:.2g} times as much{span}")
        self.reason = ", and ".join(reasons)

    def _shortage(self) -> str:
        needed, at_hand = self._factors().bytes / 1e9, self._memory / 1e9
        return f"a factorisation needs about {needed:.3g} GB, and {at_hand:.3g} GB is at hand"

    def settle(
        self, symmetric: bool, is_definite: bool, is_well_scaled: bool, is_multilevel: bool
    ) -> InnerOptions | None:
        """Return the inner solver's options for a system as it was read, or None if another kind must read it."""
        inner, self._symmetric, self._suits_single = self._inner, symmetric, is_definite and is_well_scaled
        if self._survey is None:
            return replace(inner, is_multilevel=is_multilevel)
        if not is_multilevel:
            if self.kind is Kind.SINGLE and not self._suits_single:
                self.kind, self.reason = Kind.DOUBLE, "an indefinite or poorly scaled system needs double precision"
            may_not_fit = self._options.inner == "auto" and UNSURE * self._factors().bytes > self._memory
            precision = "single" if self.kind is Kind.SINGLE else inner.pc_precision
            return replace(inner, pc_precision=precision, most_bytes=self._memory if may_not_fit else None)
        if Kind.DOUBLE in self._failures or self._factors().bytes > self._memory:
            return replace(inner, is_multilevel=True)
        if not self._suits_single:
            self._failures[Kind.ITERATIVE] = "an indefinite or poorly scaled system needs exact steps"
            return None
        if self._cheapest()[0] is not Kind.ITERATIVE:
            return None
        budget = self._factors().cost().of(1) / costs.iteration(self._survey)
        return replace(inner, is_multilevel=True, most_iterations=int(budget))

    def falls_back(self, seen: str, lacks_memory: bool = False) -> bool:
        """Take note that the present kind has failed, and return whether another may be tried."""
        if self._survey is None or (self.kind is Kind.DOUBLE and not lacks_memory):
            return False
        if self.kind is Kind.ITERATIVE and self._factors().bytes > UNSURE * self._memory:
            return False
        failed = {Kind.DOUBLE, Kind.SINGLE} if lacks_memory else {self.kind}
        if {Kind.DOUBLE, Kind.ITERATIVE} <= failed | set(self._failures):
            self._failures.clear()  # The next operator may be another matter.
            return False
        self._failures |= dict.fromkeys(failed, seen)
        return True

    @property
    def decision(self) -> str:
        """The kind with its reason, for ``-ksp_view``."""
        return f"{self.kind.value if self._inner.direct else 'your own'}, as {self.reason}"

    @property
    def is_large(self) -> bool:
        """Whether the last system was large enough to survey."""
        return self._survey is not None

    @property
    def advice(self) -> str:
        """Why no other kind follows an iterative one that has failed."""
        if self._survey is None:
            return f"Try {self._options.flag('inner')} auto, which falls back to a factorisation."
        return f"The direct kind is no way out: {self._shortage()}. Use more nodes, or a smaller problem."

    def record(self, iterations: int) -> None:
        """Count a solve, which took this many inner iterations."""
        self._served += 1
        if self.kind is Kind.ITERATIVE:
            self._iterations = iterations or self._iterations

    def is_due(self, change: float | None = None) -> bool:
        """Return whether another kind would now be cheaper. `change` is the operator's, if it calls for a rebuild."""
        self._drift += change or 0
        if self._drift > LARGEST_CHANGE and self.kind is Kind.ITERATIVE:
            self._served, self._drift = 0, 0.0
        is_due = bool(self._survey and self._served) and self._cheapest(is_built=change is None)[0] is not self.kind
        if change and not is_due and self.kind is not Kind.ITERATIVE:
            self._served, self._drift = 0, 0.0
        return is_due
