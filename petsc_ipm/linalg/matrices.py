"""Reading and rebuilding the entries of PETSc matrices."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_ipm.linalg.arrays import Array, Indices, Mask, MatAction, anywhere, as_vec, first_row, values

_APPLY_ONLY = {"python", "shell", "mffd", "composite", "submatrix", "schurcomplement", "lrc", "normal"}
_TRANSPOSES = {"transpose", "hermitiantranspose"}


def _nest_blocks(mat: PETSc.Mat) -> list[list[PETSc.Mat]]:
    rows, columns = mat.getNestSize()
    return [[mat.getNestSubMatrix(i, j) for j in range(columns)] for i in range(rows)]


def _is_thin(mat: PETSc.Mat) -> bool:
    """Whether there are so few rows or columns that applying the matrix reveals its entries."""
    return min(mat.getSize()) <= 6 < max(mat.getSize()) or max(mat.getSize()) == 1


def has_entries(mat: PETSc.Mat) -> bool:
    """Return whether `to_aij` can convert the matrix."""
    if mat.getType() == "nest":
        return all(has_entries(block) or _is_thin(block) for row in _nest_blocks(mat) for block in row if block)
    if mat.getType() in _TRANSPOSES:
        return has_entries(mat.getTransposeMat())
    return mat.getType() not in _APPLY_ONLY


def to_aij(mat: PETSc.Mat, dense_row: Callable[[PETSc.Mat], Array | None] = lambda _: None) -> PETSc.Mat:
    """Return the matrix in AIJ format: itself if it is so already, so do not modify the result.

    `dense_row` may give the entries of a one-row block that can only be applied.
    """
    kind = mat.getType()
    if kind in ("seqaij", "mpiaij"):
        return mat
    if kind == "nest":
        blocks = [[to_aij(block, dense_row) if block else None for block in row] for row in _nest_blocks(mat)]
        rows, columns = mat.getNestISs()
        mat = PETSc.Mat().createNest(blocks, rows, columns, comm=mat.comm)
    elif kind in _TRANSPOSES:
        return transposed(to_aij(mat.getTransposeMat()))
    elif kind in _APPLY_ONLY:
        return _read_thin(mat, dense_row(mat))
    return mat.convert("aij", PETSc.Mat())


def _read_thin(mat: PETSc.Mat, row: Array | None) -> PETSc.Mat:
    """Return the entries of a matrix with few rows or columns, from its one row or by applying it to unit vectors."""
    wide = mat.getSize()[0] < mat.getSize()[1]
    long, short = mat.getSizes()[::-1] if wide else mat.getSizes()
    owned = np.arange(*(mat.getOwnershipRange() if wide else mat.getOwnershipRangeColumn()))
    apply = MatAction(mat)
    entries = np.stack([apply(1.0 * (owned == j), wide) for j in range(short[1])], axis=1) if row is None else row
    csr = np.arange(long[0] + 1) * short[1], np.tile(np.arange(short[1]), long[0]), entries.ravel()
    tall = from_csr((long, short), csr, mat.comm)
    return transposed(tall) if wide else tall


def from_csr(sizes: tuple, csr: tuple[Indices, Indices, Array], comm: PETSc.Comm | MPI.Comm) -> PETSc.Mat:
    """Return an AIJ matrix from this rank's rows, with global column numbers."""
    starts, columns = (indices.astype(PETSc.IntType) for indices in csr[:2])
    mat = PETSc.Mat().createAIJ(sizes, csr=(starts, columns, csr[2]), comm=comm)
    mat.assemble()
    return mat


def transposed(mat: PETSc.Mat) -> PETSc.Mat:
    """Return the transpose as a new matrix."""
    return mat.transpose(PETSc.Mat())


def diagonal(mat: PETSc.Mat) -> Array:
    """Return this rank's part of the diagonal."""
    return values(mat.getDiagonal())


def diagonal_matrix(entries: Array, comm: MPI.Comm) -> PETSc.Mat:
    """Return a diagonal AIJ matrix."""
    size = len(entries)
    first = first_row(comm, size)
    return from_csr(((size, None),) * 2, (np.arange(size + 1), first + np.arange(size), entries), comm)


def scale(mat: PETSc.Mat, rows: Array | None = None, columns: Array | None = None) -> PETSc.Mat:
    """Scale the rows and columns in place, and return the matrix."""
    mat.diagonalScale(*(None if factors is None else as_vec(factors, mat.comm) for factors in (rows, columns)))
    return mat


def scaled(mat: PETSc.Mat, rows: Array | None = None, columns: Array | None = None) -> PETSc.Mat:
    """Return a copy with scaled rows and columns."""
    return scale(mat.duplicate(copy=True), rows, columns)


def index_set(mat: PETSc.Mat, rows: Mask) -> PETSc.IS:
    indices = mat.getOwnershipRange()[0] + np.flatnonzero(rows)
    return PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=mat.comm)


def row_sums(starts: Indices, entries: np.ndarray, dtype: type = float) -> np.ndarray:
    """Add up the entries of each row of a CSR structure."""
    totals: np.ndarray = np.zeros(len(starts) - 1, dtype)
    filled = np.diff(starts) > 0
    totals[filled] = np.add.reduceat(entries, starts[:-1][filled], dtype=dtype)
    return totals


def refill(old: PETSc.Mat | None, new: PETSc.Mat) -> PETSc.Mat:
    """Return `old` with the values of `new` if the patterns agree, so that its symbolic factorisation lives on."""
    if old is None or old.getSizes() != new.getSizes() or not has_entries(new):
        return new
    patterns = zip(old.getValuesCSR()[:2], new.getValuesCSR()[:2], strict=True)
    if anywhere(new.comm.tompi4py(), [not np.array_equal(*pair) for pair in patterns]):
        return new
    new.copy(old, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    new.destroy()
    return old
