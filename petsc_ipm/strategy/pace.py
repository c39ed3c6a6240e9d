"""The pace of FGMRES on cheap steps: how long its cycles are, and when it is too slow to go on."""

from math import inf, log

# A cycle's length, at first and at most. It keeps two vectors an iteration, and a restart forgets the slow modes.
FIRST_LENGTH, LONGEST = 30, 120
POOR_CYCLE, FLAT_CYCLE = 0.03, 0.9  # what a whole cycle leaves if it calls for a longer one, and its last half if flat
TRIAL = 0.15  # of a factorisation's cost is spent before a forecast counts, since GMRES often gathers speed
HOPELESS = 10  # times the limit on the steps


class Pace:
    """Follows the cycles of one stage. `budget` is the number of steps that a factorisation would cost."""

    def __init__(self, limit: int, budget: float) -> None:
        self._limit, self._budget, self.length = limit, budget, FIRST_LENGTH
        self._reductions = [1.0]

    def note(self, reductions: list[float]) -> None:
        """Take note of FGMRES's estimates so far in this cycle."""
        self._reductions = reductions

    def _last_half(self) -> tuple[float, int]:
        """Return what the last half of the cycle left of the residual, and its steps."""
        steps = max(len(self._reductions) // 2, 1)
        return self._reductions[-1] / self._reductions[-1 - steps], steps

    @property
    def _was_whole(self) -> bool:
        return len(self._reductions) > self.length

    @property
    def is_flat(self) -> bool:
        return self._was_whole and self._last_half()[0] > FLAT_CYCLE

    def gives_up(self, taken: int, gap: float) -> bool:
        """Close a cycle, and return whether it is no use trying to lower the residual by the factor that is left."""
        if not self._was_whole:
            return False
        share, steps = self._last_half()
        left = steps * log(max(gap, 1)) / -log(max(share, 1e-300)) if share < 1 else inf
        is_hopeless = self.length == LONGEST and left > HOPELESS * self._limit
        if self._reductions[-1] > POOR_CYCLE:
            self.length = min(2 * self.length, LONGEST)
        return is_hopeless or (left > self._budget and taken >= TRIAL * self._budget)
