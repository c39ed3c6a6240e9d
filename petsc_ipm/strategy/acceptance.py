"""What to make of the verdict on an iterate that has passed the stopping test."""

from petsc_ipm.verdict.stopping import LEAST_BACKWARD_ERROR, Verdict

PROGRESS = 0.99  # a residual that keeps more than this has stalled
PATIENCE = 3  # stalled verdicts before another strategy is due
# Where the norms cannot be trusted, exact steps aim for what a direct solver reaches, as long as each gains this much.
DIRECT_ERROR, WORTH_A_STEP = 1e-13, 0.5
DOUBTFUL = 100  # times that aim: the estimate for the worst row of a million can be so much too large
USUAL_STEPS = 3  # bring every row to rounding level, so none is excused before, in case it is small and not zero
# Rows that hold only rounding errors change at each step by about their residual. Under a slow mode they hardly move.
MOST_UNSETTLED = 100


class Acceptance:
    """Follows the verdicts of one stage.

    The norms, and the verdict's allowance for vanishing rows, rest on the equilibration. If that is far from the user's
    own units, either may be the wrong one. Steps then go on until no allowance is needed, or they gain no more.
    """

    def __init__(self, tolerance: float, is_exact: bool, is_well_scaled: bool) -> None:
        self._tolerance, self._is_exact, self._is_well_scaled, self._stalls = tolerance, is_exact, is_well_scaled, 0
        self._aim = DIRECT_ERROR if is_exact and tolerance == LEAST_BACKWARD_ERROR else tolerance
        self._last: Verdict | None = None
        self.has_doubts = False  # about the answer accepted, which a factorisation of K itself could settle

    def accepts(self, verdict: Verdict, solves: int, is_last: bool) -> bool:
        """Return whether to stop at this verdict."""
        before, self._last = self._last, verdict
        has_stalled = before is not None and not verdict.excess <= PROGRESS * before.excess
        self._stalls += has_stalled
        if not verdict.error <= self._tolerance:
            return False
        self.has_doubts = not self._is_well_scaled and verdict.plain > min(DOUBTFUL * self._aim, self._tolerance)
        if self._is_well_scaled or verdict.plain <= self._aim:
            is_early = self._aim == DIRECT_ERROR and 0 < solves < USUAL_STEPS and not is_last
            return verdict.plain <= self._tolerance or not is_early
        if verdict.plain <= self._tolerance:
            return is_last or (before is not None and verdict.plain > WORTH_A_STEP * before.plain)
        return (has_stalled or is_last) and (verdict.unsettled <= MOST_UNSETTLED or not self._is_exact)

    def runs_out(self) -> bool:
        """Return whether more of the same is useless, and if so start counting again."""
        has_run_out = self._stalls >= PATIENCE
        self._stalls *= not has_run_out
        return has_run_out
