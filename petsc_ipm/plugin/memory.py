"""What earlier solves have found that later ones can use."""

from math import inf
from typing import NamedTuple

from petsc_ipm.linalg.arrays import Array
from petsc_ipm.method import null
from petsc_ipm.method.recall import Recall
from petsc_ipm.method.step import Step
from petsc_ipm.systems.fingerprint import Change
from petsc_ipm.systems.saddle import System

CHAIN = 4  # solves that may start one from another while null multipliers are unknown: each adds its rounding to those


class Guess(NamedTuple):
    """A first iterate."""

    x: Array
    image: Array | None  # K x, if that is known


class Memory:
    """The last solutions and the null multipliers, of K or of Kᵀ. A `step` is one to seek those with, or None."""

    def __init__(self) -> None:
        self._recall: Recall | None = None
        self._null: list[Array] | None = None
        self._has_searched = self._has_moved = False
        self._blind_guesses = 0

    def outdate(self, change: Change) -> None:
        """Take note that the operator has changed."""
        self._has_moved |= change.in_constraint
        # Under another constraint, an earlier p would bring another share of the null multipliers.
        if change.size == inf or (change.in_constraint and self._null != []):
            self._recall = None
        if self._recall:
            self._recall.outdate()

    def check(self, system: System, transposed: bool) -> None:
        """Keep the null multipliers for a system that has been read again, if they are still its own."""
        if self._null and not all(null.is_null(system, z, transposed) for z in self._null):
            # If they move with the constraint, another search would soon be outdated too.
            self._null, self._has_searched = None, self._has_moved
        self._null, self._has_moved = self._null and null.orthonormal(system, self._null), False

    def null_multipliers(self, step: Step | None) -> list[Array] | None:
        """Return a basis of the null multipliers, or None if it is not known and not to be had in a few steps."""
        if step and not self._has_searched:
            self._has_searched, self._null = True, null.search(step)
        return self._null

    def outside(self, system: System, functional: Array, step: Step | None) -> Array | None:
        """Return the part of M⁻¹ · functional that lies outside DV, if the null multipliers are known."""
        basis = None if self._has_moved else self.null_multipliers(step)
        return None if basis is None else null.part(system, basis, functional)

    @property
    def can_normalise(self) -> bool:
        return bool(self._null) and not self._has_moved

    def normalise(self, system: System, x: Array) -> Array:
        """Remove from p what rounding has put there of the null multipliers, if they are known, and return x."""
        if self._null and self.can_normalise:
            x[system.p] -= null.part(system, self._null, system.gram.mult(x[system.p]))
        return x

    def guess(self, system: System, b: Array, step: Step | None, most: float) -> Guess | None:
        """Return a first iterate for this load, if earlier solves give one that leaves less than this share of it."""
        if not (recall := self._recall):
            return None
        coefficients, left = recall.fit(b)
        # No residual shows a null multiplier, and extrapolation would magnify it from one solve to the next.
        if left < most and len(recall) > 1 and self.null_multipliers(step) is None:
            self._blind_guesses += 1
            if self._blind_guesses % CHAIN == 0:
                return None
            coefficients, left = recall.fit(b, last_only=True)
        if not left < most:
            return None
        x = self.normalise(system, recall.solution(coefficients))
        return Guess(x, recall.image(coefficients) if recall.is_current else None)

    def keep(self, system: System, x: Array, image: Array) -> None:
        """Remember a solution."""
        if self._recall is None:
            self._recall = Recall(system.comm, system.balance)
        self._recall.add(x, image)
