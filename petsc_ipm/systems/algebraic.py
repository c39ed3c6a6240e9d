"""The route that needs only the entries of K."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import IPMError
from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import Action, Array, Mask, MatAction, anywhere, fill_zeros, largest, power_of_two
from petsc_ipm.linalg.entries import to_aij
from petsc_ipm.linalg.gram import BlockGram, Gram, gram_from_matrix
from petsc_ipm.linalg.matrices import DIFFERENT
from petsc_ipm.options import InnerOptions, Options
from petsc_ipm.survey import Method
from petsc_ipm.systems.equilibration import equilibrate
from petsc_ipm.systems.fields import Field
from petsc_ipm.systems.interface import Operator
from petsc_ipm.systems.near_null import attach
from petsc_ipm.systems.saddle import Penalised, System
from petsc_ipm.systems.scaling import natural_scale, require_finite
from petsc_ipm.systems.schur import SchurInverse, mass_in

# Elimination joins all the unknowns in a row of B. That is cheap for a short row, or if A nearly joins them already.
SHORT_ROW, SHARE_OF_A = 16, 0.75
LARGE_RATIO = 1e6  # of λ to its natural size, at which M + λC shows the sign of C
WIDE_SCALING = 1e6  # pivots this far from one are scaled first: a factorisation's own scaling takes only a few sweeps


def is_cheap_to_eliminate(longest_A: float, longest_B: float) -> bool:
    """Return whether A + λP is about as sparse as A, given the longest rows."""
    return longest_B <= max(SHORT_ROW, SHARE_OF_A * longest_A)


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
    structure: Sequence[Field] = ()  # the fields, for algebraic multigrid
    _matrix: PETSc.Mat | None = None

    def read(self) -> System:
        comm, K = self.K.mat.comm.tompi4py(), self.entries()
        require_finite(comm, K.norm(PETSc.NormType.INFINITY))
        scaled = equilibrate(K, self.is_multiplier)
        (A, Bt, B, minus_C), split, row_scale, estimate = scaled.blocks, scaled.split, scaled.row_scale, scaled.schur
        schur, multipliers = fill_zeros(comm, estimate), matrices.index_set(K, scaled.is_multiplier)
        M = self._gram(scaled.is_multiplier) or matrices.diagonal_matrix(schur, comm)
        if anywhere(comm, ~(matrices.diagonal(M) > 0)):
            raise IPMError("The inner product of Q must be positive definite, but its diagonal is not positive.")
        scale, local = natural_scale(comm, estimate / matrices.diagonal(M), self.options.chooses_rho)
        if local is not None:
            M = matrices.scaled(M, local**-0.5, local**-0.5)
        longest_A, longest_B = (largest(comm, np.diff(mat.getValuesCSR()[0])) for mat in (A, B))
        is_cheap = is_cheap_to_eliminate(longest_A, longest_B) or not self.inner.pivots
        whole, route = None, "multiplier eliminated, as M is block diagonal and P sparse"
        is_multilevel = self.inner.is_multilevel
        if self.options.lam == 0 or (is_multilevel and self.options.lam is None):
            route = "A alone, as there is no penalty"
        elif not (is_cheap and _block_shift(M, minus_C, LARGE_RATIO * scale)):
            if not self.inner.pivots and minus_C.norm() == 0:
                M = matrices.diagonal_matrix(matrices.diagonal(M), comm)
                route = "multiplier eliminated with the diagonal of M, as the inner solver cannot pivot"
            else:
                whole, route = K, "shifted system factored whole, as P would fill in"
        gram, lower, upper = gram_from_matrix(M, is_multilevel), MatAction(B), MatAction(Bt)
        units = split.join(scaled.stiffness, schur) ** -0.5
        is_wide = self.inner.direct and largest(comm, np.log(units)) > np.log(WIDE_SCALING) / 2

        def penalise(lam: float, *_: bool) -> Penalised:
            shift: Gram | None = None if whole else _block_shift(M, minus_C, lam) if lam else gram
            if not lam and self.operator:
                operator = self.operator(scaled.sign)
                return Penalised(operator.assemble(), gram, operator=operator)
            if not lam:
                # Libraries store whole blocks, of which a vector Laplacian fills only the diagonal.
                matrix = matrices.without_zeros(A) if is_multilevel else A.duplicate(copy=True)
                if is_multilevel:
                    _add_springs(matrix, scaled.stiffness)
            elif isinstance(shift, BlockGram):
                matrix = Bt.matMult(shift.inverse_matrix().matMult(B))
                matrix.aypx(lam, A, DIFFERENT)
            else:
                matrix = _shifted(whole or self.entries(), row_scale, multipliers, M, lam)
            if self.inner.direct and not self.inner.pivots:  # such a package needs a place for each diagonal entry
                matrix.axpy(1.0, matrices.diagonal_matrix(np.zeros(matrix.getLocalSize()[0]), comm), DIFFERENT)
            self._matrix = matrices.refill(self._matrix, matrix)
            if is_multilevel:
                constant = attach(self._matrix, self.K.mat, self.structure, ~scaled.is_multiplier)
                mass = None if lam else mass_in(self._matrix, constant, scaled.weights.fixed)
                schur_inverse = shift if lam else SchurInverse(M, B, mass, scale, self.inner.prefix)
                return Penalised(self._matrix, schur_inverse)
            scaling = power_of_two(units[split.u] if shift else units) if is_wide else None
            return Penalised(self._matrix, shift, scaling=scaling)

        def unscaled() -> Penalised:
            def solve(b: Array, solve: Action, transposed: bool) -> Array:
                return solve(b) / row_scale if transposed else solve(b / row_scale)

            return Penalised(_unconstrained(self.entries().duplicate(copy=True)), None, solve)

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
            weights=scaled.weights,
            definite=scaled.definite and not whole,
            whole=unscaled,
            schur_diagonal=schur,
            split_is_sure=bool(self.fields) or minus_C.norm(PETSc.NormType.INFINITY) == 0,
            fair_spread=scaled.fair_spread,
            scale=scale,
            penalise=penalise,
            multiplier_fields=self.fields,
            state=self.state,
            method=Method.ALGEBRAIC if is_multilevel else None,
            constant=np.ones(len(schur)),
        )

    def _gram(self, is_multiplier: Mask) -> PETSc.Mat | None:
        """Return the user's M on these rows."""
        if (M := self.given_gram()) is None:
            return None
        if (M := to_aij(M)).getSize() != self.K.mat.getSize():
            is_multiplier = is_multiplier[self.is_multiplier]
        if anywhere(M.comm.tompi4py(), M.getLocalSize() != (len(is_multiplier),) * 2):
            raise IPMError("The Gram matrix must be square, with each rank owning the rows of its own multipliers.")
        rows = matrices.index_set(M, is_multiplier)
        return M.createSubMatrix(rows, rows)


