"""One attempt at a solve: the two stages of Algorithm 1, for one right-hand side on one preconditioner."""

from functools import partial

from petsc_ipm.convergence.acceptance import MOST_UNSETTLED
from petsc_ipm.convergence.causes import STUCK_CYCLES, caveat, hidden_error, nearly_singular, singular_mesh, unconfirmed
from petsc_ipm.convergence.compatibility import PROJECTION_ERROR, IncompatiblePart
from petsc_ipm.convergence.inexact import Forcing
from petsc_ipm.convergence.stopping import ROUNDING, Residuals
from petsc_ipm.errors import PC_FAILED, IPMError, Reason, SolveFailure, Trouble
from petsc_ipm.iteration import null
from petsc_ipm.iteration.block import normalised
from petsc_ipm.iteration.result import Request, Result, Terms
from petsc_ipm.iteration.stage import Role, Stage
from petsc_ipm.linalg.arrays import EPS, IS_COMPLEX, Array, anywhere, dot, inner, largest, norm, sums, zeros
from petsc_ipm.options import Options
from petsc_ipm.preconditioners.base import Grade, Preconditioner
from petsc_ipm.system.saddle import FAIR_SPREAD

USELESS_GUESS = 1e30  # times the right-hand side: it would cost steps to remove, and its squares might overflow


def attempt(pc: Preconditioner, options: Options, request: Request, terms: Terms, b: Array) -> tuple[Array, Result]:
    """Return the solution, or the last iterate, with the outcome.

    If K is singular and b allows no solution, an earlier attempt may have grown along a null vector until its rounding
    errors hide the conflict. So LU must first succeed from zero.
    """
    if pc.is_singular and terms.start is not None:
        x, result = Solve(pc, options, request._replace(guess=None, monitors=()), terms._replace(start=None), b).run()
        if result.reason < 0:
            return x, result
    return Solve(pc, options, request, terms, b).run()


