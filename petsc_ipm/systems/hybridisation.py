"""Hybridisation: for u in H(div), the shifted system is solved cell by cell, given multipliers on the facets."""

from collections.abc import Callable
from ctypes import CDLL

import numpy as np
from mpi4py import MPI

from petsc_ipm.errors import PC_FAILED, SolveFailure
from petsc_ipm.linalg.arrays import Action, Array, Mask, anywhere, inverse
from petsc_ipm.linalg.gram import Blocks
from petsc_ipm.systems.assembly import all_matrices, shares, summed
from petsc_ipm.systems.condensation import Condensation
from petsc_ipm.systems.interface import Cells, Form, LinearSpace, Unsuitable
from petsc_ipm.systems.saddle import Penalised, Split


class Hybridisation:
    """Solves with [A Bᵀ; B −M/λ], after cutting u at the facets.

    Multipliers there, which approximate p, hold its flux continuous, or zero where it is fixed. If K̂ is the matrix of
    the cut system and J takes the jumps, their matrix J K̂⁻¹ Jᵀ is that of a scalar elliptic problem.
    """

    def __init__(
        self,
        cells: Cells,
        space: LinearSpace,
        unit: Array,
        B: Form,
        fixed: Mask,
        compile: Callable[[str], CDLL],
        comm: MPI.Comm,
    ) -> None:
        self._cells, self._B, self._fixed, self._comm = cells, B, fixed, comm
        self._shape = len(cells.nodes), len(unit), cells.nodes.shape[1]
        is_shared = shares(cells) < 1
        # A cell's map may reverse its orientation, which shows in the integrals of the divergence.
        outward = np.asarray(space.outward)
        orientation = np.sign(unit @ all_matrices(B, self._shape) @ (outward * space.embedding.sum(axis=1)))
        self._jumps = orientation[:, None] * outward
        if anywhere(comm, is_shared & (summed(cells, self._jumps) != 0)):
            raise Unsuitable
        # On a boundary where the flux is free, the multiplier is not.
        is_open = (summed(cells, np.abs(self._jumps)) == 1) & ~fixed
        self._traces = Condensation(cells, is_open, compile, comm, linear=space)
        self._is_held = 1.0 * (is_shared | fixed)

    def penalise(self, A: Form, sign: float, factor: float, M: Blocks, split: Split, symmetric: bool) -> Penalised:
        """Return the system with `sign` times A, `factor` times B, and M/λ given cell by cell."""
        cells, (count, m, n), jumps, free = self._cells, self._shape, self._jumps, ~self._fixed
        K = np.empty((count, n + m, n + m))
        K[:, :n, :n] = sign * all_matrices(A, (count, n, n))
        K[:, n:, :n] = factor * all_matrices(self._B, self._shape)
        K[:, :n, n:], K[:, n:, n:] = K[:, n:, :n].transpose(0, 2, 1), -M.factors[:, None, None] * M.matrices
        # Until the multipliers are exact the two sides differ. The stiffer one counts, since it would magnify the gap.
        stiffness = np.abs(np.einsum("kii->ki", K)[:, :n])
        weights = stiffness * cells.with_halo(free * inverse(summed(cells, stiffness)))[cells.nodes]
        try:
            K = np.linalg.inv(K)
        except np.linalg.LinAlgError:
            K[:] = np.nan
        if anywhere(self._comm, ~np.isfinite(K)):
            raise SolveFailure(PC_FAILED, "The system is singular on a single cell, so it cannot be hybridised.")
        # The unknowns inside a cell have no multiplier, and any pivot will do for them.
        elements = jumps[:, :, None] * K[:, :n, :n] * jumps[:, None, :] + np.diag(1.0 * cells.is_interior)
        matrix, levels = self._traces.assemble([(slice(None), elements)], symmetric)

        def solve(r: Array, solve: Action, transposed: bool) -> Array:
            local, r_u, p = K.transpose(0, 2, 1) if transposed else K, r[split.u], np.empty(M.rows.size)
            load = np.hstack([weights * cells.with_halo(r_u)[cells.nodes], r[split.p][M.rows]])
            x = np.einsum("kij,kj->ki", local, load)
            multipliers = self._traces.solve(self._is_held * summed(cells, jumps * x[:, :n]), solve, transposed)
            x -= np.einsum("kij,kj->ki", local[:, :, :n], jumps * cells.with_halo(multipliers)[cells.nodes])
            p[M.rows] = x[:, n:]
            return split.join(np.where(free, summed(cells, weights * x[:, :n]), r_u), p)

        return Penalised(matrix, None, solve, levels=levels)
