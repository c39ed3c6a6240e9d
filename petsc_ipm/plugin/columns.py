"""Remembering a failure from one column of ``KSPMatSolve`` to the next."""

from petsc4py import PETSc

from petsc_ipm.linalg.arrays import anywhere


class Columns:
    """PETSc solves column by column, reports only the last, and does not say that they belong together.

    What shows it is that the same two Vecs come back, each over later memory.
    """

    def __init__(self) -> None:
        self._places: list[tuple[int, int]] = []
        self._reason = 0

    def worst(self, b: PETSc.Vec, x: PETSc.Vec, reason: int) -> int:
        """Return this solve's reason, or that of an earlier column that failed."""
        before, self._places = self._places, [(vec.getId(), vec.array_r.ctypes.data) for vec in (b, x)]
        if self._reason < 0 < reason:
            follows = all(old[0] == new[0] and old[1] < new[1] for old, new in zip(before, self._places, strict=True))
            if not anywhere(b.comm.tompi4py(), b.getLocalSize() and not follows):
                return self._reason
        self._reason = reason
        return reason
