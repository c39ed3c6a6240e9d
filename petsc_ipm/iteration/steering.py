"""Iteration control, from numbers alone: which driver runs next, and when an attempt is in trouble."""

from collections.abc import Callable, Sequence
from enum import Enum
from math import inf, log

from petsc_ipm.convergence.acceptance import PATIENCE as STALLED_TESTS
from petsc_ipm.convergence.acceptance import Acceptance
from petsc_ipm.convergence.backward import BackwardError
from petsc_ipm.convergence.causes import HIGHEST_RATIO, SLOW_RATE, likely_cause, slow_cycles, stalled_rows
from petsc_ipm.convergence.compatibility import PROJECTION_ERROR
from petsc_ipm.convergence.inexact import InexactTest
from petsc_ipm.convergence.stopping import CONSTRAINT_STALL, STALLED_ROUNDING, Residuals, StoppingTest
from petsc_ipm.errors import LARGER_RHO, Reason, Repair, SolveFailure, Trouble
from petsc_ipm.iteration.krylov import Cycle
from petsc_ipm.options import Options
from petsc_ipm.preconditioners.base import Grade, Traits

# The default limits on a stage's steps: many times what a penalty needs, and what Uzawa's method needs in a channel.
STEP_LIMIT, UZAWA_STEP_LIMIT = 100, 1000
DIVERGENCE = 1e8  # growth of the constraint residual over the data that no convergent iteration shows
FLAT = 0.01  # a step that changes the residual by less than this has met incompatible data, or a nearly singular mode
FLAT_CYCLES, FLAT_GAIN = 4, 0.98  # and so have that many single cycles that leave this much
CRAWLING_RATE = 0.5  # above this, unaccelerated steps would cost more than a factorisation for a larger ρ
INNER_SHARE = 0.03  # of the constraint residual that an inner residual may explain, if the former is to tell of B
EVIDENCE = 5  # steps before the inner solver is blamed for a failure: a good one is done by then
# An iterative inner solver's tolerances: a step's worth, the loosest that still contracts, and for an exact step.
STEP_TOLERANCE, LOOSEST_TOLERANCE, EXACT_TOLERANCE = 1e-4, 1e-2, 1e-8
AIM = 0.3  # the share of the target that an inner solve aims for, as its norm is another
PATIENCE = 12  # Krylov iterations before a larger ρ is the cheaper way on
# The longest cycles. A restart forgets the slow modes, but FGMRES keeps two whole vectors an iteration.
MULTIPLIER_RESTART, FLEXIBLE_RESTART = 200, 100
# The same around single multigrid cycles, which the vectors before them soon outweigh. It doubles at a poor rate.
SHORTEST, LONGEST, POOR_RATE, FIRST_RESTARTS = 20, 160, 0.88, {Grade.CYCLE: 40, Grade.MONOLITHIC: 80}
FIRST_REVIEW = 12  # cycles: GMRES may gain little in half as many, and still converge soon after
VECTORS_A_STEP = 4  # FGMRES keeps two and GMRES one, and neither should take all that fits
BLOW_UP = 1e3  # growth of x in one iteration that only a null vector, or a nearly singular mode, explains
# A Ritz value below this is the constraint's and not the inner solver's: if that is accurate, and whatever it is.
CONSTRAINT_MODE, NULL_MODE = 0.9, 1e-8
SLOW_MODE = 0.1  # one below this is worth a larger ρ: a loose inner tolerance cannot explain it
TIGHTENING = 1e-2  # of the norms' targets, each time that the backward error rejects an iterate that met them
TREND = 3  # the fewest iterations from whose rate the rest are foretold

Judge = Callable[[], BackwardError] | None  # measures the present iterate, and has the last word


class Move(Enum):
    STOP = "stop"
    STEP = "plain steps"
    BALANCE = "a step that satisfies the first equation"
    FLEXIBLE = "FGMRES on the whole system"
    ON_MULTIPLIER = "a Krylov method on the multiplier"
    PROJECT = "the first stage"


def step_limit(options: Options, grade: Grade) -> int:
    """Return the most inner solves that a stage may take."""
    return options.max_it or (UZAWA_STEP_LIMIT if options.lam == 0 or grade.is_one_cycle else STEP_LIMIT)


def _is_flat(reductions: list[float]) -> bool:
    return len(reductions) > 1 and reductions[-1] > (1 - FLAT) * reductions[-2]


