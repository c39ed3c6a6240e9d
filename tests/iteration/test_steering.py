"""The choice of driver and remedy, from made-up residuals."""

from math import inf

import pytest
from dense import residuals

from petsc_ipm.convergence.stopping import StoppingTest
from petsc_ipm.errors import Reason, SolveFailure, Trouble
from petsc_ipm.iteration.krylov import Cycle
from petsc_ipm.iteration.steering import Move, Steering
from petsc_ipm.options import Options
from petsc_ipm.preconditioners.base import Grade, Traits

ITERATIVE = {"inexactness": "is iterative"}
ONE_CYCLE = ITERATIVE | {"is_accurate": False}
START, LARGER_RHO = residuals(1.0, 0.0), "a larger rho"


def steering_for(inner=None, may_project=False, budget=inf, room=inf, **given):
    options = Options(**given)
    rho = options.rho or (1e4 if inner is ONE_CYCLE else 1e6)
    lam = rho if options.lam is None else options.lam
    traits = Traits(lam, rho, lam, headroom=0 if inner is ONE_CYCLE else 1e6)._replace(**inner or {})
    return Steering(traits, options, StoppingTest(1.0, options.rtol, options.tol2), may_project, budget, lambda: room)


def move_or_repair(steering, now, solves):
    try:
        return steering.next_move(now, solves)
    except SolveFailure as failure:
        if not failure.repairs:
            raise
        return failure.repairs[0].name


def moves(steering, *iterates):
    return [move_or_repair(steering, now, solves) for solves, now in enumerate([START, *iterates])]


def falling(rate, steps):
    """Iterates of an exact inner solver, whose constraint residual falls at this rate."""
    return [residuals(1e-15, 1e-4 * rate**step) for step in range(steps)]


def test_exact_inner_solver_gets_plain_steps_to_the_end():
    steering = steering_for()
    assert moves(steering, *falling(1e-5, 3)) == [Move.STEP, Move.STEP, Move.STEP, Move.STOP]
    assert steering.decisions == ["after 0 steps: plain steps, as the inner solver is exact"]


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"inner": ONE_CYCLE}, "the inner solver is iterative"),
        ({"lam": 0.0}, "lambda is 0"),
        ({"acceleration": "fgmres"}, "it was asked for"),
    ],
)
def test_flexible_driver_is_chosen_with_its_reason(arguments, reason):
    steering = steering_for(**arguments)
    assert moves(steering) == [Move.FLEXIBLE]
    assert steering.decisions[0].endswith(reason)


def test_inner_solver_that_proves_inexact_gets_the_flexible_driver():
    iterates = residuals(0.2, 1e-6), residuals(0.04, 2e-7)
    assert moves(steering_for(), *iterates) == [Move.STEP, Move.STEP, Move.FLEXIBLE]
    assert moves(steering_for(ONE_CYCLE, acceleration="none"), *iterates) == 3 * [Move.STEP]


@pytest.mark.parametrize(
    ("arguments", "rate", "remedy"),
    [
        ({}, 0.04, Move.STEP),
        ({}, 0.06, Move.ON_MULTIPLIER),
        ({}, 0.999, Move.ON_MULTIPLIER),
        ({"may_project": True}, 0.999, Move.PROJECT),
        ({"rho": 1.0, "lam": 2.0}, 0.6, Move.BALANCE),
        ({"acceleration": "none"}, 0.4, Move.STEP),
        ({"acceleration": "none"}, 0.6, LARGER_RHO),
        ({"acceleration": "none", "rho": 1e3}, 0.6, Move.STEP),
    ],
)
def test_remedy_fits_the_rate(arguments, rate, remedy):
    assert moves(steering_for(**arguments), *falling(rate, 2))[-1] == remedy


@pytest.mark.parametrize(("given", "length", "then"), [({}, 12, LARGER_RHO), ({"rho": 1e6}, 96, Move.STEP)])
def test_rho_is_raised_when_gmres_runs_out_of_patience_unless_it_was_given(given, length, then):
    steering = steering_for(**given)
    moves(steering, *falling(0.9, 2))
    assert steering.cycle_length(2) == length
    steering.learn(Cycle([0.9**i for i in range(13)], [0.01]))
    assert move_or_repair(steering, residuals(1e-15, 1e-5), 15) == then


def test_slow_modes_under_fgmres_ask_for_a_larger_rho():
    steering, then = steering_for(ITERATIVE), LARGER_RHO
    moves(steering)
    steering.learn(Cycle([0.9**i for i in range(13)], [0.01, 1.0]))
    assert move_or_repair(steering, residuals(1e-6, 1e-6), 12) == then


