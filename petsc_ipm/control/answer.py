"""The best answer of a solve's attempts, which is never thrown away."""

from dataclasses import replace
from math import inf

from petsc_ipm.control.rule import Attempt
from petsc_ipm.errors import Trouble
from petsc_ipm.iteration.result import Result
from petsc_ipm.linalg.arrays import Array
from petsc_ipm.preconditioners.base import Grade

COUNTS = "iterations", "first_stage_iterations", "inner_iterations", "history", "first_stage_history"


def _merit(attempt: Attempt, result: Result) -> tuple[int, float]:
    """Order outcomes: a fault of the data, answers, doubtful ones, and failures by their backward error."""
    if result.trouble is Trouble.BAD_DATA or result.reason > 0:
        return {Trouble.BAD_DATA: 5, None: 4}.get(result.trouble, 3), 0
    # LU's failure tells the user nothing, and one that was followed up on the same preconditioner is outdated.
    rank = 0 if attempt.plan.grade is Grade.DIRECT else 1 if attempt.legacy or attempt.repairs else 2
    return rank, -(inf if result.backward_error is None else result.backward_error)


def best_of(
    attempts: list[Attempt], outcomes: list[tuple[Array | None, Result]], advice: str
) -> tuple[Array | None, Result]:
    """Return the best iterate with its outcome, and with the steps of all attempts. `advice` is for a failure."""
    results = [result for _, result in outcomes]
    index = max(range(len(results)), key=lambda i: (_merit(attempts[i], results[i]), i))
    best = replace(results[index], decisions=[line for result in results for line in result.decisions])
    if attempts[index].plan.grade is Grade.DIRECT and best.trouble:  # LU has not settled the doubts.
        best.warnings = results[index - 1].warnings
    lasting = next(filter(None, (result.lasting_warning for result in results)), None)
    lasting = None if best.is_nearly_singular or lasting in best.warnings else lasting
    best.warnings = [*best.warnings, *filter(None, [lasting, best.doubt])]
    for name in COUNTS:
        setattr(best, name, sum((getattr(result, name) for result in results), type(getattr(best, name))()))
    if best.reason < 0 and best.trouble is not Trouble.BAD_DATA:
        ends = {attempt.plan.candidate: attempt for attempt in attempts if attempt.plan.grade is not Grade.DIRECT}
        ends.pop(attempts[index].plan.candidate, None)
        best.message += "".join(f" With {plan}: {attempt.message}" for plan, attempt in ends.items()) + advice
        best.message += f" {lasting}" if lasting and "nearly singular" not in best.message else ""
    return outcomes[index][0], best