def _late_rate(reductions: list[float]) -> float:
    """Return the convergence rate in the later half of a cycle, or nearly zero if that is too short to tell."""
    span = max(TREND, len(reductions) // 2)
    return max((reductions[-1] / reductions[-1 - span]) ** (1 / span) if len(reductions) > span else 0, 1e-300)


class Steering:
    """Steers one stage by its residuals, and keeps each change of driver with its reason.

    `budget` is in steps. `room` gives the number of vectors that would fit.
    """

    def __init__(
        self,
        traits: Traits,
        options: Options,
        test: StoppingTest,
        may_project: bool,
        budget: float = inf,
        room: Callable[[], float] = lambda: inf,
    ) -> None:
        self._traits, self._options, self._test, self._budget, self._room = traits, options, test, budget, room
        is_lu = traits.grade is Grade.DIRECT
        self.acceptance = Acceptance(test.backward_tolerance, not traits.inexactness, test.is_well_scaled, is_lu)
        self.decisions: list[str] = []
        if traits.inf_sup:
            test.inf_sup, test.rate = traits.inf_sup, 1 / (1 + traits.rho * traits.inf_sup**2)
        self.must_step, self.is_cheap, self._limit = False, traits.grade.is_one_cycle, step_limit(options, traits.grade)
        self._most = inf if traits.inexactness else budget  # Exact steps have no steady rate to foretell the rest by.
        self.is_balanced = traits.rho == traits.lam  # whether steps satisfy the first equation
        rise = min(traits.headroom, HIGHEST_RATIO / (traits.ratio or inf))
        self._rise = rise if options.chooses_rho and rise > 1 else 0
        self._move: Move | None = None
        self._is_levelling, self._is_cut_short, self._slowness = False, False, ""  # what the last Krylov cycle showed
        self._was_flat = False  # the last iteration of the present cycle
        self._is_on_plateau = False  # whether GMRES levelled off on slow modes, which early restarts would forget
        self._seen: list[Residuals] = []  # the iterates since the last move began
        self._reductions: list[float] = []  # in the last run of GMRES on single cycles
        self._restart = self._fitting(FIRST_RESTARTS[traits.grade]) if self.is_cheap else 0
        self._start, self._project_below = 0.0, inf if may_project else 0.0
        inexactness, is_auto = traits.inexactness, options.acceleration == "auto"
        self._driver = Move.STEP, "the inner solver is exact" if is_auto else "it was asked for"
        if options.acceleration == "fgmres":
            self._driver = Move.FLEXIBLE, "it was asked for"
        elif is_auto and (inexactness or options.lam == 0):
            self._driver = Move.FLEXIBLE, f"the inner solver {inexactness}" if inexactness else "lambda is 0"

    @property
    def takes_plain_steps(self) -> bool:
        return self._driver[0] is Move.STEP

    def next_move(self, now: Residuals, solves: int, judge: Judge = None) -> Move:
        """Return what to do at this iterate, or raise `SolveFailure` to end the attempt."""
        if self._move is Move.PROJECT and self.is_cheap and now.constraint < self._seen[0].constraint / 2:
            self._project_below = self._seen[0].constraint  # Those steps project roughly, so another may be due.
        is_comparable = self._seen and self._move in (Move.STEP, Move.FLEXIBLE)
        before = self._seen[-1] if is_comparable else None
        rate = self._rate(before, now) if before and self._move is Move.STEP else None
        if self._is_over(before, now, solves, judge):
            return Move.STOP
        if before and self._move is Move.FLEXIBLE and self.is_cheap:
            self._review(now)
        move, reason = self._choose(before, now, rate, solves)
        if move is not self._move:
            self.decisions.append(f"after {solves} steps: {move.value}, as {reason}")
        # A guess need not satisfy the first equation, so the first step says nothing of the rate.
        self._move, self._is_levelling, self._seen = move, False, [] if move is Move.STEP and solves == 0 else [now]
        if move is Move.PROJECT:
            # What a projection leaves may need another, if the data held little else or the inner solver is inexact.
            self._project_below = PROJECTION_ERROR * now.constraint
            self._test.inf_sup = self._test.rate = None
        self.is_balanced |= move is Move.BALANCE
        return move

    def _is_over(self, before: Residuals | None, now: Residuals, solves: int, judge: Judge) -> bool:
        test, traits, is_last = self._test, self._traits, solves >= self._limit
        # Only the user's guess, and not the zero vector, can pass with no step.
        may_pass = solves or (now.size and not self.must_step)
        passes = (may_pass and test.passes(now)) or (before and test.has_reached_rounding(before, now))
        if (passes or (is_last and test.passes(now, margin=1.0))) and self._is_accepted(now, solves, judge):
            return True
        self._start = self._start or max(now.relative, 1.0)
        if is_last or now.constraint > DIVERGENCE * self._start * now.data:
            if self.is_cheap and self._move is Move.FLEXIBLE:
                raise SolveFailure(Reason.DIVERGED_MAX_IT, slow_cycles(now, solves), repairs=traits.speed_ups)
            is_sound = traits.is_accurate if self._move is Move.FLEXIBLE else self._tells_of_constraint(now)
            cause = likely_cause(self._options, test, now, traits.lam, traits.rho, solves >= EVIDENCE and not is_sound)
            if is_last:
                raise SolveFailure(Reason.DIVERGED_MAX_IT, f"No convergence in {solves} steps. {cause}")
            raise SolveFailure(Reason.DIVERGED_DTOL, f"The iteration diverges. {cause}")
        if solves >= self._most:
            seen = f"{solves} steps have cost as much as the next best would."
            raise SolveFailure(Reason.DIVERGED_MAX_IT, seen, Trouble.TOO_DEAR)
        return False

    def _is_accepted(self, now: Residuals, solves: int, judge: Judge) -> bool:
        """Measure the backward error of an iterate whose norms are small enough. If it is too large, aim further."""
        if judge is None or self.acceptance.accepts(found := judge(), solves, solves >= self._limit):
            return True
        figure = self.acceptance.objection(found)
        self._test.tightening *= TIGHTENING
        if self.acceptance.stalls >= STALLED_TESTS:
            raise SolveFailure(Reason.DIVERGED_BREAKDOWN, stalled_rows(figure), repairs=self._repairs)
        if self._test.passes(now, STALLED_ROUNDING) and not self.is_cheap:
            # A Krylov method lowers only what its norm can see.
            self._driver = Move.STEP, f"the backward error is {figure:.0e} in rows that the norms overlook"
        self.decisions.append(f"after {solves} steps: go on, as the backward error is {figure:.0e}")
        return False

    @property
    def _repairs(self) -> tuple[Repair, ...]:
        return (LARGER_RHO._replace(rho_factor=self._rise),) if self._rise else self._traits.repairs

    def _choose(self, before: Residuals | None, now: Residuals, rate: float | None, solves: int) -> tuple[Move, str]:
        """Return the driver or, if plain steps are slow or the user wants a Krylov method, the first fitting remedy."""
        if self._is_levelling:
            return Move.PROJECT, "the Krylov method levelled off"
        if self._slowness:
            raise SolveFailure(Reason.DIVERGED_MAX_IT, self._slowness, repairs=self._repairs)
        acceleration = self._options.acceleration
        is_held_back = before and rate is None and now.primal > SLOW_RATE * before.primal
        if is_held_back and acceleration == "auto" and self._move is Move.STEP:
            self._driver = Move.FLEXIBLE, "the inner solver has proved inexact"
        is_asked, rate = acceleration in ("cg", "gmres"), rate or 0
        wants_help = solves > 0 and self._tells_of_constraint(now) if is_asked else rate > SLOW_RATE
        if not wants_help or now.constraint <= self._test.constraint_target(now):
            return self._driver
        slow = f"step left {rate:.2g} of the constraint residual"
        if now.constraint < self._project_below and abs(rate - 1) < FLAT:
            return Move.PROJECT, f"a {slow}"
        if acceleration == "none":
            if rate > CRAWLING_RATE and self._rise:
                raise SolveFailure(Reason.DIVERGED_MAX_IT, f"A {slow}.", repairs=self._repairs)
            return self._driver
        if not self.is_balanced:
            return Move.BALANCE, "a Krylov method on the multiplier starts from one"
        if self.cycle_length(solves) >= 2:
            return Move.ON_MULTIPLIER, "it was asked for" if is_asked else f"a {slow}"
        return Move.STEP, "the Krylov method cannot help"

    def _tells_of_constraint(self, now: Residuals) -> bool:
        """Return whether the constraint residual is too large to come from what inner solves left."""
        explained = INNER_SHARE * max(self._traits.ratio, 1) * now.constraint
        return not self.is_balanced or now.primal <= explained

    def _rate(self, before: Residuals, now: Residuals) -> float | None:
        """Return the factor by which a plain step lowered the constraint residual, unless other errors hide it."""
        if before.constraint == 0 or not self._tells_of_constraint(now):
            return None
        rate, noise = now.constraint / before.constraint, now.constraint_noise
        # Near one, the rate says something only if the change stands out from rounding.
        if abs(before.constraint - now.constraint) > STALLED_ROUNDING * noise:
            self._observe(1 - rate)
        return rate

    def _observe(self, theta: complex) -> None:
        if not self._traits.inf_sup:  # or the steps show only rounding
            self._test.observe(theta, self._traits.lam, (self.is_balanced and self._traits.lam) or self._traits.rho)

    def inner_tolerance(self, now: Residuals) -> float:
        """Return that of an iterative inner solver: a step's worth or, if λ magnifies no residual, what is left."""
        if self._move is Move.ON_MULTIPLIER or self._options.its:
            return EXACT_TOLERANCE
        left = AIM / (self._gap(now) or 1) if self._traits.grade <= Grade.MULTIGRID else 0
        return min(max(left, STEP_TOLERANCE), LOOSEST_TOLERANCE)

    def inner_terms(self, now: Residuals) -> tuple[float, float]:
        """Return that tolerance, and the share of the budget that its digits are worth."""
        tolerance = self.inner_tolerance(now)
        gap = max(self._gap(now), 1 / tolerance) if self._budget < inf else 1 / tolerance
        return tolerance, self._budget * -log(tolerance) / log(gap)

    def cycle_length(self, solves: int) -> int:
        """Return the most iterations of the next Krylov cycle."""
        left = self._limit - solves
        if self._move is Move.FLEXIBLE:
            return min(
                left, self._restart or (PATIENCE if self._rise and self._traits.is_accurate else FLEXIBLE_RESTART)
            )
        # Two steps stay in hand: one to form the iterate, and one to repair its rounding.
        return int(min(left - 2, PATIENCE if self._rise else MULTIPLIER_RESTART, max(self._most - solves, 2)))

    def constraint_weight(self, now: Residuals) -> float:
        """Return that in FGMRES's norm: as in the energy of A + λP, unless the targets ask for less."""
        return min((1 + self._traits.ratio) ** 0.5, self._test.primal_target(now) / self._test.constraint_target(now))

    def trusts(self, now: Residuals) -> bool:
        """Return whether residuals from a recurrence will do: far from rounding, and from the end of an exact solve."""
        is_at_end = not isinstance(self._test, InexactTest) and self._test.passes(now, STALLED_ROUNDING)
        return now.primal > STALLED_ROUNDING * now.primal_noise and not is_at_end

    def ends_cycle(self, now: Residuals, reductions: list[float], growth: float) -> bool | None:
        """Answer `Krylov.stops`. On the multiplier, `now` is still where the cycle began."""
        first, before, weight = self._seen[0], self._seen[-1], self.constraint_weight(self._seen[0])
        self._seen.append(now)
        # On incompatible data it levels off, and then fits rounding errors with a huge p.
        is_flat = _is_flat(reductions)
        if self._move is Move.FLEXIBLE:
            is_done = self._test.passes(now) or self._test.has_reached_rounding(before, now)
            # Its first iteration may only move the residual from one equation to the other.
            is_flat = before is not first and is_flat and weight * now.constraint > now.primal and not is_done
            if self._traits.grade is Grade.MULTIGRID:
                # The inner solver's error hides a slow mode for an iteration, but the next removes most of it.
                is_confirmed = self._was_flat and now.constraint > CONSTRAINT_STALL * before.constraint
                is_flat, self._was_flat = is_confirmed, is_flat
        else:
            is_flat, is_done = is_flat or growth > BLOW_UP, reductions[-1] <= self._cycle_tolerance()
        self._is_levelling = is_flat and before.constraint < self._project_below
        if self._move is Move.FLEXIBLE and not (self._is_levelling or is_done):
            self._forecast(reductions, now.primal / self._test.primal_target(now, STALLED_ROUNDING))
        return False if self._is_levelling else is_done or None

    def _gap(self, now: Residuals) -> float:
        """Return the factor by which the residuals must yet fall."""
        return max(now.primal / self._test.primal_target(now), now.constraint / self._test.constraint_target(now))

    def _is_too_dear(self, reductions: list[float], gap: float) -> bool:
        """Return whether the steps that are left at the present rate exceed the budget."""
        return log(max(gap, 1)) > self._budget * max(-log(_late_rate(reductions)), 1e-300)

    def _forecast(self, reductions: list[float], gap: float) -> None:
        """End the attempt if they do: for a repair if there is one, and otherwise for the next best."""
        if self._is_too_dear(reductions, gap):
            seen = f"A step leaves {_late_rate(reductions):.2g} of the residual, and the next best costs"
            trouble = Trouble.BROKEN if (repairs := self._traits.speed_ups) else Trouble.TOO_DEAR
            raise SolveFailure(Reason.DIVERGED_MAX_IT, f"{seen} {self._budget:.0f} steps.", trouble, repairs)

    def _has_levelled(self) -> bool:
        reductions = self._reductions
        return len(reductions) > 2 * FLAT_CYCLES and reductions[-1] > FLAT_GAIN * reductions[-1 - FLAT_CYCLES]

    def ends_brief_cycle(self, start: Residuals, reductions: list[float]) -> bool | None:
        """Answer `Krylov.stops` for a run of GMRES on single cycles, of which only the start has been measured."""
        self._reductions = reductions
        if self._has_levelled() and reductions[-1] * start.constraint < self._project_below and not self._is_on_plateau:
            return True
        gap, is_telling = reductions[-1] * self._gap(start), self._traits.grade is Grade.MONOLITHIC
        self._is_cut_short = is_telling and len(reductions) > FIRST_REVIEW and self._is_too_dear(reductions, gap)
        return gap <= 1 or self._is_cut_short or None

    def _review(self, now: Residuals) -> None:
        """After such a cycle, call for the first stage if only the constraint is stuck, or else judge its rate."""
        has_levelled = self._has_levelled()
        self._is_levelling = has_levelled and now.primal < now.constraint < self._project_below
        self._is_on_plateau = has_levelled and not self._is_levelling
        if (self._is_cut_short or len(self._reductions) > self._restart) and not self._is_levelling:
            self._forecast(self._reductions, self._gap(now))
            if _late_rate(self._reductions) > POOR_RATE:
                self._restart = max(self._restart, self._fitting(2 * self._restart))

    def _fitting(self, length: int) -> int:
        return int(max(SHORTEST, min(length, LONGEST, self._room() / VECTORS_A_STEP)))

    def _cycle_tolerance(self) -> float:
        return self._test.constraint_target(self._seen[0]) / self._seen[0].constraint

    def learn(self, cycle: Cycle) -> None:
        """Learn from a Krylov cycle that has ended."""
        iterations, self._was_flat = len(cycle.reductions) - 1, False
        if self._move is Move.FLEXIBLE:
            # An iteration that gains nothing has a Ritz value near zero. At rounding level that is no mode's.
            is_stalled = _is_flat(cycle.reductions) and self._test.passes(self._seen[-1], STALLED_ROUNDING)
            self._seen = self._seen[:-1] or self._seen  # the last iterate is about to be judged
            bound = CONSTRAINT_MODE if self._traits.is_accurate else NULL_MODE
            ritz_values = cycle.earlier_ritz_values if is_stalled else cycle.ritz_values
            modes: Sequence[complex] = [theta for theta in ritz_values if abs(theta) < bound]
            is_slow = iterations >= PATIENCE and any(abs(theta) < SLOW_MODE for theta in modes)
        else:
            modes, is_slow = cycle.ritz_values, cycle.reductions[-1] > self._cycle_tolerance()
        for theta in modes:
            self._observe(theta)
        if is_slow and self._rise and not self._is_levelling:
            self._slowness = f"{iterations} Krylov iterations left slow modes."


class Refinement(Steering):
    """On factors of K itself, steps only refine, and the norms add nothing to the backward error."""

    def next_move(self, now: Residuals, solves: int, judge: Judge = None) -> Move:
        if solves and self._is_accepted(now, solves, judge):
            return Move.STOP
        if solves >= self._limit:
            raise SolveFailure(Reason.DIVERGED_MAX_IT, f"No convergence in {solves} steps of refinement.")
        return Move.STEP
