"""What the penalty step and the shifted system share: a matrix for factors, or for the user's own inner solver."""

from dataclasses import replace
from math import inf

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import PC_FAILED, PIVOTING, SMALLER_RHO, IPMError, SolveFailure
from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import Array, largest, power_of_two
from petsc_ipm.options import InnerOptions, Options
from petsc_ipm.preconditioners import costs
from petsc_ipm.preconditioners.base import ITERATIVE_LIMIT, SMOOTH_LIMIT, Grade, Traits
from petsc_ipm.preconditioners.borrowed import Borrowed
from petsc_ipm.preconditioners.cholmod import Cholmod, for_definite
from petsc_ipm.preconditioners.factorisation import STABLE, Factorisation, ZeroPivot
from petsc_ipm.preconditioners.inner import InnerSolver
from petsc_ipm.preconditioners.ordering import ordering
from petsc_ipm.preconditioners.step import Stepping
from petsc_ipm.system.algebraic import AlgebraicSystem
from petsc_ipm.system.interface import Operator
from petsc_ipm.system.saddle import System

ITERATIVE_RATIO = 1e4  # the default ρ over its natural size, at which a step gains what one inner solve does
SINGLE_RATIO, SINGLE_LIMIT = 1e3, 1e5  # the same in single precision, and the most that leaves two digits
# Relative errors of a factorisation in the softest modes: the most that a raised ρ should cause, and the most that
# tells it from a singular one.
COMFORTABLE_ERROR, USABLE_ERROR = 1e-3, 0.3
WIDE_SCALING = 1e6  # pivots this far from one are scaled first: a factorisation's own scaling takes only a few sweeps
LU_ONLY = "umfpack", "klu", "superlu", "superlu_dist"


def _singular(options: Options, system: System) -> str:
    cure = "If the problem has no unique u, add boundary conditions or attach the null space."
    if not system.has_multipliers:
        return f"The operator is singular to working precision. {cure}"
    if options.lam == 0:
        return f"A is singular to working precision. {options.penalty_advice}"
    if options.chooses_rho:
        return f"A + λP is singular to working precision, for each λ tried. {cure}"
    return f"A + λP is singular to working precision for this λ. Leave {options.penalty_flags} unset. {cure}"


