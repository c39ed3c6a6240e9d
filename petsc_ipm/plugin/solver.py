"""One operator's system and inner solver, built as the strategy says."""

from functools import partial

import numpy as np
from petsc4py import PETSc

from petsc_ipm.inner.solver import DEPENDENT, InnerSolver
from petsc_ipm.linalg.arrays import Array, MatAction, norm, values
from petsc_ipm.method.step import Step
from petsc_ipm.options import InnerOptions, Options
from petsc_ipm.strategy.setup import Plan, Strategy, Traits
from petsc_ipm.systems.interface import Unsuitable
from petsc_ipm.systems.saddle import System
from petsc_ipm.verdict.compatibility import DefectJudge


def _null_vectors(K: PETSc.Mat) -> list[Array]:
    if not (null_space := K.getNullSpace()):
        return []
    constant = [np.full(K.getLocalSize()[0], K.getSize()[0] ** -0.5)] if null_space.hasConstant() else []
    return constant + [values(vec) for vec in null_space.getVecs()]


class Solver:
    """Builds the inner solver, keeps it up with the operator, and hands out the step."""

    def __init__(self, system: System, options: Options, inner_options: InnerOptions) -> None:
        self.system, self.strategy, self.judge = system, Strategy(options, inner_options), DefectJudge()
        self._inner_options, self._source = inner_options, system.K.mat
        self._seen = self._source.getId(), self._source.stateGet()
        self.inner: InnerSolver | None = None  # None again after a failure to build it
        self.factorisations = self.inner_iterations = 0
        self.build()

    def has_seen(self, K: PETSc.Mat) -> bool:
        """Return whether there is an inner solver, and K has not been touched since `follow`."""
        return self.inner is not None and self._seen == (K.getId(), K.stateGet())

    def follow(self, K: PETSc.Mat, is_lagged: bool) -> bool:
        """Take K as the operator, and return False if that needs a new `Solver`."""
        if self.inner is None or not (is_lagged or self._source == K):
            return False
        if self.system.K.mat != K:
            self.system.K = MatAction(K)
        # Firedrake marks its operator as new at every solve, so compare the values themselves.
        if self.strategy.rebuilds(self.system.has_changed(), is_lagged):
            try:
                self.system = self.system.update()
            except Unsuitable:
                return False
            self.build()
        self._seen = K.getId(), K.stateGet()
        return True

    def build(self, rise: float = 1.0) -> None:
        """Build the inner solver for the system, with ρ raised by this factor."""
        system = self.system
        kernel = [z[system.u] for z in _null_vectors(system.K.mat) if norm(system.comm, z[system.u]) > DEPENDENT]
        traits = Traits(
            system.scale, system.smooth_scale, system.symmetric, system.definite, system.interior_share, bool(kernel)
        )
        try:
            self.strategy.settle(traits, partial(self._attempt, kernel), rise)
        except BaseException:
            self.destroy()
            raise
        PETSc.garbage_cleanup(system.comm)

    def _attempt(self, kernel: list[Array], plan: Plan) -> float | None:
        system, options = self.system, self._inner_options
        with PETSc.Log.Event("IPMAssemble"):
            one_triangle = options.by_mumps and plan.factorisation == "cholesky"
            self._penalised = penalised = system.penalise(plan.lam, plan.condense, one_triangle)
        matrix = penalised.matrix
        if self.inner is None or self.inner.matrix != matrix or self.inner.factorisation != plan.factorisation:
            self.destroy()
            ordering = options.by_mumps and self.strategy.ordering(matrix.getSize()[0], matrix.getInfo()["nz_used"])
            self.inner = InnerSolver(matrix, options, plan.factorisation, ordering or "", penalised.operator)
        with PETSc.Log.Event("IPMFactor"):
            self.factorisations += 1
            self.inner.set_up(plan.symmetric, plan.pivot, [z if penalised.gram else system.join(z, 0) for z in kernel])
        # An iterative solver is spared the test: it would cost as much as the solve.
        if not plan.factorisation:
            return None
        with PETSc.Log.Event("IPMVerify"):
            return self.step(plan.rho, False, 0.0).error(bool(kernel))

    def step(self, rho: float, transposed: bool, rtol: float) -> Step:
        """Return the step with this ρ, for K or Kᵀ, whose inner solves stop at `rtol` if they are iterative."""
        inner, penalised = self.inner, self._penalised

        def solve(b: Array) -> Array:
            assert inner is not None
            x = inner.solve(b, transposed, rtol)
            self.inner_iterations += inner.ksp.getIterationNumber()
            return x

        lam = self.strategy.plan.lam
        return Step(self.system, penalised.gram, lambda b: penalised.solve(b, solve, transposed), lam, rho, transposed)

    def destroy(self) -> None:
        """Free the factors now, which petsc4py would put off in parallel."""
        if self.inner:
            self.inner.ksp.destroy()
        self.inner = None
