"""PETSc's binary format, of which each rank reads a share.

``MatLoad`` would not do: it knows only the width of index that it was built with, cannot tell complex numbers from
real ones, and meets a damaged file on one rank alone.
"""

import io
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
from mpi4py import MPI

from petsc_ipm.command.saved import COMPLEX, Entries, Flaw, checked, opened
from petsc_ipm.linalg.arrays import IS_COMPLEX, first_row

# Each object starts with the number of its class. Then come the sizes, and all is big-endian.
MATRIX, VECTOR, INDEX_SET, ALL_CLASSES = 1211216, 1211214, 1211218, range(1211211, 1211230)
HEADER_LENGTHS = {MATRIX: 4, VECTOR: 2, INDEX_SET: 2}
DENSE = -1  # in place of a matrix's count of entries: all of them follow, row by row
REAL, PAIR = np.dtype(">f8"), np.dtype(">c16")


def _numbers(file: BinaryIO, start: int, kind: np.dtype, these: range) -> np.ndarray:
    """Return some of the numbers that follow a place in a file, or fewer if it ends first."""
    file.seek(start + these.start * kind.itemsize)
    content = file.read(len(these) * kind.itemsize)
    return np.frombuffer(content, kind, len(content) // kind.itemsize).astype(np.result_type(kind, np.int64))


def _share(size: int, comm: MPI.Comm) -> range:
    return range(size * comm.rank // comm.size, size * (comm.rank + 1) // comm.size)


@dataclass(frozen=True)
class Stored:
    """One object in a file."""

    path: Path
    kind: int
    shape: tuple[int, int]
    count: int
    integer: np.dtype
    start: int  # the place of what follows the header
    is_sparse: bool
    number: np.dtype = REAL

    @property
    def values_start(self) -> int:
        """The place of the values. A sparse matrix first has the length of each row, and the column of each entry."""
        return self.start + self.is_sparse * (self.shape[0] + self.count) * self.integer.itemsize

    def end(self, value_size: int = REAL.itemsize) -> int:
        return self.values_start + self.count * (self.integer.itemsize if self.kind == INDEX_SET else value_size)

    def read(self, comm: MPI.Comm) -> Entries:
        (height, width), share = self.shape, _share(self.shape[0], comm)
        with checked(self.path, comm), opened(self.path) as file:
            lengths = _numbers(file, self.start, self.integer, share) if self.is_sparse else np.full(len(share), width)
            if not np.all((lengths >= 0) & (lengths <= width)):
                raise Flaw("is damaged: one of its rows has an impossible length")
        first, total = first_row(comm, int(lengths.sum())), comm.allreduce(int(lengths.sum()))
        with checked(self.path, comm), opened(self.path) as file:
            if total != self.count:
                raise Flaw(f"is damaged: its rows have {total} entries, and its header says {self.count}")
            these = range(first, first + int(lengths.sum()))
            if self.is_sparse:
                columns = _numbers(file, self.start + height * self.integer.itemsize, self.integer, these)
            else:
                columns = np.arange(len(these)) % width
            values = _numbers(file, self.values_start, self.number, these)
        return Entries(np.repeat(np.arange(share.start, share.stop), lengths), columns, values)


def _class_at(file: BinaryIO, place: int, integer: np.dtype) -> int | None:
    found = _numbers(file, place, integer, range(1)).tolist()
    return found[0] if found and found[0] in ALL_CLASSES else None


def _object_at(path: Path, file: BinaryIO, place: int, integer: np.dtype, kind: int) -> Stored:
    header = _numbers(file, place, integer, range(HEADER_LENGTHS[kind])).tolist()
    if len(header) < HEADER_LENGTHS[kind]:
        raise Flaw("is truncated within a header")
    height, width, count = header[1:] if kind == MATRIX else (header[1], 1, DENSE)
    if min(height, width, count - DENSE) < 0:
        raise Flaw("is damaged: a header gives a negative size")
    start, is_sparse = place + len(header) * integer.itemsize, count != DENSE
    return Stored(path, kind, (height, width), count if is_sparse else height * width, integer, start, is_sparse)


def contents(path: Path) -> list[Stored] | None:
    """Return the objects in a file, up to the first of another class than ours; None if it is in another format."""
    with opened(path) as file:
        if not (integer := next((kind for kind in map(np.dtype, (">i4", ">i8")) if _class_at(file, 0, kind)), None)):
            return None
        size, place, found = file.seek(0, io.SEEK_END), 0, []

        def is_boundary(place: int) -> bool:
            return place == size or (place < size and bool(_class_at(file, place, integer)))

        while (kind := _class_at(file, place, integer)) in HEADER_LENGTHS:
            found.append(stored := _object_at(path, file, place, integer, kind))
            if is_boundary(place := stored.end()):
                continue
            # Nothing in the file says what its numbers are, but for the room that they take.
            if is_boundary(stored.end(PAIR.itemsize)):
                if not IS_COMPLEX:
                    raise Flaw(COMPLEX)
                found[-1], place = replace(stored, number=PAIR), stored.end(PAIR.itemsize)
                continue
            if is_boundary(stored.end(REAL.itemsize // 2)):
                raise Flaw("is truncated, or in single precision")
            if size < place:
                raise Flaw(f"is truncated: it has {size} bytes, and its header calls for {place}")
            raise Flaw(f"is truncated or damaged: no object starts at byte {place}")
    return found


def block_size(path: Path) -> int:
    """Return the one that PETSc has noted beside a matrix."""
    note = path.with_name(path.name.removesuffix(".gz") + ".info")
    found = re.search(rb"matload_block_size\s+([1-9]\d*)", note.read_bytes()) if note.is_file() else None
    return int(found[1]) if found else 1
