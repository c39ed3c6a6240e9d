"""A first iterate from earlier solves: the combination of their solutions whose loads come nearest to the new one."""

import numpy as np
from mpi4py import MPI

from petsc_ipm.linalg.arrays import Array, norm

DEPTH = 12  # solutions kept: a few time steps' worth of Newton corrections
RESOLVED = 1e-14  # the least eigenvalue, over the largest, that rounding leaves in a Gram matrix


class Recall:
    """The last solutions x with their images K x, which are compared in the norm ‖weights · K x‖.

    PETSc's ``KSPGuess`` does the like in the Euclidean norm, but starts afresh when the operator changes.
    """

    def __init__(self, comm: MPI.Comm, weights: Array) -> None:
        self._comm, self._weights, self._added = comm, weights, 0
        # Memory is taken only as the rows are written.
        self._solutions, self._images = np.empty((2, DEPTH, len(weights)))
        self._gram = np.empty((DEPTH, DEPTH))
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
        products = self._images[: len(self)] @ image
        self._comm.Allreduce(MPI.IN_PLACE, products)
        return products

    def add(self, x: Array, image: Array) -> None:
        """Keep a solution in place of the oldest."""
        if not 0 < (length := norm(self._comm, image := self._weights * image)) < np.inf:
            return
        slot, self._added, self._current = self._added % DEPTH, self._added + 1, self._current + 1
        np.divide(x, length, out=self._solutions[slot])
        np.divide(image, length, out=self._images[slot])
        self._gram[slot, : len(self)] = self._gram[: len(self), slot] = self._products(self._images[slot])

    def fit(self, b: Array, last_only: bool = False) -> tuple[Array, float]:
        """Return the coefficients of the best combination, and the share of b that it leaves."""
        count, length = len(self), norm(self._comm, b := self._weights * b)
        used = np.arange(count) == (self._added - 1) % DEPTH if last_only else np.ones(count, dtype=bool)
        products, coefficients = self._products(b), np.zeros(count)
        coefficients[used] = np.linalg.lstsq(self._gram[:count, :count][used][:, used], products[used], RESOLVED)[0]
        explained = float(coefficients @ products) / (length**2 or 1)
        # LAPACK need not round alike on all ranks.
        coefficients, explained = self._comm.bcast((coefficients, explained))
        return coefficients, max(1 - explained, 0) ** 0.5

    def solution(self, coefficients: Array) -> Array:
        return coefficients @ self._solutions[: len(self)]

    def image(self, coefficients: Array) -> Array:
        return coefficients @ self._images[: len(self)] / self._weights
