"""What the algebraic route keeps from one reading of K to the next: its scaling, B, C and M."""

from collections.abc import Callable
from copy import copy
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import IPMError
from petsc_ipm.linalg import matrices, rowwise
from petsc_ipm.linalg.arrays import Mask, MatAction, anywhere, fill_zeros, largest
from petsc_ipm.linalg.entries import to_aij
from petsc_ipm.linalg.gram import BlockGram, gram_from_matrix
from petsc_ipm.system.equilibration import equilibrate
from petsc_ipm.system.scaling import natural_scale

# Elimination joins all the unknowns in a row of B. That is cheap for a short row, or if A nearly joins them already.
SHORT_ROW, SHARE_OF_A = 16, 0.75
JOINED_ROWS = 2  # the rows of B in one cell may each lack some of the cell's unknowns
NEAR = 0.5  # the relative change in a diagonal entry up to which its row keeps its scaling
LARGE_RATIO = 1e6  # of λ to its natural size, at which M + λC shows the sign of C


def is_cheap_to_eliminate(longest_A: float, longest_B: float) -> bool:
    """Return whether A + λP is about as sparse as A, given the longest rows."""
    return longest_B <= max(SHORT_ROW, SHARE_OF_A * longest_A)


def _on_rows(M: PETSc.Mat, K: PETSc.Mat, candidates: Mask, is_multiplier: Mask) -> PETSc.Mat:
    """Return the user's M, which has the candidates' rows or all of K's, on those that proved to be multipliers."""
    if (M := to_aij(M)).getSize() != K.getSize():
        is_multiplier = is_multiplier[candidates]
    if anywhere(M.comm.tompi4py(), M.getLocalSize() != (len(is_multiplier),) * 2):
        raise IPMError("The Gram matrix must be square, with each rank owning the rows of its own multipliers.")
    return matrices.real_part(matrices.block(M, is_multiplier))  # which is definite too, and suits any K


class Constraint:
    """Serves later operators too, while only A changes, and little. `gram` returns the user's M, if there is one."""

    def __init__(self, K: PETSc.Mat, candidates: Mask, gram: Callable[[], PETSc.Mat | None], may_weight: bool) -> None:
        self._comm = comm = K.comm.tompi4py()
        self._diagonal, self.scaled = matrices.diagonal(K), (scaled := equilibrate(K, candidates))
        Bt, B, self.minus_C = scaled.blocks
        self.lower, self.upper = MatAction(B), MatAction(Bt)
        self.schur_diagonal = schur = fill_zeros(comm, scaled.schur)
        given = gram() if anywhere(comm, scaled.is_multiplier) else None
        M = _on_rows(given, K, candidates, scaled.is_multiplier) if given else matrices.diagonal_matrix(schur, comm)
        if anywhere(comm, ~((diagonal := matrices.diagonal(M).real) > 0)):
            raise IPMError("The inner product of Q must be positive definite, but its diagonal is not positive.")
        self.scale, local = natural_scale(comm, scaled.schur / diagonal, may_weight)
        self.M = M if local is None else matrices.scaled(M, local**-0.5, local**-0.5)
        self.gram, self.weighted = gram_from_matrix(self.M), local is not None
        self.has_corner = self.minus_C.norm(PETSc.NormType.INFINITY) > 0
        self.units = scaled.split.join(scaled.stiffness, schur) ** -0.5  # that bring the pivots to about one
        # A lower bound for any matrix that it `suits`.
        self.least_diagonal = (1 - NEAR) * np.abs(scaled.row_scale * self._diagonal)[scaled.split.u]
        self.lengths_A = rowwise.lengths(K)[scaled.split.u] - rowwise.lengths(Bt)
        longest_A = largest(comm, self.lengths_A)
        self.has_sparse_penalty = is_cheap_to_eliminate(longest_A, rowwise.longest(B)) and self.can_eliminate

    def suits(self, K: PETSc.Mat) -> bool:
        """Return whether each entry of a matrix's diagonal is near to the one that gave the scaling."""
        return not anywhere(self._comm, np.abs(matrices.diagonal(K) - self._diagonal) > NEAR * np.abs(self._diagonal))

    def block_shift(self, lam: float) -> BlockGram | None:
        """Return M + λC, if it is block diagonal and positive definite."""
        shift = self.M.duplicate(copy=True)
        shift.axpy(-lam, self.minus_C, matrices.DIFFERENT)
        return BlockGram.from_matrix(shift)

    @cached_property
    def can_eliminate(self) -> bool:
        """Whether P can be formed, and is no denser than BᵀB. A small M passes for one block, with a full inverse."""
        if not (shift := self.block_shift(LARGE_RATIO * self.scale)):
            return False
        if shift.is_diagonal():
            return True
        D = shift.inverse_times(self.lower.mat)
        return rowwise.longest(D) <= max(SHORT_ROW, JOINED_ROWS * rowwise.longest(self.lower.mat))

    @property
    def stores_diagonal_of_C(self) -> bool:
        starts, columns = matrices.pattern(C := self.minus_C)
        is_diagonal = columns == np.repeat(np.arange(*C.getOwnershipRange()), np.diff(starts))
        return not anywhere(self._comm, is_diagonal.sum() < len(starts) - 1)

    def lumped(self) -> "Constraint":
        """Return the same with the diagonal of M, for which P can be formed if there is no C."""
        lumped = copy(self)
        lumped.M, lumped.can_eliminate = matrices.diagonal_matrix(matrices.diagonal(self.M), self._comm), True
        lumped.gram = gram_from_matrix(lumped.M)
        return lumped
