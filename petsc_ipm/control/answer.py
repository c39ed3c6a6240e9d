"""The attempts at one solve, and the best of their answers, which is never thrown away."""

from dataclasses import replace
from math import inf
from time import perf_counter
from typing import NamedTuple

from petsc_ipm.control.rule import Attempt, Legacy
from petsc_ipm.errors import Trouble
from petsc_ipm.iteration.result import Result
from petsc_ipm.linalg.arrays import Array
from petsc_ipm.memory import memory_in_use
from petsc_ipm.preconditioners.base import Grade, Plan

COUNTS = "iterations", "first_stage_iterations", "inner_iterations", "history", "first_stage_history"


class Outcome(NamedTuple):
    """An attempt with what it gave."""

    attempt: Attempt
    x: Array | None  # None if its set-up failed
    result: Result

    @property
    def merit(self) -> tuple[int, float]:
        """From the top: a fault of the data, answers, doubtful ones, and failures by their backward error."""
        result = self.result
        if result.trouble is Trouble.BAD_DATA or result.reason > 0:
            return {Trouble.BAD_DATA: 4, None: 3}.get(result.trouble, 2), 0
        tells_cause = self.attempt.plan.grade is not Grade.DIRECT  # LU's failure does not
        return tells_cause, -(inf if result.backward_error is None else result.backward_error)


class Outcomes(list[Outcome]):
    """Those of one solve, in order."""

    _seconds = 0.0  # spent so far on the next

    @property
    def tried(self) -> list[Attempt]:
        return [outcome.attempt for outcome in self]

    def charge(self, start: float) -> None:
        """Count the time since `start` towards the next attempt."""
        self._seconds += perf_counter() - start

    def add(self, plan: Plan, x: Array | None, result: Result, legacy: Legacy | None) -> None:
        figures = result.message, result.iterations, self._seconds, memory_in_use()
        self.append(Outcome(Attempt(plan, result.trouble, legacy, result.repairs, *figures), x, result))
        self._seconds = 0.0

    def start_for(self, plan: Plan) -> Array | None:
        """Return the last iterate if it is sound: it was left for a better preconditioner, or LU is to confirm it."""
        for attempt, x, result in reversed(self):
            if attempt.legacy is Legacy.FACTORS:
                return None  # Their ρ may be far too large now, and have magnified the null multipliers.
            if x is not None:
                is_to_confirm = result.reason > 0 and plan.grade is Grade.DIRECT
                return x if result.repairs or result.trouble is Trouble.TOO_DEAR or is_to_confirm else None
        return None

    def best(self, advice: str) -> tuple[Array | None, Result]:
        """Return the best iterate with its result, and with the steps of all attempts. `advice` is for a failure."""
        results, (_, x, result) = [each.result for each in self], max(reversed(self), key=lambda each: each.merit)
        best = replace(result, decisions=[line for each in results for line in each.decisions])
        for name in COUNTS:
            setattr(best, name, sum((getattr(each, name) for each in results), type(getattr(best, name))()))
        for each in reversed(results):
            if each.reason > 0 and best.inf_sup is None:  # LU shows no estimates of an answer that it confirms.
                best.inf_sup, best.rate = each.inf_sup, each.rate
        lasting = next(filter(None, (each.lasting_warning for each in results)), None)
        lasting = None if best.is_nearly_singular or lasting in best.warnings else lasting
        best.warnings = [*best.warnings, *filter(None, [lasting, best.doubt])]
        if best.reason < 0 and best.trouble is not Trouble.BAD_DATA:
            ends = {each.plan.candidate: each.message for each in self.tried if each.plan.grade is not Grade.DIRECT}
            ends = {plan: message for plan, message in ends.items() if message != best.message}
            best.message += "".join(f" With {plan}: {message}" for plan, message in ends.items()) + advice
            best.message += f" {lasting}" if lasting and "nearly singular" not in best.message else ""
        return x, best
