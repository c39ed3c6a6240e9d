"""The choice of driver and remedy, from made-up residuals."""

import pytest
from dense import residuals
from petsc_ipm.strategy.course import Course, Move
from petsc_ipm.strategy.setup import Strategy, Traits

from petsc_ipm.convergence.stopping import StoppingTest
from petsc_ipm.errors import Reason, SolveFailure
from petsc_ipm.iteration.krylov import Cycle
from petsc_ipm.options import InnerOptions, Options

ONE_CYCLE = InnerOptions(ksp_type="preonly", pc_type="mg")
START = residuals(1.0, 0.0)


def course_for(inner=None, error=1e-9, may_project=False, **given):
    options = Options(**given)
    strategy = Strategy(options, inner or InnerOptions())
    strategy.settle(Traits(), lambda plan: error)
    return Course(strategy, options, StoppingTest(1.0, options.rtol, options.tol2), may_project)


def moves(course, *iterates):
    return [course.next_move(now, solves) for solves, now in enumerate([START, *iterates])]


def falling(rate, steps):
    """Iterates of an exact inner solver, whose defect falls at this rate."""
    return [residuals(1e-15, 1e-4 * rate**step) for step in range(steps)]


def test_exact_inner_solver_gets_plain_steps_to_the_end():
    course = course_for()
    assert moves(course, *falling(1e-5, 3)) == [Move.STEP, Move.STEP, Move.STEP, Move.STOP]
    assert course.decisions == ["after 0 steps: plain steps, as the inner solver is exact"]


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"inner": ONE_CYCLE}, "the inner solver is iterative"),
        ({"inner": InnerOptions(pc_precision="single")}, "the inner solver is in single precision"),
        ({"error": 0.1, "rho": 1e12}, "the inner solver has a relative error of 1e-01"),
        ({"lam": 0.0}, "lambda is 0"),
        ({"acceleration": "fgmres"}, "it was asked for"),
    ],
)
def test_flexible_driver_is_chosen_with_its_reason(arguments, reason):
    course = course_for(**arguments)
    assert moves(course) == [Move.FLEXIBLE]
    assert course.decisions[0].endswith(reason)


def test_inner_solver_that_proves_inexact_gets_the_flexible_driver():
    iterates = residuals(0.2, 1e-6), residuals(0.04, 2e-7)
    assert moves(course_for(), *iterates) == [Move.STEP, Move.STEP, Move.FLEXIBLE]
    assert moves(course_for(ONE_CYCLE, acceleration="none"), *iterates) == 3 * [Move.STEP]


@pytest.mark.parametrize(
    ("arguments", "rate", "remedy"),
    [
        ({}, 0.04, Move.STEP),
        ({}, 0.06, Move.ON_MULTIPLIER),
        ({}, 0.999, Move.ON_MULTIPLIER),
        ({"may_project": True}, 0.999, Move.PROJECT),
        ({"rho": 1.0, "lam": 2.0}, 0.6, Move.BALANCE),
        ({"acceleration": "none"}, 0.4, Move.STEP),
        ({"acceleration": "none"}, 0.6, Move.RAISE_RHO),
        ({"acceleration": "none", "rho": 1e3}, 0.6, Move.STEP),
    ],
)
def test_remedy_fits_the_rate(arguments, rate, remedy):
    assert moves(course_for(**arguments), *falling(rate, 2))[-1] == remedy


@pytest.mark.parametrize(("given", "length", "then"), [({}, 12, Move.RAISE_RHO), ({"rho": 1e6}, 96, Move.STEP)])
def test_rho_is_raised_when_gmres_runs_out_of_patience_unless_it_was_given(given, length, then):
    course = course_for(**given)
    moves(course, *falling(0.9, 2))
    assert course.cycle_length(2) == length
    assert course.learn(Cycle([0.9**i for i in range(13)], [0.01]))
    assert course.next_move(residuals(1e-15, 1e-5), 15) == then


@pytest.mark.parametrize(("inner", "then"), [(InnerOptions(pc_type="mg"), Move.RAISE_RHO), (ONE_CYCLE, Move.FLEXIBLE)])
def test_slow_modes_under_fgmres_raise_rho_only_if_inner_solves_are_accurate(inner, then):
    course = course_for(inner)
    moves(course)
    course.learn(Cycle([0.9**i for i in range(13)], [0.01, 1.0]))
    assert course.next_move(residuals(1e-6, 1e-6), 12) == then


@pytest.mark.parametrize(("gain", "noise"), [(0.999, 1e-17), (0.8, 1e-4)], ids=["flat", "blown up"])
def test_fgmres_that_levels_off_on_the_defect_calls_the_first_stage_once(gain, noise):
    course, level = course_for(ONE_CYCLE, may_project=True), residuals(1e-9, 1e-4)
    moves(course)
    assert course.ends_cycle(level, [1, 0.01], 1.0) is None
    assert course.ends_cycle(residuals(1e-9, gain * 1e-4, noise), [1, 0.01, gain * 0.01], 1.0) is False  # taken back
    course.learn(Cycle([1, 0.01], []))
    assert [course.next_move(level, 2), course.next_move(level, 2)] == [Move.PROJECT, Move.FLEXIBLE]
    assert [course.ends_cycle(residuals(1e-9, 1e-4), [1] * count, 1.0) for count in (2, 3)] == [None, None]


def test_fgmres_restarts_when_its_estimate_leaves_the_true_residual():
    course = course_for(ONE_CYCLE)
    moves(course)
    assert course.ends_cycle(residuals(1e-6, 0), [1, 1e-6], 1.0) is None
    assert course.ends_cycle(residuals(1e-7, 0), [1, 1e-6, 1e-9], 1.0)


@pytest.mark.parametrize(
    ("iterates", "reason"),
    [(falling(0.01, 3), Reason.DIVERGED_MAX_IT), ([residuals(1e-15, 1e9)], Reason.DIVERGED_DTOL)],
)
def test_course_gives_up_at_the_limit_or_on_divergence(iterates, reason):
    with pytest.raises(SolveFailure, match="relative residual") as caught:
        moves(course_for(max_it=3), *iterates)
    assert caught.value.reason == reason


def test_inner_tolerance_loosens_as_the_target_nears():
    course = course_for(InnerOptions(pc_type="mg"))
    tolerances = [course.inner_tolerance(residuals(momentum, 0)) for momentum in (1.0, 3e-8, 1e-10)]
    assert tolerances == pytest.approx([1e-4, 1e-3, 1e-2])
