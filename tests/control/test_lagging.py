"""When to keep old factors, from numbers alone."""

import numpy as np
import pytest

from petsc_ipm.control.lagging import Lagging
from petsc_ipm.options import InnerOptions, Options


def account(cost=20, error=1e-10, **given):
    lagging = Lagging(Options(**given), InnerOptions())
    lagging.start(cost, error, 1e6)
    return lagging


def rebuilds(extra, cost, solves=200):
    """Return the solves that begin with a rebuild, if factors of this age take so many more steps than new ones."""
    lagging, built = account(), []
    for solve in range(solves):
        lagging.note(0.01, False)
        if not built or lagging.objection():
            lagging.start(cost)
            built.append(solve)
        lagging.record(3 + (extra(solve - built[-1]) if lagging.change else 0))
    return built


@pytest.mark.parametrize("cost", [8, 50, 200])
def test_ageing_factors_are_replaced_at_about_the_best_fixed_lag(cost):
    lags = np.arange(1, 100)
    mean_cost = cost / lags + (lags - 1) / 2
    (lag,) = set(np.diff(rebuilds(lambda age: age, cost)))
    assert mean_cost[lag - 1] <= 1.05 * mean_cost.min()


def test_factors_are_rebuilt_once_their_extra_steps_have_cost_as_much():
    assert rebuilds(lambda _: 4, 20, 7) == [0, 6]
    assert rebuilds(lambda _: 0, 20) == [0]


@pytest.mark.parametrize("given", [{"reuse": "never"}, {"its": 2}, {"acceleration": "none"}, {"tol2": 1e-9}], ids=str)
def test_options_that_ask_for_the_plain_method_rule_lagging_out(given):
    lagging = account(**given)
    lagging.note(1e-9, False)
    assert lagging.objection() and lagging.larger_rho() is None


@pytest.mark.parametrize(
    ("given", "error", "change", "factor"),
    [
        ({}, 1e-10, 0.01, 1e3),
        ({}, 1e-15, 0.01, 1e4),
        ({}, 1e-7, 0.01, None),
        ({"rho": 1e3}, 1e-10, 0.01, None),
        ({}, 1e-10, np.inf, None),
    ],
)
def test_rho_for_a_sequence_uses_the_digits_that_the_factors_can_spare(given, error, change, factor):
    lagging = account(error=error, **given)
    lagging.note(change, False)
    assert lagging.larger_rho() == pytest.approx(factor)


def test_one_operator_earns_a_larger_rho_by_the_same_account():
    lagging, factors = account(cost=5), []
    for _ in range(5):
        lagging.record(3)
        factors.append(lagging.larger_rho())
    assert factors == [None, None, None, None, pytest.approx(1e3)]


@pytest.mark.parametrize(
    ("cost", "change", "given", "horizon"),
    [(0, 0.0, {}, 60), (0, 1e-3, {}, 30), (0, 0.3, {}, 3), (0, 1e-3, {"reuse": "never"}, 1), (20, 1.0, {}, 1)],
)
def test_factors_should_serve_as_many_solves_as_they_would_have_or_twice_that_at_rest(cost, change, given, horizon):
    lagging = account(cost, **given)
    for _ in range(30):
        lagging.start(cost)
        lagging.record(60)
        lagging.note(change, False)
        lagging.close()
    assert lagging.horizon == horizon


@pytest.mark.parametrize(("change", "is_tried"), [(1e-2, False), (6e-3, False), (4e-3, True)])
def test_old_factors_are_not_tried_again_on_a_change_for_which_they_were_too_dear(change, is_tried):
    lagging = account(cost=8)
    lagging.record(1)
    lagging.note(1e-2, False)
    lagging.record(12)
    lagging.close()
    lagging.start(8)
    lagging.note(change, False)
    assert (lagging.objection() is None) == is_tried
