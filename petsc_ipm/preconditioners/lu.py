"""The direct fallback: LU of K itself. That needs no equilibration, but a unique p."""

from math import inf

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import PC_FAILED, SolveFailure
from petsc_ipm.linalg.arrays import Array, largest, probe
from petsc_ipm.preconditioners import costs
from petsc_ipm.preconditioners.base import Grade, Plan, Preconditioner
from petsc_ipm.preconditioners.factorisation import Factorisation
from petsc_ipm.preconditioners.ordering import ordering
from petsc_ipm.system.algebraic import AlgebraicSystem
from petsc_ipm.system.saddle import System
from petsc_ipm.system.sizes import Sizes
from petsc_ipm.system.source import Source

HELD = 1e-60  # a response below this is that of an unknown which the factorisation holds at zero
SETTLED = 3e-2  # the most that a third step of refinement may change an unknown


class LU(Preconditioner):
    """MUMPS scales and pivots as it would for the user."""

    name, grade = "LU of the whole system", Grade.DIRECT
    system: AlgebraicSystem
    inner: Factorisation

    @classmethod
    def plans(cls, source: Source) -> list[Plan]:
        inner = source.inner
        can_factor = inner.pivots and not (inner.single or inner.pc_type == "cholesky" or source.is_supplied)
        return [Plan(cls)] * can_factor

    @classmethod
    def estimate(cls, sizes: Sizes, plan: Plan) -> costs.Cost:
        # It keeps p in no inner product, and so is never worth taking for its speed.
        return costs.of_factors(sizes._replace(symmetric=False), sizes.whole, True)._replace(set_up=inf)

    @classmethod
    def read(cls, source: Source) -> System:
        return source.read_entries()

    def _penalty(self) -> tuple[float, float]:
        return inf, inf

    def build(self) -> None:
        system, options = self.system, self.inner_options
        with PETSc.Log.Event("IPMAssemble"):
            matrix = system.unscaled()
        self.destroy()
        self.inner = Factorisation(matrix, options, "lu", ordering(matrix))
        with PETSc.Log.Event("IPMFactor"):
            self.inner.factor(False, [system.join(z, 0) for z in system.kernel], None, most_bytes=self.most_bytes)
        with PETSc.Log.Event("IPMVerify"):
            self.is_singular = self.inner.is_singular
            if not self._third_step() <= SETTLED:
                raise SolveFailure(PC_FAILED, "The whole system is singular to working precision.")

    def apply(self, r: Array, transposed: bool) -> Array:
        rows = self.system.row_scale
        return self.inner.solve(r, True) / rows if transposed else self.inner.solve(r / rows, False)

    def _third_step(self) -> float:
        """Return the largest relative change of an unknown in it: large if a null pivot went unnoticed."""
        system, weights = self.system, self.system.equilibration
        b: Array = probe(system.comm, len(weights), 8) / weights
        x = np.zeros(len(b))
        if system.kernel:  # The springs that pin it are idle only if b is in the range.
            b = system.apply(b * weights**2)
        with np.errstate(all="ignore"):
            for _ in range(3):
                x += (dx := self.apply(b - system.apply(x), False))
            return largest(system.comm, dx / np.maximum(np.abs(x), HELD * weights))
