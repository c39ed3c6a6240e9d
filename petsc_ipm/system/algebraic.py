"""The route that needs only the entries of K."""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from petsc_ipm.linalg import matrices, rowwise, twins
from petsc_ipm.linalg.arrays import IS_COMPLEX, Array, Mask, MatAction, anywhere, as_vec, largest, probe
from petsc_ipm.linalg.matrices import DIFFERENT
from petsc_ipm.linalg.views import have_one_pattern
from petsc_ipm.system.constraint import Constraint
from petsc_ipm.system.fields import Field
from petsc_ipm.system.forms import FormBlocks
from petsc_ipm.system.interface import Unsuitable
from petsc_ipm.system.saddle import Augmented, State, System
from petsc_ipm.system.scaling import require_finite

SAME_ROW = 1e-13  # two ways to add up a row agree to this share of its diagonal entry


class Entries(NamedTuple):
    """Where the present values of an operator come from, and what is known of its rows."""

    stored: Callable[[], PETSc.Mat]  # K in any format, as a rule always the same Mat
    to_aij: Callable[[PETSc.Mat], PETSc.Mat]
    is_multiplier: Mask
    fields: list[Field]
    gram: Callable[[], PETSc.Mat | None]  # M, on the rows of `is_multiplier` or on all rows
    state: State
    blocks: Callable[[], FormBlocks | None] = lambda: None  # if forms give them too
    is_discontinuous: bool = False  # whether those show the multipliers to be

    def matrix(self) -> PETSc.Mat:
        """Return K in AIJ format."""
        return self.to_aij(self.stored())


