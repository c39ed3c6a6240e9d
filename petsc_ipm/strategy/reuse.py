"""When old factors are the cheaper way, from counts of work. The unit is one step."""

from collections import deque
from math import inf
from typing import NamedTuple

from petsc_ipm.options import Options

# Reading the operator, assembling A + λP and testing its factors take about this many steps, at any size.
SET_UP_STEPS = 8
DENSE_SPEED = 10  # a factorisation does its flops this much faster than a solve, which waits for memory
LARGEST_CHANGE = 0.7  # beyond this, as after a fall in viscosity to a third, the old norms no longer fit
RECENT = 4  # solves whose mean shows the age of the factors: Newton's differ in their loads and tolerances
DEAR_SOLVE = 0.5  # of a rebuild: a single solve that loses so much needs no others to confirm it
TIMELY = 0.25  # the share of a rebuild that is lost by making it one solve early
BEFORE_SEARCH = 24  # steps: the most that a search for a few null multipliers usually takes
FORGIVENESS = 1.25  # on a change that old factors could not bridge, each time that it keeps them from being tried
FEWEST_STEPS = 2  # that any ρ allows: one that is large enough for a single step rounds away the answer's digits
# What a guess may leave of the load: as a rule, and where only a guess that does a whole step's work can save one.
WORTH_RECALLING, A_WHOLE_STEP = 0.5, 1e-4


class Work(NamedTuple):
    """The floating-point operations of an inner solver, over all ranks."""

    factorisation: float
    solve: float


