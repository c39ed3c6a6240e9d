"""What the pattern of a matrix says of the ordering for MUMPS."""

from math import inf
from typing import NamedTuple

from petsc4py import PETSc

from petsc_ipm.linalg import rowwise
from petsc_ipm.memory import memory_of_first_rank

LARGE, FULL = 5000, 0.1  # rows, and a density: PORD aborts on a nearly full matrix, which a small one may be
# The flops for each row from which PORD saves what it costs. Short rows have few twins to merge, which slows it.
DISSECTION_FLOPS, SHORT_DISSECTION_FLOPS = 1e5, 2.5e5
DISSECTION_ENTRY = 3000  # the same for each entry, which decides for long rows: the analysis is made twice
SHORT_ROWS = 16  # entries
DENSE_ROW = 10  # times the root of the rows, as in Amestoy, Davis and Duff's AMD: other orderings take quadratic time
ANALYSIS_ENTRY, ANALYSIS_ROW = 40, 400  # bytes: twice what MUMPS's analysis takes with PORD


class Ordering(NamedTuple):
    """One of MUMPS's."""

    name: str
    reason: str = ""
    most_flops: float = inf  # beyond which nested dissection pays


def _mean_length(matrix: PETSc.Mat) -> float:
    return matrix.getInfo()["nz_used"] / matrix.getSize()[0]


def ordering(matrix: PETSc.Mat) -> Ordering:
    """Return the one to start with, which costs little."""
    rows, length = matrix.getSize()[0], _mean_length(matrix)
    if rows <= LARGE or length >= FULL * rows:
        return Ordering("AMD", f"the matrix has {rows} rows of {length:.0f} entries")
    if matrix.getType() in ("seqaij", "mpiaij"):
        longest = rowwise.longest(matrix)
        if longest > DENSE_ROW * max(rows**0.5, length):
            return Ordering("QAMD", f"one of the matrix's {rows} rows has {longest:.0f} entries")
    price = SHORT_DISSECTION_FLOPS if length < SHORT_ROWS else max(DISSECTION_FLOPS, DISSECTION_ENTRY * length)
    return Ordering("AMF", "nested dissection would cost more than it saves", price * rows)


def has_room_to_analyse(matrix: PETSc.Mat) -> bool:
    """Return whether the first rank has the memory for MUMPS's. PORD ends the program if an allocation fails."""
    needed = ANALYSIS_ENTRY * matrix.getInfo()["nz_used"] + ANALYSIS_ROW * matrix.getSize()[0]
    return needed <= memory_of_first_rank(matrix.comm.tompi4py())
