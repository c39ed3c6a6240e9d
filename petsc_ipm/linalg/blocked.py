"""Copies of a rank's AIJ matrix in BAIJ format, on which ILU and its solves are about three times as fast.

A node's unknowns share a block. One with fewer, such as a pressure, is padded with empty rows and columns.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from petsc_ipm.linalg import slices
from petsc_ipm.linalg.arrays import SCALAR, Indices, largest
from petsc_ipm.linalg.views import block_entries, rows_of

RUN_ENTRIES = 200_000  # converted at a time, which then stay in the cache
MOST_BYTES = 1.25  # over those of the entries alone; blocks that take more are mostly zeros


class Nodes(NamedTuple):
    """Which unknowns share a block. Any grouping is correct, but one whose rows differ in pattern stores zeros."""

    places: Indices  # of each unknown: its node times the width, plus its slot
    width: int

    @classmethod
    def of(cls, comm: MPI.Comm, labels: Indices) -> "Nodes":
        """Put the n-th unknowns of all labels that have equally many into one node, counting over all ranks."""
        kinds = [np.flatnonzero(labels == label) for label in range(-1, int(largest(comm, labels + 1)))]
        counts = np.array(list(map(len, kinds)))
        totals, firsts = comm.allreduce(counts), MPI.Intracomm(comm).scan(counts) - counts
        sizes, members = np.unique(totals[totals > 0], return_counts=True)
        places, width = np.empty(len(labels), int), int(members.max(initial=1))
        for kind, rows in enumerate(kinds):
            nodes = sizes[sizes < totals[kind]].sum() + firsts[kind] + np.arange(len(rows))
            places[rows] = width * nodes + np.count_nonzero(totals[:kind] == totals[kind])
        return cls(places, width)

    def compact(self) -> "Nodes":
        """Return them without the nodes that have no unknown here."""
        nodes, slots = np.divmod(self.places, self.width)
        return Nodes(self.width * np.unique(nodes, return_inverse=True)[1] + slots, self.width)

    @property
    def size(self) -> int:
        """The unknowns, with their padding."""
        return (int(self.places.max(initial=-1)) // self.width + 1) * self.width


def _runs(matrix: PETSc.Mat, nodes: Nodes) -> Iterator[sparse.bsr_array]:
    """Yield the block rows, some at a time. For each entry they hold its number in the matrix, from one on."""
    (starts, columns, _), width, size = rows_of(matrix), nodes.width, nodes.size
    places, rows = nodes.places.astype(columns.dtype), np.full(size, -1)
    rows[places] = np.arange(len(places))
    numbered = np.arange(1, len(columns) + 1, dtype=columns.dtype)
    whole = sparse.csr_array((numbered, columns, starts), matrix.getSize())
    length = width * max(1, RUN_ENTRIES * size // (width * len(columns) or 1))
    for first in range(0, size, length):
        part = whole[(run := rows[first : first + length])[run >= 0]]
        part = sparse.csr_array((part.data, places.take(part.indices), part.indptr), (part.shape[0], size))
        yield slices.spread(part, run >= 0).tobsr((width, width))


def _layout(matrix: PETSc.Mat, nodes: Nodes) -> tuple[Indices, Indices, Indices] | None:
    """Return the blocks' row starts and columns, and where each entry goes. Or None if they would take too much."""
    entries, index, area = len(rows_of(matrix)[1]), np.dtype(PETSc.IntType), nodes.width**2
    most = MOST_BYTES * entries * (SCALAR.itemsize + index.itemsize) / (area * SCALAR.itemsize + index.itemsize)
    lengths, columns, targets, blocks = [np.zeros(1, index)], [np.zeros(0, index)], np.empty(entries + 1, index), 0
    for run in _runs(matrix, nodes):
        first, blocks = blocks, blocks + len(run.indices)
        if blocks > min(most, np.iinfo(index).max // area):
            return None
        run.sort_indices()
        by_columns = np.arange(area * first, area * blocks, dtype=index).reshape(run.data.shape).transpose(0, 2, 1)
        targets[run.data] = by_columns
        lengths.append(np.diff(run.indptr))
        columns.append(run.indices)
    return np.cumsum(np.concatenate(lengths), dtype=index), np.concatenate(columns, dtype=index), targets[1:]


class Blocked:
    """For one pattern of a SeqAIJ matrix. If the nodes do not suit that, each unknown is a block of its own."""

    def __init__(self, matrix: PETSc.Mat, nodes: Nodes) -> None:
        self.nodes = nodes.compact()
        if not (layout := _layout(matrix, self.nodes)):
            self.nodes = Nodes(np.arange(len(nodes.places)), 1)
        starts, columns, targets = layout or (*rows_of(matrix)[:2], slice(None))
        self._targets: Indices | slice = targets
        self.mat = PETSc.Mat().createBAIJ(
            self.nodes.size, self.nodes.width, csr=(starts, columns), comm=PETSc.COMM_SELF
        )

    def fill(self, matrix: PETSc.Mat) -> None:
        """Take the values of a matrix with that pattern."""
        with block_entries(self.mat) as entries:
            entries[self._targets] = rows_of(matrix)[2]

    def freeze(self) -> None:
        """Free what only another `fill` would need."""
        del self._targets
