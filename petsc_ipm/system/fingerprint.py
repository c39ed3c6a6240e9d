"""How far an operator has moved from the one that a route read, judged by its product with one random vector."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from petsc_ipm.linalg.arrays import Array, Indices, anywhere, inner, sums

# An operator that moves by less than this has only been assembled again, in another order.
UNCHANGED = 1e-14
NOTABLE = 0.5  # a row of the constraint has jumped if it changes by this share of its size, or of a typical row's


class Change(NamedTuple):
    """The difference between an operator and the one that was read."""

    size: float = 0.0  # relative, in the block that changed most; infinite if a row jumped
    is_refixed: bool = False  # whether other rows are Dirichlet rows now, which counts as a jump
    in_constraint: bool = False  # whether B, Bᵀ or C changed


class Fingerprint:
    """A random x with its image, which `weights` free of units. `rows` are u's and p's, and `coupled` is Bᵀp."""

    def __init__(
        self, comm: MPI.Comm, x: Array, image: Array, weights: Array, rows: tuple[slice | Indices, ...], coupled: Array
    ) -> None:
        self.x, self._comm, self._image, self._weights = x, comm, image, weights
        (self._u, self._p), self._coupled = rows, coupled

    def differs(self, image: Array) -> bool:
        """Return whether this image of x is another operator's."""
        return not self.agree(image, self._image, UNCHANGED)

    def agree(self, image: Array, other: Array, tolerance: float) -> bool:
        """Return whether two images differ by no more than a relative tolerance."""
        difference, size = sums(
            self._comm, *(inner(weighted := self._weights * x, weighted) for x in (image - other, other))
        )
        return difference <= tolerance**2 * size

    def compare(self, image: Array, coupling: Callable[[], Array]) -> Change:
        """Return the change that this image of x shows. `coupling` returns Bᵀp as it is now."""
        comm, before = self._comm, self._image
        with np.errstate(all="ignore"):
            if not self.differs(image):
                return Change()
            new, old = self._by_block(image, coupling()), self._by_block(before, self._coupled)
            sizes = [self._relative(new[i], old[i], is_constraint=i > 0) for i in range(3)]
        # Libraries give a Dirichlet row a one on the diagonal.
        is_refixed = anywhere(comm, (image == self.x) != (before == self.x))
        return Change(np.inf if is_refixed else max(sizes), is_refixed, max(sizes[1:]) > UNCHANGED)

    def _by_block(self, image: Array, coupled: Array) -> tuple[Array, Array, Array]:
        """Return the weighted images under A, under B and C, and under Bᵀ."""
        u, p, weights = self._u, self._p, self._weights
        is_free = self._image[u] != self.x[u]  # Dirichlet rows never change, and would hide a change in the rest.
        return is_free * weights[u] * (image[u] - coupled), weights[p] * image[p], weights[u] * coupled

    def _relative(self, new: Array, old: Array, is_constraint: bool) -> float:
        """Return the relative change in the image under one block, or infinity if a row has jumped."""
        difference = np.abs(new - old)
        change, size, rows = sums(self._comm, difference @ difference, inner(old, old), len(old))
        row = np.maximum(np.abs(old), (size / (rows or 1)) ** 0.5)
        # A row of the constraint that moves may have closed an outflow, and so freed p.
        has_jumped = is_constraint and anywhere(self._comm, ~(difference <= NOTABLE * row))
        return np.inf if has_jumped else (change / (size or 1)) ** 0.5
