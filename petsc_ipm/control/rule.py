"""The one rule for trouble: what to try next, from what has been tried."""

from dataclasses import replace
from enum import Enum
from math import inf
from typing import NamedTuple

from petsc_ipm.errors import Repair, Trouble
from petsc_ipm.preconditioners.base import Grade, Plan
from petsc_ipm.preconditioners.costs import Cost


class Legacy(Enum):
    """What an attempt took over from earlier solves, and may have failed for."""

    FACTORS = "old factors"
    RHO = "the rho of earlier solves"


class Attempt(NamedTuple):
    """What came of one plan. The rule reads the first four."""

    plan: Plan
    trouble: Trouble | None
    legacy: Legacy | None = None
    repairs: tuple[Repair, ...] = ()  # that might mend it, the likeliest first
    message: str = ""
    steps: int = 0
    seconds: float = 0.0
    memory: float = 0.0  # that this rank held at its end, in bytes

    @property
    def is_left_for_lu(self) -> bool:
        """Whether new exact factors were sound, but too dear."""
        return self.plan.grade is Grade.EXACT and self.trouble is Trouble.TOO_DEAR and not self.legacy

    @property
    def outlasts_operator(self) -> bool:
        """Whether a later operator should fare no better."""
        return self.plan.grade < Grade.EXACT or self.trouble is Trouble.NO_MEMORY


class Choice(NamedTuple):
    """A plan, and the inner iterations beyond which to finish with it is dearer than to start on the next best."""

    plan: Plan
    budget: float


def next_plan(candidates: dict[Plan, Cost], tried: list[Attempt]) -> Choice | None:
    """Return what to try, or None to stop. `candidates` all fit, cheapest first; `tried` has the latest last."""
    tried = [attempt for attempt in tried if attempt.plan.candidate in candidates]
    outcomes = {attempt.plan.candidate: attempt.trouble for attempt in tried}

    def is_ruled_out(plan: Plan) -> bool:
        for other, trouble in outcomes.items():
            if trouble is Trouble.NO_MEMORY:
                if candidates[plan].bytes >= candidates[other].bytes:
                    return True
            elif plan == other or plan.grade <= other.grade < Grade.DIRECT:
                return True
        return False

    untried = [plan for plan in candidates if not is_ruled_out(plan)]

    def choose(plan: Plan) -> Choice:
        next_best = next((candidates[other].of(1) for other in untried if other.grade > plan.grade), inf)
        return Choice(plan, next_best / candidates[plan.candidate].iteration)

    if tried:
        last = tried[-1]
        if last.trouble in (None, Trouble.BAD_DATA):
            return None
        # A state, and no candidate: the same once more, afresh.
        if last.legacy and last.legacy not in (attempt.legacy for attempt in tried[:-1]):
            return choose(last.plan if last.legacy is Legacy.FACTORS else last.plan.candidate)
        for repair in last.repairs:
            if not last.plan.has(repair):
                return choose(replace(last.plan, repairs=(*last.plan.repairs, repair)))
    if untried:
        return choose(untried[0])
    spare = [plan for plan in candidates if outcomes.get(plan) is Trouble.TOO_DEAR]
    # A cycle on A alone is rougher than one on all of K, but may bear what that does not.
    if {plan.grade for plan, trouble in outcomes.items() if trouble is not Trouble.NO_MEMORY} == {Grade.MONOLITHIC}:
        spare += [plan for plan in candidates if plan.grade is Grade.CYCLE]
    return Choice(spare[0], inf) if spare else None
