"""The route that needs only the entries of K."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import PC_FAILED, IPMError, SolveFailure
from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import Array, Mask, MatAction, anywhere, fill_zeros, largest
from petsc_ipm.linalg.gram import BlockGram, Gram, gram_from_matrix
from petsc_ipm.options import InnerOptions, Options
from petsc_ipm.systems.interface import Operator
from petsc_ipm.systems.saddle import Penalised, Split, System
from petsc_ipm.systems.scaling import Weights, natural_scale, require_finite, sign_of

ALIGNED = 0.1  # the cosine above which a row of B is taken for a multiple of its column of Bᵀ
# Elimination joins all the unknowns in a row of B. That is cheap for a short row, or if A nearly joins them already.
SHORT_ROW, SHARE_OF_A = 16, 0.75
LARGE_RATIO = 1e6  # of λ to its natural size, at which M + λC shows the sign of C
DIFFERENT = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN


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


def _match_rows(B: PETSc.Mat, Bt: PETSc.Mat, weights: Array, sign: float) -> tuple[Array, Array]:
    """Return the factors that bring each row of B nearest to sign · Bᵀ, and the diagonal of B diag(weights²) Bᵀ."""
    X, Y = (matrices.scaled(mat, columns=weights) for mat in (B, matrices.transposed(Bt)))
    # MatAXPY ignores a zero multiple, so the patterns are merged by adding a matrix of zeros.
    for target, source in (X, Y), (Y, X):
        target.axpy(1.0, source.duplicate(), DIFFERENT)
    (starts, _, x), (_, _, y) = X.getValuesCSR(), Y.getValuesCSR()
    lower, mixed, upper = (matrices.row_sums(starts, left * right) for left, right in ((x, x), (x, y), (y, y)))
    aligned = np.abs(mixed) > ALIGNED * np.sqrt(lower) * np.sqrt(upper)
    with np.errstate(divide="ignore", invalid="ignore"):
        factors = np.where(aligned, upper / mixed, np.copysign(np.sqrt(upper / lower), mixed))
    return np.where((lower > 0) & (upper > 0), sign * factors, 1.0), upper


def _block_shift(M: PETSc.Mat, minus_C: PETSc.Mat, lam: float) -> BlockGram | None:
    """Return M + λC, if it is block diagonal and positive definite."""
    shift = M.duplicate(copy=True)
    shift.axpy(-lam, minus_C, DIFFERENT)
    return BlockGram.from_matrix(shift)


@dataclass
class AlgebraicRoute:
    """Forms A + λP by matrix products or, where that would fill in, keeps the shifted system whole."""

    K: MatAction
    options: Options
    inner: InnerOptions
    is_multiplier: Mask
    entries: Callable[[], PETSc.Mat]  # K in AIJ format
    given_gram: Callable[[], PETSc.Mat | None]  # M, on the rows of `is_multiplier` or on all rows
    fields: tuple[int, ...] = ()
    state: Callable[[], Array | None] = lambda: None
    operator: Callable[[float], Operator] | None = None  # ±A from its form, for λ = 0
    _matrix: PETSc.Mat | None = None

    def read(self) -> System:
        comm, K = self.K.mat.comm.tompi4py(), self.entries()
        require_finite(comm, K.norm())
        # A Dirichlet row needs no penalty, whichever field it is in.
        diagonal, (starts, entries) = matrices.diagonal(K), K.getValuesCSR()[::2]
        fixed = (matrices.row_sums(starts, entries != 0) == 1) & (diagonal != 0)
        del entries
        is_multiplier = self.is_multiplier & ~fixed
        if not anywhere(comm, is_multiplier) or not anywhere(comm, ~is_multiplier):
            raise IPMError("The operator is not a saddle point system: it needs both primal and multiplier rows.")
        split, parts = Split(is_multiplier), [matrices.index_set(K, rows) for rows in (~is_multiplier, is_multiplier)]
        A, Bt, B, minus_C = (K.createSubMatrix(rows, columns) for rows in parts for columns in parts)
        if B.norm() == 0 or Bt.norm() == 0:
            raise IPMError("The operator is not a saddle point system: an off-diagonal block is zero.")
        fixed, diagonal = fixed[split.u], diagonal[split.u]
        weights = Weights.of(comm, _equilibrated_diagonal(A, fixed), fixed)
        sign, definite = sign_of(comm, diagonal, fixed)
        signs = np.where(fixed, np.sign(diagonal), sign)
        factors, estimate = _match_rows(B, Bt, 1 / weights.size, sign)
        for block, scaling in (A, signs), (Bt, signs), (B, factors), (minus_C, factors):
            matrices.scale(block, scaling)

        M = self._gram(is_multiplier) or matrices.diagonal_matrix(fill_zeros(comm, estimate), comm)
        if anywhere(comm, ~(matrices.diagonal(M) > 0)):
            raise IPMError("The inner product of Q must be positive definite, but its diagonal is not positive.")
        scale, local = natural_scale(comm, estimate / matrices.diagonal(M), self.options.chooses_rho)
        if local is not None:
            M = matrices.scaled(M, local**-0.5, local**-0.5)
        longest_A, longest_B = (largest(comm, np.diff(mat.getValuesCSR()[0])) for mat in (A, B))
        is_cheap = longest_B <= max(SHORT_ROW, SHARE_OF_A * longest_A) or not self.inner.pivots
        whole, route = None, "multiplier eliminated, as M is block diagonal and P sparse"
        if self.options.lam == 0:
            route = "A alone, as there is no penalty"
        elif not (is_cheap and _block_shift(M, minus_C, LARGE_RATIO * scale)):
            if not self.inner.pivots and minus_C.norm() == 0:
                M = matrices.diagonal_matrix(matrices.diagonal(M), comm)
                route = "multiplier eliminated with the diagonal of M, as the inner solver cannot pivot"
            else:
                whole, route = K, "shifted system factored whole, as P would fill in"
        gram, row_scale, lower, upper = gram_from_matrix(M), split.join(signs, factors), MatAction(B), MatAction(Bt)

        def penalise(lam: float, *_: bool) -> Penalised:
            shift: Gram | None
            if whole:
                matrix, shift = _shifted(whole, row_scale, parts[1], M, lam), None
            elif not lam and self.operator:
                operator = self.operator(sign)
                return Penalised(operator.assemble(), gram, operator=operator)
            elif not lam:
                matrix, shift = A.duplicate(copy=True), gram
            elif shift := _block_shift(M, minus_C, lam):
                matrix = Bt.matMult(shift.inverse_matrix().matMult(B))
                matrix.aypx(lam, A, DIFFERENT)
            else:
                raise SolveFailure(PC_FAILED, "The (2,2) block has the wrong sign for this penalty.")
            self._matrix = matrices.refill(self._matrix, matrix)
            return Penalised(self._matrix, shift)

        return System(
            route="algebraic, " + route,
            K=self.K,
            split=split,
            update=self.read,
            row_scale=row_scale,
            B=lambda u, transposed: upper(u, True) if transposed else lower(u),
            Bt=lambda p, transposed: lower(p, True) if transposed else upper(p),
            gram=gram,
            weighted=local is not None,
            weights=weights,
            definite=definite and not whole,
            scale=scale,
            penalise=penalise,
            multiplier_fields=self.fields,
            state=self.state,
        )

    def _gram(self, is_multiplier: Mask) -> PETSc.Mat | None:
        """Return the user's M on these rows."""
        if (M := self.given_gram()) is None:
            return None
        if (M := matrices.to_aij(M)).getSize() != self.K.mat.getSize():
            is_multiplier = is_multiplier[self.is_multiplier]
        if anywhere(M.comm.tompi4py(), M.getLocalSize() != (len(is_multiplier),) * 2):
            raise IPMError("The Gram matrix must be square, with each rank owning the rows of its own multipliers.")
        rows = matrices.index_set(M, is_multiplier)
        return M.createSubMatrix(rows, rows)


def _shifted(K: PETSc.Mat, row_scale: Array, multipliers: PETSc.IS, M: PETSc.Mat, lam: float) -> PETSc.Mat:
    """Return [A Bᵀ; B −(C + M/λ)]."""
    count = M.getLocalSize()[0]
    csr = np.arange(count + 1), multipliers.getIndices(), np.ones(count)
    select = matrices.from_csr((M.getSizes()[0], K.getSizes()[1]), csr, K.comm)
    matrix = matrices.scaled(K, row_scale)
    matrix.axpy(-1 / lam, matrices.transposed(select).matMult(M.matMult(select)), DIFFERENT)
    matrix.setNullSpace(PETSc.NullSpace())
    matrix.setTransposeNullSpace(PETSc.NullSpace())
    return matrix
