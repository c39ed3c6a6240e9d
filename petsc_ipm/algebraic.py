"""The route that needs only the entries of K."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from petsc_ipm import matrices
from petsc_ipm.arrays import Array, Mask, MatAction, anywhere, fill_zeros, largest
from petsc_ipm.errors import PC_FAILED, IPMError, Reason, SolveFailure
from petsc_ipm.gram import BlockGram, gram_from_matrix
from petsc_ipm.request import Request
from petsc_ipm.system import EliminatedSystem, InnerSolve, balance, sign_of


def _row_lengths(mat: PETSc.Mat) -> Array:
    starts, _, entries = mat.getValuesCSR()
    return matrices.row_sums(starts, entries != 0)


def _equilibrated_diagonal(A: PETSc.Mat, fixed: Mask) -> Array:
    """Return |diag A|, corrected where a row is far from it in size, as under strong convection."""
    comm = A.comm.tompi4py()
    starts, columns, entries = A.getValuesCSR()
    squares = MatAction(matrices.from_csr(A.getSizes(), (starts, columns, entries**2), comm))
    diagonal = np.abs(matrices.diagonal(A))
    size = fill_zeros(comm, np.where(fixed, 0, diagonal))
    for _ in range(6):
        gain = np.sqrt(squares(1 / size) / size)
        size = np.where(gain > 0, size * gain, size)
    squares.mat.destroy()
    return np.where(fixed, diagonal, np.where(gain > 0, size, 0))


def _row_products(X: PETSc.Mat, Y: PETSc.Mat, weights: Array) -> tuple[Array, Array, Array]:
    """Return the diagonals of X W Xᵀ, X W Yᵀ and Y W Yᵀ for W = diag(weights²)."""
    X, Y = (matrices.scaled(mat, columns=weights) for mat in (X, Y))
    # MatAXPY ignores a zero multiple, so the patterns are merged by adding a matrix of zeros.
    for target, source in (X, Y), (Y, X):
        target.axpy(1.0, source.duplicate(), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    (starts, _, x), (_, _, y) = X.getValuesCSR(), Y.getValuesCSR()
    return matrices.row_sums(starts, x * x), matrices.row_sums(starts, x * y), matrices.row_sums(starts, y * y)


class AlgebraicSystem(EliminatedSystem):
    """Form A + Bᵀ(C + M/λ)⁻¹B by matrix products or, where that would fill in, keep the shifted system whole.

    `entries` returns K in AIJ format. `gram` returns M on the rows of `is_multiplier` or on all rows, or None.
    """

    def __init__(
        self,
        request: Request,
        is_multiplier: Mask,
        entries: Callable[[], PETSc.Mat],
        gram: Callable[[], PETSc.Mat | None],
    ) -> None:
        super().__init__(request.K)
        self._options, self._pivoting = request.options, request.inner.pivoting
        self._is_multiplier, self._entries, self._gram = is_multiplier, entries, gram
        self._matrix: PETSc.Mat | None = None

    def update(self) -> None:
        comm, K = self.comm, self._entries()
        if not np.isfinite(K.norm()):
            raise SolveFailure(Reason.DIVERGED_NANORINF, "The operator contains NaN or infinity.")
        diagonal = matrices.diagonal(K)
        # A Dirichlet row needs no penalty, whichever field it is in.
        fixed = (_row_lengths(K) == 1) & (diagonal != 0)
        is_multiplier = self._is_multiplier & ~fixed
        self.split(is_multiplier)
        if not anywhere(comm, is_multiplier) or not anywhere(comm, ~is_multiplier):
            raise IPMError("The operator is not a saddle point system: it needs both primal and multiplier rows.")
        self._u_rows, self._p_rows = self._index_set(~is_multiplier), self._index_set(is_multiplier)
        A, Bt, B, minus_C = (
            K.createSubMatrix(rows, columns)
            for rows in (self._u_rows, self._p_rows)
            for columns in (self._u_rows, self._p_rows)
        )
        if B.norm() == 0 or Bt.norm() == 0:
            raise IPMError("The operator is not a saddle point system: an off-diagonal block is zero.")
        fixed, diagonal = fixed[self.u], diagonal[self.u]
        self.set_weights(_equilibrated_diagonal(A, fixed), fixed)

        sign = sign_of(comm, diagonal, fixed)
        self.definite = not anywhere(comm, sign * diagonal[~fixed] <= 0)
        lower, mixed, upper = _row_products(B, matrices.transposed(Bt), 1 / self.size_weight)
        aligned = np.abs(mixed) > 0.1 * np.sqrt(lower) * np.sqrt(upper)
        with np.errstate(divide="ignore", invalid="ignore"):
            factors = np.where(aligned, upper / mixed, np.copysign(np.sqrt(upper / lower), mixed))
        factors = np.where((lower > 0) & (upper > 0), sign * factors, 1.0)
        self.row_scale = self.join(np.where(fixed, np.sign(diagonal), sign), factors)
        self._A, self._minus_C = matrices.scaled(A, self.row_scale[self.u]), matrices.scaled(minus_C, factors)
        self._B, self._Bt = (
            MatAction(matrices.scaled(B, factors)),
            MatAction(matrices.scaled(Bt, self.row_scale[self.u])),
        )
        for block in A, Bt, B, minus_C:
            block.destroy()

        self._choose_gram(upper)
        self._K = None if self._eliminates else K
        self.route = "algebraic, " + ("multiplier eliminated" if self._eliminates else "shifted system factored whole")
        self.calibrate()

    def _index_set(self, rows: Mask) -> PETSc.IS:
        first = self.K.mat.getOwnershipRange()[0]
        return PETSc.IS().createGeneral((first + np.flatnonzero(rows)).astype(PETSc.IntType), comm=self.comm)

    def _given_gram(self) -> PETSc.Mat | None:
        M = self._gram()
        if M is None:
            return None
        M = matrices.to_aij(M)
        if M.getSizes() == self.K.mat.getSizes():
            return M.createSubMatrix(self._p_rows, self._p_rows)
        count = int(self._is_multiplier.sum())
        if anywhere(self.comm, M.getLocalSize() != (count, count)):
            raise IPMError("The Gram matrix must be square, with each rank owning the rows of its own multipliers.")
        kept = M.getOwnershipRange()[0] + np.flatnonzero(self.join(0, 1)[self._is_multiplier])
        rows = PETSc.IS().createGeneral(kept.astype(PETSc.IntType), comm=self.comm)
        return M.createSubMatrix(rows, rows)

    def _choose_gram(self, estimate: Array) -> None:
        """Set M and its scale from `estimate`, the diagonal of B diag(A)⁻¹ Bᵀ, and decide on the inner matrix."""
        comm = self.comm
        M = self._given_gram() or matrices.diagonal_matrix(fill_zeros(comm, estimate), comm)
        if anywhere(comm, ~(matrices.diagonal(M) > 0)):
            raise IPMError("The inner product of Q must be positive definite, but its diagonal is not positive.")
        self.scale, weights = balance(comm, estimate / matrices.diagonal(M), self._options.chooses_rho)
        self.weighted = weights is not None
        if weights is not None:
            M = matrices.scaled(M, weights**-0.5, weights**-0.5)
        self._M = M
        # Elimination joins all the unknowns in a row of B, which costs little only if A nearly joins them already.
        longest_A, longest_B = (largest(comm, np.diff(mat.getValuesCSR()[0])) for mat in (self._A, self._B.mat))
        sparse = longest_B <= max(16, 0.75 * longest_A)
        self._eliminates = (sparse or not self._pivoting) and self._block_shift(1e6 * self.scale) is not None
        if not self._eliminates and not self._pivoting and self._minus_C.norm() == 0:
            self._M, self._eliminates = matrices.diagonal_matrix(matrices.diagonal(M), comm), True
        self.gram = gram_from_matrix(self._M)

    def _block_shift(self, lam: float) -> BlockGram | None:
        shift = self._M.duplicate(copy=True)
        shift.scale(1 / lam)
        shift.axpy(-1.0, self._minus_C, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return BlockGram.from_matrix(shift)

    def assemble(self, lam: float) -> PETSc.Mat:
        different = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
        if self._K is None:
            shift = self._block_shift(lam)
            if shift is None:
                raise SolveFailure(PC_FAILED, "The (2,2) block has the wrong sign for this penalty.")
            self.shift = shift
            matrix = self._Bt.mat.matMult(shift.inverse_matrix().matMult(self._B.mat))
            matrix.axpy(1.0, self._A, different)
        else:
            self.definite = False
            count = self._M.getLocalSize()[0]
            csr = np.arange(count + 1), self._p_rows.getIndices(), np.ones(count)
            select = matrices.from_csr((self._M.getSizes()[0], self._K.getSizes()[1]), csr, self.comm)
            matrix = matrices.scaled(self._K, self.row_scale)
            matrix.axpy(-1 / lam, matrices.transposed(select).matMult(self._M.matMult(select)), different)
            matrix.setNullSpace(PETSc.NullSpace())
            matrix.setTransposeNullSpace(PETSc.NullSpace())
        self._matrix = matrices.refill(self._matrix, matrix)
        return self._matrix

    def B(self, u: Array, transposed: bool = False) -> Array:
        return self._Bt(u, True) if transposed else self._B(u)

    def Bt(self, p: Array, transposed: bool = False) -> Array:
        return self._B(p, True) if transposed else self._Bt(p)

    def correct(self, r: Array, solve: InnerSolve, transposed: bool) -> Array:
        return super().correct(r, solve, transposed) if self._eliminates else solve(r)

    def to_inner(self, x: Array) -> Array:
        return super().to_inner(x) if self._eliminates else x
