"""The route that needs only the entries of K."""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import IPMError
from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import Array, Mask, MatAction, anywhere, as_vec, fill_zeros, largest
from petsc_ipm.linalg.entries import to_aij
from petsc_ipm.linalg.gram import BlockGram, gram_from_matrix
from petsc_ipm.linalg.matrices import DIFFERENT
from petsc_ipm.system.equilibration import equilibrate
from petsc_ipm.system.fields import Field
from petsc_ipm.system.forms import FormBlocks
from petsc_ipm.system.interface import Unsuitable
from petsc_ipm.system.saddle import Augmented, State, System
from petsc_ipm.system.scaling import natural_scale, require_finite

# Elimination joins all the unknowns in a row of B. That is cheap for a short row, or if A nearly joins them already.
SHORT_ROW, SHARE_OF_A = 16, 0.75
JOINED_ROWS = 2  # the rows of B in one cell may each lack some of the cell's unknowns
NEAR = 0.5  # the relative change in a diagonal entry up to which its row keeps its scaling
LARGE_RATIO = 1e6  # of λ to its natural size, at which M + λC shows the sign of C


def is_cheap_to_eliminate(longest_A: float, longest_B: float) -> bool:
    """Return whether A + λP is about as sparse as A, given the longest rows."""
    return longest_B <= max(SHORT_ROW, SHARE_OF_A * longest_A)


def _longest(mat: PETSc.Mat) -> float:
    return largest(mat.comm.tompi4py(), matrices.row_lengths(mat))


class Entries(NamedTuple):
    """Where the present values of an operator come from, and what is known of its rows."""

    matrix: Callable[[], PETSc.Mat]  # K in AIJ format
    is_multiplier: Mask
    fields: list[Field]
    gram: Callable[[], PETSc.Mat | None]  # M, on the rows of `is_multiplier` or on all rows
    state: State
    blocks: Callable[[], FormBlocks | None] = lambda: None  # if forms give them too
    is_discontinuous: bool = False  # whether those show the multipliers to be


