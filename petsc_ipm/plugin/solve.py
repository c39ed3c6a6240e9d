"""One solve: the two stages of Algorithm 1 for one right-hand side."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from petsc_ipm.errors import PC_FAILED, Incompatible, Reason, SolveFailure
from petsc_ipm.linalg.arrays import EPS, Array, anywhere, dot, largest, norm, power_of_two, probe, sums
from petsc_ipm.method import null
from petsc_ipm.method.step import Step
from petsc_ipm.options import Options
from petsc_ipm.plugin.report import Result
from petsc_ipm.plugin.solver import Solver
from petsc_ipm.plugin.stage import Role, Stage
from petsc_ipm.systems.saddle import FAIR_SPREAD
from petsc_ipm.verdict.backward import BackwardError
from petsc_ipm.verdict.causes import STUCK_CYCLES, caveat, nearly_singular, needs_penalty, unconfirmed
from petsc_ipm.verdict.compatibility import PROJECTION_ERROR, Defect
from petsc_ipm.verdict.inexact import Forcing
from petsc_ipm.verdict.stopping import ROUNDING, STALLED_ROUNDING, Residuals

USELESS_GUESS = 1e30  # times the load: it would cost steps to remove, and its squares might overflow


class Request(NamedTuple):
    """How PETSc wants a system solved."""

    transposed: bool
    guess: Array | None = None
    # Each is given the count of inner solves, the solution so far, what a stage observes, and whether it is the first.
    monitors: tuple[Callable[[int, Array, Residuals, float, bool], None], ...] = ()
    is_nested: bool = False  # whether the right-hand side comes from an outer iteration, and not from the user
    share: float | None = None  # of the residual that an inexact solve may leave
    earlier_steps: int = 0  # of an attempt that was given up


class Solve:
    """Solves K x = b, or Kᵀx = b."""

    def __init__(self, solver: Solver, options: Options, request: Request, b: Array) -> None:
        self._solver, self._system, self._options, self._request = solver, solver.system, options, request
        system, weights = self._system, self._system.equilibration
        # The stages solve (R K) x = R b, or (R K)ᵀ (x / R) = b, for the row scaling R, and with a load of size one.
        rows, columns = (1.0, system.row_scale) if request.transposed else (system.row_scale, 1.0)
        rough = power_of_two(largest(system.comm, b))
        fine = power_of_two(largest(system.comm, weights * (b := rows * (b / rough))))
        self._unit, self._b, self._unscale = float(rough * fine), b / fine, columns
        self._x = np.zeros(len(b)) if request.guess is None else request.guess / columns
        if USELESS_GUESS * self._unit < largest(system.comm, self._x / weights) < np.inf:
            self._x[:] = 0
        self._x /= self._unit
        self._result, self._stages, self._reported = Result(), list[Stage](), -1
        self._memory = solver.memory(request.transposed)
        if request.earlier_steps:
            self._reported = 0

    def run(self, project: bool | None) -> tuple[Array, Result]:
        """Return the solution, or the last iterate, with the outcome. See `setFirstStage` for `project`."""
        result, inner_before = self._result, self._solver.inner_iterations
        if self._solver.inner is None:
            return self._solution(), Result(self._solver.failure.reason, str(self._solver.failure))
        try:
            self._run_stages(self._b.copy(), project)
        except SolveFailure as failure:
            result.reason, result.message = failure.reason, str(failure)
            is_not_finite = failure.reason == Reason.DIVERGED_NANORINF and not any(each.solves for each in self._stages)
            result.is_final = (isinstance(failure, Incompatible) and not self._has_rough_projection) or is_not_finite
            # Should the last resort succeed, it would be no surer of a nearly singular mode.
            main = [stage for stage in self._stages if not stage.is_first and self._system.is_well_scaled]
            result.warnings = [text for stage in main if (text := nearly_singular(stage.test, stage.now))]
            if failure.reason == PC_FAILED and self._options.lam == 0:
                result.message += f" Or A is singular. {needs_penalty(self._options)}"
        result.inner_iterations = self._solver.inner_iterations - inner_before
        for stage in self._stages:
            is_first = stage.is_first
            result.iterations += stage.solves
            result.first_stage_iterations += stage.solves * is_first
            (result.first_stage_history if is_first else result.history).extend(stage.history)
            result.decisions += ["first stage, " * is_first + decision for decision in stage.course.decisions]
            if stage.history and not (is_first or self._options.its):
                result.residual, result.error_estimate = stage.now.relative, stage.test.error(stage.now)
                result.rate, result.inf_sup = stage.test.rate, stage.test.inf_sup
            result.is_recalled |= stage.is_recalled
            if stage.is_judged:
                result.backward_error = self._backward_error(stage)
        self._stages = []  # They call back into this object; without the cycle their vectors are freed at once.
        return self._solution(), result

    def _solution(self) -> Array:
        return self._unscale * self._x * self._unit

    def _backward_error(self, stage: Stage) -> float:
        """Return that of every row, and for the user's own data: the stage's verdict may cover less."""
        if stage.verdict and stage.test.absolute is None and not self._result.is_projected:
            return stage.verdict.error
        system, transposed = self._system, self._request.transposed
        with np.errstate(all="ignore"):
            r = stage.r + (self._b - stage.b) if stage.verdict else self._b - system.apply(self._x, transposed)
            measure = BackwardError(system, transposed, self._solver.reuse.is_repeating)
            return measure(self._x, self._b, r, tolerance=stage.test.backward_tolerance).error

    def _run_stages(self, b: Array, project: bool | None) -> None:
        system, options, result = self._system, self._options, self._result
        has_data = b[system.p].any() or b[system.u][system.weights.fixed].any()
        may_project = project is not False and not options.its and anywhere(system.comm, has_data)
        if may_project and project:
            b[system.p] = system.gram.mult(self._project(b[system.p], options.first_tolerance))
            result.is_projected = True
        request, memory = self._request, self._memory
        # Exact steps find a null constant by themselves, and keep it out of p. Cycles would take long to do either.
        constant = self._solver.null_constant(request.transposed)
        if constant:
            given, first_p = b.copy(), self._x[system.p].copy()
            b[system.p] -= system.gram.mult(net := null.part(system, constant * may_project, b[system.p]))
        if memory and self._solver.strategy.suits_sequence:  # Its larger ρ magnifies rounding in the null multipliers.
            memory.null_multipliers(self._solver.exact_step(request.transposed))
        # The loads of an outer Krylov method are orthogonal, so earlier ones are no guide.
        recalls = not request.is_nested and request.guess is None
        most = self._solver.reuse.worthwhile_guess
        recalled = memory.guess(system, b, self._search_step(), most) if memory and recalls else None
        role = Role(False, request.transposed, options.tol2, self._unit, forcing=self._forcing(), recalled=recalled)
        stage = self._stage(b, self._x, role, self._make_compatible if may_project else None)
        result.reason, result.has_doubts = stage.run(), stage.course.acceptance.has_doubts
        if constant:
            self._x[system.p] -= null.part(system, constant, system.gram.mult(self._x[system.p] - first_p))
            defect = Defect(system, given, stage.x, stage.now, net, self._unit, request.transposed)
            if defect.size * system.scale**0.5 > ROUNDING * EPS * stage.now.data:
                self._judge(defect, stage)
        if options.its or self._solver.strategy.plan.is_whole:
            return
        if memory and recalls:
            memory.keep(system, stage.x, stage.b - stage.r)
        result.is_nearly_singular = bool(nearly_singular(stage.test, stage.now))
        result.warnings += filter(None, [caveat(options, stage.test, stage.now, system.nearest_singular)])
        if result.has_doubts and stage.verdict and system.fair_spread < FAIR_SPREAD:
            result.unconfirmed = unconfirmed(stage.test, stage.verdict)
        # In a poor scaling, a constraint that merely seems nearly singular or incompatible is no better than a doubt.
        result.has_doubts |= not system.is_well_scaled and not project and bool(result.warnings or result.is_projected)
        result.has_doubts |= self._has_rough_projection and bool(result.warnings)

    @property
    def _has_rough_projection(self) -> bool:
        """Whether multigrid has run a first stage, in which it may mistake a slow mode for a null one."""
        return bool(self._system.method) and any(stage.is_first for stage in self._stages)

    def _forcing(self) -> Forcing | None:
        """Return what an inexact solve must reach, or None if it is to be exact: only then can poor norms be judged."""
        system, share = self._system, self._request.share
        if share is None or not system.is_well_scaled or self._solver.strategy.plan.is_whole:
            return None
        load = self._unit * norm(system.comm, self._b if self._request.transposed else self._b / system.row_scale)
        state = None if self._request.transposed else system.state()
        size = None if state is None else norm(system.comm, system.weights.size * state[system.u])
        return Forcing(share, share * load, size)

    def _stage(self, b: Array, x: Array, role: Role, remedy: Callable[[Stage], None] | None = None) -> Stage:
        observe = partial(self._observe, role.is_first) if self._request.monitors else None
        stage = Stage(self._solver, self._options, b, x, role, observe, remedy)
        self._stages.append(stage)
        return stage

    def _observe(self, is_first_stage: bool, now: Residuals, reduction: float) -> None:
        if (solves := sum(stage.solves for stage in self._stages)) > self._reported:
            self._reported = solves
            for monitor in self._request.monitors:
                monitor(self._request.earlier_steps + solves, self._solution(), now, reduction, is_first_stage)

    def _project(self, G: Array, tol1: float | None) -> Array:
        """Run the first stage: under the load Bᵀg alone, u is zero and p is the projection of g = M⁻¹G onto DV."""
        system, transposed, g = self._system, self._request.transposed, self._system.gram.solve(G)
        load = system.apply(system.join(0, g), transposed)
        # A singular (2,2) block leaves rounding errors in that load, which are incompatible in their turn.
        terms = system.apply(system.join(0, g * probe(system.comm, len(g), 13)), transposed)[system.p]
        floor = STALLED_ROUNDING * EPS * self._unit * dot(system.comm, terms, system.gram.solve(terms)) ** 0.5
        stage = self._stage(load, np.zeros(len(load)), Role(True, transposed, tol1, self._unit, floor))
        stage.run()
        return stage.x[system.p]

    def _search_step(self) -> Step | None:
        """Return the step with which to seek the null multipliers, if the sequence is long enough to repay that."""
        return self._solver.exact_step(self._request.transposed) if self._solver.reuse.affords_search else None

    def _outside(self, G: Array) -> Array:
        """Return the part of M⁻¹G outside DV: from a basis if there is one, and otherwise by the first stage."""
        if self._memory and (part := self._memory.outside(self._system, G, self._search_step())) is not None:
            self._result.is_recalled = True
            return part
        part = self._system.gram.solve(G) - self._project(G, self._options.tol1)
        if not self._solver.strategy.has_cheap_steps:
            return part
        # Those steps project in an inner product of their own, which gives the right direction but not its size.
        wanted, found = sums(self._system.comm, part @ G, part @ self._system.gram.mult(part))
        return part * wanted / (found or 1)

    def _judge(self, defect: Defect, stage: Stage) -> None:
        """Note a part that is removed from the data, and warn or fail if it is more than rounding."""
        result = self._result
        result.is_projected = True
        result.decisions.append(f"removed from the constraint's data: a part of norm {defect.size:.2e}")
        # A later projection only removes what an inexact first one left.
        if result.warnings or defect.is_negligible(stage.test, self._request.is_nested):
            return
        if self._system.method and not self._system.is_well_scaled:
            raise SolveFailure(Reason.DIVERGED_BREAKDOWN, STUCK_CYCLES)
        result.warnings.append(defect.judge())

    def _make_compatible(self, stage: Stage) -> None:
        """Remove from the data the part of the stalled defect that lies outside DV."""
        system, residual = self._system, stage.r[self._system.p]
        outside = self._outside(residual)
        defect = Defect(system, stage.b, stage.x, stage.now, outside, self._unit, self._request.transposed)
        if defect.size < PROJECTION_ERROR * stage.now.defect:
            return
        self._judge(defect, stage)
        stage.b[system.p] -= defect.functional
        # Each step so far has added a multiple of that part to p.
        stage.x[system.p] -= dot(system.comm, stage.x[system.p], defect.functional) / defect.square * outside
