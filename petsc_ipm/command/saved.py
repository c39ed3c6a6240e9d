"""What the readers of all formats share: opening a file, its entries, and refusing it on every rank."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple, Protocol

import numpy as np
from mpi4py import MPI

from petsc_ipm.errors import IPMError
from petsc_ipm.linalg.arrays import Array, Indices

COMPLEX = "holds complex numbers, and this PETSc was built for real ones"
MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_DECOMPRESSORS: dict[bytes, Callable] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


class Flaw(Exception):
    """What is wrong with a file, as the rest of a sentence that starts with its name."""


class Entries(NamedTuple):
    """Those that one rank has read, whichever rank will own them. Rows and columns count from zero."""

    rows: Indices
    columns: Indices
    values: Array


NO_ENTRIES = Entries(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))


def joined(parts: list[Entries]) -> Entries:
    return Entries._make(map(np.concatenate, zip(NO_ENTRIES, *parts, strict=True)))


def mirrored(entries: Entries, symmetry: str) -> Entries:
    """Return the entries with those across the diagonal that a file of this symmetry leaves out."""
    if not (sign := MIRROR_SIGNS[symmetry]):
        return entries
    rows, columns, values = (part[entries.rows != entries.columns] for part in entries)
    return joined([entries, Entries(columns, rows, values.conj() if symmetry == "hermitian" else sign * values)])


class Saved(Protocol):
    """A matrix or vector in a file, of which only the header need have been read."""

    @property
    def path(self) -> Path: ...

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def count(self) -> int:
        """The most entries that `read` can give, over all ranks."""

    def read(self, comm: MPI.Comm) -> Entries: ...


def decompressor(path: Path) -> Callable | None:
    """Return what opens a file that is compressed, whatever its name says."""
    with path.open("rb") as file:
        start = file.read(8)
    return next((opener for signature, opener in _DECOMPRESSORS.items() if start.startswith(signature)), None)


def opened(path: Path) -> BinaryIO:
    """Open a file, which may be compressed, for reading."""
    if path.exists() and not path.is_file():
        raise Flaw("is a folder" if path.is_dir() else "is not a regular file, which each rank could read in its turn")
    return opener(path) if (opener := decompressor(path)) else path.open("rb")


@contextmanager
def checked(path: Path | str, comm: MPI.Comm) -> Iterator[None]:
    """Turn what any rank finds wrong with a file into an `IPMError` on all. The block must not communicate."""
    flaw = None
    try:
        yield
    except Flaw as error:
        flaw = str(error)
    except EOFError:
        flaw = "is truncated: its compressed data end too soon"
    except (gzip.BadGzipFile, zlib.error, lzma.LZMAError) as error:
        flaw = f"is damaged: {error}"
    except FileNotFoundError:
        flaw = "does not exist"
    except OSError as error:
        flaw = f"cannot be used: {error.strerror}" if error.errno else f"is damaged: {error}"
    except MemoryError:
        flaw = "does not fit in memory"
    if flaw := next(filter(None, comm.allgather(flaw)), None):
        raise IPMError(f"{path} {flaw}.")
