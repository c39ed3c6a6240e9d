"""The choices within a stage: which driver runs next, which remedy fits a slow one, and when to give up."""

from collections.abc import Callable
from enum import Enum
from math import inf, log

from petsc_ipm.errors import IPMError, Reason, SolveFailure
from petsc_ipm.method.krylov import Cycle
from petsc_ipm.options import Options
from petsc_ipm.strategy.acceptance import Acceptance
from petsc_ipm.strategy.pace import Pace
from petsc_ipm.strategy.setup import Strategy
from petsc_ipm.verdict.causes import SLOW_RATE, likely_cause, slow_cycles, stalled_verdict
from petsc_ipm.verdict.compatibility import PROJECTION_ERROR
from petsc_ipm.verdict.inexact import InexactTest
from petsc_ipm.verdict.stopping import ROUNDING, STALLED_ROUNDING, Residuals, StoppingTest, Verdict

# The default limits on a stage's steps: many times what a penalty needs, and what Uzawa's method needs in a channel.
STEP_LIMIT, UZAWA_STEP_LIMIT = 100, 1000
# Growth over the data that no convergent iteration shows: of the defect, and of the momentum, which λ magnifies.
DEFECT_GROWTH, MOMENTUM_GROWTH = 1e8, 1e16
FLAT = 0.01  # a step that changes the defect by less than this has met incompatible data, or a nearly singular mode
CRAWLING_RATE = 0.5  # above this, unaccelerated steps would cost more than a factorisation for a larger ρ
INNER_SHARE = 0.03  # of the defect that an inner residual may explain, if the defect is to tell of the constraint
EVIDENCE = 5  # steps before the inner solver is blamed for a failure: a good one is done by then
# An iterative inner solver's tolerances: a step's worth, the loosest that still contracts, and for an exact step.
STEP_TOLERANCE, LOOSEST_TOLERANCE, EXACT_TOLERANCE = 1e-4, 1e-2, 1e-8
AIM = 0.3  # the share of the momentum target that an inner solve aims for, as its norm is another
# A cycle on the multiplier: its aim as a share of the target, the most that rounding lets it gain, and the least.
CYCLE_AIM, DEEPEST_CYCLE, SHALLOWEST_CYCLE = 0.5, 1e-12, 1e-3
LEAST_CYCLE_GAIN = 2  # of cheap steps: a cycle that aimed for less would seem to have stalled
PATIENCE = 12  # Krylov iterations before a larger ρ is the cheaper way on
# The longest cycles. A restart forgets the slow modes, but FGMRES keeps two whole vectors an iteration.
MULTIPLIER_RESTART, FLEXIBLE_RESTART = 200, 100
USELESS, MOST_USELESS = 0.9, 2  # a cycle that leaves this share has failed; after two, plain steps are as good
BLOW_UP = 1e3  # growth of x in one iteration that only a null vector, or a nearly singular mode, explains
DRIFT = 10  # a true residual this far above FGMRES's estimate shows that rounding has spoilt its basis
# A Ritz value below this is the constraint's and not the inner solver's: if that is accurate, and whatever it is.
CONSTRAINT_MODE, NULL_MODE = 0.9, 1e-8
SLOW_MODE = 0.1  # one below this is worth a larger ρ: a loose inner tolerance cannot explain it
TIGHTENING = 1e-2  # of the norms' targets, each time that the verdict rejects an iterate that met them
TREND = 3  # the iterations on old factors from whose rate the rest are foretold
OVERRUN = 2  # times the cost of starting with a rebuild: the most that a stage may spend on old factors

Judge = Callable[[], Verdict] | None  # gives the verdict on the present iterate, which has the last word


class Move(Enum):
    STOP = "stop"
    STEP = "plain steps"
    BALANCE = "a step that satisfies the first equation"
    FLEXIBLE = "FGMRES on the whole system"
    ON_MULTIPLIER = "a Krylov method on the multiplier"
    PROJECT = "the first stage"
    RAISE_RHO = "a larger rho"


