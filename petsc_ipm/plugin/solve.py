"""One solve: the two stages of Algorithm 1 for one right-hand side."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from petsc_ipm.errors import PC_FAILED, SolveFailure
from petsc_ipm.linalg.arrays import Array, anywhere, dot
from petsc_ipm.options import Options
from petsc_ipm.plugin.report import Result
from petsc_ipm.plugin.solver import Solver
from petsc_ipm.plugin.stage import Stage
from petsc_ipm.verdict.causes import caveat, needs_penalty
from petsc_ipm.verdict.compatibility import PROJECTION_ERROR, whole_data
from petsc_ipm.verdict.stopping import Residuals


class Request(NamedTuple):
    """How PETSc wants a system solved."""

    transposed: bool
    guess: Array | None = None
    # Each is given the count of inner solves, the solution so far, what a stage observes, and whether it is the first.
    monitors: tuple[Callable[[int, Array, Residuals, float, bool], None], ...] = ()
    is_nested: bool = False  # whether the right-hand side comes from an outer iteration, and not from the user


class Solve:
    """Solves K x = b, or Kᵀx = b."""

    def __init__(self, solver: Solver, options: Options, request: Request) -> None:
        self._solver, self._system, self._options, self._request = solver, solver.system, options, request
        # The stages solve (R K) x = R b, or (R K)ᵀ (x / R) = b, for the row scaling R.
        self._unscale = self._system.row_scale if request.transposed else 1.0
        self._x = np.zeros(self._system.split.size) if request.guess is None else request.guess / self._unscale
        self._result, self._stages, self._reported = Result(), list[Stage](), -1

    def run(self, b: Array, project: bool | None) -> tuple[Array, Result]:
        """Return the solution, or the last iterate, with the outcome. See `setFirstStage` for `project`."""
        result, inner_before = self._result, self._solver.inner_iterations
        try:
            self._run_stages(b.copy() if self._request.transposed else self._system.row_scale * b, project)
        except SolveFailure as failure:
            result.reason, result.message = failure.reason, str(failure)
            if failure.reason == PC_FAILED and self._options.lam == 0:
                result.message += f" Or A is singular. {needs_penalty(self._options)}"
        result.inner_iterations = self._solver.inner_iterations - inner_before
        for stage in self._stages:
            is_first = stage.x is not self._x
            result.iterations += stage.solves
            result.first_stage_iterations += stage.solves * is_first
            (result.first_stage_history if is_first else result.history).extend(stage.history)
            result.decisions += ["first stage, " * is_first + decision for decision in stage.course.decisions]
            if stage.history and not (is_first or self._options.its):
                result.residual, result.error_estimate = stage.now.relative, stage.test.error(stage.now)
                result.rate, result.inf_sup = stage.test.rate, stage.test.inf_sup
        self._stages = []  # They call back into this object; without the cycle their vectors are freed at once.
        return self._unscale * self._x, result

    def _run_stages(self, b: Array, project: bool | None) -> None:
        system, options = self._system, self._options
        has_data = b[system.p].any() or b[system.u][system.weights.fixed].any()
        may_project = project is not False and not options.its and anywhere(system.comm, has_data)
        if may_project and project:
            b[system.p] = system.gram.mult(self._project(b[system.p], options.first_tolerance))
        stage = self._stage(b, self._x, options.tol2, self._make_compatible if may_project else None)
        self._result.reason = stage.run()
        if not options.its:
            self._solver.judge.note_solution(system, stage.now)
            self._result.warnings += filter(None, [caveat(options, stage.test, stage.now)])

    def _stage(self, b: Array, x: Array, absolute: float | None, remedy: Callable[[Stage], None] | None) -> Stage:
        observe = partial(self._observe, x is not self._x) if self._request.monitors else None
        stage = Stage(self._solver, self._options, b, x, self._request.transposed, absolute, observe, remedy)
        self._stages.append(stage)
        return stage

    def _observe(self, is_first_stage: bool, now: Residuals, reduction: float) -> None:
        if (solves := sum(stage.solves for stage in self._stages)) > self._reported:
            self._reported = solves
            for monitor in self._request.monitors:
                monitor(solves, self._unscale * self._x, now, reduction, is_first_stage)

    def _project(self, G: Array, tol1: float | None) -> Array:
        """Run the first stage: under the load Bᵀg alone, u is zero and p is the projection of g = M⁻¹G onto DV."""
        load = self._system.apply(self._system.join(0, self._system.gram.solve(G)), self._request.transposed)
        stage = self._stage(load, np.zeros(len(load)), tol1, None)
        stage.run()
        return stage.x[self._system.p]

    def _make_compatible(self, stage: Stage) -> None:
        """Remove from the data the part of the stalled defect that lies outside DV."""
        system, judge, defect = self._system, self._solver.judge, stage.r[self._system.p]
        outside = system.gram.solve(defect) - self._project(defect, self._options.tol1)
        functional = system.gram.mult(outside)
        if (size := abs(dot(system.comm, outside, functional)) ** 0.5) < PROJECTION_ERROR * stage.now.defect:
            return
        if not judge.is_rounding(system, stage.now, size, self._request.is_nested):
            whole = whole_data(system, stage.b, stage.x, self._request.transposed)
            self._result.warnings += filter(None, [judge.judge(system, stage.now, outside, size, whole)])
        stage.b[system.p] -= functional
        # Each step so far has added a multiple of that part to p.
        stage.x[system.p] -= dot(system.comm, stage.x[system.p], functional) / size**2 * outside
