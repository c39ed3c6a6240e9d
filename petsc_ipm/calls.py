"""What PETSc knows of the call that a solve is part of, but petsc4py does not tell."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TypeAlias

from petsc4py import PETSc

from petsc_ipm.linalg.arrays import anywhere
from petsc_ipm.linalg.library import LIBRARY, call, identity
from petsc_ipm.memory import heeding_memory

_SOLVES = b"KSPSolve", b"KSPSolveTranspose", b"KSPMatSolve", b"KSPMatSolveTranspose"

Batch: TypeAlias = PETSc.Vec | PETSc.Mat  # one column, or several


def is_lagged(pc: PETSc.PC) -> bool:
    """Return whether PETSc was told to reuse a preconditioner, by the user or by a SNES that lags it."""
    return bool(call("PCGetReusePreconditioner", pc.handle))


@cache
def _function_at(address: int) -> bytes | None:
    info = (ctypes.c_char_p * 4)()  # a Dl_info, whose third member is the name
    return info[2] if LIBRARY.dladdr(ctypes.c_void_p(address), info) else None


def _open_solves() -> list[bytes]:
    """Return the KSP solves that are under way, innermost first. PETSc keeps their depth private: read the C stack."""
    frames = (ctypes.c_void_p * 256)()
    count = LIBRARY.backtrace(frames, len(frames)) if hasattr(LIBRARY, "backtrace") else 0
    return [name for name in map(_function_at, frames[:count]) if name in _SOLVES]


def is_nested() -> bool:
    """Return whether the present solve works inside another, as a block of a fieldsplit does."""
    return len(_open_solves()) > 1


@contextmanager
def unwinding(pc: PETSc.PC, ksp: int | None, applied_to: PETSc.Vec | None = None) -> Iterator[None]:
    """After an exception, do what PETSc skips: end the solve of the KSP with this handle, and the PC's application.

    Otherwise the right-hand side would stay read-only, and a PC with two solves left open refuses a third.
    """
    try:
        with heeding_memory(pc.comm.tompi4py(), is_final=True):
            yield
    except BaseException:
        for vec in ([applied_to.handle] if applied_to else []) + ([call("KSPGetRhs", ksp)] if ksp else []):
            if hasattr(LIBRARY, "VecLockReadPop"):  # Older releases lock a Vec only in a debugging build.
                call("VecLockReadPop", vec)
        if ksp:
            call("PCPostSolve", pc.handle, ksp)
        raise


class Columns:
    """``KSPMatSolve`` may solve by columns or by batches, and reports only the last.

    Within it, one Vec moves on through the columns of the solution, or each batch begins where the last one ends.
    """

    def __init__(self) -> None:
        self._reason, self._last = 0, (0, 0)

    def worst(self, x: Batch, reason: int) -> int:
        """Return this solve's reason, or that of an earlier column of the same call that failed."""
        (earlier, place), is_vec = self._last, isinstance(x, PETSc.Vec)
        entries = x.array_r if is_vec else x.getDenseArray(readonly=True)
        start, size = entries.ctypes.data, 0 if is_vec else x.getDenseLDA() * x.getSize()[1] * entries.itemsize
        self._last = identity(x), start + size
        if self._reason < 0 < reason:
            follows = (earlier == identity(x) and start > place if is_vec else start == place) or not len(entries)
            if not anywhere(x.comm.tompi4py(), not follows or any(b"Mat" not in name for name in _open_solves()[:1])):
                return self._reason
        self._reason = reason
        return reason
