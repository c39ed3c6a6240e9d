"""Right-hand sides in the units of a solve: one, or the columns of a ``KSPMatSolve``, which share their plain steps."""

from collections.abc import Iterator

import numpy as np

from petsc_ipm.linalg.arrays import Array, unit_of
from petsc_ipm.preconditioners.base import Preconditioner
from petsc_ipm.system.saddle import System

WIDTH = 32  # columns at a time, as MUMPS itself takes them
SHARED_STEPS = 4  # a column that needs more takes them alone


def normalised(system: System, b: Array, transposed: bool) -> tuple[Array, float]:
    """Return b for the system's scaled rows and of size one, with the unit that this leaves it in."""
    rough = unit_of(system.comm, b)
    b = b / rough if transposed else system.row_scale * (b / rough)
    fine = unit_of(system.comm, system.equilibration * b)
    return b / fine, rough * fine


class Block:
    """Takes a step for several columns once the first of them needs it. Each is still steered and judged alone."""

    def __init__(self, columns: Array) -> None:
        self._columns, self.position = columns, 0
        self._batch, self._built, self._corrections = range(0), tuple[object, ...](), list[Array]()

    @property
    def is_ahead(self) -> bool:
        """Whether steps have been taken for the column at `position`."""
        return self.position in self._batch

    def steps(self, pc: Preconditioner, transposed: bool) -> Iterator[Array]:
        """Yield the corrections of plain steps from zero, for the column at `position`."""
        system = pc.system
        if not self.is_ahead or self._built != (pc, pc.plan, system):
            self._batch = range(len(self._columns))[self.position :][:WIDTH]
            self._built, self._corrections = (pc, pc.plan, system), []
        for step in range(SHARED_STEPS):
            if step == len(self._corrections):
                with np.errstate(all="ignore"):  # A column that is not finite is refused when its turn comes.
                    residuals = np.array([normalised(system, self._columns[j], transposed)[0] for j in self._batch])
                    for r, x in zip(residuals, np.sum(self._corrections, axis=0) if step else (), strict=False):
                        r -= system.apply(x, transposed)
                    self._corrections.append(pc.apply_to_all(residuals, transposed))
            yield self._corrections[step][self.position - self._batch.start].copy()
