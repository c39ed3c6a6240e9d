"""The arrays in which PETSc holds an AIJ matrix. To copy them would take longer than most of what is done with them."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from petsc4py import PETSc

from petsc_ipm.linalg.arrays import SCALAR, Array, Indices, anywhere
from petsc_ipm.linalg.library import call


class Part(NamedTuple):
    """A view of this rank's rows in its own columns, or in the others."""

    starts: Indices
    columns: Indices
    entries: Array
    ghosts: Indices | None  # the global numbers of those others

    def has_pattern_of(self, other: "Part") -> bool:
        pairs = (self.starts, other.starts), (self.columns, other.columns), (self.ghosts, other.ghosts)
        return all(np.array_equal(np.asarray(one), np.asarray(two)) for one, two in pairs)


def _addresses(getter: str, handle: int, count: int, *rest: None) -> list[int]:
    found = [ctypes.c_size_t() for _ in range(count)]
    call(getter, handle, *map(ctypes.addressof, found), *rest)
    return [address.value for address in found]


def _view(address: int, size: int, dtype: DTypeLike = PETSc.IntType) -> Array:
    if not size:  # The address may then be null.
        return np.empty(0, dtype)
    memory = (ctypes.c_char * (size * np.dtype(dtype).itemsize)).from_address(address)
    return np.frombuffer(memoryview(memory), dtype)


def _part(handle: int, rows: int, ghosts: Indices | None = None) -> Part:
    starts, columns, entries = _addresses("MatSeqAIJGetCSRAndMemType", handle, 3, None)
    view = _view(starts, rows + 1)
    return Part(view, _view(columns, int(view[-1])), _view(entries, int(view[-1]), SCALAR), ghosts)


def parts_of(mat: PETSc.Mat) -> list[Part]:
    """Return views that last while the matrix stays as it is. Of another format, such as a GPU's, return a copy."""
    if mat.getType() not in ("seqaij", "mpiaij"):
        starts, columns, entries = mat.getValuesCSR()
        ghosts, columns = np.unique(columns, return_inverse=True)
        return [Part(starts, columns, entries, ghosts)]
    rows = mat.getLocalSize()[0]
    if mat.getType() == "seqaij":
        return [_part(mat.handle, rows)]
    own, others, numbers = _addresses("MatMPIAIJGetSeqAIJ", mat.handle, 3)
    return [_part(own, rows), _part(others, rows, _view(numbers, call("MatGetSize", others, None)))]


def rows_of(mat: PETSc.Mat) -> tuple[Indices, Indices, Array]:
    """Return this rank's row starts, global columns and entries: on one rank as views, which must not be changed."""
    return parts_of(mat)[0][:3] if mat.getType() == "seqaij" else mat.getValuesCSR()


@contextmanager
def block_entries(mat: PETSc.Mat) -> Iterator[Array]:
    """Give those of a SeqBAIJ matrix to be changed: block after block, each by columns."""
    address = ctypes.c_size_t(call("MatSeqBAIJGetArray", mat.handle))
    yield _view(address.value, int(mat.getInfo()["nz_used"]), SCALAR)
    call("MatSeqBAIJRestoreArray", mat.handle, ctypes.addressof(address))
    mat.assemble()


def have_one_pattern(X: PETSc.Mat, Y: PETSc.Mat) -> bool:
    """Return whether two matrices store the same places, on all ranks."""
    one, other = parts_of(X), parts_of(Y)
    return not anywhere(X.comm.tompi4py(), len(one) != len(other) or not all(map(Part.has_pattern_of, one, other)))
