"""The route on which the user supplies the penalty operator, so that K need only be applied."""

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import IPMError
from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import Array, Mask, MatAction, anywhere, norm, probe
from petsc_ipm.linalg.entries import has_entries, to_aij
from petsc_ipm.linalg.gram import gram_from_matrix
from petsc_ipm.system.saddle import FAIR_SPREAD_OF_GUESS, Augmented, Split, System
from petsc_ipm.system.scaling import Weights, constraint_scale, natural_scale


class SuppliedSystem(System):
    """Forms A + λP from the user's matrices A and P = BᵀM⁻¹B."""

    route, fair_spread, holds_constraint = "penalty operator supplied by the user", FAIR_SPREAD_OF_GUESS, False

    def __init__(self, K: MatAction, is_multiplier: Mask, A: PETSc.Mat, P: PETSc.Mat, M: PETSc.Mat | None) -> None:
        comm, primal, multipliers = K.mat.comm.tompi4py(), int(np.sum(~is_multiplier)), int(is_multiplier.sum())
        self._operator, self.split, self.A, self._P = K, Split(is_multiplier), A, P
        self._factors: Array = np.ones(multipliers)
        M = M or matrices.diagonal_matrix(self._factors, comm)
        for name, mat, n in ("A", A, primal), ("P", P, primal), ("M", M, multipliers):
            if anywhere(comm, mat.getLocalSize() != (n, n)):
                raise IPMError(f"The matrix {name} must be square, and split between ranks as its unknowns are in K.")
        stiffness, split, gram = np.abs(matrices.diagonal(A)), self.split, gram_from_matrix(to_aij(M))
        weights = Weights.of(comm, stiffness, np.zeros(primal, dtype=bool))
        if (factors := constraint_scale(comm, weights, self.B, self.Bt, MatAction(P), gram, [slice(None)])) is None:
            raise IPMError(
                "The matrix P given to setPenaltyOperator() is not BᵀM⁻¹B, where M is the matrix given to "
                "setGramMatrix(), or else the identity."
            )
        if norm(comm, K(split.join(0, probe(comm, split.size, 7)[split.p]))[split.p]) != 0:
            raise IPMError("setPenaltyOperator() needs a system whose (2,2) block is zero.")
        self._factors = factors
        scale, _ = natural_scale(comm, matrices.diagonal(P).real * (stiffness > 0) / weights.size**2, False)
        super().__init__(K, split, split.join(1, factors), gram, weights, scale, lambda: None)

    def B(self, u: Array, transposed: bool = False) -> Array:
        return self._operator(self.split.join(u, 0), transposed)[self.split.p] * (1 if transposed else self._factors)

    def Bt(self, p: Array, transposed: bool = False) -> Array:
        return self._operator(self.split.join(0, p * self._factors if transposed else p), transposed)[self.split.u]

    def augmented(self, lam: float) -> Augmented:
        if has_entries(self.A) and (not lam or has_entries(self._P)):
            matrix = to_aij(self.A).duplicate(copy=True)
            if lam:
                matrix.axpy(lam, to_aij(self._P), matrices.DIFFERENT)
            matrix.setNullSpace(PETSc.NullSpace())
        else:
            penalty = matrices.lazy_sum([self._P])
            penalty.scale(lam)
            matrix = matrices.lazy_sum([self.A, penalty] if lam else [self.A])
        return Augmented(matrix, self.gram)
