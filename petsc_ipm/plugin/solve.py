"""One solve: the two stages of Algorithm 1 for one right-hand side."""

from collections.abc import Callable
from functools import partial

import numpy as np

from petsc_ipm.errors import SolveFailure
from petsc_ipm.linalg.arrays import Array, anywhere, dot
from petsc_ipm.options import Options
from petsc_ipm.plugin.report import Result
from petsc_ipm.plugin.solver import Solver
from petsc_ipm.plugin.stage import Stage
from petsc_ipm.verdict.causes import caveat
from petsc_ipm.verdict.compatibility import whole_data
from petsc_ipm.verdict.stopping import Residuals

# Called at the start and after each inner solve with their count, the solution
# so far, its residuals, a pending reduction of them, and whether this is the first stage.
Monitor = Callable[[int, Array, Residuals, float, bool], None]

PROJECTION_ERROR = 1e-3  # less than this share of a defect outside DV is the first stage's own error


class Solve:
    """Solves K x = b, or Kᵀx = b. `is_nested` is whether b comes from an outer iteration, and not from the user."""

    def __init__(
        self, solver: Solver, options: Options, transposed: bool, is_nested: bool, monitors: list[Monitor]
    ) -> None:
        self._solver, self._system, self._options, self._monitors = solver, solver.system, options, monitors
        self._transposed, self._is_nested = transposed, is_nested
        # The stages solve (R K) x = R b, or (R K)ᵀ (x / R) = b, for the row scaling R.
        self._unscale = self._system.row_scale if transposed else 1.0
        self._result, self._x, self._reported = Result(), np.zeros(self._system.split.size), -1
        self._stages: list[Stage] = []

    def run(self, b: Array, guess: Array | None, project: bool | None) -> tuple[Array, Result]:
        """Return the solution, or the last iterate, with the outcome. See `setFirstStage` for `project`."""
        result, inner_before = self._result, self._solver.inner_iterations
        if guess is not None:
            self._x[:] = guess / self._unscale
        try:
            result.reason = self._run_stages(b.copy() if self._transposed else self._system.row_scale * b, project)
        except SolveFailure as failure:
            result.reason, result.message = failure.reason, str(failure)
        result.inner_iterations = self._solver.inner_iterations - inner_before
        for stage in self._stages:
            result.iterations += stage.solves
            if stage.x is not self._x:
                result.first_stage_iterations += stage.solves
                result.first_stage_history += stage.history
                result.decisions += [f"first stage, {decision}" for decision in stage.course.decisions]
                continue
            result.history = stage.history
            result.decisions += stage.course.decisions
            if stage.history and not self._options.its:
                result.residual, result.error_estimate = stage.now.relative, stage.test.error(stage.now)
                result.rate, result.inf_sup = stage.test.rate, stage.test.inf_sup
        self._stages = []  # They call back into this object; without the cycle their vectors are freed at once.
        return self._unscale * self._x, result

    def _run_stages(self, b: Array, project: bool | None) -> int:
        system, options = self._system, self._options
        may_project = project is not False and not options.its
        may_project = may_project and anywhere(
            system.comm, b[system.p].any() or b[system.u][system.weights.fixed].any()
        )
        if may_project and project:
            b[system.p] = system.gram.mult(
                self._project(b[system.p], options.tol1 or (options.tol2 and options.tol2 / 5))
            )
        stage = self._stage(b, self._x, options.tol2, self._make_compatible if may_project else None)
        reason = stage.run()
        if not options.its:
            self._solver.judge.note_solution(system, stage.now)
            self._result.warnings += filter(None, [caveat(options, stage.test, stage.now)])
        return reason

    def _stage(self, b: Array, x: Array, absolute: float | None, remedy: Callable[[Stage], None] | None) -> Stage:
        observe = partial(self._observe, x is not self._x) if self._monitors else None
        self._stages.append(Stage(self._solver, self._options, b, x, self._transposed, absolute, observe, remedy))
        return self._stages[-1]

    def _observe(self, is_first_stage: bool, now: Residuals, reduction: float) -> None:
        if (solves := sum(stage.solves for stage in self._stages)) > self._reported:
            self._reported = solves
            for monitor in self._monitors:
                monitor(solves, self._unscale * self._x, now, reduction, is_first_stage)

    def _project(self, G: Array, tol1: float | None) -> Array:
        """Run the first stage: under the load Bᵀg alone, u is zero and p is the projection of g = M⁻¹G onto DV."""
        system = self._system
        load = system.apply(system.join(0, system.gram.solve(G)), self._transposed)
        stage = self._stage(load, np.zeros(len(load)), tol1, None)
        stage.run()
        return stage.x[system.p]

    def _make_compatible(self, stage: Stage) -> None:
        """Remove from the data the part of the stalled defect that lies outside DV."""
        system, judge, defect = self._system, self._solver.judge, stage.r[self._system.p]
        outside = system.gram.solve(defect) - self._project(defect, self._options.tol1)
        functional = system.gram.mult(outside)
        size = abs(dot(system.comm, outside, functional)) ** 0.5
        if size < PROJECTION_ERROR * stage.now.defect:
            return
        if not judge.is_rounding(system, stage.now, size, self._is_nested):
            whole = whole_data(system, stage.b, stage.x, self._transposed)
            self._result.warnings += filter(None, [judge.judge(system, stage.now, outside, size, whole)])
        stage.b[system.p] -= functional
        # Each step so far has added a multiple of that part to p.
        stage.x[system.p] -= dot(system.comm, stage.x[system.p], functional) / size**2 * outside
