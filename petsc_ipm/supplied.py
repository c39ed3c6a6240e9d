"""The route on which the user supplies the penalty operator, so that K need only be applied."""

import numpy as np
from petsc4py import PETSc

from petsc_ipm import matrices
from petsc_ipm.arrays import Array, Mask, MatAction, anywhere, norm, probe
from petsc_ipm.errors import IPMError
from petsc_ipm.gram import gram_from_matrix
from petsc_ipm.request import Request
from petsc_ipm.system import EliminatedSystem, balance


class SuppliedSystem(EliminatedSystem):
    """Form A + λP from the user's matrices A and P = BᵀM⁻¹B."""

    route = "penalty operator supplied by the user"

    def __init__(self, request: Request, is_multiplier: Mask, A: PETSc.Mat, P: PETSc.Mat) -> None:
        super().__init__(request.K)
        self.split(is_multiplier)
        self._A, self._P, self._M = A, P, request.hints.gram
        self._matrix: PETSc.Mat | None = None
        multipliers = int(is_multiplier.sum())
        self._M = self._M or matrices.diagonal_matrix(np.ones(multipliers), self.comm)
        sizes = {"A": (A, self.size - multipliers), "P": (P, self.size - multipliers), "M": (self._M, multipliers)}
        for name, (mat, rows) in sizes.items():
            if anywhere(self.comm, mat.getLocalSize() != (rows, rows)):
                raise IPMError(
                    f"The matrix {name} must be square, and split between the ranks as its unknowns are in K."
                )

    def update(self) -> None:
        stiffness = np.abs(matrices.diagonal(self._A))
        self.set_weights(stiffness)
        self.gram = gram_from_matrix(matrices.to_aij(self._M))
        if not self.match_penalty(MatAction(self._P), self.gram, [slice(None)]):
            raise IPMError(
                "The matrix P given to setPenaltyOperator() is not BᵀM⁻¹B, where M is the matrix given to "
                "setGramMatrix(), or else the identity."
            )
        if norm(self.comm, self.K(self.join(0, probe(self.comm, self.size, 7)[self.p]))[self.p]) != 0:
            raise IPMError("setPenaltyOperator() needs a system whose (2,2) block is zero.")
        self.scale, _ = balance(self.comm, matrices.diagonal(self._P) * (stiffness > 0) / self.size_weight**2, False)
        self.calibrate()

    def assemble(self, lam: float) -> PETSc.Mat:
        self.shift = self.gram.divided(lam)
        if matrices.has_entries(self._A) and matrices.has_entries(self._P):
            matrix = matrices.to_aij(self._A).duplicate(copy=True)
            matrix.axpy(lam, matrices.to_aij(self._P), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            matrix.setNullSpace(PETSc.NullSpace())
        else:
            penalty = PETSc.Mat().createComposite([self._P], comm=self.comm)
            penalty.scale(lam)
            matrix = PETSc.Mat().createComposite([self._A, penalty], comm=self.comm)
        self._matrix = matrices.refill(self._matrix, matrix)
        return self._matrix

    def B(self, u: Array, transposed: bool = False) -> Array:
        return self.apply(self.join(u, 0), transposed)[self.p]

    def Bt(self, p: Array, transposed: bool = False) -> Array:
        return self.apply(self.join(0, p), transposed)[self.u]
