"""What the other parts see of a saddle point system, whichever route it came by."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from petsc_ipm.linalg.arrays import (
    DEPENDENT,
    Array,
    Indices,
    Mask,
    MatAction,
    attached_vectors,
    dot,
    inner,
    norm,
    probe,
    scalar_sums,
    spread,
    squared,
    sums,
)
from petsc_ipm.linalg.gram import Gram
from petsc_ipm.system.fingerprint import Change, Fingerprint
from petsc_ipm.system.interface import Unsuitable
from petsc_ipm.system.scaling import ROUNDING_MISMATCH, Weights, require_finite

State = Callable[[], Array | None]  # returns the x to which the solution is a correction, if that is known

# Rows or columns of one kind that differ more in size may hide each other's errors: where the diagonal shows their
# sizes, as in a finite element matrix, and where those are a guess. A diagonal entry that stands alone in its row of A
# may be a small one or a zero, and rows may be in other units than their columns.
FAIR_SPREAD, FAIR_SPREAD_OF_GUESS = 1e6, 1e3
NULL = 1e-12  # the most that K leaves of a null multiplier, relative to any other


def _selection(mask: Mask) -> slice | Indices:
    rows = np.flatnonzero(mask)
    contiguous = len(rows) and rows[-1] - rows[0] == len(rows) - 1
    return slice(rows[0], rows[-1] + 1) if contiguous else rows


class Split:
    """Which of this rank's rows belong to u, and which to p."""

    def __init__(self, is_multiplier: Mask) -> None:
        self.u, self.p, self.size = _selection(~is_multiplier), _selection(is_multiplier), len(is_multiplier)

    def join(self, u: Array | Mask | float, p: Array | float) -> Array:
        x = np.empty(self.size, np.result_type(u, p, float))
        x[self.u], x[self.p] = u, p
        return x


class Augmented(NamedTuple):
    """The two matrices of the penalty step for one λ, where P = Bᵀ(M + λC)⁻¹B."""

    matrix: PETSc.Mat  # A + λP, which the caller may change
    gram: Gram  # M + λC


def null_vectors(K: PETSc.Mat) -> list[Array]:
    """Return those that the user has attached to an operator."""
    return attached_vectors(K.getNullSpace(), K.getLocalSize()[0])


