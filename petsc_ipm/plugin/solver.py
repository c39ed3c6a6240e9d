"""One operator's system and inner solver, built as the strategy says."""

from functools import partial

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import PC_FAILED, SolveFailure
from petsc_ipm.inner.solver import DEPENDENT, InnerSolver
from petsc_ipm.linalg.arrays import Array, MatAction, anywhere, norm, values
from petsc_ipm.linalg.entries import has_entries
from petsc_ipm.method.step import Step
from petsc_ipm.options import InnerOptions, Options
from petsc_ipm.plugin.memory import Memory
from petsc_ipm.strategy.reuse import Reuse, Work
from petsc_ipm.strategy.setup import LastResort, Plan, Strategy, Traits
from petsc_ipm.systems.fingerprint import Change
from petsc_ipm.systems.interface import Unsuitable
from petsc_ipm.systems.saddle import System


def _null_vectors(K: PETSc.Mat) -> list[Array]:
    if not (null_space := K.getNullSpace()):
        return []
    constant = [np.full(K.getLocalSize()[0], K.getSize()[0] ** -0.5)] if null_space.hasConstant() else []
    return constant + [values(vec) for vec in null_space.getVecs()]


class Solver:
    """Builds the inner solver, keeps it up with the operator, and hands out the step."""

    def __init__(
        self, system: System, options: Options, inner: InnerOptions, reuse: Reuse, kind: type[Strategy] = Strategy
    ) -> None:
        self.system, self._options, self._inner_options = system, options, inner
        self.strategy, self.reuse, self._memories = kind(options, inner, reuse), reuse, dict[bool, Memory]()
        self._change = Change()  # of the operator, since the inner solver was built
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

    def follow(self, K: PETSc.Mat, second: PETSc.Mat, is_lagged: bool, afresh: bool) -> bool:
        """Bring the inner solver up to date with a PC's operators, and return False if that needs a new `Solver`."""
        is_same, system, strategy = self._is_for(K, second), self.system, self.strategy
        source = self._source if is_same else MatAction(K)
        if not self.is_usable or not (is_same or is_lagged or self._may_serve(source, afresh)):
            return False
        # Firedrake marks its operator as new at every solve, so compare the values themselves.
        self._change = change = system.change(source)
        self.reuse.note(change.size, change.is_settled, is_lagged)
        if change.size:
            self.forget(solutions=change.size == np.inf)
        rebuilds = strategy.rebuilds(is_lagged, lambda: self._hindrance(K))
        if is_lagged or not strategy.suit_sequence(rebuilds, lambda: self._null_multipliers() is not None):
            return True
        # Forms give their boundary nodes once, when a route is chosen.
        if not is_same or (change.is_refixed and not has_entries(source.mat)):
            return False
        try:
            self.system = system.update()
        except Unsuitable:
            return False
        self.forget(null_multipliers=change.in_constraint)
        self._change = Change()
        self._drop_last_resort()
        self.build()
        return True

    def _may_serve(self, other: MatAction, afresh: bool) -> bool:
        """Return whether the factors may be tried on another Mat."""
        if (
            afresh
            or self.reuse.refusal
            or anywhere(self.system.comm, other.mat.getSizes() != self._source.mat.getSizes())
        ):
            return False
        return has_entries(other.mat) or self.system.is_linear(other)

    def _null_multipliers(self) -> list[Array] | None:
        memory = self.memory(False)
        return memory and memory.null_multipliers(self.exact_step())

    def _hindrance(self, K: PETSc.Mat) -> str | None:
        """Return why old factors might give another answer than new ones, or None."""
        system, kernel = self.system, self._kernel_of(K)
        if self.inner is None or not system.is_well_scaled:
            return "a poorly scaled system needs exact steps"
        if len(kernel) != len(self._kernel) or anywhere(
            system.comm, not all(map(np.array_equal, kernel, self._kernel))
        ):
            return "the null space has changed"
        if not self._change.in_constraint:
            return None
        if system.hold_constraint:
            system.hold_constraint()
            return "the constraint has changed"
        # Old factors would make p orthogonal to the null multipliers in the old M. PETSc removes those it knows of.
        null = self._null_multipliers()
        if null is None or len(null) > len(_null_vectors(K)) - len(kernel):
            return "the constraint has changed, and p is not unique"
        return None

    @property
    def is_due(self) -> bool:
        """Whether the solves so far call for a rebuild, even with no news of the operator."""
        return self.reuse.is_worn or self.reuse.wants_larger_rho

    @property
    def has_old_constraint(self) -> bool:
        """Whether B has changed since the system was read."""
        return self._change.in_constraint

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
        self._kernel = kernel = self._kernel_of(system.K.mat)
        shared = {name: getattr(system, name) for name in Traits._fields if not name.startswith("has_")}
        traits = Traits(**shared, has_entries=bool(system.whole), has_kernel=bool(kernel))
        try:
            self.strategy.settle(traits, partial(self._attempt, kernel), rise)
        except BaseException as error:
            self.destroy()
            if not isinstance(error, SolveFailure):
                raise
            self.failure = error.reason, str(error)
        if not self.strategy.plan.is_whole:
            self.reuse.open(Work(*self.inner.work()) if self.inner and self.inner.factorisation else None)
        PETSc.garbage_cleanup(system.comm)

    def _kernel_of(self, K: PETSc.Mat) -> list[Array]:
        """Return the parts in u of the null vectors that the user has attached."""
        system = self.system
        return [z[system.u] for z in _null_vectors(K) if norm(system.comm, z[system.u]) > DEPENDENT]

    def last_resort(self, is_refining: bool) -> "Solver | None":
        """Return the solver that factors K itself, to refine an answer or to find one, if the strategy allows.

        Factors of a singular K would hide a u that is not unique, which only the penalty's set-up can show.
        """
        if not self.strategy.has_last_resort(is_refining):
            return None
        if self._last_resort is None:
            self._last_resort = Solver(self.system, self._options, self._inner_options, self.reuse, LastResort)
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
            self.reuse.factorisations += 1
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

    def memory(self, transposed: bool) -> Memory | None:
        """Return what solves with K, or with Kᵀ, have found, if they may lean on each other."""
        if self.reuse.refusal or self.strategy.plan.is_whole or not self.system.is_well_scaled:
            return None
        return self._memories.setdefault(transposed, Memory())

    def forget(self, solutions: bool = False, null_multipliers: bool = False) -> None:
        """Tell the memories that the operator has changed, and what no longer holds."""
        for memory in self._memories.values():
            memory.forget(solutions, null_multipliers)

    def exact_step(self, transposed: bool = False) -> Step | None:
        """Return the step if it is exact for the operator that was factored."""
        is_held = not (self._change.in_constraint and self.system.hold_constraint)
        is_exact = self.inner and self.strategy.has_exact_step and is_held
        return self.step(self.strategy.plan.rho, transposed, 0.0) if is_exact else None

    def destroy(self) -> None:
        """Free the factors now, which petsc4py would put off in parallel."""
        if self.inner:
            self.inner.ksp.destroy()
        self.inner = None
        self._drop_last_resort()