class Factored(Stepping):
    """Chooses the factorisation, keeps its symbolic part from one build to the next, and tests it."""

    grade, single_ratio = Grade.EXACT, SINGLE_RATIO
    # Once unsymmetric or pivoted, always so: switching back would repeat the symbolic factorisation.
    _symmetric, _pivots = True, False
    _matrix: PETSc.Mat | None = None  # its own
    _is_borrowed = False  # whether it factors the user's K instead

    def defaults(self) -> tuple[float | None, float, float]:
        if self.options.lam != 0 and self._is_single:
            return None, self.single_ratio, SINGLE_LIMIT
        is_iterative = self.options.lam != 0 and not self.inner_options.direct
        return (None, ITERATIVE_RATIO, SMOOTH_LIMIT) if is_iterative else super().defaults()

    @property
    def _is_single(self) -> bool:
        return self.plan.single or self.inner_options.single

    @property
    def least_pivot(self) -> float:
        """The share of its column, in the equilibrated matrix, below which a pivot is put off even without pivoting."""
        return 0.0

    def _choose_method(self) -> str:
        """Return the type of the inner PC."""
        inner, self._symmetric = self.inner_options, self._symmetric and self.system.symmetric
        if inner.pc_type == "cholesky" and not self._symmetric:
            raise IPMError(f"-{inner.prefix}pc_type cholesky needs a symmetric operator, and this one is not. Use lu.")
        has_cholesky = inner.pc_factor_mat_solver_type not in LU_ONLY
        method = inner.pc_type or ("cholesky" if self._symmetric and has_cholesky else "lu")
        reason = f"A is {'' if self._symmetric else 'not '}symmetric" if has_cholesky else "the package has no other"
        self.decide("inner solver", method, "it was given" if inner.pc_type else reason)
        return method

    def _choose_package(self, needs_pivots: bool) -> InnerOptions:
        """Return the inner solver's options. Its matrix is A + λP or its skeleton if there is a `gram`."""
        self._pivots |= self.plan.has(PIVOTING) or needs_pivots
        if self.plan.single:
            return replace(self.inner_options, pc_precision="single")
        is_definite = self.gram and self._symmetric and self.system.is_real_symmetric and not self._pivots
        if is_definite and self.most_bytes == inf:  # Only MUMPS can say what memory it will need.
            return for_definite(self.inner_options, self.system.comm.size)
        return self.inner_options

    def _refilled(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return the inner solver's matrix with the values of a new one if their patterns agree, or else the new."""
        if self.inner_options.direct and not self.inner_options.pivots and "aij" in matrix.getType():
            zeros = matrices.diagonal_matrix(np.zeros(matrix.getLocalSize()[0]), self.system.comm)
            matrix.axpy(1.0, zeros, matrices.DIFFERENT)  # Such a package needs a place for each diagonal entry.
        self._matrix = matrices.refill(self._matrix, matrix)
        return self._matrix

    def _set_up_inner(
        self, matrix: PETSc.Mat, method: str, options: InnerOptions, host: Operator | None = None
    ) -> None:
        """Set the inner solver up for A + λP, its skeleton, or the shifted system if there is no `gram`."""
        system = self.system
        inner: InnerSolver | None = self.inner
        kernel = system.kernel if self.gram else [system.join(z, 0) for z in system.kernel]
        if inner and not inner.is_for(matrix, options, method):
            self.destroy()
            inner = None
        if not options.direct:
            self.inner = inner or InnerSolver(matrix, options, host)
            with PETSc.Log.Event("IPMFactor"):
                return self.inner.set_up(self._symmetric, kernel)  # A test would cost as much as the solve.
        if not isinstance(inner, Factorisation):
            kind = Borrowed if self._is_borrowed else Cholmod if options.by_cholmod else Factorisation
            self.inner = inner = kind(matrix, options, method, ordering(matrix), host)
        if options.by_mumps:
            why = "the factorisation failed without it" if self.plan.has(PIVOTING) else "a small pivot is likely"
            self.decide("pivoting", self._pivots, why if self._pivots else "the diagonal seems safe")
        try:
            with PETSc.Log.Event("IPMFactor"):
                threshold = STABLE if self._pivots else self.least_pivot
                inner.factor(self._symmetric, kernel, threshold, self._scaling(), self.most_bytes, self.most_flops)
            with PETSc.Log.Event("IPMVerify"):
                self.error = self._test()
        except ZeroPivot:
            self.error = inf
        if not self.error <= USABLE_ERROR:
            may_lower = self.options.chooses_rho and self.lam > 0 and system.has_multipliers
            repairs = (PIVOTING,) * (not self._pivots) + (SMALLER_RHO,) * may_lower
            raise SolveFailure(PC_FAILED, _singular(self.options, system), repairs=() if self.plan.single else repairs)
        if options.by_mumps:
            self.decide("default ordering", *inner.ordering[:2])
        self.rebuild_steps = costs.of_rebuild(matrix.getSize()[0], *inner.size())

    def _test(self) -> float:
        """Return the error of new factors."""
        return self.step(False).test()[0]

    def apply_to_all(self, residuals: Array, transposed: bool) -> Array:
        return self.step(transposed)(residuals)

    def _scaling(self) -> Array | None:
        if self._is_borrowed or not isinstance(system := self.system, AlgebraicSystem):
            return None
        units = system.constraint.units
        if not self.least_pivot and 2 * largest(system.comm, np.log(units)) <= np.log(WIDE_SCALING):
            return None
        return power_of_two(units[system.u] if self.gram else units)

    @property
    def traits(self) -> Traits:
        traits, inner = super().traits, self.inner_options
        if not inner.direct:
            headroom = ITERATIVE_LIMIT / (traits.ratio or inf)
            return traits._replace(
                inexactness="is iterative", is_accurate=inner.ksp_type != "preonly", headroom=headroom
            )
        inexactness, headroom = "is in single precision" * self._is_single, COMFORTABLE_ERROR / (self.error or 1e-300)
        return traits._replace(inexactness=inexactness, is_accurate=not inexactness, headroom=headroom)
