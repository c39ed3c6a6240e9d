"""The entries of a matrix in any of PETSc's formats, where they are what it applies."""

from collections.abc import Callable
from contextlib import suppress
from itertools import count

import numpy as np
from petsc4py import PETSc

from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import Array, Indices, MatAction, anywhere, largest, zeros
from petsc_ipm.linalg.library import part_of

_APPLY_ONLY = {"python", "shell", "mffd", "submatrix", "schurcomplement", "lrc", "normal", "normalh", "composite"}
_TRANSPOSES = {"transpose": "MatTransposeGetMat", "hermitiantranspose": "MatHermitianTransposeGetMat"}


def _nest_blocks(mat: PETSc.Mat) -> list[list[PETSc.Mat]]:
    rows, columns = mat.getNestSize()
    return [[mat.getNestSubMatrix(i, j) for j in range(columns)] for i in range(rows)]


def _parts(mat: PETSc.Mat) -> list[PETSc.Mat]:
    """Return the matrices of which this one is a lazy transpose or sum, if it is."""
    if mat.getType() in _TRANSPOSES:
        return [part_of(mat, _TRANSPOSES[mat.getType()])]
    is_open = mat.getType() == "composite" and hasattr(mat, "getCompositeMats")  # not before petsc4py 3.26
    return mat.getCompositeMats() if is_open and mat.getCompositeType() == PETSc.Mat.CompositeType.ADDITIVE else []


def _is_thin(mat: PETSc.Mat) -> bool:
    """Whether there are so few rows or columns that applying the matrix reveals its entries."""
    return min(mat.getSize()) <= 6 < max(mat.getSize()) or max(mat.getSize()) == 1


def has_entries(mat: PETSc.Mat) -> bool:
    """Return whether `to_aij` can convert the matrix."""
    if mat.getType() == "nest":
        return all(has_entries(block) or _is_thin(block) for row in _nest_blocks(mat) for block in row if block)
    return all(map(has_entries, parts)) if (parts := _parts(mat)) else mat.getType() not in _APPLY_ONLY


def to_aij(mat: PETSc.Mat, dense_row: Callable[[PETSc.Mat], Array | None] = lambda _: None) -> PETSc.Mat:
    """Return the matrix in AIJ format: itself if it is so already, so do not modify the result.

    `dense_row` may give the entries of a one-row block that can only be applied.
    """
    kind = mat.getType()
    if kind in ("seqaij", "mpiaij"):
        return mat
    if not (kind == "nest" or has_entries(mat)):
        return _read_thin(mat, dense_row(mat))
    if kind == "nest":
        blocks = [[to_aij(block, dense_row) if block else None for block in row] for row in _nest_blocks(mat)]
        rows, columns = mat.getNestISs()
        mat = PETSc.Mat().createNest(blocks, rows, columns, comm=mat.comm)
    elif parts := _parts(mat):
        return _read_lazy(mat, parts)
    return mat.convert("aij", PETSc.Mat())


def _read_lazy(mat: PETSc.Mat, parts: list[PETSc.Mat]) -> PETSc.Mat:
    """Return the entries of a transpose or sum, which PETSc scales and shifts without touching its parts."""
    if mat.getType() in _TRANSPOSES and parts[0].getType() in ("seqaij", "mpiaij"):
        # PETSc converts this kind itself, and refuses if it has been scaled or shifted by a vector.
        with suppress(PETSc.Error):
            return mat.convert("aij", PETSc.Mat())
    pattern = to_aij(parts[0]).duplicate()
    for part in parts[1:]:
        pattern.axpy(1.0, to_aij(part), matrices.DIFFERENT)
    if mat.getType() in _TRANSPOSES:
        pattern = matrices.transposed(pattern)
    if not anywhere(comm := mat.comm.tompi4py(), mat.getSizes()[0] != mat.getSizes()[1]):
        pattern.axpy(1.0, matrices.diagonal_matrix(np.ones(mat.getLocalSize()[0]), comm), matrices.DIFFERENT)
    return _read_on_pattern(mat, *pattern.getValuesCSR()[:2])


def _read_on_pattern(mat: PETSc.Mat, starts: Indices, columns: Indices) -> PETSc.Mat:
    """Apply the matrix to sums of unit vectors. Each shows the entries that are alone of their colour in a row."""
    comm, apply, owned = mat.comm.tompi4py(), MatAction(mat), np.arange(*mat.getOwnershipRangeColumn())
    rows, entries = np.repeat(np.arange(len(starts) - 1), np.diff(starts)), zeros(len(columns))
    is_unknown, width = np.ones(len(columns), dtype=bool), 2 * int(largest(comm, np.diff(starts)))
    # Columns that share a colour modulo several numbers are a common multiple apart, so few rounds are needed.
    for colours in count(min(width, mat.getSize()[1]) or 1):
        # Only the rows that still have an unknown entry matter.
        left = np.flatnonzero((matrices.row_sums(starts, is_unknown) > 0)[rows])
        _, group, sizes = np.unique(
            rows[left] * colours + columns[left] % colours, return_inverse=True, return_counts=True
        )
        shown = left[is_unknown[left] & (sizes[group] == 1)]
        shown = shown[np.argsort(columns[shown] % colours)]
        for colour, these in enumerate(np.split(shown, np.searchsorted(columns[shown] % colours, range(1, colours)))):
            if anywhere(comm, len(these)):
                entries[these] = apply(1.0 * (owned % colours == colour))[rows[these]]
        is_unknown[shown] = False
        if not anywhere(comm, is_unknown):
            break
    return matrices.from_csr(mat.getSizes(), (starts, columns, entries), comm)


def _read_thin(mat: PETSc.Mat, row: Array | None) -> PETSc.Mat:
    """Return the entries of a matrix with few rows or columns, from its one row or by applying it to unit vectors."""
    wide = mat.getSize()[0] < mat.getSize()[1]
    long, short = mat.getSizes()[::-1] if wide else mat.getSizes()
    owned = np.arange(*(mat.getOwnershipRange() if wide else mat.getOwnershipRangeColumn()))
    apply = MatAction(mat)
    entries = np.stack([apply(1.0 * (owned == j), wide) for j in range(short[1])], axis=1) if row is None else row
    csr = np.arange(long[0] + 1) * short[1], np.tile(np.arange(short[1]), long[0]), entries.ravel()
    tall = matrices.from_csr((long, short), csr, mat.comm)
    return matrices.transposed(tall) if wide else tall
