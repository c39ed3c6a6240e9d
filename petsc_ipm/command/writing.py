"""Saving a solution, with the ranks taking turns."""

import gzip
import os
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_ipm.command.binary import REAL, VECTOR
from petsc_ipm.command.saved import Flaw, checked
from petsc_ipm.linalg.arrays import values


def require_writable(path: Path, inputs: list[Path], comm: MPI.Comm) -> None:
    """Raise an `IPMError` now for what would stop `write_solution` after a long solve, or would lose an input."""
    with checked(path, comm):
        if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
            raise Flaw("is an input, which the solution would replace")
        if path.is_dir():
            raise Flaw("is a folder")
        if not path.parent.is_dir():
            raise Flaw(f"cannot be written: there is no folder {path.parent}")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise Flaw("cannot be written, for want of permission")


def write_solution(path: Path, x: PETSc.Vec) -> None:
    """Write x in the format that the name asks for, with all its digits."""
    comm, name = x.comm.tompi4py(), path.name.lower()
    headers = {".mtx": f"%%MatrixMarket matrix array real general\n{x.getSize()} 1\n", ".txt": ""}
    if (text := headers.get(Path(name.removesuffix(".gz")).suffix)) is None:
        header = np.array([VECTOR, x.getSize()], np.dtype(PETSc.IntType).newbyteorder(">")).tobytes()
        part = values(x).astype(REAL).tobytes()
    else:
        header, part = text.encode(), ("%.16e\n" * x.getLocalSize() % tuple(values(x))).encode()
    part = part if comm.rank else header + part
    part = gzip.compress(part) if name.endswith(".gz") else part
    for rank in range(comm.size):
        with checked(path, comm):
            if rank == comm.rank:
                with path.open("ab" if rank else "wb") as file:
                    file.write(part)
