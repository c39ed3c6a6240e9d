"""The route that assembles each small block of K from its form, and never the whole."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_ipm.linalg import matrices, rowwise
from petsc_ipm.linalg.arrays import Array, MatAction, fill_zeros, inverse, norm, probe, spread, sums
from petsc_ipm.linalg.gram import BlockGram, IteratedGram
from petsc_ipm.system.assembly import averaged, cell_means
from petsc_ipm.system.forms import FormBlocks
from petsc_ipm.system.interface import Unsuitable
from petsc_ipm.system.saddle import System
from petsc_ipm.system.scaling import ROUNDING_MISMATCH, Weights, natural_scale

# Below this contrast, a discontinuous multiplier keeps its own M, so that p stays orthogonal to every null multiplier.
EVEN = 4


class BlockSystem(System):
    """For one primal field and one multiplier of any kind. Raises `Unsuitable` if the forms do not represent K."""

    route = "each block from its form"

    def __init__(self, K: MatAction, blocks: FormBlocks, may_weight: bool) -> None:
        self.blocks, comm = blocks, K.mat.comm.tompi4py()
        self.sign, self.definite, self.stiffness, weights = blocks.read(K)
        M, minus_C = blocks.mass_and_corner
        self._plain, entries = M.matrix(), blocks.B.matrix()
        is_even = blocks.multiplier_cells.is_interior.all() and spread(comm, self._compliance(comm, entries)) < EVEN
        self._factor, self.lower, self._upper = self._constraint(comm, entries, weights)
        self._corner = minus_C and MatAction(minus_C.matrix())
        # Near a wall it is smaller, as the Schur complement is: with the fixed unknowns counted in, the steps double.
        compliance = self._compliance(comm, self.lower.mat)
        scale, local = natural_scale(comm, compliance, may_weight)
        self.weighted, self._root = (
            local is not None,
            (scale * compliance) ** 0.5 if may_weight and not is_even else None,
        )
        M = self._plain if local is None else matrices.scaled(self._plain, local**-0.5, local**-0.5)
        gram = BlockGram.from_matrix(M) or IteratedGram(M)
        row_scale = blocks.split.join(np.where(blocks.fixed, 1.0, self.sign), self._factor)
        super().__init__(K, blocks.split, row_scale, gram, weights, scale, blocks.forms.state)

    def B(self, u: Array, transposed: bool = False) -> Array:
        return self._upper(u, True) if transposed and self._upper else self.lower(u)

    def Bt(self, p: Array, transposed: bool = False) -> Array:
        return self._upper(p) if self._upper and not transposed else self.lower(p, True)

    def minus_C(self, p: Array, transposed: bool) -> Array | float:
        return self._factor * self._corner(p, transposed) if self._corner else 0.0

    def constant(self) -> Array | None:
        return self.blocks.constant

    def schur(self) -> PETSc.Mat:
        """Return M, weighted by the local size of A and with C added, as about `scale` times the Schur complement."""
        matrix = matrices.scaled(self._plain, self._root, self._root)
        if self._corner:
            matrix.axpy(-self.scale * self._factor, self._corner.mat, matrices.DIFFERENT)
        return matrix

    def _constraint(self, comm: MPI.Comm, B: PETSc.Mat, weights: Weights) -> tuple[float, MatAction, MatAction | None]:
        """Return the factor that brings B nearest to the adjoint of Bᵀ, B times that, and Bᵀ if it differs."""
        free, Bt = 1.0 * ~self.blocks.fixed, self.blocks.Bt
        lower = MatAction(matrices.scale(B, columns=free))
        q = lower(probe(comm, len(free), 3) / weights.size)
        force, mirror = weights.row * self.sign * free * Bt(q), weights.row * lower(q, True)
        mixed, square = sums(comm, mirror @ force, mirror @ mirror)
        if not (mixed and np.isfinite(mixed)):
            raise Unsuitable
        lower.mat.scale(factor := mixed / square)
        if norm(comm, force - factor * mirror) <= ROUNDING_MISMATCH * norm(comm, force):
            return factor, lower, None
        return factor, lower, MatAction(matrices.scale(Bt.matrix(), self.sign * free))

    def _compliance(self, comm: MPI.Comm, B: PETSc.Mat) -> Array:
        """Return the size of B diag(A)⁻¹Bᵀ over M in each row, which is about that of one over the viscosity."""
        ratios: Array = rowwise.squared_norms(B, inverse(self.stiffness) ** 0.5) * inverse(
            matrices.diagonal(self._plain)
        )
        if (cells := self.blocks.multiplier_cells).is_interior.all():  # Its basis functions may differ widely in this.
            ratios = averaged(cells, cell_means(cells, ratios)[:, None])
        return fill_zeros(comm, ratios)
