"""This rank's rows of a real matrix as a SciPy array, with global column numbers."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import Array, Indices, Mask, RealAction, as_vec, values


def of(mat: PETSc.Mat) -> sparse.csr_array:
    starts, columns, entries = mat.getValuesCSR()
    return sparse.csr_array(
        (np.ascontiguousarray(entries.real), columns, starts), shape=(mat.getLocalSize()[0], mat.getSize()[1])
    )


def whole(rows: sparse.sparray, columns: int, comm: MPI.Comm) -> PETSc.Mat:
    """Return the matrix of all ranks' rows, of which this rank owns so many columns. Repeated entries add up."""
    (rows := rows.tocsr()).sum_duplicates()
    return matrices.from_csr(((rows.shape[0], None), (columns, None)), (rows.indptr, rows.indices, rows.data), comm)


def scaled(rows: sparse.csr_array, factors: Array | Mask) -> sparse.csr_array:
    """Return the rows times one factor each, without zeros."""
    result = sparse.csr_array(
        (rows.data * np.repeat(factors, np.diff(rows.indptr)), rows.indices, rows.indptr), rows.shape, copy=True
    )
    result.eliminate_zeros()
    return result


def picking(indices: Indices, width: int) -> sparse.csr_array:
    """Return rows that hold a one each, in these columns."""
    return sparse.csr_array((np.ones(len(indices)), indices, np.arange(len(indices) + 1)), (len(indices), width))


def spread(rows: sparse.csr_array, places: Mask) -> sparse.csr_array:
    """Return the rows at the places that are marked, with empty ones between."""
    starts = rows.indptr[np.concatenate([[0], np.cumsum(places)])]
    return sparse.csr_array((rows.data, rows.indices, starts), (len(places), rows.shape[1]))


def strongest(rows: sparse.csr_array) -> tuple[Indices, Array]:
    """Return the column and the value of the largest entry in each row, or zeros for an empty one."""
    lengths = np.diff(rows.indptr)
    columns, largest = np.zeros(len(lengths), dtype=int), np.zeros(len(lengths))
    largest[lengths > 0] = np.maximum.reduceat(rows.data, rows.indptr[:-1][lengths > 0])
    places = np.flatnonzero(rows.data == np.repeat(largest, lengths))
    columns[np.searchsorted(rows.indptr, places, "right") - 1] = rows.indices[places]
    return columns, largest


def column_sums(rows: sparse.csr_array, columns: int, comm: MPI.Comm) -> Array:
    """Return those of the columns that this rank owns, over all ranks."""
    totals = RealAction(mat := whole(rows, columns, comm))(np.ones(rows.shape[0]), transposed=True)
    mat.destroy()
    return totals


def columns(mat: PETSc.Mat, kept: Mask | PETSc.IS) -> PETSc.Mat:
    """Return some columns of a matrix: those that are marked, or those that each rank lists and is then to own."""
    if not isinstance(kept, PETSc.IS):
        kept = matrices.listing(mat.getOwnershipRangeColumn()[0] + np.flatnonzero(kept), mat.comm)
    return mat.createSubMatrix(matrices.index_set(mat, np.ones(mat.getLocalSize()[0], dtype=bool)), kept)


def fetched(comm: MPI.Comm, x: Array | Indices | Mask, indices: Indices) -> Array:
    """Return the entries of a distributed vector at global numbers."""
    source, target = as_vec(x, comm), PETSc.Vec().createSeq(len(indices))
    (scatter := PETSc.Scatter().create(source, matrices.listing(indices), target, None)).scatter(source, target)
    scatter.destroy()
    source.destroy()
    return values(target).real
