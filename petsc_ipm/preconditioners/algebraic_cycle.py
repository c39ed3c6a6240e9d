"""The block triangular preconditioner from entries, with one cycle of algebraic multigrid."""

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import IPMError
from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import anywhere
from petsc_ipm.linalg.entries import has_entries
from petsc_ipm.preconditioners import costs
from petsc_ipm.preconditioners.base import Plan
from petsc_ipm.preconditioners.near_null import attach
from petsc_ipm.preconditioners.schur import SchurInverse, mass_in
from petsc_ipm.preconditioners.triangular import Triangular
from petsc_ipm.system.algebraic import AlgebraicSystem
from petsc_ipm.system.saddle import System
from petsc_ipm.system.sizes import Sizes
from petsc_ipm.system.source import Source
from petsc_ipm.system.supplied import SuppliedSystem

CYCLES = 150  # the median over plain matrices, which take 55 to 450


class AlgebraicCycle(Triangular):
    """For any system whose A has entries."""

    name = "algebraic multigrid on A"

    @classmethod
    def estimate(cls, sizes: Sizes, plan: Plan) -> costs.Cost:
        return costs.of_cycles(sizes, sizes.primal, CYCLES, is_algebraic=True)

    @classmethod
    def read(cls, source: Source) -> System:
        if isinstance(system := source.read_entries(), SuppliedSystem) and not has_entries(system.A):
            raise IPMError("Algebraic multigrid needs the entries of the matrix A given to setPenaltyOperator().")
        return system.eliminable() if isinstance(system, AlgebraicSystem) and source.options.lam else system

    def build(self) -> None:
        system = self.system
        with PETSc.Log.Event("IPMAssemble"):
            matrix, self.gram = system.augmented(self.lam)
            if isinstance(system, AlgebraicSystem):
                matrix = matrix if self.lam else _smoothable(matrix, system)
                constant = attach(matrix, system.K.mat, system.entries.fields, ~system.scaled.is_multiplier)
                if not self.lam and system.has_multipliers:
                    mass = mass_in(matrix, constant, system.weights.fixed)
                    M, B = system.constraint.M, system.constraint.lower.mat
                    self.gram = SchurInverse(M, B, mass, system.scale, self.inner_options.prefix)
        self._set_up_cycle(matrix, None)


def _smoothable(A: PETSc.Mat, system: AlgebraicSystem) -> PETSc.Mat:
    """Return A in place of itself, with a spring at each unknown that only the constraints hold, and with no zeros.

    Libraries store whole blocks, of which a vector Laplacian fills only the diagonal.
    """
    matrix, stiffness = matrices.without_zeros(A), system.scaled.stiffness
    A.destroy()
    if anywhere(system.comm, springs := stiffness * (np.abs(matrices.diagonal(matrix)) < stiffness / 2)):
        matrix.axpy(1.0, matrices.diagonal_matrix(springs, system.comm), matrices.DIFFERENT)
    return matrix
