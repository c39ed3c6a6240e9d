"""The route on which the user supplies the penalty operator, so that K need only be applied."""

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import IPMError
from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import Array, Mask, MatAction, anywhere, norm, probe
from petsc_ipm.linalg.entries import has_entries, to_aij
from petsc_ipm.linalg.gram import gram_from_matrix
from petsc_ipm.survey import Method
from petsc_ipm.systems.saddle import FAIR_SPREAD_OF_GUESS, Penalised, Split, System
from petsc_ipm.systems.scaling import Weights, constraint_scale, natural_scale


class SuppliedRoute:
    """Forms A + λP from the user's matrices A and P = BᵀM⁻¹B."""

    def __init__(
        self, K: PETSc.Mat, is_multiplier: Mask, A: PETSc.Mat, P: PETSc.Mat, M: PETSc.Mat | None, iterates: bool
    ) -> None:
        self._K, self._comm, self._split = MatAction(K), K.comm.tompi4py(), Split(is_multiplier)
        primal, multipliers = int(np.sum(~is_multiplier)), int(is_multiplier.sum())
        self._A, self._P, self._M = A, P, M or matrices.diagonal_matrix(np.ones(multipliers), self._comm)
        self._matrix: PETSc.Mat | None = None
        self._method = Method.ALGEBRAIC if iterates else None
        if iterates and not has_entries(A):
            raise IPMError("Algebraic multigrid needs the entries of the matrix A given to setPenaltyOperator().")
        for name, mat, n in ("A", A, primal), ("P", P, primal), ("M", self._M, multipliers):
            if anywhere(self._comm, mat.getLocalSize() != (n, n)):
                raise IPMError(f"The matrix {name} must be square, and split between ranks as its unknowns are in K.")

    def read(self) -> System:
        K, comm, split = self._K, self._comm, self._split
        factors: Array | float = 1.0

        def B(u: Array, transposed: bool = False) -> Array:
            return K(split.join(u, 0), transposed)[split.p] * (1 if transposed else factors)

        def Bt(p: Array, transposed: bool = False) -> Array:
            return K(split.join(0, p * factors if transposed else p), transposed)[split.u]

        stiffness = np.abs(matrices.diagonal(self._A))
        weights = Weights.of(comm, stiffness, np.zeros(len(stiffness), dtype=bool))
        gram = gram_from_matrix(to_aij(self._M), bool(self._method))
        if (found := constraint_scale(comm, weights, B, Bt, MatAction(self._P), gram, [slice(None)])) is None:
            raise IPMError(
                "The matrix P given to setPenaltyOperator() is not BᵀM⁻¹B, where M is the matrix given to "
                "setGramMatrix(), or else the identity."
            )
        if norm(comm, K(split.join(0, probe(comm, split.size, 7)[split.p]))[split.p]) != 0:
            raise IPMError("setPenaltyOperator() needs a system whose (2,2) block is zero.")
        factors = found
        scale, _ = natural_scale(comm, matrices.diagonal(self._P) * (stiffness > 0) / weights.size**2, False)
        return System(
            route="penalty operator supplied by the user",
            K=K,
            split=split,
            update=self.read,
            B=B,
            Bt=Bt,
            gram=gram,
            row_scale=split.join(1, factors),
            weights=weights,
            scale=scale,
            fair_spread=FAIR_SPREAD_OF_GUESS,
            method=self._method,
            constant=np.ones(len(found)),
            hold_constraint=lambda: None,
            penalise=lambda lam, *_: Penalised(self._sum(lam), gram),
        )

    def _sum(self, lam: float) -> PETSc.Mat:
        if has_entries(self._A) and (not lam or has_entries(self._P)):
            matrix = to_aij(self._A).duplicate(copy=True)
            if lam:
                matrix.axpy(lam, to_aij(self._P), matrices.DIFFERENT)
            matrix.setNullSpace(PETSc.NullSpace())
        else:
            penalty = PETSc.Mat().createComposite([self._P], comm=self._comm)
            penalty.scale(lam)
            matrix = PETSc.Mat().createComposite([self._A, penalty] if lam else [self._A], comm=self._comm)
        self._matrix = matrices.refill(self._matrix, matrix)
        return self._matrix
