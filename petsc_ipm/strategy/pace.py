"""The pace of GMRES on cheap steps: how long its cycles are, and when it is too slow to go on."""

from collections.abc import Callable
from functools import cached_property
from math import inf, log

# A restart forgets the slow modes, but each iteration works on all the vectors before it.
SHORTEST, FIRST_LENGTH, LONGEST = 20, 40, 160
VECTORS_A_STEP = 4  # FGMRES keeps two and GMRES one, and neither should take all that fits
POOR_RATE = 0.88  # what a step leaves of the residual if a longer cycle is due
FLAT_STEPS, FLAT = 4, 0.98  # so many steps that leave this much have met incompatible data, or a very slow mode
TRIAL = 0.15  # of a factorisation's cost is spent before a forecast counts, since GMRES often gathers speed
HOPELESS = 10  # times the limit on the steps


class Pace:
    """Follows the cycles of one stage.

    `budget` is the number of steps that a factorisation would cost, and `room` gives that of the vectors that fit.
    """

    def __init__(self, limit: int, budget: float, room: Callable[[], float]) -> None:
        self._limit, self._budget, self._room = limit, budget, room
        self._rate: float | None = None  # of the last half of the cycle, if that has run its whole length
        self.is_flat = False

    def _fitting(self, length: int) -> int:
        return int(max(SHORTEST, min(length, LONGEST, self._room() / VECTORS_A_STEP)))

    @cached_property
    def length(self) -> int:
        """That of the next cycle."""
        return self._fitting(FIRST_LENGTH)

    def note(self, reductions: list[float]) -> None:
        """Take note of the estimates so far in this cycle."""
        half, is_whole = self.length // 2, len(reductions) > self.length
        self._rate = (reductions[-1] / reductions[-1 - half]) ** (1 / half) if is_whole else None
        self.is_flat = len(reductions) > 2 * FLAT_STEPS and reductions[-1] > FLAT * reductions[-1 - FLAT_STEPS]

    def gives_up(self, taken: int, gap: float) -> bool:
        """Close a cycle, and return whether it is no use trying to lower the residual by the factor that is left."""
        if not (rate := self._rate):
            return False
        left, before = log(max(gap, 1)) / -log(rate) if rate < 1 else inf, self.length
        if rate > POOR_RATE:
            self.length = max(before, self._fitting(2 * before))
        is_hopeless = self.length == before and left > HOPELESS * self._limit
        return is_hopeless or (left > self._budget and taken >= TRIAL * self._budget)
