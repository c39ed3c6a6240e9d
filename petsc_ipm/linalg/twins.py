"""Products of matrices whose rows are *twins*, which follow each other and share their columns, as a cell's do.

One dense product serves each set of twins. A sparse one would seek the same columns again for each of them.
"""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import Indices, sums
from petsc_ipm.linalg.views import rows_of

FEWEST = 2  # rows in a typical set, below which dense products save nothing
RUN_ENTRIES = 100_000  # of dense products at a time, which then stay in the cache


def find(B: PETSc.Mat, room: Indices) -> Indices | None:
    """Return the first row of each set, as far as a checksum of the columns tells.

    Return None if twins are rare, or if some row of BᴴB must be longer than its `room`.
    """
    starts, columns, _ = rows_of(B)
    marks = np.stack([widths := np.diff(starts), matrices.row_sums(starts, np.sqrt(columns))])
    firsts = np.flatnonzero(is_first := np.diff(marks, prepend=-1).any(axis=0))
    shared, needed = columns[np.repeat(is_first, widths)], np.repeat(widths[firsts], widths[firsts])
    first, end = B.getOwnershipRangeColumn()
    is_own = (shared >= first) & (shared < end)
    crowded = np.sum(needed[is_own] > room[shared[is_own] - first])
    rows, sets, crowded = sums(B.comm.tompi4py(), len(widths), len(firsts), crowded)
    return firsts if rows >= FEWEST * sets and not crowded else None


def _runs(starts: Indices, firsts: Indices) -> Iterator[Indices]:
    """Yield the places of the entries of some sets of one shape, by set, row and column."""
    heights, widths = np.diff(firsts, append=len(starts) - 1), np.diff(starts)[firsts]
    for width in np.unique(widths[widths > 0]).tolist():
        for height in np.unique(heights[widths == width]).tolist():
            chosen = starts[firsts[(widths == width) & (heights == height)]]
            for run in np.split(chosen, range(0, len(chosen), 1 + RUN_ENTRIES // width**2)[1:]):
                yield run[:, None, None] + np.arange(height * width).reshape(height, width)


def add_product(A: PETSc.Mat, factor: float, B: PETSc.Mat, D: PETSc.Mat, firsts: Indices) -> PETSc.Mat:
    """Add factor · BᴴD to A, but for the entries that it has no place for, and return it. D has B's pattern."""
    (starts, columns, left), right = rows_of(B), rows_of(D)[2]
    A.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATIONS, False)
    for places in _runs(starts, firsts):
        shared, products = columns[places[:, 0]], factor * left[places].conj().transpose(0, 2, 1) @ right[places]
        A.setValuesRCV(shared, shared, products.reshape(len(places), -1), addv=True)
    A.assemble()
    A.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATIONS, True)
    return A
