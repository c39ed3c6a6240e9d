"""Numbering the nodes of cells over all ranks, and making room for the matrix that their element matrices add up to."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from petsc_ipm.linalg import matrices, slices
from petsc_ipm.linalg.arrays import Array, Indices, Mask, first_row
from petsc_ipm.system.interface import Cells, Form


def _expanded(nodes: Indices, width: int) -> Indices:
    return (width * nodes[:, :, None] + np.arange(width)).reshape(len(nodes), nodes.shape[1] * width)


def cell_unknowns(cells: Cells) -> Indices:
    """Return the local numbers of the unknowns of each cell."""
    return _expanded(cells.nodes, cells.block_size)


def all_matrices(form: Form, shape: tuple[int, ...]) -> Array:
    """Return the element matrices of all this rank's cells."""
    result = np.empty(shape)
    for cells, part in form.cell_matrices():
        result[cells] = part
    return result


def summed(cells: Cells, by_cell: Array) -> Array:
    """Add up values at the unknowns of each cell, and return the totals at this rank's own."""
    return cells.add_halo(np.bincount(cell_unknowns(cells).ravel(), by_cell.ravel(), cells.local_size).astype(float))


def shares(cells: Cells) -> Array:
    """Return one over the number of cells at each of this rank's unknowns."""
    return 1 / np.maximum(summed(cells, np.ones((len(cells.nodes), cells.nodes.shape[1] * cells.block_size))), 1)


def cell_means(cells: Cells, x: Array) -> Array:
    """Return the mean of each cell's entries."""
    return cells.with_halo(x).reshape(-1, cells.block_size).mean(axis=1)[cells.nodes].mean(axis=1)


def averaged(cells: Cells, by_cell: Array) -> Array:
    """Return the mean of what the cells give each unknown. A row or a column stands for all."""
    shape = len(cells.nodes), cells.nodes.shape[1] * cells.block_size
    return summed(cells, np.broadcast_to(by_cell, shape)) * shares(cells)


class Numbering(NamedTuple):
    """Global numbers for some of a field's nodes."""

    blocks: Indices  # a row for each cell
    first: int  # the first that this rank owns
    owned: int  # how many it owns

    @classmethod
    def of(cls, cells: Cells, is_owned: Mask, is_in_cell: Mask, comm: MPI.Comm) -> "Numbering":
        """Number those of this rank's nodes that are `is_owned`, which are those of a cell's that are `is_in_cell`."""
        first, width = first_row(comm, owned := int(is_owned.sum())), cells.block_size
        numbers = cells.with_halo(np.repeat(first + np.cumsum(is_owned) - 1.0, width))[::width].astype(PETSc.IntType)
        return cls(np.ascontiguousarray(numbers[cells.nodes[:, is_in_cell]]), first, owned)

    def unknowns(self, width: int) -> Indices:
        """Return the global numbers of each cell's unknowns, with so many at a node."""
        return _expanded(self.blocks, width).astype(PETSc.IntType)

    def allocate(self, width: int, mat_type: str, comm: MPI.Comm, block: int) -> PETSc.Mat:
        """Return an empty "aij", "baij" or "sbaij" matrix with the pattern of EᵀE, for the incidence E of the cells.

        Its block size is the `width` of a node, or one.
        """
        (cells, arity), count, first = self.blocks.shape, self.owned, self.first
        csr = np.ones(self.blocks.size), self.blocks.flatten(), arity * np.arange(cells + 1)
        incidence = slices.whole(sparse.csr_array(csr, (cells, comm.allreduce(count))), count, comm)
        transpose = matrices.transposed(incidence)
        graph = transpose.matMult(incidence)
        starts, columns = graph.getValuesCSR()[:2]
        for mat in incidence, transpose, graph:
            mat.destroy()
        is_local = (columns >= first) & (columns < first + count)
        rows = np.arange(first, first + count, dtype=columns.dtype)
        kept = columns >= np.repeat(rows, np.diff(starts)) if mat_type == "sbaij" else True
        counts = [matrices.row_sums(starts, part & kept, PETSc.IntType) for part in (is_local, ~is_local)]
        sizes, rows_a_node = ((count * width, None),) * 2, width if mat_type == "aij" else width // block
        create = {"aij": PETSc.Mat.createAIJ, "baij": PETSc.Mat.createBAIJ, "sbaij": PETSc.Mat.createSBAIJ}[mat_type]
        matrix = create(
            PETSc.Mat(), sizes, block, nnz=[np.repeat(rows_a_node * n, rows_a_node) for n in counts], comm=comm
        )
        if mat_type == "sbaij":
            matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        # Preallocation sets this only on ranks that have rows, and assembly hangs if the ranks differ.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        return matrix
