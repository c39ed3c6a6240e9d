"""The stopping test of inexact Newton methods."""

from dataclasses import dataclass
from typing import NamedTuple

from petsc_ipm.convergence.stopping import Residuals, StoppingTest
from petsc_ipm.linalg.arrays import EPS


class Forcing(NamedTuple):
    """What the KSP asks of an inexact solve."""

    share: float  # of the residual, to leave
    goal: float  # the same, as a Euclidean norm
    state: float | None  # the size of the u to which the solution is a correction, if it is one


@dataclass(kw_only=True)
class InexactTest(StoppingTest):
    """Lowers the residual as far as asked, both in the KSP's Euclidean norm and in the one that is free of units.

    Any of Newton's steps may be the last. So the constraint residual, relative to the state that x corrects, is held
    to the square of the relative error that x leaves there: it is at rounding level once the state has eight digits.
    """

    forcing: Forcing

    def _share(self, now: Residuals, residual: float) -> float:
        """Return what to leave of one of the two residuals."""
        return min(self.forcing.share * now.data, residual * self.forcing.goal / now.euclidean if now.euclidean else 0)

    def _wanted_primal(self, now: Residuals) -> float:
        return self._share(now, now.primal or now.data)

    def _wanted_constraint(self, now: Residuals, margin: float) -> float:
        if self.absolute is not None:
            return super()._wanted_constraint(now, margin)
        if self.forcing.state is None:
            return self._share(now, now.constraint or now.data)
        state = max(self.forcing.state, size := now.size or now.data)
        error = min(now.primal / now.data, self.forcing.share) * size / state
        return min(state * max(error**2, EPS), self._share(now, now.constraint or now.data))

    def meets_request(self, now: Residuals) -> bool:
        return now.euclidean <= self.forcing.goal
