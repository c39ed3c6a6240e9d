"""Saving a solution, with the ranks taking turns."""

import gzip
import os
from itertools import product
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_ipm.command.binary import DENSE, MATRIX, VECTOR
from petsc_ipm.command.saved import Flaw, checked
from petsc_ipm.linalg.arrays import IS_COMPLEX, SCALAR, Array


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


def _lines(rows: Array, form: str) -> bytes:
    """Return a line for each row, in which each number, or each pair of real and imaginary part, takes this form."""
    line = " ".join([form] * rows.shape[1]) + "\n"
    return (line * len(rows) % tuple(np.ascontiguousarray(rows).view(float).ravel())).encode()


def write_solution(path: Path, solutions: list[Array], comm: MPI.Comm) -> None:
    """Write them side by side in the format that the name asks for, with all their digits."""
    name, rows = path.name.lower(), np.stack(solutions, axis=1)
    suffix, height, width = Path(name.removesuffix(".gz")).suffix, comm.allreduce(len(rows)), len(solutions)
    if suffix == ".mtx":
        field, form = ("complex", "%.16e %.16e") if IS_COMPLEX else ("real", "%.16e")
        header = f"%%MatrixMarket matrix array {field} general\n{height} {width}\n".encode()
        parts = [_lines(x[:, None], form) for x in solutions]
    elif suffix == ".txt":
        header, parts = b"", [_lines(rows, "%.16e%+.16ej" if IS_COMPLEX else "%.16e")]
    else:
        sizes = [VECTOR, height] if width == 1 else [MATRIX, height, width, DENSE]
        header = np.array(sizes, np.dtype(PETSc.IntType).newbyteorder(">")).tobytes()
        parts = [rows.astype(SCALAR.newbyteorder(">")).tobytes()]
    for turn, (part, rank) in enumerate(product(parts, range(comm.size))):
        with checked(path, comm):
            if rank == comm.rank:
                part = part if turn else header + part
                with path.open("ab" if turn else "wb") as file:
                    file.write(gzip.compress(part) if name.endswith(".gz") else part)