class Solve:
    """Solves K x = b, or Kᵀx = b."""

    def __init__(self, pc: Preconditioner, options: Options, request: Request, terms: Terms, b: Array) -> None:
        self._pc, self._system, self._options, self._request, self._terms = pc, pc.system, options, request, terms
        system, guess = pc.system, request.guess if terms.start is None else terms.start
        if options.acceleration == "cg" and not system.hermitian:
            kind = "a symmetric operator" + " that is real, or a Hermitian one" * IS_COMPLEX
            raise IPMError(f"{options.flag('acceleration')} cg needs {kind}. Use gmres or auto.")
        # The stages solve (R K) x = R b, or (R K)ᵀ (x / R) = b, for the row scaling R, and with a b of size one.
        self._b, self._unit = normalised(system, b, request.transposed)
        self._unscale = system.row_scale if request.transposed else 1.0
        self._x = zeros(len(b)) if guess is None else guess / self._unscale
        if guess is not None and USELESS_GUESS * self._unit < largest(system.comm, self._x / system.equilibration):
            self._x[:] = 0
        self._x /= self._unit
        self._result, self._stages, self._reported = Result(), list[Stage](), 0 if terms.earlier_steps else -1

    def run(self) -> tuple[Array, Result]:
        """Return the solution, or the last iterate, with the outcome."""
        result, inner = self._result, self._pc.inner
        before = inner.iterations if inner else 0
        try:
            self._run_stages(self._b.copy())
        except SolveFailure as failure:
            result.fail(failure)
            if failure.trouble is Trouble.BAD_DATA and self._has_rough_projection:
                result.trouble = Trouble.BROKEN
            main = [stage for stage in self._stages if not stage.is_first and self._system.is_well_scaled]
            if main and self._pc.plan.grade is Grade.EXACT:
                seen = nearly_singular(main[0].test, main[0].now)
                result.lasting_warning = singular_mesh(self._system.nearest_singular()) or seen
            if self._pc.is_singular:
                result.message += " The system is singular, and its right-hand side may allow no solution."
            if failure.reason == PC_FAILED and self._options.lam == 0:
                result.message += f" Or A is singular. {self._options.penalty_advice}"
        for stage in self._stages:
            is_first = stage.is_first
            result.iterations += stage.solves
            result.first_stage_iterations += stage.solves * is_first
            (result.first_stage_history if is_first else result.history).extend(stage.history)
            result.decisions += ["first stage, " * is_first + decision for decision in stage.steering.decisions]
            if stage.history and not (is_first or self._options.its):
                result.residual, result.error_estimate = stage.now.relative, stage.test.error(stage.now)
                result.rate, result.inf_sup = stage.test.rate, stage.test.inf_sup
            if stage.is_judged:
                result.backward_error = stage.backward_error(result.reason > 0)
        result.inner_iterations = inner.iterations - before if inner else result.iterations
        self._stages = []  # They call back into this object; without the cycle their vectors are freed at once.
        return self._solution(), result

    def _solution(self) -> Array:
        return self._unscale * self._x * self._unit

    def _run_stages(self, b: Array) -> None:
        system, options, result, request, terms = self._system, self._options, self._result, self._request, self._terms
        has_data = b[system.p].any() or b[system.u][system.weights.fixed].any()
        may_project = request.project is not False and not options.its and anywhere(system.comm, has_data)
        if may_project and request.project:
            b[system.p] = system.gram.mult(self._project(b[system.p], options.first_tolerance))
            result.is_projected = True
        # Exact steps find a null constant by themselves, and keep it out of p. Rough ones are slow at both.
        if constant := self._null_constant():
            given, first_p = b.copy(), self._x[system.p].copy()
            b[system.p] -= system.gram.mult(net := null.part(system, constant * may_project, b[system.p]))
        # The right-hand sides of an outer Krylov method are orthogonal, so earlier ones are no guide.
        history = terms.history if not request.is_nested and request.guess is None else None
        role = Role(False, request.transposed, options.tol2, self._unit, forcing=self._forcing())
        stage = self._stage(b, self._x, role._replace(make_compatible=self._make_compatible if may_project else None))
        stage.steering.must_step, guess = terms.start is not None, None
        if request.block and stage.steering.takes_plain_steps and not (terms.earlier_steps or result.is_projected):
            stage.ahead = request.block.steps(self._pc, request.transposed)
        elif history and terms.start is None:
            guess = history.guess(system, b)
        try:
            result.reason = stage.run(guess)
        finally:
            if constant:
                self._x[system.p] -= null.part(system, constant, system.gram.mult(self._x[system.p] - first_p))
        if constant:
            part = IncompatiblePart(system, given, stage.x, stage.now, net, self._unit, request.transposed)
            if part.size * system.scale**0.5 > ROUNDING * EPS * stage.now.data:
                self._judge(part, stage)
        if history and not options.its and (guess or terms.is_lagged or stage.solves > 1):  # No guess beats one step.
            history.keep(system, stage.x, stage.b - stage.r)
        if not options.its:
            self._qualify(stage)

    def _qualify(self, stage: Stage) -> None:
        """Note what the user should know of an answer, and whether a better preconditioner should confirm it."""
        system, result, found, grade = self._system, self._result, stage.found, self._pc.plan.grade
        test, now, has_doubts = stage.test, stage.now, stage.steering.acceptance.has_doubts
        result.warnings += filter(None, [self._pc.caveat])
        if grade is not Grade.DIRECT:
            result.is_nearly_singular = bool(nearly_singular(test, now))
            result.lasting_warning = singular_mesh(system.nearest_singular())
            result.warnings += filter(None, [result.lasting_warning or caveat(self._options, test, now)])
            if has_doubts and found and system.fair_spread < FAIR_SPREAD:
                result.doubt = unconfirmed(found.plain)
            elif found and test.hides_error(now) and not result.warnings:
                result.doubt, has_doubts = hidden_error(test, now), True
            # In a poor scaling, data may merely seem incompatible.
            has_doubts |= result.is_projected and not (system.is_well_scaled or self._request.project)
            has_doubts |= self._has_rough_projection and not self._request.project
            has_doubts |= grade < Grade.EXACT and result.is_nearly_singular
        elif has_doubts and found and found.unsettled > MOST_UNSETTLED:
            result.doubt = unconfirmed(found.plain)
        if has_doubts:
            result.trouble = Trouble.DOUBTFUL

    @property
    def _has_rough_projection(self) -> bool:
        """Whether inexact steps have run a first stage, in which they may mistake a slow mode for a null one."""
        return self._pc.plan.grade < Grade.EXACT and any(stage.is_first for stage in self._stages)

    def _null_constant(self) -> list[Array]:
        """Return the constant multiplier, of length one, if it is a null one and inexact steps need to know."""
        constant = self._system.null_constant(self._request.transposed) if self._pc.plan.grade < Grade.EXACT else None
        return [] if constant is None else null.orthonormal(self._system, [constant])

    def _forcing(self) -> Forcing | None:
        """Return what an inexact solve must reach, or None if it is to be exact."""
        system, share = self._system, self._request.share
        if share is None:
            return None
        length = self._unit * norm(system.comm, self._b if self._request.transposed else self._b / system.row_scale)
        state = None if self._request.transposed else system.state()
        size = None if state is None else norm(system.comm, system.weights.size * state[system.u])
        return Forcing(share, share * length, size)

    def _stage(self, b: Array, x: Array, role: Role) -> Stage:
        observe = partial(self._observe, role.is_first) if self._request.monitors else None
        self._stages.append(stage := Stage(self._pc, self._options, self._terms, role._replace(observe=observe), b, x))
        return stage

    def _observe(self, is_first_stage: bool, now: Residuals, reduction: float) -> None:
        if (solves := sum(stage.solves for stage in self._stages)) > self._reported:
            self._reported = solves
            for monitor in self._request.monitors:
                monitor(self._terms.earlier_steps + solves, self._solution(), now, reduction, is_first_stage)

    def _project(self, G: Array, tol1: float | None) -> Array:
        """Run the first stage: under the force Bᵀg alone, u is zero and p is the projection of g = M⁻¹G onto DV."""
        system, transposed, g = self._system, self._request.transposed, self._system.gram.solve(G)
        b = system.apply(system.join(0, g), transposed)
        stage = self._stage(b, zeros(len(b)), Role(True, transposed, tol1, self._unit))
        stage.run()
        return stage.x[system.p]

    def _outside(self, G: Array) -> Array:
        """Return the part of M⁻¹G outside DV: from a basis if there is one, and otherwise by the first stage."""
        system, history = self._system, self._terms.history
        if history and history.basis is not None:
            return null.part(system, history.basis, G)
        part = system.gram.solve(G) - self._project(G, self._options.tol1)
        if not self._pc.grade.is_one_cycle:
            return part
        # Single cycles project in an inner product of their own, which gives the right direction but not its size.
        wanted, found = sums(system.comm, inner(part, G), inner(part, system.gram.mult(part)))
        return part * wanted / (found or 1)

    def _judge(self, part: IncompatiblePart, stage: Stage) -> None:
        """Note a part that is removed from the data, and warn or fail if it is more than rounding."""
        result = self._result
        result.is_projected = True
        result.decisions.append(f"removed from the constraint's data: a part of norm {part.size:.2e}")
        # A later projection only removes what an inexact first one left.
        if result.warnings or part.is_negligible(stage.test, self._request.is_nested):
            return
        if self._pc.grade <= Grade.MULTIGRID and not self._system.is_well_scaled:
            raise SolveFailure(Reason.DIVERGED_BREAKDOWN, STUCK_CYCLES)
        result.warnings.append(part.judge())

    def _make_compatible(self, stage: Stage) -> None:
        """Remove from the data the part of a stalled constraint residual that lies outside DV."""
        system, outside = self._system, self._outside(stage.r[self._system.p])
        part = IncompatiblePart(system, stage.b, stage.x, stage.now, outside, self._unit, self._request.transposed)
        if part.size < PROJECTION_ERROR * stage.now.constraint_norm:
            return
        self._judge(part, stage)
        stage.b[system.p] -= part.functional
        # Each step so far has added a multiple of that part to p.
        stage.x[system.p] -= dot(system.comm, part.functional, stage.x[system.p]) / part.square * outside
