"""What the readers of all formats share: opening a file, its entries, and refusing it on every rank."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple, Protocol, cast

from mpi4py import MPI

from petsc_ipm.errors import IPMError
from petsc_ipm.linalg.arrays import Array, Indices

COMPLEX = "holds complex numbers, and the solver needs real ones"


class Flaw(Exception):
    """What is wrong with a file, as the rest of a sentence that starts with its name."""


class Entries(NamedTuple):
    """Those that one rank has read, whichever rank will own them. Rows and columns count from zero."""

    rows: Indices
    columns: Indices
    values: Array


class Saved(Protocol):
    """A matrix or vector in a file, of which only the header has been read."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def count(self) -> int:
        """The most entries that `read` can give, over all ranks."""

    def read(self, comm: MPI.Comm) -> Entries: ...


def is_gzipped(path: Path) -> bool:
    """Return whether a file is, whatever its name says."""
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def opened(path: Path) -> BinaryIO:
    """Open a file, which may be gzipped, for reading."""
    if path.exists() and not path.is_file():
        raise Flaw("is a folder" if path.is_dir() else "is not a regular file, which each rank could read in its turn")
    return cast(BinaryIO, gzip.open(path)) if is_gzipped(path) else path.open("rb")


@contextmanager
def checked(path: Path, comm: MPI.Comm) -> Iterator[None]:
    """Turn what any rank finds wrong with a file into an `IPMError` on all. The block must not communicate."""
    flaw = None
    try:
        yield
    except Flaw as error:
        flaw = str(error)
    except EOFError:
        flaw = "is truncated: its compressed data end too soon"
    except (gzip.BadGzipFile, zlib.error) as error:
        flaw = f"is damaged: {error}"
    except FileNotFoundError:
        flaw = "does not exist"
    except OSError as error:
        flaw = f"cannot be used: {error.strerror}"
    if flaw := next(filter(None, comm.allgather(flaw)), None):
        raise IPMError(f"{path} {flaw}.")
