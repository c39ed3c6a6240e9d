"""What earlier solves have found that later ones can use: an initial guess, and the null multipliers."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from petsc_ipm.iteration import null
from petsc_ipm.linalg.arrays import SCALAR, Array, inner, norm, zeros
from petsc_ipm.memory import reserved
from petsc_ipm.preconditioners.base import Preconditioner
from petsc_ipm.system.fingerprint import Change
from petsc_ipm.system.saddle import System

DEPTH = 12  # solutions kept: a few time steps' worth of Newton corrections
RESOLVED = 1e-14  # the least eigenvalue, over the largest, that rounding leaves in a Gram matrix
WORTHWHILE = 0.5  # the most that a guess may leave of the right-hand side
CHAIN = 4  # solves that may start one from another while null multipliers are unknown: each adds its rounding to those


class Guess(NamedTuple):
    """A first iterate."""

    x: Array
    image: Array | None  # K x, if that is known


class Solutions:
    """The last solutions x with their images K x, which are compared in the norm ‖weights · K x‖.

    PETSc's ``KSPGuess`` does the like in the Euclidean norm, but starts afresh when the operator changes.
    """

    def __init__(self, comm: MPI.Comm, weights: Array) -> None:
        self._comm, self._weights, self._added = comm, weights, 0
        self._solutions, self._images = reserved(2, DEPTH, len(weights))
        self._gram = np.empty((DEPTH, DEPTH), SCALAR)
        self._current = 0  # how many of the last are the present operator's

    def __len__(self) -> int:
        return min(self._added, DEPTH)

    def outdate(self) -> None:
        """Take note that the operator has changed."""
        self._current = 0

    @property
    def is_current(self) -> bool:
        """Whether all images are those under the present operator."""
        return self._current >= len(self)

    def _products(self, image: Array) -> Array:
        products = (self._images[: len(self)] @ image.conj()).conj()
        self._comm.Allreduce(MPI.IN_PLACE, products)
        return products

    def add(self, x: Array, image: Array) -> None:
        """Keep a solution in place of the oldest."""
        if not 0 < (length := norm(self._comm, image := self._weights * image)) < np.inf:
            return
        slot, self._added, self._current = self._added % DEPTH, self._added + 1, self._current + 1
        np.divide(x, length, out=self._solutions[slot])
        np.divide(image, length, out=self._images[slot])
        products = self._products(self._images[slot])
        self._gram[slot, : len(self)], self._gram[: len(self), slot] = products.conj(), products

    def fit(self, b: Array, last_only: bool = False) -> tuple[Array, float]:
        """Return the coefficients of the best combination, and the share of b that it leaves."""
        count, length = len(self), norm(self._comm, b := self._weights * b)
        used = np.arange(count) == (self._added - 1) % DEPTH if last_only else np.ones(count, dtype=bool)
        products, coefficients = self._products(b), zeros(count)
        coefficients[used] = np.linalg.lstsq(self._gram[:count, :count][used][:, used], products[used], RESOLVED)[0]
        explained = inner(coefficients, products) / (length**2 or 1)
        # LAPACK need not round alike on all ranks.
        coefficients, explained = self._comm.bcast((coefficients, explained))
        return coefficients, max(1 - explained, 0) ** 0.5

    def solution(self, coefficients: Array) -> Array:
        return coefficients @ self._solutions[: len(self)]

    def image(self, coefficients: Array) -> Array:
        return coefficients @ self._images[: len(self)] / self._weights


class History:
    """The last solutions and the null multipliers, of K or of Kᵀ."""

    def __init__(self, transposed: bool) -> None:
        self._transposed, self.steps, self._blind_guesses = transposed, 0, 0
        self._solutions: Solutions | None = None
        self.null: list[Array] | None = None  # a basis, if one is known
        self._has_searched = self._has_moved = False

    def outdate(self, change: Change) -> None:
        """Take note that the operator has changed."""
        self._has_moved |= change.in_constraint
        # Under another constraint, an earlier p would bring another share of the null multipliers.
        if change.in_constraint and self.null != []:
            self._solutions = None
        if self._solutions:
            self._solutions.outdate()

    def check(self, system: System) -> None:
        """Keep the null multipliers for a system that has been read again, if they are still its own."""
        if self.null and not all(system.is_null(z, self._transposed) for z in self.null):
            # If they move with the constraint, another search would soon be outdated too.
            self.null, self._has_searched = None, self._has_moved
        self.null, self._has_moved = self.null and null.orthonormal(system, self.null), False

    def search(self, exact: Preconditioner) -> None:
        """Seek the null multipliers in a few exact steps, unless that has been tried."""
        if not self._has_searched:
            self._has_searched, self.null = True, null.search(exact, self._transposed)

    @property
    def basis(self) -> list[Array] | None:
        """The null multipliers, if they are known for the constraint as it is now."""
        return None if self._has_moved else self.null

    def normalise(self, system: System, x: Array) -> Array:
        """Remove from p what rounding has put there of the null multipliers, if they are known, and return x."""
        if basis := self.basis:
            x[system.p] -= null.part(system, basis, system.gram.mult(x[system.p]))
        return x

    def guess(self, system: System, b: Array) -> Guess | None:
        """Return the combination of earlier solutions whose right-hand side is nearest to this one, if it is near."""
        if not (solutions := self._solutions):
            return None
        # No residual shows a null multiplier, and extrapolation would magnify it from one solve to the next.
        is_blind = self.null is None and len(solutions) > 1
        self._blind_guesses += is_blind
        coefficients, left = solutions.fit(b, last_only=is_blind)
        if not left < WORTHWHILE or (is_blind and self._blind_guesses % CHAIN == 0):
            return None
        x = self.normalise(system, solutions.solution(coefficients))
        return Guess(x, solutions.image(coefficients) if solutions.is_current else None)

    def keep(self, system: System, x: Array, image: Array) -> None:
        """Remember a solution."""
        self._solutions = self._solutions or Solutions(system.comm, system.balance)
        self._solutions.add(x, image)
