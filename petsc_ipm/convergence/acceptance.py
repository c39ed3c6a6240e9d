"""What to make of the backward error of an iterate that has passed the stopping test."""

from petsc_ipm.convergence.backward import BackwardError
from petsc_ipm.convergence.stopping import LEAST_BACKWARD_ERROR

PROGRESS = 0.99  # a residual that keeps more than this has stalled
PATIENCE = 3  # stalled tests before the iteration counts as broken
# Where the norms cannot be trusted, exact steps aim for what a direct solver reaches, as long as each gains this much.
DIRECT_ERROR, WORTH_A_STEP = 1e-13, 0.5
USUAL_STEPS = 3  # bring every row to rounding level, so none is excused before, in case it is small and not zero
# Rows that hold only rounding errors change at each step by about their residual. Under a slow mode they hardly move.
MOST_UNSETTLED = 100


class Acceptance:
    """Follows the backward errors of one stage.

    The norms, and the allowance for vanishing rows, rest on the equilibration. If that is far from the user's
    own units, either may be the wrong one. Steps then go on until no allowance is needed, or they gain no more.
    """

    def __init__(self, tolerance: float, is_exact: bool, is_well_scaled: bool, is_lu: bool = False) -> None:
        self._shows_slow_modes = is_exact and not is_lu  # LU has none, and inexact steps move every row.
        self._tolerance, self._is_well_scaled = tolerance, is_well_scaled
        self._aim = DIRECT_ERROR if is_exact and tolerance == LEAST_BACKWARD_ERROR else tolerance
        self._last: BackwardError | None = None
        self.stalls, self.has_doubts = 0, False  # the doubts are about the answer accepted

    def accepts(self, found: BackwardError, solves: int, is_last: bool) -> bool:
        """Return whether to stop at an iterate with this backward error."""
        before, self._last = self._last, found
        has_stalled = before is not None and not found.excess <= PROGRESS * before.excess
        self.stalls += has_stalled
        if not found.error <= self._tolerance:
            return False
        self.has_doubts = not self._is_well_scaled and found.plain > self._tolerance
        if self._is_well_scaled or found.plain <= self._aim:
            is_early = self._aim == DIRECT_ERROR and 0 < solves < USUAL_STEPS and not is_last
            return found.plain <= self._tolerance or not is_early
        if found.plain <= self._tolerance:
            return is_last or (before is not None and found.plain > WORTH_A_STEP * before.plain)
        return (has_stalled or is_last) and (found.unsettled <= MOST_UNSETTLED or not self._shows_slow_modes)

    def objection(self, found: BackwardError) -> float:
        """Return the figure for which an iterate was not accepted."""
        return found.plain if found.error <= self._tolerance else found.error
