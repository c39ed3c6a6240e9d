"""The turn to a factorisation of K itself, after the penalty has failed or left its answer in doubt."""

from collections.abc import Callable
from dataclasses import replace

from petsc_ipm.errors import Reason, reason_name
from petsc_ipm.linalg.arrays import Array
from petsc_ipm.plugin.report import Result
from petsc_ipm.plugin.solver import Solver

Outcome = tuple[Array, Result]


def fall_back(solver: Solver, outcome: Outcome, solve: Callable[[Solver, Array | None], Outcome]) -> Outcome:
    """Return the last resort's outcome if that is better, or else the penalty's. `solve` takes an initial guess."""
    x, first = outcome
    is_refining = first.reason > 0
    if first.reason == Reason.DIVERGED_NANORINF or (is_refining and not first.has_doubts):
        return outcome
    if last_resort := solver.last_resort(is_refining):
        y, second = solve(last_resort, x if is_refining else None)
        # On a singular K, a doubtful answer may only be hiding incompatible data.
        may_hide = second.has_doubts and last_resort.is_singular and (first.is_projected or not is_refining)
        if second.reason > 0 and not may_hide:
            seen = "left its answer in doubt" if is_refining else f"failed with {reason_name(first.reason)}"
            turn = f"after {first.iterations} steps: a factorisation of the whole system, as the penalty {seen}"
            warnings = first.warnings if second.has_doubts or not is_refining else []
            return y, replace(second, warnings=warnings, decisions=[*first.decisions, turn, *second.decisions])
    return x, replace(first, warnings=[*first.warnings, *filter(None, [first.unconfirmed])])
