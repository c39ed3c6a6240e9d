"""Factors of the shifted system [A Bᵀ; B −M/λ], one solve with which does both lines of the step."""

from petsc4py import PETSc

from petsc_ipm.preconditioners import costs
from petsc_ipm.preconditioners.base import SMOOTH_LIMIT, Plan
from petsc_ipm.preconditioners.factored import Factored
from petsc_ipm.preconditioners.factorisation import STABLE
from petsc_ipm.system.algebraic import AlgebraicSystem
from petsc_ipm.system.sizes import Sizes
from petsc_ipm.system.source import Source

BELOW_SHIFT = 1e-2  # M/λ is that much smaller in some rows than in a typical one


class Shifted(Factored):
    """For a system whose P would fill in."""

    name = "the shifted system"
    system: AlgebraicSystem
    single_ratio = 1e4  # p comes from the factors too, and is not magnified afterwards

    @property
    def bears_any_rho(self) -> bool:
        return self.inner_options.pivots

    @classmethod
    def plans(cls, source: Source) -> list[Plan]:
        if source.penalty or source.is_supplied or source.options.lam == 0:
            return []
        return [Plan(cls)] + [Plan(cls, single=True)] * source.inner.by_mumps

    @classmethod
    def estimate(cls, sizes: Sizes, plan: Plan) -> costs.Cost:
        return costs.of_factors(sizes, sizes.whole, True, plan.single)

    @property
    def least_pivot(self) -> float:
        # One that is smaller than the shift comes from a singular A, as in Maxwell's equations.
        return min(BELOW_SHIFT / self.traits.ratio, STABLE / 2)

    def build(self) -> None:
        method = self._choose_method()
        with PETSc.Log.Event("IPMAssemble"):
            matrix = self._refilled(self.system.shifted(self.lam))
        # Without pivoting it loses as many digits as A + λP does, and with it none.
        needs_digits = self.traits.ratio > SMOOTH_LIMIT or not self.options.chooses_rho
        self._set_up_inner(matrix, method, needs_digits or not self.system.definite)
