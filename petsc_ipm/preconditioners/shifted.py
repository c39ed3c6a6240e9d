"""Factors of the shifted system [A Bᵀ; B −M/λ], one solve with which does both lines of the step."""

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import FULL_SHIFT, PC_FAILED, SolveFailure, Trouble
from petsc_ipm.linalg.arrays import Array, dot, largest, probe
from petsc_ipm.options import InnerOptions, Options
from petsc_ipm.preconditioners import costs
from petsc_ipm.preconditioners.base import SMOOTH_LIMIT, Plan, Traits
from petsc_ipm.preconditioners.factored import Factored
from petsc_ipm.preconditioners.factorisation import STABLE
from petsc_ipm.system.algebraic import AlgebraicSystem
from petsc_ipm.system.saddle import System
from petsc_ipm.system.sizes import Sizes
from petsc_ipm.system.source import Source

BELOW_SHIFT = 1e-2  # M/λ is that much smaller in some rows than in a typical one
LAST_DIGIT = 1e16  # the ratio of ρ to its natural size at which the shift is rounding, and a solve takes one step
ABOVE_SHIFT = 1e-4  # the least pivot then, which puts off a multiplier until some u of its row has gone
BEARABLE = 1e3  # the most that Bᵀ may outweigh A's diagonal if MUMPS is to scale K; from 1e5 on it puts u's pivots off
UNIQUE = 3e-6  # the least inf-sup constant, over its natural size, that then shows p to be unique
OUTWEIGHING = 1e3  # the constraint's data over the force in that test, so that the former decide p


def allows_slight_shift(options: Options, inner: InnerOptions, system: System) -> bool:
    """Return whether the options leave ρ and the factors to the solver, and p may be unique."""
    is_free = inner.by_mumps and not (inner.single or options.specifies_iteration or options.tol2)
    return is_free and system.is_well_scaled and system.has_multipliers and system.null_constant(False) is None


class Shifted(Factored):
    """For a P that would fill in. Only a p that is not unique needs the shift, so it first tries a slight one."""

    name = "the shifted system"
    system: AlgebraicSystem
    single_ratio = 1e4  # p comes from the factors too, and is not magnified afterwards
    _needs_shift = _is_slight = False  # for some operator so far; and whether the present shift is the slight one
    _inf_sup: float | None = None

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

    def set_up(self, system: System, plan: Plan) -> None:
        options, is_free = self.options, not (plan.single or plan.repairs or self._needs_shift)
        self._is_slight, self._inf_sup = is_free and allows_slight_shift(options, self.inner_options, system), None
        self._needs_shift = not self._is_slight and options.reuse != "never"
        try:
            super().set_up(system, plan)
        except SolveFailure as failure:
            if self._is_slight and failure.trouble is Trouble.BROKEN:
                self._needs_shift, failure.repairs = options.reuse != "never", (FULL_SHIFT,)
            raise

    def _penalty(self) -> tuple[float, float]:
        if not self._is_slight:
            return super()._penalty()
        rho = LAST_DIGIT * self.system.scale
        self.decide("rho", f"{rho:g}", f"p is unique, and {LAST_DIGIT:g} times its natural size leaves one step")
        self.decide("lambda", f"{rho:g}", "it follows rho")
        return rho, rho

    @property
    def least_pivot(self) -> float:
        # One that is smaller than the shift comes from a singular A, as in Maxwell's equations.
        return ABOVE_SHIFT if self._is_slight else min(BELOW_SHIFT / self.traits.ratio, STABLE / 2)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(inf_sup=self._inf_sup)

    def build(self) -> None:
        method = self._choose_method()
        self._is_borrowed = self._may_borrow(method)
        with PETSc.Log.Event("IPMAssemble"):
            if self._is_borrowed:
                matrix = self.system.matrix()
            else:
                matrix = self._refilled(self.system.shifted(self.lam, self._is_slight, self._matrix))
        # Without pivoting it loses as many digits as A + λP does, and with it none.
        needs_digits = not self._is_slight and (self.traits.ratio > SMOOTH_LIMIT or not self.options.chooses_rho)
        self._set_up_inner(matrix, method, self._choose_package(needs_digits or not self.system.definite))

    def _may_borrow(self, method: str) -> bool:
        """Return whether K itself will do, as a slight shift is lost in rounding anyway."""
        system, units = self.system, self.system.constraint.units
        # An inner option might have a solve read the matrix again, and to leave a copy would repeat the analysis.
        if not self._is_slight or self.inner_options.settings or self._matrix:
            return False
        outweighing = largest(system.comm, units[system.u]) * largest(system.comm, 1 / units[system.p])
        return outweighing <= BEARABLE and system.can_lend(method == "cholesky")

    def solve(self, b: Array, transposed: bool) -> Array:
        if not self._is_borrowed:
            return self.inner.solve(b, transposed)
        rows = self.system.row_scale
        return self.inner.solve(b, True) / rows if transposed else self.inner.solve(b / rows, False)

    def _test(self) -> float:
        if not self._is_slight:
            return super()._test()
        system, balance = self.system, self.system.balance[self.system.p]
        error, p = self.step(False).test(g := OUTWEIGHING * probe(system.comm, len(balance), 18) / balance)
        with np.errstate(all="ignore"):  # The softest modes rule this Rayleigh quotient of the Schur complement.
            self._inf_sup = abs(dot(system.comm, p, g)) ** 0.5 / (system.length(p) or np.inf)
        if not self._inf_sup * system.scale**0.5 >= UNIQUE:
            raise SolveFailure(PC_FAILED, "The multiplier is not unique.")
        return error
