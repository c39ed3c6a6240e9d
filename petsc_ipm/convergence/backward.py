"""The backward error of an answer: the least relative change to K and b for which it is exact."""

from collections.abc import Iterator
from itertools import chain
from math import inf
from typing import NamedTuple

import numpy as np

from petsc_ipm.linalg.arrays import Array, anywhere, largest, probe, squared
from petsc_ipm.system.saddle import System

PROBES = 3  # random vectors: the worst row of a million then seems a hundred times too small, and with two a thousand
# A row whose terms are below this share of the solution's size holds mostly rounding errors from the other rows.
# That size is the multiplier's and the constraint's, if there is one, since huge entries of A would inflate any other.
VANISHING = 1e-5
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
        """With `is_brief`, the first estimate that passes will do. `is_as_read` says that K has not changed."""
        self._apply = system.product if is_as_read else system.apply
        self._system, self._transposed, self._is_brief = system, transposed, is_brief and system.is_well_scaled
        self._diagonal = system.least_diagonal if self._is_brief and is_as_read else None

    def _least_terms(self, x: Array, needed: Array) -> Iterator[Array]:
        """Yield a part of |K||x|, from A's diagonal and a product with B alone, if that has what u's rows need."""
        system, weights = self._system, self._system.equilibration
        if self._diagonal is None:
            return
        u = x[system.u]
        if not anywhere(system.comm, (primal := weights[system.u] * self._diagonal * np.abs(u)) < needed[system.u]):
            image = system.B(system.usual_probe[system.u] * u, self._transposed)
            yield system.join(primal, weights[system.p] * np.abs(image)) + TINY

    def _terms(self, x: Array) -> Iterator[Array]:
        """Yield better and better estimates of |K||x|: the root mean square of K(s∘x) over random vectors s."""
        system, squares = self._system, np.zeros(len(x))
        for count in range(1, PROBES + 1):
            s = system.usual_probe if self._is_brief and count == 1 else probe(system.comm, len(x), 20 + count)
            image = self._apply(s * x, self._transposed)
            squares += squared(system.equilibration * image)
            if count == PROBES or self._is_brief:
                yield np.sqrt(squares / count) + TINY

    def __call__(
        self, x: Array, b: Array, r: Array, change: Array | None = None, tolerance: float = inf
    ) -> BackwardError:
        """Judge x, whose residual is r, and which the last step moved by `change`."""
        system, comm, weights = self._system, self._system.comm, self._system.equilibration
        residual, rhs = np.abs(weights * r), np.abs(weights * b)
        gauge = system.p if system.has_multipliers else ~system.weights.fixed
        for products in chain(self._least_terms(x, residual / tolerance - rhs), self._terms(x)):
            terms = products + rhs
            floor = VANISHING * largest(comm, np.maximum(terms, np.abs(x / weights))[gauge])
            errors = residual / np.maximum(terms, floor)
            with np.errstate(over="ignore"):
                error, plain = largest(comm, errors), largest(comm, residual / terms)
            if plain <= tolerance:
                break
        with np.errstate(over="ignore"):
            failing = residual > tolerance * terms
            found = BackwardError(error, plain, largest(comm, errors[failing]))
            if change is None or not error <= tolerance < found.plain:
                return found
            *_, moved = self._terms(change)
            return found._replace(unsettled=largest(comm, (residual / moved)[failing]))