class System(ABC):
    """K = [A Bᵀ; B −C], as it was when it was read. Each subclass is one route to it, and none knows how it is solved.

    The rows of K are multiplied by `row_scale`, which undoes a constraint of another sign or scale and a negative
    definite A. All other members refer to the scaled rows. `gram` is M, and `scale` the ρ at which ρP is as large as A.
    """

    route: str  # for -ksp_view, with the reason for it
    smooth_scale = 0.0  # `scale` for the smoothest fields, if known; larger if A is a mass matrix
    definite = False  # whether A seems so
    schur_diagonal: Array | None = None  # the size of that of B diag(A)⁻¹Bᵀ + C, if M does not show it
    least_diagonal: Array | None = None  # a lower bound on the size of each entry of A's, if one is at hand
    split_is_sure = True  # if not, a singular A + λP may only mean that a multiplier was overlooked
    fair_spread = FAIR_SPREAD  # less if the equilibration is partly a guess
    weighted = False  # whether M follows the local size of A
    roughness = 1.0  # the typical factor by which that size differs between a cell and its neighbours, if known
    holds_constraint = True  # whether `B` and `Bt` keep the values that were read
    _angle: float | None = None

    def __init__(
        self, K: MatAction, split: Split, row_scale: Array, gram: Gram, weights: Weights, scale: float, state: State
    ) -> None:
        """Apply K to random vectors, to learn whether it is symmetric and to recognise it later."""
        self.K, self.split, self.row_scale, self.state = K, split, row_scale, state
        self.gram, self.weights, self.scale = gram, weights, scale
        self.comm, self.u, self.p, self.join = self.K.mat.comm.tompi4py(), self.split.u, self.split.p, self.split.join
        # The scaled norm: with these weights, the entries of a residual are in the units of sqrt(a(u, u)).
        self.balance = self.join(self.weights.row, np.sqrt(self.scale / self.gram.diagonal()))
        self.equilibration = self.balance  # the same, but free of an M that the user gave
        if self.schur_diagonal is not None:
            self.equilibration = self.join(self.weights.row, self.schur_diagonal**-0.5)
        rows, columns = self.equilibration * np.abs(self.row_scale), self.equilibration[self.p]
        factors = rows[self.u][~self.weights.fixed], rows[self.p], self.weights.size, columns
        self.is_well_scaled = max(spread(self.comm, x) for x in factors) <= self.fair_spread
        unit = self.join(1 / self.weights.size, self.balance[self.p])
        x, y = (unit * probe(self.comm, self.split.size, seed) for seed in (1, 2))
        y[self.u] *= ~self.weights.fixed  # or a huge diagonal entry would hide all the rest
        Kx, Ky = self.apply(x), self.apply(y)
        r_u, r_p = self.weights.row * Kx[self.u], Kx[self.p]
        there, back, size = scalar_sums(self.comm, y @ Kx, x @ Ky, np.sum(squared(y * Kx)))
        require_finite(self.comm, size.real)
        self.symmetric, self.hermitian = (
            abs(there - mirror) <= ROUNDING_MISMATCH * size.real**0.5 for mirror in (back, back.conjugate())
        )
        self.is_real_symmetric = self.symmetric and self.hermitian
        # How much each block row amplifies an error in the last digit of x.
        totals = sums(self.comm, inner(r_u, r_u), len(r_u), self.scale * inner(r_p, self.gram.solve(r_p)), len(r_p))
        self.primal_gain, self.constraint_gain = (max(1.0, (totals[i] / (totals[i + 1] or 1)) ** 0.5) for i in (0, 2))
        self.sizes = int(totals[1]), int(totals[3])  # of u and p, over all ranks
        self.has_multipliers = self.sizes[1] > 0  # If not, A is all of K, and a step is a solve with it.
        self.kernel = self.kernel_of(K.mat)
        self._fingerprint = Fingerprint(self.comm, x, Kx, self.balance, (self.u, self.p), self.Bt(x[self.p]))

    @abstractmethod
    def B(self, u: Array, transposed: bool = False) -> Array:
        """Apply the (2,1) block of K, or of Kᵀ."""

    @abstractmethod
    def Bt(self, p: Array, transposed: bool = False) -> Array:
        """Apply the (1,2) block of K, or of Kᵀ."""

    def augmented(self, lam: float) -> Augmented:
        """Return A + λP from the entries, or raise `Unsuitable`."""
        raise Unsuitable

    def constant(self) -> Array | None:
        """Return the multiplier that is 1 everywhere, which may be a null one, if Q holds it."""
        return np.ones(self.split.size)[self.p] if self.has_multipliers else None

    @cached_property
    def usual_probe(self) -> Array:
        """A random vector for what every solve of a sequence does."""
        return probe(self.comm, self.split.size, 21)

    def length(self, p: Array) -> float:
        """Return the norm of a multiplier in Q."""
        return abs(dot(self.comm, p, self.gram.mult(p))) ** 0.5

    def is_null(self, p: Array, transposed: bool) -> bool:
        """Return whether K, or Kᵀ, takes a multiplier to zero."""
        image = self.balance * self.apply(self.join(0, p), transposed)
        return norm(self.comm, image) * self.scale**0.5 <= NULL * self.length(p)

    def null_constant(self, transposed: bool) -> Array | None:
        """Return the constant multiplier if it is a null one."""
        return None if (p := self.constant()) is None or not self.is_null(p, transposed) else p

    def hold_constraint(self) -> None:  # noqa: B027
        """Ask that the next reading of K has `holds_constraint`, if its route can."""

    def nearest_singular(self) -> float:
        """Return the angle by which the mesh misses a singular vertex, if that is known."""
        self._angle = self._angle or self._nearest_singular()
        return self._angle

    def _nearest_singular(self) -> float:
        return np.inf

    def kernel_of(self, K: PETSc.Mat) -> list[Array]:
        """Return the parts in u of the null vectors that the user has attached to an operator."""
        return [z[self.u] for z in null_vectors(K) if norm(self.comm, z[self.u]) > DEPENDENT]

    def apply(self, x: Array, transposed: bool = False) -> Array:
        """Return K x, or Kᵀ x."""
        return self.K(self.row_scale * x, True) if transposed else self.row_scale * self.K(x)

    def product(self, x: Array, transposed: bool) -> Array:
        """Return the same for K as it was read, in the cheapest way."""
        return self.apply(x, transposed)

    def change(self, K: MatAction) -> Change:
        """Return how an operator differs from the one that was read."""
        x = self._fingerprint.x
        change = self._fingerprint.compare(self.row_scale * K(x), lambda: self.Bt(x[self.p]))
        self._angle = None if change.in_constraint else self._angle
        return change

    def has_changed(self, K: MatAction | None = None) -> bool:
        """Return whether an operator, by default `K`, differs by more than rounding."""
        return self._fingerprint.differs(self.row_scale * (K or self.K)(self._fingerprint.x))

    def is_linear(self, K: MatAction) -> bool:
        """Return whether an operator is linear to working precision, which one from finite differences is not."""
        x = self._fingerprint.x
        part = x * probe(self.comm, len(x), 12)
        images = self.row_scale * (K(part) + K(x - part)), self.row_scale * K(x)
        return self._fingerprint.agree(*images, ROUNDING_MISMATCH)
