"""What PETSc knows of the call that a solve is part of, but petsc4py does not tell."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeAlias

from petsc4py import PETSc

from petsc_ipm.linalg.arrays import anywhere

_PETSC = ctypes.PyDLL(PETSc.__file__)  # the extension module, through which PETSc's own symbols are found

Block: TypeAlias = PETSc.Vec | PETSc.Mat  # one column, or a batch


def _call(name: str, *handles: int) -> int:
    """Call a function on PETSc objects, and return what it puts in a last argument, if it has one."""
    result = ctypes.c_int64(0)
    if error := getattr(_PETSC, name)(*map(ctypes.c_void_p, handles), *[ctypes.byref(result)] * ("Get" in name)):
        raise PETSc.Error(error)
    return result.value


def is_lagged(pc: PETSc.PC) -> bool:
    """Return whether PETSc was told to reuse a preconditioner, by the user or by a SNES that lags it."""
    return bool(_call("PCGetReusePreconditioner", pc.handle))


def read_locks(b: PETSc.Vec) -> int:
    """Return how many callers have lent a vector as read-only."""
    return _call("VecLockGet", b.handle)


@contextmanager
def unwinding(pc: PETSc.PC, ksp: int | None, applied_to: PETSc.Vec | None = None) -> Iterator[None]:
    """After an exception, do what PETSc skips: end the solve of the KSP with this handle, and the PC's application.

    Otherwise the right-hand side would stay read-only, and a PC with two solves left open refuses a third.
    """
    try:
        yield
    except BaseException:
        for vec in ([applied_to.handle] if applied_to else []) + ([_call("KSPGetRhs", ksp)] if ksp else []):
            _call("VecLockReadPop", vec)
        if ksp:
            _call("PCPostSolve", pc.handle, ksp)
        raise


class _Place(NamedTuple):
    identity: int
    start: int  # the address of this rank's entries
    end: int | None  # that of the next batch, for a batch

    @classmethod
    def of(cls, block: Block) -> "_Place":
        if isinstance(block, PETSc.Vec):
            return cls(block.getId(), block.array_r.ctypes.data, None)
        entries = block.getDenseArray(readonly=True)
        size = block.getDenseLDA() * block.getSize()[1] * entries.itemsize
        return cls(block.getId(), entries.ctypes.data, entries.ctypes.data + size)

    def follows(self, last: "_Place") -> bool:
        return self.start == last.end if self.end else self.identity == last.identity and self.start > last.start


class Columns:
    """``KSPMatSolve`` may solve by columns or batches, reports only the last, and does not say that they go together.

    A dense matrix lends each column in turn through one read-only Vec, and each batch begins where the last one ends.
    Places are compared only within such a matrix, so where it lies in memory does not matter.
    """

    def __init__(self) -> None:
        self._places: list[_Place] = []
        self._reason = 0

    def worst(self, b: Block, x: Block, reason: int, is_lent: bool) -> int:
        """Return this solve's reason, or that of an earlier column that failed. `is_lent` says b came read-only."""
        before, self._places = self._places, [_Place.of(b), _Place.of(x)]
        if self._reason < 0 < reason:
            has_rows, follows = len(range(*b.getOwnershipRange())), all(map(_Place.follows, self._places, before))
            if not anywhere(b.comm.tompi4py(), not is_lent or (has_rows and not follows)):
                return self._reason
        self._reason = reason
        return reason
