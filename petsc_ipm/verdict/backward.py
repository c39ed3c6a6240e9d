"""The backward error of an answer: the least relative change to K and b for which it is exact."""

import numpy as np

from petsc_ipm.linalg.arrays import Array, largest, probe
from petsc_ipm.systems.saddle import System
from petsc_ipm.verdict.stopping import Verdict

PROBES = 3  # with fewer, some row of a million would seem a thousand times too small
# A row whose terms are below this share of the solution's size holds mostly rounding errors from the other rows.
VANISHING = 1e-5
# That size is the multiplier's and the constraint's, since huge entries of A would inflate any other. Below this share
# of the largest row, though, those are rounding errors too.
NO_CONSTRAINT = 1e-10
TINY = np.finfo(float).tiny


class BackwardError:
    """Measures max |r|ᵢ / (|K||x| + |b|)ᵢ, after Oettli and Prager, with products of the user's own operator.

    No scaling of rows or columns changes that ratio. But it is near one in a row whose terms should all vanish, as
    when u = 0. Following Arioli, Demmel and Duff, such a row is measured against the whole equilibrated solution.
    """

    def __init__(self, system: System, transposed: bool) -> None:
        self._system, self._transposed = system, transposed

    def _terms(self, x: Array) -> Array:
        """Estimate |K||x| by the root mean square of K(s∘x) over random vectors s."""
        system, squares = self._system, np.zeros(len(x))
        for seed in range(20, 20 + PROBES):
            squares += (
                system.equilibration * system.apply(probe(system.comm, len(x), seed) * x, self._transposed)
            ) ** 2
        return np.sqrt(squares / PROBES)

    def __call__(self, x: Array, b: Array, r: Array, change: Array | None = None, tolerance: float = np.inf) -> Verdict:
        """Judge x, whose residual is r, and which the last step moved by `change`."""
        system, comm, weights = self._system, self._system.comm, self._system.equilibration
        residual, terms = np.abs(weights * r), self._terms(x) + np.abs(weights * b) + TINY
        constrained, free = np.maximum(terms, np.abs(x / weights))[system.p], terms[system.u][~system.weights.fixed]
        floor = VANISHING * max(largest(comm, constrained), NO_CONSTRAINT * largest(comm, free))
        plain, errors = largest(comm, residual / terms), residual / np.maximum(terms, floor)
        failing = residual > tolerance * terms
        verdict = Verdict(largest(comm, errors), plain, largest(comm, errors[failing]))
        if change is None or not verdict.error <= tolerance < plain:
            return verdict
        with np.errstate(over="ignore"):
            return verdict._replace(unsettled=largest(comm, (residual / (self._terms(change) + TINY))[failing]))
