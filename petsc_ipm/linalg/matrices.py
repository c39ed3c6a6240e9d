"""Building and changing AIJ matrices."""

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike
from petsc4py import PETSc

from petsc_ipm.linalg.arrays import (
    IS_COMPLEX,
    SCALAR,
    Array,
    Indices,
    Mask,
    as_vec,
    first_row,
    values,
)
from petsc_ipm.linalg.library import call
from petsc_ipm.linalg.views import have_one_pattern, parts_of

DIFFERENT = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN


def from_csr(sizes: tuple, csr: tuple[Indices, Indices, Array], comm: PETSc.Comm | MPI.Comm) -> PETSc.Mat:
    """Return an AIJ matrix from this rank's rows, with global column numbers."""
    starts, columns = (indices.astype(PETSc.IntType) for indices in csr[:2])
    mat = PETSc.Mat().createAIJ(sizes, csr=(starts, columns, csr[2]), comm=comm)
    mat.assemble()
    return mat


def from_triplets(sizes: tuple, rows: Indices, columns: Indices, entries: Array, comm: MPI.Comm) -> PETSc.Mat:
    """Return an AIJ matrix from entries that any rank may hold, and that add up where they share a place."""
    scattered, entries = PETSc.Mat().createAIJ(sizes, comm=comm), np.ascontiguousarray(entries, SCALAR)
    rows, columns = rows.astype(PETSc.IntType), columns.astype(PETSc.IntType)
    call("MatSetPreallocationCOO", scattered.handle, len(rows), rows.ctypes.data, columns.ctypes.data)
    call("MatSetValuesCOO", scattered.handle, entries.ctypes.data, PETSc.InsertMode.INSERT)
    # A copy sheds the maps from the triplets, which are larger than the matrix.
    mat = from_csr(sizes, scattered.getValuesCSR(), comm)
    scattered.destroy()
    return mat


def lazy_sum(terms: list[PETSc.Mat]) -> PETSc.Mat:
    """Return a matrix that applies each of these."""
    mat = PETSc.Mat().create(terms[0].comm)
    mat.setSizes(terms[0].getSizes())
    mat.setType("composite")
    for term in terms:
        call("MatCompositeAddMat", mat.handle, term.handle)
    mat.assemble()
    return mat


def transposed(mat: PETSc.Mat) -> PETSc.Mat:
    """Return the transpose as a new matrix."""
    return mat.transpose(PETSc.Mat())


def upper_triangle(mat: PETSc.Mat, old: PETSc.Mat | None = None) -> PETSc.Mat:
    """Return that of a symmetric SeqAIJ matrix, in SBAIJ format with no blocks: in an `old` one, if it is given."""
    (part,) = parts_of(mat)
    view = PETSc.Mat().createAIJWithArrays(mat.getSize(), part[:3], comm=mat.comm)  # which has no block size to pass on
    view.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return view.convert("sbaij", old or PETSc.Mat())


def real_part(mat: PETSc.Mat) -> PETSc.Mat:
    """Drop the imaginary parts in place, and return the matrix."""
    return mat.realPart() if IS_COMPLEX else mat


def product(left: PETSc.Mat, right: PETSc.Mat) -> PETSc.Mat:
    """Return it without what PETSc would keep for another, which in parallel is a copy of the right factor."""
    call("MatProductClear", (result := left.matMult(right)).handle)
    return result


def without_inodes(mat: PETSc.Mat) -> PETSc.Mat:
    """Have products take a row at a time. By inodes, long rows out of the cache take twice as long on AMD's Zen."""
    mat.setOption(PETSc.Mat.Option.USE_INODES, False)
    return mat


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


def listing(indices: Indices, comm: PETSc.Comm | MPI.Comm = MPI.COMM_SELF) -> PETSc.IS:
    """Return the index set of these numbers."""
    return PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=comm)


def index_set(mat: PETSc.Mat, rows: Mask) -> PETSc.IS:
    """Return that of the rows which each rank marks."""
    indices = mat.getOwnershipRange()[0] + np.flatnonzero(rows)
    if mat.comm.size == 1 and len(indices) and indices[-1] - indices[0] < len(indices):  # PETSc cuts these faster.
        return PETSc.IS().createStride(len(indices), indices[0], 1, comm=mat.comm)
    return listing(indices, mat.comm)


def block(mat: PETSc.Mat, rows: Mask, columns: Mask | None = None) -> PETSc.Mat:
    """Return one as a new matrix, by default a diagonal one. For all of a matrix, PETSc would return that itself."""
    own = index_set(mat, rows)
    part = mat.createSubMatrix(own, own if columns is None or columns is rows else index_set(mat, columns))
    return part.duplicate(copy=True) if part == mat else part


def row_sums(starts: Indices, entries: np.ndarray, dtype: DTypeLike = float) -> np.ndarray:
    """Add up the entries of each row of a CSR structure."""
    totals: np.ndarray = np.zeros(len(starts) - 1, dtype)
    filled = np.diff(starts) > 0
    totals[filled] = np.add.reduceat(entries, starts[:-1][filled], dtype=dtype)
    return totals


def pattern(mat: PETSc.Mat) -> list[Indices]:
    """Return the row starts and the columns of this rank's entries."""
    return list(mat.getRowIJ() if mat.getType() == "seqaij" else mat.getValuesCSR()[:2])


def without_zeros(mat: PETSc.Mat) -> PETSc.Mat:
    """Return a copy that stores no zeros."""
    starts, columns, entries = mat.getValuesCSR()
    kept = entries != 0
    starts = np.concatenate([[0], np.cumsum(row_sums(starts, kept, int))])
    copy = from_csr(mat.getSizes(), (starts, columns[kept], entries[kept]), mat.comm)
    copy.setBlockSizes(*mat.getBlockSizes())
    return copy


def merged(X: PETSc.Mat, Y: PETSc.Mat) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Return copies of two matrices on the union of their patterns."""
    # MatAXPY ignores a zero multiple, so the patterns are merged by adding a matrix of zeros.
    copies = X.duplicate(copy=True), Y.duplicate(copy=True)
    for target, source in zip(copies, (Y, X), strict=True):
        target.axpy(1.0, source.duplicate(), DIFFERENT)
    return copies


def side_by_side(X: PETSc.Mat, Y: PETSc.Mat) -> tuple[Indices, Indices, Array, Array]:
    """Return the row starts and columns of the union of two patterns, and the entries of both matrices on it."""
    (starts, columns, x), (*_, y) = (mat.getValuesCSR() for mat in ((X, Y) if have_one_pattern(X, Y) else merged(X, Y)))
    return starts, columns, x, y


def copy_into(old: PETSc.Mat | None, new: PETSc.Mat) -> bool:
    """Give `old` the values of `new` if their patterns agree, and return whether they do."""
    if old is None or "aij" not in new.getType() or not have_one_pattern(old, new):
        return False
    new.copy(old, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    return True


def refill(old: PETSc.Mat | None, new: PETSc.Mat) -> PETSc.Mat:
    """Return `old` in place of `new` if it can take its values, so that its symbolic factorisation lives on."""
    if old is new or not copy_into(old, new):
        return new
    new.destroy()
    return old
