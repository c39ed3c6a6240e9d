"""One operator's system and inner solver, built as the strategy says."""

from functools import partial

from petsc4py import PETSc

from petsc_ipm.errors import PC_FAILED, SolveFailure
from petsc_ipm.inner.solver import InnerSolver
from petsc_ipm.linalg.arrays import DEPENDENT, Action, Array, attached_vectors, norm
from petsc_ipm.method import null
from petsc_ipm.method.step import Step
from petsc_ipm.options import InnerOptions, Options
from petsc_ipm.plugin.memory import Memory
from petsc_ipm.strategy.reuse import Reuse, Work
from petsc_ipm.strategy.setup import LastResort, Plan, Strategy, Traits
from petsc_ipm.systems.saddle import System


def null_vectors(K: PETSc.Mat) -> list[Array]:
    """Return those that the user has attached to an operator."""
    return attached_vectors(K.getNullSpace(), K.getLocalSize()[0])


class Solver:
    """Builds the inner solver, and hands out the step."""

    def __init__(
        self, system: System, options: Options, inner: InnerOptions, reuse: Reuse, kind: type[Strategy] = Strategy
    ) -> None:
        self.system, self._options, self._inner_options = system, options, inner
        self.strategy, self.reuse = kind(options, inner, reuse), reuse
        self._last_resort: Solver | None = None
        self.inner: InnerSolver | None = None
        self.failure = SolveFailure(PC_FAILED, "")  # if `inner` could not be built
        self.factorisations = self.inner_iterations = 0
        self.build()

    @property
    def is_usable(self) -> bool:
        """Whether it can solve, by the penalty or by a last resort that is ready."""
        return bool(self.inner or (self._last_resort and self.last_resort(is_refining=False)))

    def build(self, rise: float = 1.0) -> None:
        """Build the inner solver for the system, with ρ raised by this factor, or else note the `failure`."""
        system = self.system
        self._constants: dict[bool, list[Array]] = {}
        self._kernel = kernel = self._kernel_of(system.K.mat)
        shared = {name: getattr(system, name) for name in Traits._fields if not name.startswith("has_")}
        traits = Traits(**shared, has_entries=bool(system.whole), has_kernel=bool(kernel))
        try:
            self.strategy.settle(traits, partial(self._attempt, kernel), rise)
        except BaseException as error:
            self.destroy()
            if not isinstance(error, SolveFailure):
                raise
            self.failure = type(error)(error.reason, str(error))  # without the frames of its traceback
        if not self.strategy.plan.is_whole:
            self.reuse.open(Work(*self.inner.work()) if self.inner and self.inner.factorisation else None)
        PETSc.garbage_cleanup(system.comm)

    def _kernel_of(self, K: PETSc.Mat) -> list[Array]:
        """Return the parts in u of the null vectors that the user has attached."""
        system = self.system
        return [z[system.u] for z in null_vectors(K) if norm(system.comm, z[system.u]) > DEPENDENT]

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
            one_triangle = plan.symmetric if system.method else options.by_mumps and plan.factorisation == "cholesky"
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
            vectors = [z if penalised.gram else system.join(z, 0) for z in kernel if not plan.condense]
            pivot, is_one_cycle = None if plan.is_whole else plan.pivot, self.strategy.has_cheap_steps
            self.inner.set_up(plan.symmetric, pivot, vectors, penalised.scaling, penalised.levels, is_one_cycle)
        # An iterative solver is spared the test: it would cost as much as the solve.
        if not plan.factorisation:
            return None
        with PETSc.Log.Event("IPMVerify"):
            step = self.step(plan.rho, False, 0.0)
            return step.refinement() if plan.is_whole else step.error(bool(kernel))

    def step(self, rho: float, transposed: bool, rtol: float, is_counted: bool = True) -> Step:
        """Return the step with this ρ, for K or Kᵀ, whose inner solves stop at `rtol` if they are iterative."""
        if (inner := self.inner) is None:
            raise SolveFailure(self.failure.reason, str(self.failure))
        penalised = self._penalised

        def solve(b: Array) -> Array:
            x = inner.solve(b, transposed, rtol)
            self.inner_iterations += inner.ksp.getIterationNumber() * is_counted
            return x

        lam = self.strategy.plan.lam
        return Step(self.system, penalised.gram, lambda b: penalised.solve(b, solve, transposed), lam, rho, transposed)

    def product(self, transposed: bool) -> Action:
        """Return the cheapest way to apply K within a Krylov cycle, after which the user's own operator has its say."""
        as_read = self._penalised.product if self.strategy.is_current else None
        return lambda x: (as_read or self.system.apply)(x, transposed)

    def null_constant(self, transposed: bool) -> list[Array]:
        """Return the constant multiplier, of length one, if it is a null one and the kind is iterative."""
        system = self.system
        if transposed not in self._constants:
            basis = null.orthonormal(system, [system.constant]) if system.method and system.constant is not None else []
            self._constants[transposed] = [z for z in basis if null.is_null(system, z, transposed)]
        return self._constants[transposed]

    def exact_step(self, transposed: bool) -> Step | None:
        """Return the step, for other work than a solve's, if it is exact for the operator that was factored."""
        is_exact = self.inner and self.strategy.has_exact_step
        return self.step(self.strategy.plan.rho, transposed, 0.0, is_counted=False) if is_exact else None

    def memory(self, transposed: bool) -> Memory | None:
        """Return what earlier solves with K, or with Kᵀ, have found, if solves may lean on each other."""
        return None

    def destroy(self) -> None:
        """Free the factors now, which petsc4py would put off in parallel."""
        if self.inner:
            self.inner.ksp.destroy()
        self.inner = None
        self._drop_last_resort()
