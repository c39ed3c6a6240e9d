"""Factors of the shifted system [A Bᵀ; B −M/λ], one solve with which does both lines of the step."""

from petsc4py import PETSc

from petsc_ipm.preconditioners import costs
from petsc_ipm.preconditioners.base import Plan
from petsc_ipm.preconditioners.factored import Factored
from petsc_ipm.system.algebraic import AlgebraicSystem
from petsc_ipm.system.sizes import Sizes
from petsc_ipm.system.source import Source


class Shifted(Factored):
    """For a system whose P would fill in."""

    name = "the shifted system"
    system: AlgebraicSystem

    @classmethod
    def plans(cls, source: Source) -> list[Plan]:
        return [] if source.penalty or source.is_supplied or source.options.lam == 0 else [Plan(cls)]

    @classmethod
    def estimate(cls, sizes: Sizes, plan: Plan) -> costs.Cost:
        return costs.of_factors(sizes, sizes.whole, is_equilibrated=True)

    def build(self) -> None:
        method = self._choose_method()
        with PETSc.Log.Event("IPMAssemble"):
            matrix = self._refilled(self.system.shifted(self.lam))
        self._set_up_inner(matrix, method, is_definite=False)
