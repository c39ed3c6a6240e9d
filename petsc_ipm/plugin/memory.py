"""What earlier solves have found that later ones can use."""

from typing import NamedTuple

import numpy as np

from petsc_ipm.linalg.arrays import Array, dot
from petsc_ipm.method.recall import Recall
from petsc_ipm.method.step import Step
from petsc_ipm.systems.saddle import System


class Guess(NamedTuple):
    """A first iterate."""

    x: Array
    image: Array | None  # K x, if that is known


def part_along(basis: list[Array], system: System, functional: Array) -> Array:
    """Return the projection of M⁻¹ · functional onto multipliers that are orthogonal in Q."""
    part = np.zeros(len(functional))
    for z in basis:
        part += z * dot(system.comm, z, functional) / dot(system.comm, z, system.gram.mult(z))
    return part


class Memory:
    """The last solutions and the null multipliers, of K or of Kᵀ. A `step` is an exact one, or None."""

    def __init__(self) -> None:
        self._recall: Recall | None = None
        self._null: list[Array] | None = None
        self._has_searched = False

    @property
    def is_empty(self) -> bool:
        return not self._recall

    def forget(self, solutions: bool = False, null_multipliers: bool = False) -> None:
        """Take note that the operator has changed, and drop what no longer holds."""
        if self._recall:
            self._recall.outdate()
        if solutions:
            self._recall = None
        if null_multipliers:
            self._has_searched, self._null = False, None

    def null_multipliers(self, step: Step | None) -> list[Array] | None:
        """Return a basis of the p with Bᵀp = 0, or None if it is not to be had in a few steps."""
        if step and not self._has_searched:
            self._has_searched, self._null = True, step.null_multipliers()
        return self._null

    def normalise(self, system: System, x: Array, start: Array | float = 0.0) -> None:
        """Remove what rounding has added to the null multipliers in p since `start`, if they have been found."""
        if self._null:
            x[system.p] -= part_along(self._null, system, system.gram.mult(x[system.p] - start))

    def guess(self, system: System, b: Array, step: Step | None, most: float) -> Guess | None:
        """Return a first iterate for this load, if earlier solves give one that leaves less than this share of it."""
        if not (recall := self._recall):
            return None
        coefficients, left = recall.fit(b)
        # No residual shows a null multiplier, and extrapolation would magnify it from one solve to the next.
        if left < most and len(recall) > 1 and self.null_multipliers(step) is None:
            coefficients, left = recall.fit(b, last_only=True)
        if not left < most:
            return None
        self.normalise(system, x := recall.solution(coefficients))
        return Guess(x, recall.image(coefficients) if recall.is_current else None)

    def keep(self, system: System, x: Array, image: Array) -> None:
        """Remember a solution."""
        if self._recall is None:
            self._recall = Recall(system.comm, system.balance)
        self._recall.add(x, image)