@pytest.mark.parametrize(("left", "inf_sup"), [(1e-15, 0), (1e-9, 1e-8)], ids=["at rounding level", "above it"])
def test_iteration_that_gains_nothing_shows_a_nearly_singular_mode_only_above_rounding(left, inf_sup):
    steering = steering_for(ONE_CYCLE)
    moves(steering)
    for reductions in [1, left], [1, left, left]:
        steering.ends_cycle(residuals(left, left), reductions, 1.0)
    steering.learn(Cycle(reductions, [1.0, 1e-12], [1.0]))
    assert (steering._test.inf_sup or 0) == pytest.approx(inf_sup)


def test_fgmres_that_levels_off_on_the_constraint_calls_the_first_stage_once():
    steering, level = steering_for(ONE_CYCLE, may_project=True), residuals(1e-9, 1e-4)
    moves(steering)
    assert steering.ends_cycle(level, [1, 0.01], 1.0) is None
    assert steering.ends_cycle(residuals(1e-9, 0.999e-4), [1, 0.01, 0.00999], 1.0) is False  # taken back
    steering.learn(Cycle([1, 0.01], []))
    assert [steering.next_move(level, 2), steering.next_move(level, 2)] == [Move.PROJECT, Move.FLEXIBLE]
    assert [steering.ends_cycle(residuals(1e-9, 1e-4), [1] * count, 1.0) for count in (2, 3)] == [None, None]


@pytest.mark.parametrize(("left", "keeps"), [(0.01, None), (0.9, False)], ids=["a slow mode", "incompatible data"])
def test_flat_iteration_around_multigrid_waits_for_the_next(left, keeps):
    steering = steering_for(ITERATIVE | {"grade": Grade.MULTIGRID}, may_project=True)
    moves(steering)
    reductions, ends = [1], []
    for share in 1, 0.999, left:
        reductions.append(0.01 * share)
        ends.append(steering.ends_cycle(residuals(1e-9, 1e-4 * share), reductions, 1.0))
    assert ends == [None, None, keeps]


@pytest.mark.parametrize(
    ("iterates", "reason"),
    [(falling(0.01, 3), Reason.DIVERGED_MAX_IT), ([residuals(1e-15, 1e9)], Reason.DIVERGED_DTOL)],
)
def test_steering_gives_up_at_the_limit_or_on_divergence(iterates, reason):
    with pytest.raises(SolveFailure, match="relative residual") as caught:
        moves(steering_for(max_it=3), *iterates)
    assert caught.value.reason == reason


def test_inner_tolerance_loosens_as_the_target_nears():
    steering = steering_for(ITERATIVE | {"grade": Grade.MULTIGRID})
    tolerances = [steering.inner_tolerance(residuals(primal, 0)) for primal in (1.0, 3e-8, 1e-10)]
    assert tolerances == pytest.approx([1e-4, 1e-3, 1e-2])


@pytest.mark.parametrize(("headroom", "rise"), [(1e9, 1e7), (100, 100), (0.5, None)])
def test_rho_may_rise_as_far_as_accuracy_allows(headroom, rise):
    steering = steering_for({"headroom": headroom}, acceleration="none")
    try:
        for solves, now in enumerate([START, *falling(0.6, 2)]):
            steering.next_move(now, solves)
    except SolveFailure as failure:
        assert failure.repairs[0].rho_factor == rise
    else:
        assert rise is None


def single_cycles(rate, **keywords):
    """Return the lengths of GMRES's cycles at this rate, and the trouble in which they end."""
    steering, lengths = steering_for(ONE_CYCLE | {"grade": Grade.CYCLE}, lam=0.0, **keywords), []
    try:
        while steering.next_move(now := residuals(rate ** sum(lengths), 0), sum(lengths)) is not Move.STOP:
            lengths.append(steering.cycle_length(sum(lengths)))
            steering.ends_brief_cycle(now, [rate**i for i in range(lengths[-1] + 1)])
    except SolveFailure as failure:
        return lengths, failure.trouble
    return lengths, None


def test_slow_cycles_grow_as_far_as_memory_allows_and_yield_to_a_cheaper_factorisation():
    assert single_cycles(0.7) == ([40, 40], None)
    assert single_cycles(0.7, room=50) == ([20] * 4, None)
    assert single_cycles(0.93) == single_cycles(0.93, budget=500) == ([40, 80, 160, 160], None)
    assert single_cycles(0.93, budget=200) == ([40], Trouble.TOO_DEAR)
    assert single_cycles(1.0)[1] is Trouble.BROKEN


@pytest.mark.parametrize(("budget", "steps"), [(inf, None), (60, 12)])
def test_gmres_that_levels_off_in_the_first_equation_is_not_restarted_early_twice(budget, steps):
    steering = steering_for(ONE_CYCLE | {"grade": Grade.MONOLITHIC}, may_project=True, budget=budget)

    def steps_on_a_plateau(solves):
        assert steering.next_move(now := residuals(1e-3, 1e-4), solves) is Move.FLEXIBLE
        return next((count for count in range(1, 80) if steering.ends_brief_cycle(now, [1.0] * (count + 1))), None)

    assert steps_on_a_plateau(0) == 8  # in case the data are incompatible
    assert steps_on_a_plateau(8) == steps