class Reuse:
    """Keeps the accounts of a sequence of solves. Their excess is the steps beyond what new factors would need."""

    def __init__(self, options: Options) -> None:
        refusals = {
            f"{options.flag('reuse')} is never": options.reuse == "never",
            "the number of steps is fixed": options.its is not None,
            f"the driver is {options.acceleration}": options.acceleration not in ("auto", "fgmres"),
            "the defect has an absolute tolerance": options.tol2 is not None,
        }
        self.refusal = next(filter(refusals.__getitem__, refusals), None)  # why solves must not lean on each other
        self._is_newton = options.inexact
        self.solves = self.steps = self.factorisations = 0  # in all
        self._usual = 0  # the steps of the last solve on new factors
        self._too_far = self._failed_at = inf  # changes on which old factors were given up: earlier, and in this solve
        self.open(None)

    def open(self, work: Work | None) -> None:
        """Start on a new inner solver, whose work is known if it is a factorisation."""
        self.cost = SET_UP_STEPS + work.factorisation / (DENSE_SPEED * work.solve) if work else 0.0
        self.change, self._was_lagged, self._trouble = 0.0, False, ""
        self._served = self._excess = self._settled_excess = self._spare = 0
        self._recent: deque[float] = deque(maxlen=RECENT)  # the excess of the last solves on these factors

    def note(self, change: float, is_settled: bool, is_lagged: bool) -> None:
        """Take note of how far the operator is from the factored one, and whether it has stayed about there."""
        self.change, self._settled_excess = change, self._settled_excess * is_settled
        self._was_lagged |= is_lagged and change > 0

    def record(self, steps: int, is_nearly_singular: bool = False) -> None:
        """Count an attempt that succeeded on the present factors."""
        self._served += 1
        if self.change:
            self._recent.append(excess := max(steps - self._usual, 0))
            self._excess, self._settled_excess = self._excess + excess, self._settled_excess + excess
        else:
            # On new factors, one step meets nearly any of Newton's tolerances.
            self._usual, self._spare = 1 if self._is_newton else steps, self._spare + max(steps - FEWEST_STEPS, 0)
        if is_nearly_singular:
            self._trouble = "the constraint is nearly singular"

    def give_up(self) -> None:
        """Take note of an attempt that failed, which rules these factors out for any other operator."""
        self._trouble, self._failed_at = "a solve on the old factors failed", min(self._failed_at, self.change or inf)

    def close(self, steps: int, has_converged: bool) -> None:
        """Count a whole solve. Old factors are to blame for a failed attempt only if new ones did better."""
        self.solves, self.steps = self.solves + 1, self.steps + steps
        self._too_far, self._failed_at = min(self._too_far, self._failed_at if has_converged else inf), inf

    @property
    def is_due(self) -> bool:
        """Whether the solves so far call for a rebuild, even with no news of the operator."""
        return self.is_worn or self.wants_larger_rho

    @property
    def affords_search(self) -> bool:
        """Whether solves have taken so many steps that a search for the null multipliers adds little."""
        return self.steps >= BEFORE_SEARCH

    @property
    def is_repeating(self) -> bool:
        """Whether a solve is one of many, whose verdict need not be sharper than it takes to pass."""
        return self.solves > 1 and not self.refusal

    @property
    def budget(self) -> float:
        """The steps that a solve would cost if it began with a rebuild; infinite unless that is a choice to make."""
        return self.cost + self._usual if self.change and not self._was_lagged else inf

    def gives_up(self, taken: int, left: float) -> bool:
        """Return whether to rebuild within a solve that has taken so many steps, and seems to need so many more.

        If it will wear the factors out, the rebuild is due anyway, and only a solve on new ones weighs against them.
        """
        wears_out = self._is_dear([*self._recent, taken + left - self._usual][-RECENT:])
        return left > self.budget or (wears_out and left > self._usual + TIMELY * self.cost)

    def _is_dear(self, recent: list[float]) -> bool:
        """Return whether solves with this excess call for a rebuild.

        While factors age, the mean cost of a solve, with its share of the rebuild, is least when the latest reach it.
        """
        mean = sum(recent) / len(recent)
        return recent[-1] >= DEAR_SOLVE * self.cost or mean * self._served >= self.cost + self._excess

    @property
    def is_worn(self) -> bool:
        """Whether new factors would be cheaper. Once the operator stays, they would end all excess."""
        is_old = self.change > 0 and len(self._recent) > 0
        return is_old and (self._is_dear(list(self._recent)) or self._settled_excess >= self.cost)

    @property
    def wants_larger_rho(self) -> bool:
        """Whether the operator stays, and a larger ρ would by now have saved the steps that it costs."""
        return not (self.change or self.refusal) and self._spare >= self.cost > 0

    @property
    def worthwhile_guess(self) -> float:
        """The share of the load that a first iterate may leave, if it is to save more than it costs."""
        # Once a solve has taken more steps, the fewest may be owed to a guess.
        needs_none = not (self.change or self._spare) and 0 < self._usual <= FEWEST_STEPS
        return A_WHOLE_STEP if needs_none else WORTH_RECALLING

    def keep_rho(self) -> None:
        """Take note that a larger ρ is not to be had for now."""
        self._spare = 0

    @property
    def is_sequence(self) -> bool:
        """Whether the next factors are likely to serve many solves: the last did, or the operator moves gradually."""
        return self.is_announced or (not self.refusal and self.cost > 0 and self.change <= LARGEST_CHANGE)

    @property
    def is_announced(self) -> bool:
        """Whether the options foretell a sequence: an inexact solve is never the only one."""
        return self._is_newton and not self.refusal

    def objection(self) -> str | None:
        """Return why the factors should not serve the changed operator, or None if they should."""
        if self.refusal or self._trouble:
            return self.refusal or self._trouble
        if not self.cost:
            return "an iterative inner solver is cheap to set up"
        if self._was_lagged:
            return "PETSc's lag has run out"
        if not self.change <= LARGEST_CHANGE:
            return "the operator has jumped"
        if self.change >= self._too_far:
            self._too_far *= FORGIVENESS
            return "old factors have failed to bridge so large a change"
        if self.is_worn:
            return f"the old factors have cost {self._excess} extra steps, and a rebuild costs {self.cost:.0f}"
        return None