def step_limit(options: Options, strategy: Strategy | None) -> int:
    """Return the most inner solves that a stage may take."""
    if options.lam == 0 or (strategy and strategy.has_cheap_steps):
        return options.max_it or UZAWA_STEP_LIMIT
    return int(min(options.max_it or STEP_LIMIT, strategy.most_iterations if strategy else inf))


class Course:
    """Steers one stage by its residuals, and keeps each change of course with its reason."""

    def __init__(
        self,
        strategy: Strategy,
        options: Options,
        test: StoppingTest,
        may_project: bool,
        must_step: bool = False,
        room: Callable[[], float] = lambda: inf,
    ) -> None:
        if options.acceleration == "cg" and not strategy.traits.symmetric:
            raise IPMError(f"{options.flag('acceleration')} cg needs a symmetric operator. Use gmres or auto.")
        self._strategy, self._options, self._test = strategy, options, test
        self.acceptance = Acceptance(test.backward_tolerance, not strategy.inexactness, test.is_well_scaled)
        self.decisions: list[str] = []
        self._must_step, self._limit = must_step, step_limit(options, strategy)
        self._pace = Pace(self._limit, strategy.most_iterations, room)
        self.method = "cg" if options.acceleration == "cg" else "gmres"  # on the multiplier
        self._is_balanced = strategy.plan.rho == strategy.plan.lam  # whether steps satisfy the first equation
        self._move: Move | None = None
        self._due: tuple[Move, str] | None = None  # what the last Krylov cycle calls for
        self._seen: list[Residuals] = []  # the iterates since the last move began
        self._start, self._useless_cycles, self._project_below = 0.0, 0, inf if may_project else 0.0
        inexactness, is_auto = strategy.inexactness, options.acceleration == "auto"
        self._driver = Move.STEP, "the inner solver is exact" if is_auto else "it was asked for"
        if options.acceleration == "fgmres":
            self._driver = Move.FLEXIBLE, "it was asked for"
        elif is_auto and (inexactness or options.lam == 0):
            self._driver = Move.FLEXIBLE, f"the inner solver {inexactness}" if inexactness else "lambda is 0"

    @property
    def rho(self) -> float:
        """The ρ of the next step."""
        return (self._is_balanced and self._strategy.plan.lam) or self._strategy.plan.rho

    @property
    def takes_plain_steps(self) -> bool:
        return self._driver[0] is Move.STEP

    def next_move(self, now: Residuals, solves: int, judge: Judge = None) -> Move:
        """Return what to do at this iterate, or raise `SolveFailure` to give up."""
        if self._move is Move.ON_MULTIPLIER and not self._due:
            self._useless_cycles += now.defect > USELESS * self._seen[0].defect
        if self._move is Move.PROJECT and self._strategy.has_cheap_steps and now.defect < self._seen[0].defect / 2:
            self._project_below = self._seen[0].defect  # Those steps project roughly, so another may be due at once.
        before = self._seen[-1] if self._seen and self._move in (Move.STEP, Move.FLEXIBLE) and not self._due else None
        rate = self._rate(before, now) if before and self._move is Move.STEP else None
        if self._is_over(before, now, solves, judge):
            return Move.STOP
        if before and self._move is Move.FLEXIBLE and self._strategy.has_cheap_steps:
            self._review(now, solves)
        move, reason = self._choose(before, now, rate, solves)
        if move is not self._move:
            self.decisions.append(f"after {solves} steps: {move.value}, as {reason}")
        # A guess need not satisfy the first equation, so the first step says nothing of the rate.
        self._move, self._due, self._seen = move, None, [] if move is Move.STEP and solves == 0 else [now]
        if move is Move.PROJECT:
            # What a projection leaves may need another, if the data held little else or the inner solver is inexact.
            self._project_below = PROJECTION_ERROR * now.defect
            self._test.inf_sup = None
        if move in (Move.PROJECT, Move.RAISE_RHO):
            self._test.rate = None
        self._is_balanced |= move is Move.BALANCE
        return move

    def _is_over(self, before: Residuals | None, now: Residuals, solves: int, judge: Judge) -> bool:
        test, plan, is_last = self._test, self._strategy.plan, solves >= self._limit
        # Only the user's guess, and not the zero vector, can pass with no step.
        may_pass = solves or (now.size and not self._must_step)
        passes = (may_pass and test.passes(now)) or (before and test.has_reached_rounding(before, now))
        passes = passes or (is_last and test.passes(now, margin=1.0))
        if passes and self._is_accepted(now, solves, judge):
            return True
        if solves > OVERRUN * self._strategy.reuse.budget:
            raise SolveFailure(Reason.DIVERGED_MAX_IT, "The old factors have stalled.")
        self._start = self._start or max(now.relative, 1.0)
        if is_last or max(now.constraint / DEFECT_GROWTH, now.momentum / MOMENTUM_GROWTH) > self._start * now.data:
            if self._strategy.has_cheap_steps and self._move is Move.FLEXIBLE:
                raise SolveFailure(Reason.DIVERGED_MAX_IT, slow_cycles(now, solves))
            is_sound = self._strategy.is_accurate if self._move is Move.FLEXIBLE else self._is_defect_driven(now, now)
            cause = likely_cause(self._options, test, now, plan.lam, plan.rho, solves >= EVIDENCE and not is_sound)
            if is_last:
                raise SolveFailure(Reason.DIVERGED_MAX_IT, f"No convergence in {solves} steps. {cause}")
            raise SolveFailure(Reason.DIVERGED_DTOL, f"The iteration diverges. {cause}")
        return False

    def _is_accepted(self, now: Residuals, solves: int, judge: Judge) -> bool:
        """Ask for the verdict on an iterate whose norms are small enough. If it is against, aim further."""
        if judge is None or self.acceptance.accepts(verdict := judge(), solves, solves >= self._limit):
            return True
        seen = f"the backward error is {verdict.plain:.0e}"
        self._test.tightening *= TIGHTENING
        if self.acceptance.runs_out():
            if not self._strategy.rise:
                raise SolveFailure(Reason.DIVERGED_BREAKDOWN, stalled_verdict(verdict))
            self._due = Move.RAISE_RHO, seen
        elif self._test.passes(now, STALLED_ROUNDING) and not self._strategy.has_cheap_steps:
            # A Krylov method lowers only what its norm can see.
            self._driver = Move.STEP, f"{seen} in rows that the norms overlook"
        self.decisions.append(f"after {solves} steps: go on, as {seen}")
        return False

    def _choose(self, before: Residuals | None, now: Residuals, rate: float | None, solves: int) -> tuple[Move, str]:
        """Return the driver or, if plain steps are slow or the user wants a Krylov method, the first fitting remedy."""
        acceleration, floor = self._options.acceleration, self._test.momentum_target(now, STALLED_ROUNDING)
        is_held_back = before and rate is None and now.momentum > max(SLOW_RATE * before.momentum, floor)
        if is_held_back and acceleration == "auto" and self._move is Move.STEP:
            self._driver = Move.FLEXIBLE, "the inner solver has proved inexact"
        is_asked, rate = acceleration in ("cg", "gmres"), rate or 0
        wants_help = solves > 0 and self._is_defect_driven(now, now) if is_asked else rate > SLOW_RATE
        if self._due or not wants_help or now.constraint <= self._test.constraint_target(now):
            return self._due or self._driver
        slow = f"a step left {rate:.2g} of the defect"
        if now.defect < self._project_below and abs(rate - 1) < FLAT:
            return Move.PROJECT, slow
        if acceleration == "none":
            return (Move.RAISE_RHO, slow) if rate > CRAWLING_RATE and self._strategy.rise else self._driver
        if not self._is_balanced:
            return Move.BALANCE, "a Krylov method on the multiplier starts from one"
        if self.cycle_length(solves) >= 2 and self._useless_cycles < MOST_USELESS:
            return Move.ON_MULTIPLIER, "it was asked for" if is_asked else slow
        return Move.STEP, "the Krylov method cannot help"

    def _is_defect_driven(self, before: Residuals, now: Residuals) -> bool:
        """Return whether the defect is too large to come from the residuals that inner solves left."""
        explained = INNER_SHARE * max(self._strategy.ratio, 1) * now.constraint
        return not self._is_balanced or max(before.momentum, now.momentum) <= explained

    def _rate(self, before: Residuals, now: Residuals) -> float | None:
        """Return the factor by which a plain step lowered the defect, unless other errors hide it."""
        if before.defect == 0 or not self._is_defect_driven(before, now):
            return None
        rate, noise = now.defect / before.defect, now.constraint_noise
        # Near one, the rate says something only if the change in the defect stands out from rounding.
        if now.constraint > ROUNDING * noise and abs(before.constraint - now.constraint) > STALLED_ROUNDING * noise:
            self._test.observe(1 - rate, self._strategy.plan.lam, self.rho)
        elif now.constraint > STALLED_ROUNDING * noise:
            self._test.rate = 1.0
        return rate

    def inner_tolerance(self, now: Residuals) -> float:
        """The inner residual is the next momentum residual: reduce it by a step's worth, or by what is left to do."""
        if self._move is Move.ON_MULTIPLIER or self._options.its:
            return EXACT_TOLERANCE
        if self._strategy.traits.method:  # A reduced system holds both equations, and λ magnifies neither residual.
            left = 1 / (self._gap(now) or 1)
        else:
            left = self._test.momentum_target(now) / (now.momentum + self._strategy.ratio * now.constraint or 1)
        return min(max(AIM * left, STEP_TOLERANCE), LOOSEST_TOLERANCE)

    def cycle_length(self, solves: int) -> int:
        """Return the most iterations of the next Krylov cycle."""
        left, may_raise = self._limit - solves, self._strategy.rise and self._strategy.is_accurate
        if self._move is Move.FLEXIBLE and self._strategy.has_cheap_steps:
            return min(left, self._pace.length)
        if self._move is Move.FLEXIBLE:
            return min(left, PATIENCE if may_raise else FLEXIBLE_RESTART)
        # Two steps stay in hand: one to form the iterate, and one to repair its rounding.
        return min(left - 2, PATIENCE if self._strategy.rise else MULTIPLIER_RESTART)

    def defect_weight(self, now: Residuals) -> float:
        """Return the defect's weight in FGMRES's norm: as in the energy of A + λP, unless the targets ask for less."""
        targets = self._test.momentum_target(now) / self._test.constraint_target(now)
        return min((1 + self._strategy.ratio) ** 0.5, targets)

    def trusts(self, now: Residuals) -> bool:
        """Return whether residuals from a recurrence will do: far from rounding, and from the end of an exact solve."""
        is_at_end = not isinstance(self._test, InexactTest) and self._test.passes(now, STALLED_ROUNDING)
        return now.momentum > STALLED_ROUNDING * now.momentum_noise and not is_at_end

    def ends_cycle(self, now: Residuals, reductions: list[float], growth: float) -> bool | None:
        """Answer `Krylov.stops`. On the multiplier, `now` is still where the cycle began."""
        first, before, weight = self._seen[0], self._seen[-1], self.defect_weight(self._seen[0])
        self._seen.append(now)
        # On incompatible data it levels off, and then fits rounding errors with a huge p.
        is_flat = reductions[-1] > (1 - FLAT) * reductions[-2]
        if self._move is Move.FLEXIBLE:
            size, start = (iterate.momentum + weight * iterate.constraint for iterate in (now, first))
            has_blown_up = now.momentum_noise > max(BLOW_UP * before.momentum_noise, size / STALLED_ROUNDING)
            is_done = self._test.passes(now) or self._test.has_reached_rounding(before, now)
            # Its first iteration may only move the residual from one equation to the other.
            is_flat = before is not first and (has_blown_up or (is_flat and size > 2 * now.momentum and not is_done))
            is_done = is_done or size > DRIFT * reductions[-1] * start
        else:
            is_flat, is_done = is_flat or growth > BLOW_UP, reductions[-1] <= self._cycle_tolerance()
        if is_flat and before.defect < self._project_below:
            self._due = Move.PROJECT, "the Krylov method levelled off"
        if self._move is Move.FLEXIBLE and not (self._due or is_done):
            self._check_pace(now, reductions)
        return False if self._due else is_done or None

    def _gap(self, now: Residuals) -> float:
        """Return the factor by which the residuals must yet fall."""
        return max(now.momentum / self._test.momentum_target(now), now.constraint / self._test.constraint_target(now))

    def ends_brief_cycle(self, start: Residuals, reductions: list[float]) -> bool | None:
        """Answer `Krylov.stops` for a cycle of cheap steps, of which only the start has been measured."""
        self._pace.note(reductions)
        # On incompatible data it levels off, and would then fit rounding errors with a huge p.
        if self._pace.is_flat and reductions[-1] * start.defect < self._project_below:
            return True
        return reductions[-1] * max(self._gap(start), LEAST_CYCLE_GAIN) <= CYCLE_AIM or None

    def _review(self, now: Residuals, solves: int) -> None:
        """After such a cycle, call for the first stage if only the defect is stuck, or give up if it is too slow."""
        if self._pace.is_flat and now.defect < self._project_below and now.constraint > now.momentum:
            self._due = Move.PROJECT, "the Krylov method levelled off"
        elif self._pace.gives_up(solves, self._gap(now)):
            raise SolveFailure(Reason.DIVERGED_MAX_IT, slow_cycles(now, solves))

    def _check_pace(self, now: Residuals, reductions: list[float]) -> None:
        """Raise `SolveFailure` if it is cheaper to start again on new factors than to finish on the old."""
        if len(reductions) > TREND and self._strategy.reuse.budget < inf:
            gap = log(max(now.momentum / self._test.momentum_target(now, STALLED_ROUNDING), 1))
            pace = max(log(reductions[-1 - TREND] / (reductions[-1] or 1e-300)) / TREND, 1e-300)
            if self._strategy.reuse.gives_up(len(reductions) - 1, gap / pace):
                raise SolveFailure(Reason.DIVERGED_MAX_IT, "The old factors are too slow.")

    def _cycle_tolerance(self) -> float:
        wanted = CYCLE_AIM * self._test.constraint_target(self._seen[0]) / self._seen[0].constraint
        return min(max(wanted, DEEPEST_CYCLE), SHALLOWEST_CYCLE)

    def learn(self, cycle: Cycle) -> bool:
        """Learn from a Krylov cycle that has ended, and return whether it gained enough to be worth a step."""
        iterations, is_useful = len(cycle.reductions) - 1, cycle.reductions[-1] < USELESS
        if self._move is Move.FLEXIBLE:
            self._seen = self._seen[:-1] or self._seen  # the last iterate is about to be judged
            bound = CONSTRAINT_MODE if self._strategy.is_accurate else NULL_MODE
            modes = [theta for theta in cycle.ritz_values if abs(theta) < bound]
            is_slow = iterations >= PATIENCE and any(abs(theta) < SLOW_MODE for theta in modes)
        else:
            modes, is_slow = cycle.ritz_values if is_useful else [], cycle.reductions[-1] > self._cycle_tolerance()
        for theta in modes:
            self._test.observe(theta, self._strategy.plan.lam, self.rho)
        if is_slow and self._strategy.rise and not self._due:
            self._due = Move.RAISE_RHO, f"{iterations} Krylov iterations left slow modes"
        return is_useful


class Refinement(Course):
    """The course on a factorisation of K itself: steps only refine, and the norms add nothing to the verdict."""

    def next_move(self, now: Residuals, solves: int, judge: Judge = None) -> Move:
        if solves and self._is_accepted(now, solves, judge):
            return Move.STOP
        if solves >= self._limit:
            raise SolveFailure(Reason.DIVERGED_MAX_IT, f"No convergence in {solves} steps of refinement.")
        return Move.STEP
