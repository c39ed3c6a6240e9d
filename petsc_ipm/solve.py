"""One solve: the stages of Algorithm 1 for one right-hand side."""

from collections.abc import Callable

import numpy as np

from petsc_ipm.arrays import Array, anywhere, dot
from petsc_ipm.errors import Reason, SolveFailure
from petsc_ipm.first_stage import DefectJudge, first_stage
from petsc_ipm.iteration import Iteration
from petsc_ipm.penalty import PenalisedSolver
from petsc_ipm.progress import Residuals
from petsc_ipm.result import Result, caveat, likely_cause

# Called at the start and after each inner solve with their count, the
# solution so far, its residuals, a pending reduction of them, and the stage.
Monitor = Callable[[int, Array, Residuals, float, int], None]


class Solve:
    """Solves K x = b, or Kᵀx = b, and leaves `x`, `result` and `warnings`."""

    def __init__(
        self,
        solver: PenalisedSolver,
        judge: DefectJudge,
        b: Array,
        guess: Array | None,
        transposed: bool,
        monitor: Monitor | None,
    ) -> None:
        self.result = Result()
        self.warnings: list[str] = []
        self._solver, self._judge, self._transposed, self._monitor = solver, judge, transposed, monitor
        # The iteration solves (R K) x = R b, or (R K)ᵀ (x / R) = b, for the row scaling R.
        scale = solver.system.row_scale
        self._unscale = scale if transposed else 1.0
        self._b = b.copy() if transposed else scale * b
        self._x = np.zeros(len(b)) if guess is None else guess / self._unscale
        self._is_zero = guess is None
        self._stages: list[Iteration] = []
        self._running: Iteration | None = None
        self._reported = -1

    @property
    def x(self) -> Array:
        """The solution, or the last iterate."""
        return self._unscale * self._x

    def run(self, project: bool | None) -> None:
        """Run the first stage at once if `project` is true, never if it is false, and otherwise on a stall."""
        solver, result = self._solver, self.result
        inner_before = solver.inner_iterations
        try:
            result.reason = self._run_stages(project)
        except SolveFailure as failure:
            result.reason, result.message = failure.reason, str(failure)
            if self._running and failure.reason in (Reason.DIVERGED_MAX_IT, Reason.DIVERGED_DTOL):
                result.message += " " + likely_cause(self._running)
        result.inner_iterations = solver.inner_iterations - inner_before
        for stage in self._stages:
            result.iterations += stage.solves
            if stage.x is not self._x:
                result.first_stage_iterations += stage.solves
                result.first_stage_history += stage.history
                continue
            result.history = stage.history
            if stage.history and not solver.options.its:
                result.residual, result.error_estimate = stage.now.relative, stage.test.error(stage.now)
                result.rate, result.inf_sup = stage.test.rate, stage.test.inf_sup
        # The stages call back into this object; without the cycle their vectors are freed at once.
        self._stages, self._running = [], None

    def _run_stages(self, project: bool | None) -> int:
        solver, system, options, b = self._solver, self._solver.system, self._solver.options, self._b
        may_project = project is not False and not options.its
        may_project = may_project and anywhere(system.comm, b[system.p].any() or b[system.u][system.fixed].any())
        if may_project and project:
            tol1 = options.tol1 or (options.tol2 and options.tol2 / 5)
            b[system.p] = system.gram.mult(self._project(b[system.p], tol1))
        remedy = self._make_compatible if may_project else None
        self._running = stage = Iteration(solver, b, self._x, self._transposed, options.tol2, self._observe, remedy)
        self._stages.append(stage)
        if options.its:
            return stage.run_fixed(options.its, self._is_zero, watched=self._monitor is not None)
        reason = stage.run(self._is_zero)
        self._judge.note_solution(stage)
        self.warnings += filter(None, [caveat(stage)])
        return reason

    def _observe(self, x: Array, now: Residuals, reduction: float) -> None:
        solves = sum(stage.solves for stage in self._stages)
        if self._monitor and solves > self._reported:
            self._reported = solves
            self._monitor(solves, self.x, now, reduction, 2 if x is self._x else 1)

    def _project(self, G: Array, tol1: float | None) -> Array:
        """Return the projection of M⁻¹G onto DV."""
        interrupted = self._running
        self._running = stage = first_stage(self._solver, G, self._transposed, tol1, self._observe)
        self._stages.append(stage)
        stage.run(is_zero=True)
        self._running = interrupted
        return stage.x[stage.system.p]

    def _make_compatible(self, stage: Iteration) -> None:
        """Remove from the data the part of the stalled defect that lies outside DV."""
        system = stage.system
        defect = stage.r[system.p]
        outside = system.gram.solve(defect) - self._project(defect, stage.options.tol1)
        functional = system.gram.mult(outside)
        size = abs(dot(system.comm, outside, functional)) ** 0.5
        # What is left of a defect that lies in DV is the first stage's own error.
        if size < 1e-3 * stage.now.defect:
            return
        if not self._judge.is_rounding(stage, size):
            self.warnings += filter(None, [self._judge.judge(stage, outside, size)])
        stage.b[system.p] -= functional
        # Each step so far has added ρ times that part to p.
        stage.x[system.p] -= dot(system.comm, stage.x[system.p], functional) / size**2 * outside
