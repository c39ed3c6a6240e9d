"""When to keep old factors, from numbers alone."""

import numpy as np
import pytest
from petsc_ipm.strategy.reuse import Reuse, Work
from petsc_ipm.strategy.setup import Strategy, Traits

from petsc_ipm.options import InnerOptions, Options


def work(cost):
    """A factorisation that makes a rebuild cost so many steps."""
    return Work(10.0 * (cost - 8), 1.0)


def rebuilds(excess, cost, solves=200, is_settled=False):
    """Return the solves that begin with a rebuild, if factors of this age take so many more steps than new ones."""
    reuse, built = Reuse(Options()), []
    for solve in range(solves):
        reuse.note(0.01, is_settled, False)
        if not built or reuse.objection():
            reuse.open(work(cost))
            built.append(solve)
        reuse.record(3 + (excess(solve - built[-1]) if reuse.change else 0))
    return built


@pytest.mark.parametrize("cost", [8, 50, 200])
def test_ageing_factors_are_replaced_at_about_the_best_fixed_lag(cost):
    lags = np.arange(1, 100)
    mean_cost = cost / lags + (lags - 1) / 2
    (lag,) = set(np.diff(rebuilds(lambda age: age, cost)))
    assert mean_cost[lag - 1] <= 1.05 * mean_cost.min()


def test_factors_that_do_not_age_are_kept_unless_the_operator_has_settled():
    assert rebuilds(lambda _: 4, 20) == [0]
    assert rebuilds(lambda _: 4, 20, 7, is_settled=True) == [0, 6]


@pytest.mark.parametrize("given", [{"reuse": "never"}, {"its": 2}, {"acceleration": "none"}, {"tol2": 1e-9}], ids=str)
def test_options_that_ask_for_the_plain_method_rule_reuse_out(given):
    reuse = Reuse(Options(**given))
    reuse.open(work(20))
    reuse.note(1e-9, False, False)
    assert reuse.objection()


@pytest.mark.parametrize("has_converged", [True, False])
def test_change_that_defeated_old_factors_is_not_tried_again_at_once(has_converged):
    reuse = Reuse(Options())
    reuse.note(0.1, False, False)
    reuse.give_up()
    reuse.open(work(20))
    reuse.close(9, has_converged)
    reuse.note(0.15, False, False)
    assert [bool(reuse.objection()) for _ in range(3)] == [has_converged, has_converged, False]


@pytest.mark.parametrize(("steps", "is_wanted"), [((2, 2), False), ((3, 2), True), ((3, 2, 2), True)], ids=str)
def test_rough_guess_is_wanted_only_while_it_may_save_a_step(steps, is_wanted):
    reuse = Reuse(Options())
    reuse.open(work(20))
    for count in steps:
        reuse.record(count)
    assert (reuse.worthwhile_guess > 0.01) == is_wanted


@pytest.mark.parametrize(
    ("options", "error", "can_normalise", "rho"),
    [
        (Options(), 1e-10, True, 1e9),
        (Options(), 1e-15, True, 1e10),
        (Options(), 1e-7, True, 1e6),
        (Options(), 1e-10, False, 1e6),
        (Options(reuse="never"), 1e-10, True, 1e6),
        (Options(rho=1e3), 1e-10, True, 1e3),
    ],
)
def test_rho_for_a_sequence_uses_the_digits_that_the_factors_can_spare(options, error, can_normalise, rho):
    strategy = Strategy(options, InnerOptions())
    for _ in range(3):
        strategy.settle(Traits(), lambda plan: error * plan.rho / 1e6)
        strategy.reuse.open(work(20))
        strategy.reuse.note(0.01, False, False)
        assert strategy.suit_sequence(True, lambda: can_normalise)
    assert strategy.plan.rho == pytest.approx(rho)
    strategy.reuse.note(np.inf, False, False)
    strategy.suit_sequence(True, lambda: can_normalise)
    assert not strategy.has_risen