class AlgebraicSystem(System):
    """Holds the equilibrated blocks of K. `is_sure` is for multipliers that a form shows."""

    def __init__(
        self, K: MatAction, entries: Entries, may_weight: bool, is_sure: bool, earlier: "AlgebraicSystem | None" = None
    ) -> None:
        """`earlier` has the same constraint, and lends its scaling unless A has moved too far from that."""
        self.comm, matrix, self.entries = K.mat.comm.tompi4py(), entries.matrix(), entries
        require_finite(self.comm, matrix.norm(PETSc.NormType.INFINITY))
        if earlier and earlier.has_diagonal_near(matrix):
            vars(self).update(vars(earlier))
            self.scaled.blocks[0].destroy()
        else:
            self._scale(matrix, may_weight)
        self.split_is_sure, scaled = is_sure or not self._has_corner, self.scaled
        super().__init__(K, scaled.split, scaled.row_scale, self.gram, scaled.weights, self.scale, entries.state)
        self._whole = None if self.has_sparse_penalty else MatAction(matrix)  # which may be a copy

    def _scale(self, matrix: PETSc.Mat, may_weight: bool) -> None:
        """Find the sizes of the unknowns, the blocks of the constraint, and M."""
        comm, self._diagonal = self.comm, matrices.diagonal(matrix)
        self.scaled = scaled = equilibrate(matrix, self.entries.is_multiplier)
        self.route = f"algebraic, from the entries of K, scaled by {scaled.method}"
        A, Bt, B, self._minus_C = scaled.blocks
        self.lower, self.upper = MatAction(B), MatAction(Bt)
        self.schur_diagonal = schur = fill_zeros(comm, scaled.schur)
        M = self._given_gram(matrix, scaled.is_multiplier) or matrices.diagonal_matrix(schur, comm)
        if anywhere(comm, ~(matrices.diagonal(M) > 0)):
            raise IPMError("The inner product of Q must be positive definite, but its diagonal is not positive.")
        self.scale, local = natural_scale(comm, scaled.schur / matrices.diagonal(M), may_weight)
        self.M = M if local is None else matrices.scaled(M, local**-0.5, local**-0.5)
        self.weighted, self.definite, self.fair_spread = local is not None, scaled.definite, scaled.fair_spread
        self._has_corner, self.gram = self._minus_C.norm(PETSc.NormType.INFINITY) > 0, gram_from_matrix(self.M)
        self.units = scaled.split.join(scaled.stiffness, schur) ** -0.5  # that bring the pivots to about one
        self.has_sparse_penalty = is_cheap_to_eliminate(_longest(A), _longest(B)) and self.can_eliminate
        if not self.has_sparse_penalty:
            A.destroy()

    def has_diagonal_near(self, matrix: PETSc.Mat) -> bool:
        """Return whether each entry of a matrix's diagonal is near to the one that gave the scaling."""
        gap = np.abs(matrices.diagonal(matrix) - self._diagonal)
        return not anywhere(self.comm, gap > NEAR * np.abs(self._diagonal))

    def take_A(self) -> PETSc.Mat:
        """Return A as a matrix that the caller owns. Only K is kept, and A cut from it again if need be."""
        if (A := self.scaled.blocks[0]).handle:
            self.scaled.blocks[0] = PETSc.Mat()
            return A
        rows = matrices.index_set(K := self.matrix(), ~self.scaled.is_multiplier)
        return matrices.scale(K.createSubMatrix(rows, rows), self.row_scale[self.u])

    def _given_gram(self, K: PETSc.Mat, is_multiplier: Mask) -> PETSc.Mat | None:
        """Return the user's M on these rows."""
        if (M := self.entries.gram()) is None:
            return None
        if (M := to_aij(M)).getSize() != K.getSize():
            is_multiplier = is_multiplier[self.entries.is_multiplier]
        if anywhere(M.comm.tompi4py(), M.getLocalSize() != (len(is_multiplier),) * 2):
            raise IPMError("The Gram matrix must be square, with each rank owning the rows of its own multipliers.")
        rows = matrices.index_set(M, is_multiplier)
        return M.createSubMatrix(rows, rows)

    def B(self, u: Array, transposed: bool = False) -> Array:
        return self.upper(u, True) if transposed else self.lower(u)

    def Bt(self, p: Array, transposed: bool = False) -> Array:
        return self.lower(p, True) if transposed else self.upper(p)

    def product(self, x: Array, transposed: bool) -> Array:
        K = self._whole or self.K
        return K(self.row_scale * x, True) if transposed else self.row_scale * K(x)

    def _nearest_singular(self) -> float:
        blocks = self.entries.blocks() if self.entries.is_discontinuous and not self._has_corner else None
        return blocks.nearest_singular(blocks.fields) if blocks else np.inf

    def _block_shift(self, lam: float) -> BlockGram | None:
        """Return M + λC, if it is block diagonal and positive definite."""
        shift = self.M.duplicate(copy=True)
        shift.axpy(-lam, self._minus_C, DIFFERENT)
        return BlockGram.from_matrix(shift)

    @cached_property
    def can_eliminate(self) -> bool:
        """Whether P can be formed, and is no denser than BᵀB. A small M passes for one block, with a full inverse."""
        if not (shift := self._block_shift(LARGE_RATIO * self.scale)):
            return False
        D = shift.inverse_matrix().matMult(self.lower.mat)
        return _longest(D) <= max(SHORT_ROW, JOINED_ROWS * _longest(self.lower.mat))

    @property
    def stores_diagonal_of_C(self) -> bool:
        starts, columns = matrices.pattern(C := self._minus_C)
        is_diagonal = columns == np.repeat(np.arange(*C.getOwnershipRange()), np.diff(starts))
        return not anywhere(self.comm, is_diagonal.sum() < len(starts) - 1)

    def eliminable(self) -> "AlgebraicSystem":
        """Return the system with an M for which P can be formed: its diagonal, if need be. Or raise `Unsuitable`."""
        if self.can_eliminate:
            return self
        if self._has_corner:
            raise Unsuitable
        lumped = copy(self)
        lumped.M, lumped.can_eliminate = matrices.diagonal_matrix(matrices.diagonal(self.M), self.comm), True
        lumped.gram, lumped.route = gram_from_matrix(lumped.M), f"{self.route}, with the diagonal of M"
        return lumped

    def augmented(self, lam: float) -> Augmented:
        if not lam:
            return Augmented(self.take_A(), self.gram)
        if (shift := self._block_shift(lam)) is None:
            raise Unsuitable
        matrix = self.upper.mat.matMult(shift.inverse_matrix().matMult(self.lower.mat))
        matrix.aypx(lam, A := self.take_A(), PETSc.Mat.Structure.UNKNOWN)
        A.destroy()
        return Augmented(matrix, shift)

    def shifted(self, lam: float, is_lumped: bool = False, old: PETSc.Mat | None = None) -> PETSc.Mat:
        """Return [A Bᵀ; B −(C + M/λ)], or that with the diagonal of M: in an `old` one if it can, and else anew."""
        M = matrices.diagonal_matrix(matrices.diagonal(self.M), self.comm) if is_lumped else self.M
        has_diagonal = self.definite and not anywhere(self.comm, matrices.row_lengths(self._minus_C) == 0)
        is_plain, count = has_diagonal and _longest(M) == 1, M.getLocalSize()[0]
        matrix = matrices.scale(self.unscaled(old if is_plain else None), self.row_scale)
        if is_plain:  # This spares a merge of two patterns.
            matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            matrix.setDiagonal(as_vec(self.join(0, matrices.diagonal(M) / -lam), self.comm), addv=True)
            return matrix
        rows = matrix.getOwnershipRange()[0] + np.flatnonzero(self.scaled.is_multiplier)
        csr = np.arange(count + 1), rows, np.ones(count)
        select = matrices.from_csr((self.M.getSizes()[0], matrix.getSizes()[1]), csr, self.comm)
        matrix.axpy(-1 / lam, matrices.transposed(select).matMult(M.matMult(select)), DIFFERENT)
        return matrix

    def matrix(self) -> PETSc.Mat:
        """Return K in AIJ format, which may be the user's own."""
        return self._whole.mat if self._whole else self.entries.matrix()

    def unscaled(self, old: PETSc.Mat | None = None) -> PETSc.Mat:
        """Return a copy of the user's K without its null spaces, which is `old` if that has its pattern."""
        K = self.matrix()
        matrix = old if old and matrices.copy_into(old, K) else K.duplicate(copy=True)
        matrix.setNullSpace(PETSc.NullSpace())
        matrix.setTransposeNullSpace(PETSc.NullSpace())
        return matrix
