"""The judgement of the part of the constraint's data that no u can meet."""

import numpy as np

from petsc_ipm.errors import Reason, SolveFailure
from petsc_ipm.linalg.arrays import EPS, Array, largest, norm, sums
from petsc_ipm.systems.saddle import System
from petsc_ipm.verdict.stopping import STALLED_ROUNDING, Residuals

PROJECTION_ERROR = 1e-3  # less than this share of a defect outside DV is the first stage's own error
GROSS_DEFECT = 0.02  # the net flux, as a share of the whole, above which the data are wrong, not merely interpolated
HARMLESS_DEFECT = 1e-5  # relative to u; one so small is not gross even where there is no other flux to compare with
MAGNIFIED_ROUNDING = 1e-3  # of the data: an outer Krylov method magnifies rounding as much as it lowers its residual
SAME_DEFECT, NEW_DEFECT = 2, 100  # multiples of a tolerated defect: what passes unjudged, and what gets a new warning


class DefectJudge:
    """Tells rounding from a small defect in the data, and a small defect from a gross one.

    It remembers earlier solves, because a later Newton step or time step may hold nothing but the defect.
    """

    def __init__(self) -> None:
        self._noise = self._tolerated = 0.0

    def note_solution(self, system: System, now: Residuals) -> None:
        """Record the rounding level of a solution, which the next right-hand side may inherit."""
        self._noise = max(self._noise, now.constraint_noise / system.scale**0.5)

    def is_rounding(self, system: System, now: Residuals, size: float, is_nested: bool) -> bool:
        """Return whether a defect of this norm in Q is only rounding, in the user's data or an outer iteration's."""
        self.note_solution(system, now)
        root = system.scale**0.5
        if (state := system.state()) is not None:
            self._noise = max(self._noise, EPS * norm(system.comm, system.weights.size * state[system.u]) / root)
        return (is_nested and size * root <= MAGNIFIED_ROUNDING * now.data) or size <= STALLED_ROUNDING * self._noise

    def judge(self, system: System, now: Residuals, outside: Array, size: float, whole: float) -> str | None:
        """Return a warning for a defect that is new, and raise `SolveFailure` for one that is gross."""
        if size <= SAME_DEFECT * self._tolerated:
            return None
        # For a constant defect this is the net flux over the sum of the fluxes' magnitudes.
        share = size**2 / largest(system.comm, outside) / (whole or np.inf)
        seen = (
            f"Incompatible data: the constraint's right-hand side has a part of norm {size:.2e} "
            f"({share:.1e} of the whole) that no u can meet"
        )
        if share > GROSS_DEFECT and size * system.scale**0.5 > HARMLESS_DEFECT * now.energy:
            raise SolveFailure(
                Reason.DIVERGED_BREAKDOWN,
                f"{seen}. Check that the boundary data have no net flux and that sources sum to zero, or leave an "
                "outflow boundary open.",
            )
        is_news, self._tolerated = size > NEW_DEFECT * self._tolerated, size
        causes = "such as a net flux or a defect at a singular or nearly singular vertex"
        return f"{seen}, {causes}. Solving the nearest compatible problem." if is_news else None


def whole_data(system: System, b: Array, x: Array, transposed: bool) -> float:
    """Return the 1-norm of the constraint's data, with the share of the boundary values wherever they are held."""
    sources = [x[system.u] * system.weights.fixed]
    if (state := system.state()) is not None:
        sources += [state[system.u], state[system.u] * system.weights.fixed]
    parts = [b] + [system.apply(system.join(u, 0), transposed) for u in sources]
    return max(sums(system.comm, *(np.abs(part[system.p]).sum() for part in parts)))
