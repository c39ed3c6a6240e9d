"""One operator's system and inner solver, built as the strategy says."""

from functools import partial

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import PC_FAILED, SolveFailure
from petsc_ipm.inner.solver import DEPENDENT, InnerSolver
from petsc_ipm.linalg.arrays import Array, MatAction, norm, values
from petsc_ipm.linalg.entries import has_entries
from petsc_ipm.method.step import Step
from petsc_ipm.options import InnerOptions, Options
from petsc_ipm.strategy.setup import LastResort, Plan, Strategy, Traits
from petsc_ipm.systems.interface import Unsuitable
from petsc_ipm.systems.saddle import System


def _null_vectors(K: PETSc.Mat) -> list[Array]:
    if not (null_space := K.getNullSpace()):
        return []
    constant = [np.full(K.getLocalSize()[0], K.getSize()[0] ** -0.5)] if null_space.hasConstant() else []
    return constant + [values(vec) for vec in null_space.getVecs()]


class Solver:
    """Builds the inner solver, keeps it up with the operator, and hands out the step."""

    def __init__(self, system: System, options: Options, inner: InnerOptions, kind: type[Strategy] = Strategy) -> None:
        self.system, self.strategy, self._options, self._inner_options = system, kind(options, inner), options, inner
        self._source = system.K  # what the inner solver is built from: the operator, or a matrix that stands for it
        self._seen: tuple[int, int] | None = None
        self._last_resort: Solver | None = None
        self.inner: InnerSolver | None = None
        self.failure = PC_FAILED, ""  # the reason and the message, if `inner` could not be built
        self.factorisations = self.inner_iterations = 0
        self.solves_stand_in = False  # whether `system.K` is the source, as the operator is too rough to solve with
        self.build()

    def has_seen(self, K: PETSc.Mat) -> bool:
        """Return whether K has not been touched since `adopt`."""
        return self._seen == (K.getId(), K.stateGet())

    @property
    def is_usable(self) -> bool:
        """Whether it can solve, by the penalty or by a last resort that is ready."""
        return bool(self.inner or (self._last_resort and self.last_resort(is_refining=False)))

    def is_outdated(self, K: PETSc.Mat, second: PETSc.Mat) -> bool:
        """Return whether building it anew for a PC's operators would give another inner solver."""
        return not self._is_for(K, second) or self.system.has_changed(self._source)

    def _is_for(self, K: PETSc.Mat, second: PETSc.Mat) -> bool:
        return self._source.mat == K or (self._source.mat == second and not has_entries(K))

    def follow(self, K: PETSc.Mat, second: PETSc.Mat, is_lagged: bool) -> bool:
        """Bring the inner solver up to date with a PC's operators, and return False if that needs a new `Solver`."""
        if not self.is_usable or not (is_lagged or self._is_for(K, second)):
            return False
        # Firedrake marks its operator as new at every solve, so compare the values themselves.
        if self.strategy.rebuilds(self.is_outdated(K, second), is_lagged):
            try:
                self.system = self.system.update()
            except Unsuitable:
                return False
            self._drop_last_resort()
            self.build()
        return True

    def adopt(self, K: PETSc.Mat) -> None:
        """Take K as the operator to solve with."""
        self._seen, self.system.K, self.solves_stand_in = (K.getId(), K.stateGet()), self._source, False
        if self._source.mat != K:
            action = MatAction(K)
            self.solves_stand_in = not (has_entries(K) or self.system.is_linear(action))
            self.system.K = self._source if self.solves_stand_in else action
            self.strategy.adopts(self.solves_stand_in, self.system.has_changed())

    def build(self, rise: float = 1.0) -> None:
        """Build the inner solver for the system, with ρ raised by this factor, or else note the `failure`."""
        system = self.system
        kernel = [z[system.u] for z in _null_vectors(system.K.mat) if norm(system.comm, z[system.u]) > DEPENDENT]
        shared = {name: getattr(system, name) for name in Traits._fields if not name.startswith("has_")}
        traits = Traits(**shared, has_entries=bool(system.whole), has_kernel=bool(kernel))
        try:
            self.strategy.settle(traits, partial(self._attempt, kernel), rise)
        except BaseException as error:
            self.destroy()
            if not isinstance(error, SolveFailure):
                raise
            self.failure = error.reason, str(error)
        PETSc.garbage_cleanup(system.comm)

    def last_resort(self, is_refining: bool) -> "Solver | None":
        """Return the solver that factors K itself, to refine an answer or to find one, if the strategy allows.

        Factors of a singular K would hide a u that is not unique, which only the penalty's set-up can show.
        """
        if not self.strategy.has_last_resort(is_refining):
            return None
        if self._last_resort is None:
            self._last_resort = Solver(self.system, self._options, self._inner_options, LastResort)
            self.factorisations += 1
        hides = self._last_resort.is_singular and self.inner is None and self.system.split_is_sure
        return self._last_resort if self._last_resort.inner and not hides else None

    @property
    def is_singular(self) -> bool:
        return bool(self.inner and self.inner.null_pivots())

    def _drop_last_resort(self) -> None:
        if self._last_resort:
            self._last_resort.destroy()
        self._last_resort = None

    def _attempt(self, kernel: list[Array], plan: Plan) -> float | None:
        system, options = self.system, self._inner_options
        with PETSc.Log.Event("IPMAssemble"):
            one_triangle = options.by_mumps and plan.factorisation == "cholesky"
            if plan.is_whole and system.whole:
                self._penalised = penalised = system.whole()
            else:
                self._penalised = penalised = system.penalise(plan.lam, plan.condense, one_triangle)
        matrix = penalised.matrix
        if self.inner is None or self.inner.matrix != matrix or self.inner.factorisation != plan.factorisation:
            self.destroy()
            ordering = options.by_mumps and self.strategy.ordering(matrix.getSize()[0], matrix.getInfo()["nz_used"])
            self.inner = InnerSolver(matrix, options, plan.factorisation, ordering or "", penalised.operator)
        with PETSc.Log.Event("IPMFactor"):
            self.factorisations += 1
            null_vectors = [z if penalised.gram else system.join(z, 0) for z in kernel]
            self.inner.set_up(plan.symmetric, None if plan.is_whole else plan.pivot, null_vectors, penalised.scaling)
        # An iterative solver is spared the test: it would cost as much as the solve.
        if not plan.factorisation:
            return None
        with PETSc.Log.Event("IPMVerify"):
            step = self.step(plan.rho, False, 0.0)
            return step.refinement() if plan.is_whole else step.error(bool(kernel))

    def step(self, rho: float, transposed: bool, rtol: float) -> Step:
        """Return the step with this ρ, for K or Kᵀ, whose inner solves stop at `rtol` if they are iterative."""
        if (inner := self.inner) is None:
            raise SolveFailure(*self.failure)
        penalised = self._penalised

        def solve(b: Array) -> Array:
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
        self._drop_last_resort()
