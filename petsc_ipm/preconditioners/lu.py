"""The direct fallback: LU of K itself. That needs no equilibration, but does not keep p in DV."""

from math import inf

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import MORE_NULL_PIVOTS, NO_NULL_PIVOTS, PC_FAILED, SolveFailure
from petsc_ipm.linalg.arrays import Array, largest, probe, zeros
from petsc_ipm.preconditioners import costs
from petsc_ipm.preconditioners.base import Grade, Plan, Preconditioner, Traits
from petsc_ipm.preconditioners.factorisation import Factorisation
from petsc_ipm.preconditioners.ordering import ordering
from petsc_ipm.system.algebraic import AlgebraicSystem
from petsc_ipm.system.saddle import System
from petsc_ipm.system.sizes import Sizes
from petsc_ipm.system.source import Source

HELD = 1e-60  # a response below this is that of an unknown which the factorisation holds at zero
SETTLED = 3e-2  # the most that a third step of refinement may change an unknown
WIDER = 1e3  # the factor on the bound for a null pivot, where rounding has grown beyond the usual one
TROUBLED = 2.5  # the factor on its set-up: a system that needs it is poorly scaled, and puts many pivots off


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
        cost = costs.of_factors(sizes._replace(symmetric=False), sizes.whole, True)
        return cost._replace(set_up=TROUBLED * cost.set_up)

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
        self.inner.null_pivot *= 0 if self.plan.has(NO_NULL_PIVOTS) else WIDER if self.plan.repairs else 1
        with PETSc.Log.Event("IPMFactor"):
            self.inner.factor(False, [system.join(z, 0) for z in system.kernel], None, most_bytes=self.most_bytes)
        with PETSc.Log.Event("IPMVerify"):
            self.is_singular = self.inner.is_singular
            # In a poor scaling, the equilibration may be further from the truth than the user's own units.
            units = [1 / np.abs(system.row_scale)] * (not system.is_well_scaled) + [system.equilibration]
            in_some_or_all = all if self.plan.has(NO_NULL_PIVOTS) else any  # It must overturn MUMPS's finding.
            if not in_some_or_all(self._third_step(weights) <= SETTLED for weights in units):
                repairs = (MORE_NULL_PIVOTS,) * (options.by_mumps and not self.plan.repairs)
                raise SolveFailure(PC_FAILED, "The whole system is singular to working precision.", repairs=repairs)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(repairs=(NO_NULL_PIVOTS,) * (self.is_singular and not self.plan.repairs))

    def apply(self, r: Array, transposed: bool) -> Array:
        rows = self.system.row_scale
        return self.inner.solve(r, True) / rows if transposed else self.inner.solve(r / rows, False)

    def _third_step(self, weights: Array) -> float:
        """Return the largest relative change of an unknown in it: large if a null pivot went unnoticed."""
        system = self.system
        b: Array = probe(system.comm, len(weights), 8) / weights
        x = zeros(len(b))
        if system.kernel:  # The springs that pin it are idle only if b is in the range.
            b = system.apply(b * weights**2)
        with np.errstate(all="ignore"):
            for _ in range(3):
                x += (dx := self.apply(b - system.apply(x), False))
            return largest(system.comm, dx / np.maximum(np.abs(x), HELD * weights))
