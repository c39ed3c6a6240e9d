"""The backward error of an answer: the least relative change to K and b for which it is exact."""

from collections.abc import Iterator
from itertools import chain
from math import inf
from typing import NamedTuple

import numpy as np

from petsc_ipm.linalg.arrays import Array, largest, probe
from petsc_ipm.system.saddle import System

# With two random vectors, the worst row of a million seems a thousand times too small, and with three a hundred times.
# So the third is needed only if the answer is not far better than it has to be.
FEWEST_PROBES, PROBES, CLEARLY_SMALL = 2, 3, 1e-11
# A row whose terms are below this share of the solution's size holds mostly rounding errors from the other rows.
VANISHING = 1e-5
# That size is the multiplier's and the constraint's, since huge entries of A would inflate any other. Below this share
# of the largest row, though, those are rounding errors too.
NO_CONSTRAINT = 1e-10
TINY = np.finfo(float).tiny


class BackwardError(NamedTuple):
    """That of an iterate."""

    error: float
    plain: float  # the same, with no allowance for rows whose terms vanish
    excess: float = 0.0  # `error` in the rows that fail without that allowance
    unsettled: float = inf  # the largest residual in those rows, over what the last step changed in their terms


class BackwardErrorTest:
    """Measures max |r|ᵢ / (|K||x| + |b|)ᵢ, after Oettli and Prager, with products of the user's own operator.

    No scaling of rows or columns changes that ratio. But it is near one in a row whose terms should all vanish, as
    when u = 0. Following Arioli, Demmel and Duff, such a row is measured against the whole equilibrated solution.
    """

    def __init__(self, system: System, transposed: bool, is_brief: bool = False, is_as_read: bool = False) -> None:
        """With `is_brief`, any estimate that passes will do. `is_as_read` says that K has the system's blocks."""
        self._system, self._transposed, self._is_brief = system, transposed, is_brief and system.is_well_scaled
        self._is_as_read = is_as_read

    def _some_terms(self, x: Array) -> Iterator[Array]:
        """Yield an estimate of |K||x| from A's diagonal and B alone, which is too small but needs no product with K."""
        system, u = self._system, x[self._system.u]
        if self._is_brief and self._is_as_read and system.diagonal is not None:
            constraint = system.B(probe(system.comm, len(u), 21) * u, self._transposed)
            yield system.equilibration * np.abs(system.join(system.diagonal * u, constraint)) + TINY

    def _terms(self, x: Array) -> Iterator[Array]:
        """Yield better and better estimates of |K||x|: the root mean square of K(s∘x) over random vectors s."""
        system, squares = self._system, np.zeros(len(x))
        for count in range(1, PROBES + 1):
            image = system.apply(probe(system.comm, len(x), 20 + count) * x, self._transposed)
            squares += (system.equilibration * image) ** 2
            if count >= FEWEST_PROBES or self._is_brief:
                yield np.sqrt(squares / count) + TINY

    def __call__(
        self, x: Array, b: Array, r: Array, change: Array | None = None, tolerance: float = inf
    ) -> BackwardError:
        """Judge x, whose residual is r, and which the last step moved by `change`."""
        system, comm, weights = self._system, self._system.comm, self._system.equilibration
        residual, rhs = np.abs(weights * r), np.abs(weights * b)
        for products in chain(self._some_terms(x), self._terms(x)):
            terms = products + rhs
            constrained, free = np.maximum(terms, np.abs(x / weights))[system.p], terms[system.u][~system.weights.fixed]
            floor = VANISHING * max(largest(comm, constrained), NO_CONSTRAINT * largest(comm, free))
            errors = residual / np.maximum(terms, floor)
            with np.errstate(over="ignore"):
                error, plain = largest(comm, errors), largest(comm, residual / terms)
            if (error < CLEARLY_SMALL and system.is_well_scaled) or (self._is_brief and plain <= tolerance):
                break
        with np.errstate(over="ignore"):
            failing = residual > tolerance * terms
            found = BackwardError(error, plain, largest(comm, errors[failing]))
            if change is None or not error <= tolerance < found.plain:
                return found
            *_, moved = self._terms(change)
            return found._replace(unsettled=largest(comm, (residual / moved)[failing]))