def _add_springs(A: PETSc.Mat, stiffness: Array) -> None:
    """Give an unknown that only the constraints hold its stiffness on the diagonal. A cycle only preconditions."""
    comm, springs = A.comm.tompi4py(), stiffness * (np.abs(matrices.diagonal(A)) < stiffness / 2)
    if anywhere(comm, springs):
        A.axpy(1.0, matrices.diagonal_matrix(springs, comm), DIFFERENT)


def _shifted(K: PETSc.Mat, row_scale: Array, multipliers: PETSc.IS, M: PETSc.Mat, lam: float) -> PETSc.Mat:
    """Return [A Bᵀ; B −(C + M/λ)]."""
    count = M.getLocalSize()[0]
    csr = np.arange(count + 1), multipliers.getIndices(), np.ones(count)
    select = matrices.from_csr((M.getSizes()[0], K.getSizes()[1]), csr, K.comm)
    matrix = matrices.scaled(K, row_scale)
    matrix.axpy(-1 / lam, matrices.transposed(select).matMult(M.matMult(select)), DIFFERENT)
    return _unconstrained(matrix)


def _unconstrained(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return a copy of K with the null spaces taken off, which are not the inner solver's to use."""
    matrix.setNullSpace(PETSc.NullSpace())
    matrix.setTransposeNullSpace(PETSc.NullSpace())
    return matrix
