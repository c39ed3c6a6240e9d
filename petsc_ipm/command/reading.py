"""A system from files in any of the formats."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_ipm.command import binary, market
from petsc_ipm.command.saved import Entries, Flaw, Saved, checked
from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import anywhere
from petsc_ipm.machine import memory_at_hand

# The least that any solve takes: for an entry, four copies of it; for a row, a dozen vectors.
ENTRY_BYTES, ROW_BYTES = 48, 96


class Problem(NamedTuple):
    """K x = b, and where K and b came from."""

    K: PETSc.Mat
    b: PETSc.Vec
    matrix_source: str
    rhs_source: str


def read_problem(matrix: Path, rhs: Path | None, comm: MPI.Comm) -> Problem:
    """Read a system, or raise an `IPMError` on every rank. All headers are checked before any entry is read."""
    memory = memory_at_hand(comm)
    with checked(matrix, comm):
        objects = binary.contents(matrix)
        stored_matrices = _of_kind(objects, binary.MATRIX)
        saved = _matrix_in(matrix, objects)
        _require_solvable(saved, memory)
        size, block_size = saved.shape[0], binary.block_size(matrix) if objects else 1
    rhs = rhs or (matrix if _of_kind(objects, binary.VECTOR) else None)
    with checked(rhs or matrix, comm):
        saved_rhs = rhs and _rhs_in(rhs, objects if rhs == matrix else binary.contents(rhs), size)
    K = _matrix(matrix, saved, 1 if size % block_size else block_size, comm)
    x, b = K.createVecs()
    if rhs and saved_rhs:
        rows, columns, values = _entries(rhs, saved_rhs, comm)
        b.setValues((rows + columns).astype(PETSc.IntType), values, addv=True)  # it may be a row or a column
        b.assemble()
    else:
        x.setRandom()
        K.mult(x, b)
    which = f", the first of its {len(stored_matrices)} matrices" * (len(stored_matrices) > 1)
    return Problem(K, b, f"{matrix}{which}", str(rhs or "the matrix times a random vector"))


def _of_kind(objects: list[binary.Stored] | None, kind: int) -> list[binary.Stored]:
    return [stored for stored in objects or [] if stored.kind == kind]


def _matrix_in(path: Path, objects: list[binary.Stored] | None) -> Saved:
    if objects is not None:
        if not (found := _of_kind(objects, binary.MATRIX)):
            raise Flaw("is not a matrix, but another of PETSc's objects")
        return found[0]
    if table := market.table(path):
        return table
    _require_content(path)
    raise Flaw("is not a matrix in PETSc's binary format, nor does it start with %%MatrixMarket")


def _require_content(path: Path) -> None:
    if not path.stat().st_size:
        raise Flaw("is empty, as PETSc leaves it for a nested or matrix-free system: save one of type aij")


def _rhs_in(path: Path, objects: list[binary.Stored] | None, size: int) -> Saved:
    if objects is None:
        _require_content(path)
        saved: Saved = market.table(path) or market.column(path, size)
    elif found := _of_kind(objects, binary.VECTOR) or _of_kind(objects, binary.MATRIX):
        saved = found[0]
    else:
        raise Flaw("is not a vector, but another of PETSc's objects")
    if min(saved.shape) > 1:
        raise Flaw("is not a vector: it has {} rows and {} columns".format(*saved.shape))
    if (length := saved.shape[0] * saved.shape[1]) != size:
        raise market.wrong_length(length, size)
    return saved


def _require_solvable(saved: Saved, memory: float) -> None:
    (rows, columns), count = saved.shape, saved.count
    if rows != columns:
        raise Flaw(f"is not square: it has {rows} rows and {columns} columns")
    claim = f"claims {rows} rows and {count} entries"
    if (needed := ENTRY_BYTES * count + ROW_BYTES * rows) > memory:
        raise Flaw(f"{claim}, which need {needed / 1e9:.3g} GB of memory or more, and {memory / 1e9:.3g} GB is at hand")
    if rows > np.iinfo(PETSc.IntType).max:
        raise Flaw(f"{claim}, which needs a PETSc with 64-bit indices")
    if 2 * count <= rows:
        raise Flaw(f"{claim}, so half of its rows or more are empty" if rows else "has no rows")


def _entries(path: Path, saved: Saved, comm: MPI.Comm) -> Entries:
    (rows, columns, values), (height, width) = saved.read(comm), saved.shape
    is_outside = (rows >= height) | (columns >= width) | (columns < 0)
    flaws = {f"outside its {height} rows and {width} columns": is_outside, "that is not finite": ~np.isfinite(values)}
    with checked(path, comm):
        for flaw, where in flaws.items():
            if where.any():
                place = f"row {rows[where][0] + 1} and column {columns[where][0] + 1}"
                raise Flaw(f"has an entry {flaw}, in {place}, counted from 1")
    return Entries(rows, columns, values)


def _matrix(path: Path, saved: Saved, block_size: int, comm: MPI.Comm) -> PETSc.Mat:
    rows, columns, values = _entries(path, saved, comm)
    side = np.sign(rows // block_size - columns // block_size) * (values != 0)
    is_triangle = anywhere(comm, side > 0) != anywhere(comm, side < 0)
    with checked(path, comm):
        if is_triangle:
            is_binary = isinstance(saved, binary.Stored)
            remedy = "convert it from SBAIJ to AIJ before saving it" if is_binary else "its header must say so"
            raise Flaw(f"holds only one triangle. If the matrix is symmetric, {remedy}")
    sizes = (PETSc.Sys.splitOwnership(saved.shape[0], block_size, comm),) * 2
    scattered = PETSc.Mat().createAIJ(sizes, comm=comm)
    scattered.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    scattered.setValuesCOO(values)
    # A copy sheds the maps from the file's entries, which are larger than the matrix.
    K = matrices.from_csr(sizes, scattered.getValuesCSR(), comm)
    scattered.destroy()
    K.setBlockSize(block_size)
    return K
