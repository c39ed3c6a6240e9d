"""The level of piecewise linear functions, through which a matrix on any element reaches algebraic multigrid."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from petsc_ipm.linalg import matrices, slices
from petsc_ipm.linalg.arrays import Array, Indices, Mask, as_vec, sums
from petsc_ipm.system.assembly import Numbering, summed
from petsc_ipm.system.interface import LinearSpace


class Levels(NamedTuple):
    """A coarser space for a matrix."""

    interpolation: PETSc.Mat
    coarse: PETSc.Mat  # the matrix on that space, with its near null space
    weights: Callable[[], PETSc.Mat]  # of the vertices, for each fine unknown and then for each cell's centre


class LinearLevel:
    """The functions of P1 that vanish at the fixed unknowns, with `width` components.

    `nodes` are the fine nodes of each cell, `embedding` is for those, and `is_free` has a row for each local node.
    """

    def __init__(self, space: LinearSpace, embedding: Array, nodes: Indices, is_free: Array, comm: MPI.Comm) -> None:
        self._cells, points, self._comm, self._width = space.cells(), space.points(), comm, is_free.shape[1]
        self.embedding, everywhere = np.ascontiguousarray(embedding), np.ones(embedding.shape[1], dtype=bool)
        self.numbering = Numbering.of(self._cells, np.ones(len(points), dtype=bool), everywhere, comm)
        touched = [summed(self._cells, (1 - part[nodes]) @ np.abs(embedding)) for part in is_free.T]
        self._is_free = 1.0 * (np.stack(touched, axis=1).ravel() == 0)
        self.matrix = self.numbering.allocate(self._width, "aij", comm, self._width)
        if self._width == points.shape[1] > 1:
            self.matrix.setNearNullSpace(_rigid_body_modes(points, comm))
        self._interpolation: PETSc.Mat | None = None
        # Any one of the cells at a node gives its row of the interpolation.
        self._source = np.zeros(len(is_free), dtype=int)
        self._source[nodes.ravel()] = np.arange(nodes.size)

    def _interpolate(self, owned: Indices) -> PETSc.Mat:
        (cell, place), width = np.divmod(self._source[owned], len(self.embedding)), self._width
        vertices, weights = self.numbering.blocks[cell], self.embedding[place]
        is_entry: Mask = np.repeat(weights != 0, width, axis=0)
        columns = (width * vertices[:, None] + np.arange(width, dtype=vertices.dtype)[:, None]).reshape(is_entry.shape)
        starts = np.concatenate([[0], np.cumsum(is_entry.sum(axis=1))])
        csr = np.repeat(weights, width, axis=0)[is_entry], columns[is_entry], starts
        rows = sparse.csr_array(csr, (len(is_entry), self.matrix.getSize()[0]))
        return matrices.scale(slices.whole(rows, len(self._is_free), self._comm), columns=self._is_free)

    def _weights(self, owned: Indices) -> PETSc.Mat:
        cell, place = np.divmod(np.repeat(self._source[owned], self._width), len(self.embedding))
        corners, total = self.numbering.blocks, self.matrix.getSize()[0] // self._width
        vertices, arity = np.vstack([corners[cell], corners]), corners.shape[1]
        weights = np.vstack([self.embedding[place], np.full(corners.shape, 1 / arity)])
        csr = weights.ravel(), vertices.ravel(), arity * np.arange(len(vertices) + 1)
        (rows := sparse.csr_array(csr, (len(vertices), total))).eliminate_zeros()
        return slices.whole(rows, self.numbering.owned, self._comm)

    def finish(self, owned: Indices) -> Levels:
        """Return the levels, once the element matrices are in `matrix`. `owned` are this rank's fine nodes."""
        self._interpolation = self._interpolation or self._interpolate(owned)
        self.matrix.assemble()
        diagonal = matrices.diagonal(matrices.scale(self.matrix, self._is_free, self._is_free))
        self.matrix.setDiagonal(as_vec(np.where(diagonal == 0, 1, diagonal), self._comm))
        return Levels(self._interpolation, self.matrix, partial(self._weights, owned))


def _rigid_body_modes(points: Array, comm: MPI.Comm) -> PETSc.NullSpace:
    # Rotations about a distant origin would be translations, but for rounding.
    *totals, count = sums(comm, *points.sum(axis=0), len(points))
    coordinates = as_vec((points - np.divide(totals, count)).ravel(), comm)
    coordinates.setBlockSize(points.shape[1])
    return PETSc.NullSpace().createRigidBody(coordinates)
