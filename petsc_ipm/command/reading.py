"""A system from files in any of the formats."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from petsc_ipm.command import binary, market
from petsc_ipm.command.formats import File
from petsc_ipm.command.named import Named
from petsc_ipm.command.saved import Entries, Flaw, Saved, checked
from petsc_ipm.errors import IPMError
from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import Array, anywhere, values
from petsc_ipm.memory import memory_at_hand

# The least that any solve takes: for an entry, four copies of it; for a row, a dozen vectors.
ENTRY_BYTES, ROW_BYTES = 48, 96


class SavedSystem(NamedTuple):
    """K x = b for one b or more, and where those came from."""

    K: PETSc.Mat
    loads: list[Array]
    matrix_source: str
    rhs_source: str


class Problem(NamedTuple):
    """The same for one b. Users' programs rely on this, and on `read_problem`."""

    K: PETSc.Mat
    b: PETSc.Vec
    matrix_source: str
    rhs_source: str


def read_problem(matrix: Path, rhs: Path | None, comm: MPI.Comm) -> Problem:
    """Read a system with one right-hand side, or raise an `IPMError` on every rank."""
    K, (load, *others), matrix_source, rhs_source = read_system(matrix, [rhs] if rhs else [], comm)
    if others:
        raise IPMError(f"{rhs_source} is not a vector: it has {K.getSize()[0]} rows and {1 + len(others)} columns.")
    (b := K.createVecLeft()).setArray(load)
    return Problem(K, b, matrix_source, rhs_source)


def read_system(matrix: Path, rhs: list[Path], comm: MPI.Comm) -> SavedSystem:
    """Read a system, or raise an `IPMError` on every rank. All headers are checked before K is built."""
    memory, file = memory_at_hand(comm), File(matrix, comm)
    saved, source = file.matrix()
    with checked(file.path, comm):
        _require_solvable(saved, memory)
        size, block_size = saved.shape[0], binary.block_size(file.path) if isinstance(saved, binary.Stored) else 1
    given = [File(path, comm).loads(size) for path in rhs] or list(filter(None, [file.own_loads(size)]))
    for columns, _ in given:
        with checked(columns.path, comm):
            _require_loads(columns, size, memory)
    K = _matrix(saved, 1 if size % block_size else block_size, comm)
    if not given:
        (x := K.createVecRight()).setRandom()
        return SavedSystem(K, [values(K * x)], source, "the matrix times a random vector")
    loads = [b for columns, _ in given for b in _loads(columns, K, comm)]
    return SavedSystem(K, loads, source, ", ".join(name for _, name in given))


def _require_loads(saved: Saved, size: int, memory: float) -> None:
    height, width = saved.shape[::-1] if saved.shape[0] == 1 else saved.shape
    if width >= max(height, 2):
        raise Flaw(f"is not a vector, nor a few side by side: it has {height} rows and {width} columns")
    if height != size or not width:
        raise market.wrong_length(height if width else 0, size)
    if ENTRY_BYTES * height * width > memory:
        raise Flaw(f"claims {width} right-hand sides, which do not fit in memory")


def _loads(saved: Saved, K: PETSc.Mat, comm: MPI.Comm) -> list[Array]:
    rows, columns, entries = _entries(saved, comm)
    rows, columns = (columns, rows) if saved.shape[0] == 1 else (rows, columns)
    sizes = K.getSizes()[0], PETSc.Sys.splitOwnership(width := min(saved.shape), comm=comm)
    starts, columns, entries = matrices.from_triplets(sizes, rows, columns, entries, comm).getValuesCSR()
    return list(sparse.csr_array((entries, columns, starts), (len(starts) - 1, width)).T.toarray("C"))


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


def _entries(saved: Saved, comm: MPI.Comm) -> Entries:
    (rows, columns, entries), (height, width) = saved.read(comm), saved.shape
    is_outside = (rows >= height) | (columns >= width) | (columns < 0)
    flaws = {f"outside its {height} rows and {width} columns": is_outside, "that is not finite": ~np.isfinite(entries)}
    with checked(saved.path, comm):
        for flaw, where in flaws.items():
            if where.any():
                place = f"row {rows[where][0] + 1} and column {columns[where][0] + 1}"
                raise Flaw(f"has an entry {flaw}, in {place}, counted from 1")
    return Entries(rows, columns, entries)


def _matrix(saved: Saved, block_size: int, comm: MPI.Comm) -> PETSc.Mat:
    rows, columns, entries = _entries(saved, comm)
    side = np.sign(rows // block_size - columns // block_size) * (entries != 0)
    is_triangle = anywhere(comm, side > 0) != anywhere(comm, side < 0)
    with checked(saved.path, comm):
        if is_triangle:
            remedies = {binary.Stored: "convert it from SBAIJ to AIJ before saving it", Named: "save both triangles"}
            remedy = remedies.get(type(saved), "its header must say so")
            raise Flaw(f"holds only one triangle. If the matrix is symmetric, {remedy}")
    sizes = (PETSc.Sys.splitOwnership(saved.shape[0], block_size, comm),) * 2
    K = matrices.from_triplets(sizes, rows, columns, entries, comm)
    K.setBlockSize(block_size)
    return K
