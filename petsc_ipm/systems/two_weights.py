"""The two-weight penalty, for Scott–Vogelius elements on Alfeld splits."""

from collections.abc import Callable, Iterator
from ctypes import CDLL

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import Action, Array, Mask, inverse
from petsc_ipm.linalg.gram import BlockGram, Blocks
from petsc_ipm.systems.condensation import Condensation
from petsc_ipm.systems.interface import Cells, Form, LinearSpace
from petsc_ipm.systems.saddle import Penalised, Split

LIGHT = 2.0  # the penalty on a cell's mean, over its natural size: more would spoil the cycle as much as it gains
MEAN_STIFFNESS = 0.3  # what A alone adds to that in the inverse of the means' Schur complement


class TwoWeights:
    """Solves with [A Bᵀ; B −M/λ], by way of the skeleton of the mesh and each cell's mean of p.

    The unknowns inside a cell can meet all of its constraint but the mean. So the penalty λ on the rest leaves with
    them, and a light penalty γ on the mean makes the skeleton's matrix S an ordinary elliptic one. With b for the
    cells' integrals of Du, what remains is a Stokes problem with constant multipliers, [S bᵀ; b −|cell|/(λ − γ)].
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
        self._unit, self._B, self._comm = unit, B, comm
        self._shape = len(cells.nodes), cells.nodes.shape[1] * cells.block_size
        self._condensation = Condensation(cells, fixed, compile, comm, linear=space)

    def penalise(
        self,
        form: Form,
        factor: float,
        M: Blocks,
        natural: Array,
        blocks: tuple[Action, Action],
        split: Split,
        symmetric: bool,
    ) -> Penalised:
        """Return the system for the form of A + λP, `factor` times B, and M/λ given cell by cell.

        `natural` is the natural size of λ on each cell, over λ. `blocks` apply B and Bᵀ.
        """
        comm, unit, condensation, (B, Bt) = self._comm, self._unit, self._condensation, blocks
        means, heavy = np.empty(self._shape), 1 / (M.factors * (M.matrices @ unit @ unit))  # λ/|cell|
        for cells, part in self._B.cell_matrices():
            means[cells] = factor * (unit @ part)
        rest = heavy * (1 - np.minimum(LIGHT * natural, 0.5))

        def elements() -> Iterator[tuple[slice, Array]]:
            for cells, part in form.cell_matrices():
                part -= (rest[cells, None] * means[cells])[:, :, None] * means[cells, None, :]
                yield cells, part

        S, levels = condensation.assemble(elements(), symmetric)
        assert levels
        # In these units the residuals of the two equations are comparable, and the Schur complement is the identity.
        units = np.abs(inverse(matrices.diagonal(S))) ** 0.5
        mean_units = inverse(inverse(heavy - rest + MEAN_STIFFNESS * natural * heavy) + 1 / rest) ** 0.5
        b = matrices.scale(condensation.rows(means), mean_units, units)
        corner = matrices.diagonal_matrix(mean_units**2 / rest, comm)
        nest = [[matrices.scale(S, units, units), matrices.transposed(b)], [matrices.scale(b, -1 + 0 * rest), corner]]
        levels = levels._replace(interpolation=matrices.scaled(levels.interpolation, inverse(units)))
        gram = BlockGram([M], comm)

        def on_cells(values: Array) -> Array:
            p = np.empty(M.rows.size)
            p[M.rows] = values[:, None] * unit
            return p

        def weighted(r_p: Array) -> Array:
            return gram.solve(r_p) - on_cells(rest * (r_p[M.rows] @ unit))

        def solve(r: Array, solve: Action, transposed: bool) -> Array:
            r_p, q, sign = r[split.p], np.empty(len(rest)), -1 if transposed else 1

            def on_skeleton(load: Array) -> Array:
                x = solve(np.concatenate([units * load, -sign * mean_units * (r_p[M.rows] @ unit)]))
                q[:] = sign * mean_units * x[len(load) :]
                return units * x[: len(load)]

            du = condensation.solve(r[split.u] + Bt(weighted(r_p)), on_skeleton, transposed)
            return split.join(du, weighted(B(du) - r_p) + on_cells(q))

        return Penalised(PETSc.Mat().createNest(nest, comm=comm), None, solve, levels=levels)
