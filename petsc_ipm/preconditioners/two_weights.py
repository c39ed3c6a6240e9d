"""The two-weight penalty, for Scott–Vogelius elements on Alfeld splits."""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import Array, inverse
from petsc_ipm.linalg.entries import to_aij
from petsc_ipm.linalg.gram import BlockGram
from petsc_ipm.preconditioners.condensation import Condensation
from petsc_ipm.preconditioners.inner import InnerSolver
from petsc_ipm.preconditioners.levels import CycleSolver, Level, Values, is_meant_for_another, sizes_of
from petsc_ipm.preconditioners.linear import Levels
from petsc_ipm.preconditioners.multigrid import KRYLOV
from petsc_ipm.preconditioners.reduced import Reduced
from petsc_ipm.preconditioners.transfers import transfers
from petsc_ipm.system.forms import FormBlocks
from petsc_ipm.system.interface import LinearSpace
from petsc_ipm.system.vertices import Vertices

LIGHT = 2.0  # the penalty on a cell's mean, over its natural size: more would spoil the cycle as much as it gains
MEAN_STIFFNESS = 0.3  # what A alone adds to that in the inverse of the means' Schur complement


class TwoWeights(Reduced):
    """Solves with [A Bᵀ; B −M/λ], by way of the skeleton of the mesh and each cell's mean of p.

    The unknowns inside a cell can meet all of its constraint but the mean. So the penalty λ on the rest leaves with
    them, and a light penalty γ on the mean makes the skeleton's matrix S an ordinary elliptic one. With b for the
    cells' integrals of Du, what remains is a Stokes problem with constant multipliers, [S bᵀ; b −|cell|/(λ − γ)].
    """

    name, cycles = "multigrid on the skeleton of a two-weight penalty", 70
    _level: Level | None = None

    @classmethod
    def suits(cls, blocks: FormBlocks, space: LinearSpace, unit: Array) -> bool:
        return space.is_split and blocks.cells.block_size * blocks.cells.is_interior.sum() >= len(unit) - 1

    def lay_out(self, blocks: FormBlocks, space: LinearSpace, unit: Array) -> Condensation:
        self._unit = unit
        return Condensation(blocks.cells, blocks.fixed, blocks.forms.compile, self.system.comm, linear=space)

    def reduce(self, factor: float, penalties: dict) -> tuple[PETSc.Mat, Levels | None]:
        system, blocks, M, unit = self.system, self.system.blocks, self._M, self._unit
        natural = inverse(system.penalty_ratios) / penalties[blocks.fields[0]]  # the size of λ on each cell, over λ
        means = np.empty((len(natural), blocks.cells.nodes.shape[1] * blocks.cells.block_size))
        for cells, part in blocks.B.cell_matrices():
            means[cells] = factor * (unit @ part)
        heavy = 1 / (M.factors * (M.matrices @ unit @ unit))  # λ/|cell|
        self._rest = rest = heavy * (1 - np.minimum(LIGHT * natural, 0.5))

        def elements() -> Iterator[tuple[slice, Array]]:
            for cells, part in blocks.forms.penalised(blocks.primal, system.sign, penalties).cell_matrices():
                part -= (rest[cells, None] * means[cells])[:, :, None] * means[cells, None, :]
                yield cells, part

        S, levels = self._condensation.assemble(elements(), system.symmetric)
        assert levels
        # In these units the residuals of the two equations are comparable, and the Schur complement is the identity.
        self._units = units = np.abs(inverse(matrices.diagonal(S))) ** 0.5
        self._mean_units = inverse(inverse(heavy - rest + MEAN_STIFFNESS * natural * heavy) + 1 / rest) ** 0.5
        self._shift = BlockGram([M], system.comm)
        b = matrices.scale(self._condensation.rows(means), self._mean_units, units)
        corner = matrices.diagonal_matrix(self._mean_units**2 / rest, system.comm)
        nest = [[matrices.scale(S, units, units), matrices.transposed(b)], [matrices.scale(b, -1 + 0 * rest), corner]]
        levels = levels._replace(interpolation=matrices.scaled(levels.interpolation, inverse(units)))
        return PETSc.Mat().createNest(nest, comm=system.comm), levels

    def solver(self, matrix: PETSc.Mat, levels: Levels | None) -> InnerSolver:
        """Under convection, return FGMRES around the monolithic cycle."""
        width = self.system.blocks.cells.block_size
        if self.system.symmetric or is_meant_for_another(self.inner_options) or not levels:
            return super().solver(matrix, levels)
        K, roots = to_aij(matrix), 1 / np.concatenate([self._units, self._mean_units])
        is_mean = np.arange(len(roots)) >= len(self._units)
        if not self._level:
            weights = levels.weights()
            vertices = Vertices(weights, matrices.transposed(weights).matMult(weights), True)
            labels = np.where(is_mean, width, np.arange(len(roots)) % width)
            is_free = np.concatenate([self._condensation.is_free, np.ones(len(self._mean_units), dtype=bool)])
            self._level = Level(transfers(vertices, labels, is_free), self.inner_options)
        rows, sizes = np.where(is_mean, -roots, roots), sizes_of(K, is_mean) * roots**2
        self._level.set_up(Values(K, rows, roots, is_mean, sizes, symmetric=False, is_singular=False))
        return CycleSolver(K, self.inner_options, self._level, KRYLOV)

    def destroy(self) -> None:
        super().destroy()
        if self._level:
            self._level.release()

    def _on_cells(self, values: Array) -> Array:
        p = np.empty(self._M.rows.size)
        p[self._M.rows] = values[:, None] * self._unit
        return p

    def _weighted(self, r_p: Array) -> Array:
        return self._shift.solve(r_p) - self._on_cells(self._rest * (r_p[self._M.rows] @ self._unit))

    def solve(self, r: Array, transposed: bool) -> Array:
        system, units, mean_units = self.system, self._units, -self._mean_units if transposed else self._mean_units
        r_p, q = r[system.p], np.empty(len(mean_units))

        def on_skeleton(b: Array) -> Array:
            x = self.inner.solve(
                np.concatenate([units * b, -mean_units * (r_p[self._M.rows] @ self._unit)]), transposed
            )
            q[:] = mean_units * x[len(b) :]
            return units * x[: len(b)]

        du = self._condensation.solve(r[system.u] + system.Bt(self._weighted(r_p)), on_skeleton, transposed)
        return system.join(du, self._weighted(system.B(du) - r_p) + self._on_cells(q))
