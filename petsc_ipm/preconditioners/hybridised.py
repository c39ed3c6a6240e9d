"""Hybridisation: for u in H(div), the shifted system is solved cell by cell, given multipliers on the facets."""

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import PC_FAILED, SolveFailure
from petsc_ipm.linalg.arrays import Array, anywhere, inverse
from petsc_ipm.preconditioners import costs
from petsc_ipm.preconditioners.base import Plan
from petsc_ipm.preconditioners.condensation import Condensation
from petsc_ipm.preconditioners.linear import Levels
from petsc_ipm.preconditioners.reduced import Reduced
from petsc_ipm.system.assembly import all_matrices, shares, summed
from petsc_ipm.system.forms import FormBlocks
from petsc_ipm.system.interface import LinearSpace, Unsuitable
from petsc_ipm.system.sizes import Sizes

ROUGHNESS_POWER = 4  # gives the cycles to a factor of two, for random permeabilities over four to six decades


class Hybridised(Reduced):
    """Solves with [A Bᵀ; B −M/λ], after cutting u at the facets.

    Multipliers there, which approximate p, hold its flux continuous, or zero where it is fixed. If K̂ is the matrix of
    the cut system and J takes the jumps, their matrix J K̂⁻¹ Jᵀ is that of a scalar elliptic problem.
    """

    name, cycles = "multigrid on the hybridised system", 22

    @classmethod
    def estimate(cls, sizes: Sizes, plan: Plan) -> costs.Cost:
        return costs.of_cycles(sizes, sizes.augmented, cls.cycles * sizes.roughness**ROUGHNESS_POWER)

    @classmethod
    def suits(cls, blocks: FormBlocks, space: LinearSpace, unit: Array) -> bool:
        return space.outward is not None

    def lay_out(self, blocks: FormBlocks, space: LinearSpace, unit: Array) -> Condensation:
        cells, comm, outward = blocks.cells, self.system.comm, np.asarray(space.outward)
        self._shape, is_shared = (len(cells.nodes), len(unit), cells.nodes.shape[1]), shares(cells) < 1
        # A cell's map may reverse its orientation, which shows in the integrals of the divergence.
        orientation = np.sign(unit @ all_matrices(blocks.B, self._shape) @ (outward * space.embedding.sum(axis=1)))
        self._jumps, self._is_held = orientation[:, None] * outward, 1.0 * (is_shared | blocks.fixed)
        if anywhere(comm, is_shared & (summed(cells, self._jumps) != 0)):
            raise Unsuitable
        # On a boundary where the flux is free, the multiplier is not.
        is_open = (summed(cells, np.abs(self._jumps)) == 1) & ~blocks.fixed
        return Condensation(cells, is_open, blocks.forms.compile, comm, linear=space)

    def reduce(self, factor: float, _: dict) -> tuple[PETSc.Mat, Levels | None]:
        system, M, (count, m, n), jumps = self.system, self._M, self._shape, self._jumps
        blocks, cells, K = system.blocks, system.blocks.cells, np.empty((count, n + m, n + m))
        K[:, :n, :n] = system.sign * all_matrices(blocks.A, (count, n, n))
        K[:, n:, :n] = factor * all_matrices(blocks.B, self._shape)
        K[:, :n, n:], K[:, n:, n:] = K[:, n:, :n].transpose(0, 2, 1), -M.factors[:, None, None] * M.matrices
        # Until the multipliers are exact the two sides differ. The stiffer one counts, since it would magnify the gap.
        stiffness = np.abs(np.einsum("kii->ki", K)[:, :n])
        self._weights = stiffness * cells.with_halo(~blocks.fixed * inverse(summed(cells, stiffness)))[cells.nodes]
        try:
            self._inverses = K = np.linalg.inv(K)
        except np.linalg.LinAlgError:
            K[:] = np.nan
        if anywhere(system.comm, ~np.isfinite(K)):
            raise SolveFailure(PC_FAILED, "The system is singular on a single cell, so it cannot be hybridised.")
        # The unknowns inside a cell have no multiplier, and any pivot will do for them.
        elements = jumps[:, :, None] * K[:, :n, :n] * jumps[:, None, :] + np.diag(1.0 * cells.is_interior)
        return self._condensation.assemble([(slice(None), elements)], system.symmetric)

    def solve(self, r: Array, transposed: bool) -> Array:
        system, cells, rows, jumps, n = self.system, self.system.blocks.cells, self._M.rows, self._jumps, self._shape[2]
        local, r_u = self._inverses.transpose(0, 2, 1) if transposed else self._inverses, r[system.u]
        x = np.einsum(
            "kij,kj->ki", local, np.hstack([self._weights * cells.with_halo(r_u)[cells.nodes], r[system.p][rows]])
        )
        gaps, p = self._is_held * summed(cells, jumps * x[:, :n]), np.empty(rows.size)
        multipliers = self._condensation.solve(gaps, lambda b: self.inner.solve(b, transposed), transposed)
        x -= np.einsum("kij,kj->ki", local[:, :, :n], jumps * cells.with_halo(multipliers)[cells.nodes])
        p[rows] = x[:, n:]
        return system.join(np.where(system.blocks.fixed, r_u, summed(cells, self._weights * x[:, :n])), p)
