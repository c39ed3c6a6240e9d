"""Remembering a failure from one column of ``KSPMatSolve`` to the next."""

from typing import NamedTuple, TypeAlias

from petsc4py import PETSc

from petsc_ipm.linalg.arrays import anywhere

Block: TypeAlias = PETSc.Vec | PETSc.Mat  # one column, or a batch


class _Place(NamedTuple):
    identity: int
    start: int  # the address of this rank's entries
    end: int | None  # that of the next column, if it is known

    @classmethod
    def of(cls, block: Block) -> "_Place":
        if isinstance(block, PETSc.Vec):
            return cls(block.getId(), block.array_r.ctypes.data, None)
        entries = block.getDenseArray(readonly=True)
        size = block.getDenseLDA() * block.getSize()[1] * entries.itemsize
        return cls(block.getId(), entries.ctypes.data, entries.ctypes.data + size)

    def follows(self, last: "_Place") -> bool:
        return self.start == last.end or (self.identity == last.identity and self.start > last.start)


class Columns:
    """PETSc solves column by column or batch by batch, reports only the last, and does not say that they go together.

    What shows it is that the same two Vecs come back over later memory, or two Mats over the very next.
    """

    def __init__(self) -> None:
        self._places: list[_Place] = []
        self._reason = 0

    def worst(self, b: Block, x: Block, reason: int) -> int:
        """Return this solve's reason, or that of an earlier column that failed."""
        before, self._places = self._places, [_Place.of(b), _Place.of(x)]
        if self._reason < 0 < reason:
            has_rows, follows = len(range(*b.getOwnershipRange())), all(map(_Place.follows, self._places, before))
            if not anywhere(b.comm.tompi4py(), has_rows and not follows):
                return self._reason
        self._reason = reason
        return reason
