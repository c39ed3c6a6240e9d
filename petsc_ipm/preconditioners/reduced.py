"""What the preconditioners share that reduce the shifted system cell by cell, and give the rest to multigrid."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np
from petsc4py import PETSc

from petsc_ipm.linalg.arrays import Array, anywhere, largest
from petsc_ipm.preconditioners import costs
from petsc_ipm.preconditioners.base import Grade, Plan
from petsc_ipm.preconditioners.condensation import Condensation
from petsc_ipm.preconditioners.inner import InnerSolver
from petsc_ipm.preconditioners.linear import Levels
from petsc_ipm.preconditioners.multigrid import Multigrid
from petsc_ipm.preconditioners.step import Stepping
from petsc_ipm.system.forms import FormBlocks
from petsc_ipm.system.interface import LinearSpace
from petsc_ipm.system.sizes import Sizes
from petsc_ipm.system.source import Source
from petsc_ipm.system.variational import VariationalSystem


class Reduced(Stepping):
    """For a pair whose penalty is a form. The condition of the reduced system does not depend on λ."""

    grade = Grade.MULTIGRID
    cycles: ClassVar[int]  # that a solve usually takes
    system: VariationalSystem

    @classmethod
    @abstractmethod
    def suits(cls, blocks: FormBlocks, space: LinearSpace, unit: Array) -> bool:
        """Return whether it applies to these elements."""

    @abstractmethod
    def lay_out(self, blocks: FormBlocks, space: LinearSpace, unit: Array) -> Condensation:
        """Prepare all that does not depend on the operator's values."""

    @abstractmethod
    def reduce(self, factor: float, penalties: dict) -> tuple[PETSc.Mat, Levels | None]:
        """Return the reduced system, given the factor on the form of B, and that on the multiplier's penalty form."""

    @classmethod
    def plans(cls, source: Source) -> list[Plan]:
        blocks = source.penalty and source.blocks
        if not (blocks and source.options.lam != 0 and blocks.B.is_cell_local):
            return []
        space, unit = blocks.linear_space, blocks.unit
        return [Plan(cls)] if space and unit is not None and cls.suits(blocks, space, unit) else []

    @classmethod
    def estimate(cls, sizes: Sizes, plan: Plan) -> costs.Cost:
        return costs.of_cycles(sizes, sizes.augmented, cls.cycles)

    def build(self) -> None:
        system, blocks = self.system, self.system.blocks
        assert blocks.linear_space and blocks.unit is not None
        with PETSc.Log.Event("IPMAssemble"):
            if not self.inner:
                self._condensation = self.lay_out(blocks, blocks.linear_space, blocks.unit)
            self.destroy()
            (shift,), penalties = system.shifts(self.lam)
            self._M = shift.divided(np.array(self.lam))  # M/λ
            sign = -1 if anywhere(system.comm, system.factors < 0) else 1
            matrix, levels = self.reduce(sign * largest(system.comm, system.factors), penalties)
        with PETSc.Log.Event("IPMFactor"):
            self.inner = self.solver(matrix, levels)
            self.inner.set_up(system.symmetric, [])

    def solver(self, matrix: PETSc.Mat, levels: Levels | None) -> InnerSolver:
        """Return the one for the reduced system."""
        return Multigrid(matrix, self.inner_options, levels, is_one_cycle=False)