class AlgebraicSystem(System):
    """Holds the equilibrated blocks of K. `is_sure` is for multipliers that a form shows."""

    def __init__(
        self, K: MatAction, entries: Entries, may_weight: bool, is_sure: bool, earlier: Constraint | None = None
    ) -> None:
        """`earlier` is that of an operator with the same B and C. It serves again unless A has moved too far."""
        matrix, self.entries = entries.to_aij(stored := entries.stored()), entries
        self._is_converted = matrix != stored
        require_finite(K.mat.comm.tompi4py(), matrix.norm(PETSc.NormType.INFINITY))
        constraint = earlier if earlier and earlier.suits(matrix) else None
        self.constraint = constraint = constraint or Constraint(matrix, entries.is_multiplier, entries.gram, may_weight)
        self.scaled = scaled = constraint.scaled
        self.route = f"algebraic, from the entries of K, scaled by {scaled.method}"
        self.schur_diagonal, self.weighted = constraint.schur_diagonal, constraint.weighted
        self.definite, self.fair_spread = scaled.definite, scaled.fair_spread
        self.least_diagonal = constraint.least_diagonal
        self.split_is_sure = is_sure or not constraint.has_corner
        gram, scale = constraint.gram, constraint.scale
        super().__init__(K, scaled.split, scaled.row_scale, gram, scaled.weights, scale, entries.state)
        self._whole: MatAction | None = MatAction(matrix)  # which may be a copy

    def take_A(self) -> PETSc.Mat:
        """Return A as a matrix that the caller owns. With a sparse penalty, no copy of K is needed after that."""
        A = matrices.scale(matrices.block(self.matrix(), ~self.scaled.is_multiplier), self.row_scale[self.u])
        self._whole = None if self.constraint.has_sparse_penalty else self._whole
        return A

    def B(self, u: Array, transposed: bool = False) -> Array:
        return self.constraint.upper(u, True) if transposed else self.constraint.lower(u)

    def Bt(self, p: Array, transposed: bool = False) -> Array:
        return self.constraint.lower(p, True) if transposed else self.constraint.upper(p)

    def product(self, x: Array, transposed: bool) -> Array:
        K = self._whole or self.K
        return K(self.row_scale * x, True) if transposed else self.row_scale * K(x)

    def _nearest_singular(self) -> float:
        blocks = self.entries.blocks() if self.entries.is_discontinuous and not self.constraint.has_corner else None
        return blocks.nearest_singular(blocks.fields) if blocks else np.inf

    def eliminable(self) -> "AlgebraicSystem":
        """Return the system with an M for which P can be formed: its diagonal, if need be. Or raise `Unsuitable`."""
        if self.constraint.can_eliminate:
            return self
        if self.constraint.has_corner:
            raise Unsuitable
        lumped = copy(self)
        lumped.constraint = self.constraint.lumped()
        lumped.gram, lumped.route = lumped.constraint.gram, f"{self.route}, with the diagonal of M"
        return lumped

    def augmented(self, lam: float) -> Augmented:
        if not (lam and self.has_multipliers):
            return Augmented(self.take_A(), self.gram)
        if (shift := self.constraint.block_shift(lam)) is None:
            raise Unsuitable
        D = shift.inverse_times(self.constraint.lower.mat)
        if not (matrix := self._augmented_in_place(lam, D)):
            matrix = self.constraint.upper.mat.matMult(D)
            matrix.aypx(lam, A := self.take_A(), PETSc.Mat.Structure.UNKNOWN)
            A.destroy()
        D.destroy()
        return Augmented(matrix, shift)

    def _augmented_in_place(self, lam: float, D: PETSc.Mat) -> PETSc.Mat | None:
        """Return A + λBᵀD from dense products, if it proves to have A's pattern and B to mirror Bᵀ."""
        firsts = twins.find(B := self.constraint.lower.mat, self.constraint.lengths_A)
        if firsts is None or not have_one_pattern(B, D):
            return None
        units = self.constraint.units[self.u]
        x = units * probe(self.comm, len(units), 19)
        wanted = self.product(self.join(x, lam * MatAction(D)(x)), False)[self.u]
        matrix = twins.add_product(self.take_A(), lam, B, D, firsts)
        sizes = np.maximum(units * np.abs(matrices.diagonal(matrix)), 1 / units)
        if largest(self.comm, (MatAction(matrix)(x) - wanted) / sizes) <= SAME_ROW:
            return matrix
        matrix.destroy()
        return None

    def shifted(self, lam: float, is_lumped: bool = False, old: PETSc.Mat | None = None) -> PETSc.Mat:
        """Return [A Bᵀ; B −(C + M/λ)], or that with the diagonal of M: in an `old` one if it can, and else anew."""
        M, minus_C = self.constraint.M, self.constraint.minus_C
        M = matrices.diagonal_matrix(matrices.diagonal(M), self.comm) if is_lumped else M
        has_diagonal = self.definite and not anywhere(self.comm, rowwise.lengths(minus_C) == 0)
        is_plain, count = has_diagonal and rowwise.longest(M) == 1, M.getLocalSize()[0]
        matrix = matrices.scale(self.unscaled(old if is_plain else None), self.row_scale)
        if is_plain:  # This spares a merge of two patterns.
            matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            matrix.setDiagonal(as_vec(self.join(0, matrices.diagonal(M) / -lam), self.comm), addv=True)
            return matrix
        rows = matrix.getOwnershipRange()[0] + np.flatnonzero(self.scaled.is_multiplier)
        csr = np.arange(count + 1), rows, np.ones(count)
        select = matrices.from_csr((M.getSizes()[0], matrix.getSizes()[1]), csr, self.comm)
        matrix.axpy(-1 / lam, matrices.transposed(select).matMult(M.matMult(select)), DIFFERENT)
        return matrix

    def matrix(self) -> PETSc.Mat:
        """Return K in AIJ format, which may be the user's own."""
        return self._whole.mat if self._whole else self.entries.matrix()

    def can_lend(self, as_symmetric: bool) -> bool:
        """Return whether PETSc can factor `matrix` as it is, and later operators will be in the same Mat."""
        if self._is_converted or (K := self.matrix()).getNullSpace() or K.getTransposeNullSpace():
            return False
        if not as_symmetric:
            return True
        # A complex matrix would have to be flagged. In parallel, PETSc finds a row's triangle by its diagonal entry.
        is_readable = self.comm.size == 1 or (self.definite and self.constraint.stores_diagonal_of_C)
        return is_readable and not IS_COMPLEX and largest(self.comm, self.row_scale - 1) <= SAME_ROW

    def unscaled(self, old: PETSc.Mat | None = None) -> PETSc.Mat:
        """Return a copy of the user's K without its null spaces, which is `old` if that has its pattern."""
        K = self.matrix()
        matrix = old if old and matrices.copy_into(old, K) else K.duplicate(copy=True)
        matrix.setNullSpace(PETSc.NullSpace())
        matrix.setTransposeNullSpace(PETSc.NullSpace())
        return matrix
