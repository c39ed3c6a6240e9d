"""What the other parts see of a saddle point system, whichever route it came by."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from petsc_ipm.linalg.arrays import Action, Array, Indices, Mask, MatAction, probe, spread, sums
from petsc_ipm.linalg.gram import Gram, Inverse
from petsc_ipm.survey import Method
from petsc_ipm.systems.fingerprint import Change, Fingerprint
from petsc_ipm.systems.interface import Operator
from petsc_ipm.systems.scaling import ROUNDING_MISMATCH, Weights, require_finite

Block = Callable[[Array, bool], Array]  # applies a block of K or, given True, the same block of Kᵀ

# Rows or columns of one kind that differ more in size may hide each other's errors: where the diagonal shows their
# sizes, as in a finite element matrix, and where those are a guess. A diagonal entry that stands alone in its row of A
# may be a small one or a zero, and rows may be in other units than their columns.
FAIR_SPREAD, FAIR_SPREAD_OF_GUESS = 1e6, 1e3


def _selection(mask: Mask) -> slice | Indices:
    rows = np.flatnonzero(mask)
    contiguous = len(rows) and rows[-1] - rows[0] == len(rows) - 1
    return slice(rows[0], rows[-1] + 1) if contiguous else rows


class Split:
    """Which of this rank's rows belong to u, and which to p."""

    def __init__(self, is_multiplier: Mask) -> None:
        self.u, self.p, self.size = _selection(~is_multiplier), _selection(is_multiplier), len(is_multiplier)

    def join(self, u: Array | Mask | float, p: Array | float) -> Array:
        x = np.empty(self.size)
        x[self.u], x[self.p] = u, p
        return x


class Levels(NamedTuple):
    """A coarser space for an inner matrix."""

    interpolation: PETSc.Mat
    coarse: PETSc.Mat  # the inner matrix on that space, with its near null space


@dataclass(frozen=True)
class Penalised:
    """A + λP for one λ, where P = Bᵀ(M + λC)⁻¹B."""

    matrix: PETSc.Mat  # for the inner solver; the same Mat as last time if possible
    gram: Inverse | None  # M + λC, or None if `solve` is for [A Bᵀ; B −(C + M/λ)]
    # Returns (A + λP)⁻¹b, or the same with the transpose, from one solve with `matrix`.
    solve: Callable[[Array, Action, bool], Array] = lambda b, solve, _: solve(b)
    operator: Operator | None = None  # the library's, if `matrix` is its
    scaling: Array | None = None  # for the rows and columns of `matrix`, if its entries are far from one
    levels: Levels | None = None  # for multigrid on `matrix`, or on its first block
    product: Callable[[Array, bool], Array] | None = None  # K as it was read, if that is cheaper than the user's


@dataclass(eq=False, kw_only=True)
class System:
    """K = [A Bᵀ; B −C], as it was when a route read it.

    The rows of K are multiplied by `row_scale`, which undoes a constraint of another sign or
    scale and a negative definite A. All other members refer to the scaled rows.
    """

    route: str  # for -ksp_view, with the reason for it
    K: MatAction
    split: Split
    row_scale: Array
    B: Block
    Bt: Block
    gram: Gram  # M
    weights: Weights
    scale: float  # the ρ at which ρP is as large as A
    penalise: Callable[[float, bool, bool], Penalised]  # given λ, whether to condense, and whether one triangle will do
    update: Callable[[], "System"]  # reads K again; raises `Unsuitable` if that takes another route
    smooth_scale: float = 0.0  # `scale` for the smoothest fields, if known; larger if A is a mass matrix
    definite: bool = False  # whether the inner matrix can be factored without pivoting, if it is symmetric
    whole: Callable[[], Penalised] | None = None  # K itself, to factor as a last resort, if it has entries
    schur_diagonal: Array | None = None  # the size of that of B diag(A)⁻¹Bᵀ + C, if M does not show it
    diagonal: Array | None = None  # the size of A's, if B is much cheaper to apply than K
    split_is_sure: bool = True  # if not, a singular A + λP may only mean that a multiplier was overlooked
    fair_spread: float = FAIR_SPREAD  # less if the equilibration is partly a guess
    weighted: bool = False  # whether M follows the local size of A
    interior_share: float | None = None  # of a cell's unknowns that can be condensed; None without cells
    measure_mesh: Callable[[], float] = lambda: np.inf  # the angle by which it misses a singular vertex, if known
    # None if `B` and `Bt` keep the values that were read. Otherwise, asks that they do after `update`, if they can.
    hold_constraint: Callable[[], None] | None = None
    multiplier_fields: tuple[int, ...] = ()
    method: Method | None = None  # if it was read for the iterative kind
    constant: Array | None = None  # the multiplier that is 1 everywhere, which may be a null one
    state: Callable[[], Array | None] = lambda: None  # the x to which the solution is a correction, if known

    def __post_init__(self) -> None:
        """Apply K to random vectors, to learn whether it is symmetric and to recognise it later."""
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
        skew, size = sums(self.comm, y @ Kx - x @ Ky, np.sum((y * Kx) ** 2))
        require_finite(self.comm, size)
        self.symmetric = abs(skew) <= ROUNDING_MISMATCH * size**0.5
        # How much each block row amplifies an error in the last digit of x.
        totals = sums(self.comm, r_u @ r_u, len(r_u), self.scale * r_p @ self.gram.solve(r_p), len(r_p))
        self.momentum_gain, self.constraint_gain = (max(1.0, (totals[i] / totals[i + 1]) ** 0.5) for i in (0, 2))
        self.sizes = int(totals[1]), int(totals[3])  # of u and p, over all ranks
        coupling = partial(self.Bt, x[self.p], False)
        self._fingerprint = Fingerprint(self.comm, x, Kx, self.balance, (self.u, self.p), coupling)

    @cached_property
    def nearest_singular(self) -> float:
        """The answer of `measure_mesh` since the constraint last changed."""
        return self.measure_mesh()

    def apply(self, x: Array, transposed: bool = False) -> Array:
        """Return K x, or Kᵀ x."""
        return self.K(self.row_scale * x, True) if transposed else self.row_scale * self.K(x)

    def change(self, K: MatAction | None = None) -> Change:
        """Return how an operator, by default `K`, differs from what the route read."""
        change = self._fingerprint.compare(self.row_scale * (K or self.K)(self._fingerprint.x))
        if change.in_constraint:
            vars(self).pop("nearest_singular", None)
        return change

    def has_changed(self, K: MatAction | None = None) -> bool:
        """Return whether it differs by more than rounding."""
        return self._fingerprint.differs(self.row_scale * (K or self.K)(self._fingerprint.x))

    def is_linear(self, K: MatAction) -> bool:
        """Return whether an operator is linear to working precision, which one from finite differences is not."""
        x = self._fingerprint.x
        part = x * probe(self.comm, len(x), 12)
        images = self.row_scale * (K(part) + K(x - part)), self.row_scale * K(x)
        return self._fingerprint.agree(*images, ROUNDING_MISMATCH)
