"""The norms and the stopping test, on iterates that no solver made."""

import numpy as np
import pytest
from dense import Saddle, local, residuals

from petsc_ipm.convergence.causes import caveat, likely_cause
from petsc_ipm.convergence.norms import Norms
from petsc_ipm.convergence.stopping import StoppingTest
from petsc_ipm.options import Options


def measured(saddle, x):
    system = saddle.system()
    b, x = local(saddle.b, system.K.mat), local(x, system.K.mat)
    return Norms(system, b)(x, b - system.apply(x), 1.0), StoppingTest(system.scale, 1e-10, None)


@pytest.mark.parallel([1, 3])
def test_norms_give_the_constraint_residual_in_q_and_the_euclidean_residual():
    saddle, x = Saddle.random(0), np.random.default_rng(0).normal(size=19)
    now, r = measured(saddle, x)[0], saddle.b - saddle.K @ x
    assert now.constraint_norm == pytest.approx(np.sqrt(r[14:] @ np.linalg.solve(saddle.M, r[14:])))
    assert now.euclidean == pytest.approx(np.linalg.norm(r))
    assert now.energy == pytest.approx(np.sqrt(x[:14] @ saddle.A @ x[:14]))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_solution_passes_and_its_neighbours_fail_in_any_units(unit):
    saddle = Saddle.random(1)
    x = np.linalg.solve(saddle.K, saddle.b) * np.repeat([1, unit], [14, 5])
    saddle.A, saddle.f = unit * saddle.A, unit * saddle.f
    for row, change, passes in (0, 0, True), (3, 1e-7, False), (16, 1e-7, False):
        now, test = measured(saddle, x * (1 + change * (np.arange(19) == row)))
        assert test.passes(now) == passes


def test_small_inf_sup_constant_tightens_the_test():
    test, now = StoppingTest(1.0, 1e-10, None), residuals(1e-11, 5e-14)
    assert test.passes(now)
    test.observe(1e6 * 1e-12 / (1 + 1e6 * 1e-12), 1e6, 1e6)
    assert test.inf_sup == pytest.approx(1e-6)
    assert not test.passes(now)


def test_iterate_that_has_blown_up_does_not_pass_by_its_own_rounding():
    assert not StoppingTest(1.0, 1e-10, None).passes(residuals(1e-3, 1e-3, noise=1.0))


def test_rounding_is_accepted_only_once_progress_stops():
    test, now = StoppingTest(1.0, 1e-10, None), residuals(1e-11, 1e-12, noise=1e-14)
    assert not test.passes(now)
    assert not test.has_reached_rounding(residuals(1e-11, 1e-9, noise=1e-14), now)
    assert test.has_reached_rounding(now, now)


@pytest.mark.parametrize(
    ("lam", "rho", "sigma", "inexact", "cause"),
    [
        (1e6, 1e6, 1e-5, False, "nearly singular constraint"),
        (1.0, 1.0, 0.5, False, "is too small"),
        (1.0, 30.0, 0.5, False, "too large for lambda"),
        (1e6, 1e6, 0.5, False, "too few steps"),
        (1e6, 1e6, 0.5, True, "inner solver is too inexact"),
        (0.0, 30.0, 0.5, False, "too large for Uzawa"),
    ],
)
def test_likely_cause_follows_the_evidence(lam, rho, sigma, inexact, cause):
    test = StoppingTest(1.0, 1e-10, None)
    test.observe(rho * sigma**2 / (1 + lam * sigma**2), lam, rho)
    assert cause in likely_cause(Options(rho=rho, lam=lam, max_it=10), test, residuals(1e-12, 1e-4), lam, rho, inexact)


def test_residual_that_has_blown_up_is_not_blamed_on_the_constraint():
    test = StoppingTest(1.0, 1e-10, None, inf_sup=1e-5, rate=1.3)
    assert "cause" not in likely_cause(Options(), test, residuals(1e8, 1e6), 1e6, 1e6, False)


def test_only_an_answer_with_a_catch_has_a_caveat():
    now = residuals(1e-12, 1e-15)
    assert caveat(Options(), StoppingTest(1.0, 1e-10, None), now) is None
    assert "nearly singular" in caveat(Options(), StoppingTest(1.0, 1e-10, None, inf_sup=1e-9), now)
    assert "below rounding" in caveat(Options(rtol=1e-20), StoppingTest(1.0, 1e-20, None), now)
