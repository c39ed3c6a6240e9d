"""Copies of a rank's AIJ matrix in BAIJ format, on which ILU and its solves are about three times as fast.

A node's unknowns share a block. One with fewer, such as a pressure, is padded with empty rows and columns.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from petsc_ipm.linalg.arrays import SCALAR, Indices, largest
from petsc_ipm.linalg.library import call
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
    length = width * max(1, RUN_ENTRIES * size // (width * len(columns) or 1))
    for run in np.split(rows, range(length, size, length)) if size else ():
        counts = (starts[run + 1] - starts[run]) * (run >= 0)
        bounds = np.concatenate([[0], np.cumsum(counts)], dtype=starts.dtype)
        numbers = np.repeat(starts[run] - bounds[:-1], counts) + np.arange(bounds[-1], dtype=starts.dtype)
        part = sparse.csr_array((numbers + 1, places.take(columns.take(numbers)), bounds), (len(run), size))
        (blocks := part.tobsr((width, width))).sort_indices()
        yield blocks


def _sources(run: sparse.bsr_array) -> Indices:
    """Return the place in the matrix of each entry that PETSc stores for a run, or −1 for a zero."""
    return run.data.transpose(0, 2, 1).ravel() - 1


class Blocked:
    """For one pattern of a SeqAIJ matrix. If the nodes do not suit that, each unknown is a block of its own."""

    def __init__(self, matrix: PETSc.Mat, nodes: Nodes, is_lean: bool) -> None:
        """If it `is_lean`, each `fill` finds anew where the entries come from, and keeps no map of them."""
        if not self._lay_out(matrix, nodes.compact(), is_lean):
            self._lay_out(matrix, Nodes(np.arange(len(nodes.places)), 1), is_lean)

    def _lay_out(self, matrix: PETSc.Mat, nodes: Nodes, is_lean: bool) -> bool:
        """Allocate the blocks and return True, unless they would take too much."""
        entries, index, area = len(rows_of(matrix)[1]), np.dtype(PETSc.IntType), nodes.width**2
        most = MOST_BYTES * entries * (SCALAR.itemsize + index.itemsize) / (area * SCALAR.itemsize + index.itemsize)
        lengths, columns, blocks = [np.zeros(0, index)], [np.zeros(0, index)], 0
        self.nodes, self._kept = nodes, list[Indices]()
        for run in _runs(matrix, nodes):
            if (blocks := blocks + len(run.indices)) > min(most, np.iinfo(index).max // area):
                return False
            lengths.append(np.diff(run.indptr))
            columns.append(run.indices)
            if not is_lean:
                self._kept.append(_sources(run))
        counts, indices = (np.concatenate(parts, dtype=index) for parts in (lengths, columns))
        self.mat = PETSc.Mat().createBAIJ(nodes.size, nodes.width, nnz=counts, comm=PETSc.COMM_SELF)
        call("MatSeqBAIJSetColumnIndices", self.mat.handle, indices.ctypes.data)
        return True

    def fill(self, matrix: PETSc.Mat) -> None:
        """Take the values of a matrix with that pattern."""
        values, last = rows_of(matrix)[2], 0
        with block_entries(self.mat) as entries:
            for sources in self._kept or map(_sources, _runs(matrix, self.nodes)):
                first, last = last, last + len(sources)
                entries[first:last] = np.where(sources < 0, 0, values.take(sources))
