"""Sums over the rows of an AIJ matrix, with no copy of it."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from petsc4py import PETSc

from petsc_ipm.linalg import matrices, slices
from petsc_ipm.linalg.arrays import SCALAR, Array, Indices, largest, squared
from petsc_ipm.linalg.views import parts_of

CHUNK = 1 << 15  # entries at a time, so that temporaries stay in the cache


def lengths(mat: PETSc.Mat) -> Indices:
    """Return the number of entries that each of this rank's rows stores."""
    return np.sum([np.diff(part.starts) for part in parts_of(mat)], axis=0)


def longest(mat: PETSc.Mat) -> float:
    """Return the most entries that a row stores, on any rank."""
    return largest(mat.comm.tompi4py(), lengths(mat))


def totals(
    terms: Callable[..., Sequence[Array]], mats: Sequence[PETSc.Mat], columns: Array, rows: Array | None = None
) -> list[Array]:
    """Add up, row by row, each of the terms that a function makes of the entries of matrices with one pattern.

    The function gets them scaled by the factors of their `columns` and `rows`.
    """
    size, comm = mats[0].getLocalSize()[0], mats[0].comm.tompi4py()
    found = [np.zeros(size, np.result_type(term, float)) for term in terms(*np.zeros((len(mats), 0), SCALAR))]
    for parts in zip(*map(parts_of, mats), strict=True):
        starts, places, _, ghosts = parts[0]
        factors = columns if ghosts is None else slices.fetched(comm, columns, ghosts)
        for first, last in pairwise(np.unique([*np.searchsorted(starts, range(0, starts[-1], CHUNK)), size])):
            chunk, bounds = slice(starts[first], starts[last]), starts[first : last + 1] - starts[first]
            weights = factors.take(places[chunk])
            if rows is not None:
                weights *= np.repeat(rows[first:last], np.diff(bounds))
            for total, term in zip(found, terms(*(part.entries[chunk] * weights for part in parts)), strict=True):
                total[first:last] += matrices.row_sums(bounds, term, total.dtype)
    return found


def squared_norms(mat: PETSc.Mat, columns: Array) -> Array:
    """Return the squared norm of each row, once the columns are scaled."""
    return totals(lambda x: [squared(x)], [mat], columns)[0]
