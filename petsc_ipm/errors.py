"""The three ways in which the solver objects: bad input, a failed solve, and a warning."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from enum import Enum
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

Reason = PETSc.KSP.ConvergedReason
PC_FAILED = Reason.DIVERGED_PCSETUP_FAILED  # which PETSc prints as DIVERGED_PC_FAILED


class IPMError(ValueError):
    """An option or operator that the solver cannot use. Raised on every rank."""


class IPMWarning(UserWarning):
    """Why a solve failed, or what to know about an answer."""


class Trouble(Enum):
    """Why an attempt did not settle a solve. Each value is for ``-ksp_view``."""

    TOO_DEAR = "too dear"
    BROKEN = "broken"
    DOUBTFUL = "doubtful"
    NO_MEMORY = "out of memory"
    BAD_DATA = "bad data"


class Repair(NamedTuple):
    """A change that may mend a broken preconditioner."""

    name: str
    rho_factor: float = 1.0


# A smaller ρ gives back four digits that rounding took. Slow modes need a larger one, by a factor that is measured.
PIVOTING, SMALLER_RHO, LARGER_RHO = Repair("pivoting"), Repair("a smaller rho", 1e-4), Repair("a larger rho")
FULL_SHIFT = Repair("a full shift")  # in place of the slight one, which serves only a unique p
NO_AGGREGATES = Repair("no aggregates")  # under the monolithic cycle, which then factors its second level
# For LU, which may overlook a null pivot, or take a small one for null.
MORE_NULL_PIVOTS, NO_NULL_PIVOTS = Repair("a wider search for null pivots"), Repair("no search for null pivots")


class SolveFailure(Exception):
    """A numerical failure, raised on every rank and handed to PETSc as a diverged reason."""

    def __init__(
        self, reason: int, message: str, trouble: Trouble = Trouble.BROKEN, repairs: tuple[Repair, ...] = ()
    ) -> None:
        super().__init__(message)
        self.reason, self.trouble, self.repairs = reason, trouble, repairs


@contextmanager
def quiet_errors() -> Iterator[None]:
    """Let PETSc print nothing of an error that is about to be caught, also in a C program."""
    PETSc.Sys.pushErrorHandler("python")
    try:
        yield
    finally:
        PETSc.Sys.popErrorHandler()


def reason_name(reason: int) -> str:
    """Return PETSc's name for a KSP converged reason."""
    names = {getattr(Reason, name): name for name in dir(Reason) if name.isupper()}
    return (names | {PC_FAILED: "DIVERGED_PC_FAILED"}).get(reason, str(reason))


def warn(comm: MPI.Comm, message: str, heard: dict | None = None) -> None:
    """Show a warning on the first rank; if warnings are errors, raise it on all.

    `heard` is a registry of Python's, which holds back the same words until the warning filters change.
    """
    heard = {} if heard is None else heard
    with nullcontext() if comm.rank == 0 else warnings.catch_warnings(record=True):
        warnings.warn_explicit(message, IPMWarning, "petsc_ipm", 0, registry=heard)
    heard[message, IPMWarning, 0] = True
