"""The judgement of the part of the constraint's data that no u can meet. It remembers no earlier solve."""

import numpy as np

from petsc_ipm.convergence.backward import BackwardErrorTest
from petsc_ipm.convergence.stopping import STALLED_ROUNDING, Residuals, StoppingTest
from petsc_ipm.errors import Reason, SolveFailure, Trouble
from petsc_ipm.linalg.arrays import EPS, Array, dot, largest, norm, sums
from petsc_ipm.system.saddle import System

PROJECTION_ERROR = 1e-3  # less than this share of a residual outside DV is the first stage's own error
GROSS = 0.02  # the net flux, as a share of the whole, above which the data are wrong, not merely interpolated
HARMLESS = 1e-3  # relative to u; one so small is not gross even where there is no other flux to compare with
MAGNIFIED_ROUNDING = 1e-6  # of the data: an outer Krylov method magnifies rounding as much as it lowers its residual


class IncompatiblePart:
    """The part `outside` DV of an iterate's constraint residual. Arrays are in multiples of `unit`.

    In Newton's method the data may hold nothing else, so it is judged against the state that is being corrected.
    """

    def __init__(
        self, system: System, b: Array, x: Array, now: Residuals, outside: Array, unit: float, transposed: bool
    ) -> None:
        self._system, self._b, self._x, self._now, self._transposed = system, b, x, now, transposed
        self.outside, self.functional = outside, system.gram.mult(outside)
        self.square = abs(dot(system.comm, outside, self.functional))
        self.size = unit * self.square**0.5  # in Q, and in the user's units
        self._state = None if (state := system.state()) is None else state[system.u] / unit

    def is_negligible(self, test: StoppingTest, is_nested: bool) -> bool:
        """Return whether it is the rounding of the state or of an outer iteration, or too small to matter."""
        system, now, root = self._system, self._now, self._system.scale**0.5
        state = 0.0 if self._state is None else norm(system.comm, system.weights.size * self._state)
        if root * self.square**0.5 <= STALLED_ROUNDING * EPS * state:
            return True
        if is_nested and root * self.size <= MAGNIFIED_ROUNDING * now.data:
            return True
        if root * self.size > max(STALLED_ROUNDING * now.constraint_noise, test.rtol * now.reference):
            return False
        found = BackwardErrorTest(system, self._transposed)(self._x, self._b, system.join(0, self.functional))
        return found.error <= test.backward_tolerance

    def judge(self) -> str:
        """Return a warning, or raise `SolveFailure` if the part is gross."""
        system = self._system
        # For a constant part this is the net flux over the sum of the fluxes' magnitudes.
        share = self.square / largest(system.comm, self.outside) / (self._whole() or np.inf)
        seen = f"Incompatible data: the constraint's right-hand side has a part of norm {self.size:.2e}"
        if share > GROSS and self.size * system.scale**0.5 > HARMLESS * self._now.energy:
            raise SolveFailure(
                Reason.DIVERGED_BREAKDOWN,
                f"{seen} ({share:.1e} of the whole) that no u can meet. Check that the boundary data have no net flux "
                "and that sources sum to zero, or leave an outflow boundary open.",
                Trouble.BAD_DATA,
            )
        return (
            f"{seen} that no u can meet, such as a net flux, a mismatch at a singular or nearly singular vertex, or "
            "the rounding errors of an outer iteration. Solving the nearest compatible problem."
        )

    def _whole(self) -> float:
        """Return the 1-norm of the constraint's data, with the share of the boundary values wherever they are held."""
        system, fixed = self._system, self._system.weights.fixed
        sources = [self._x[system.u] * fixed]
        if self._state is not None:
            sources += [self._state, self._state * fixed]
        parts = [self._b] + [system.apply(system.join(u, 0), self._transposed) for u in sources]
        return max(sums(system.comm, *(np.abs(part[system.p]).sum() for part in parts)))
