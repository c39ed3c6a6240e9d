"""The step and its drivers, with a dense matrix as the inner solver."""

import numpy as np
import pytest
from dense import Saddle, relative

from petsc_ipm.iteration import drivers
from petsc_ipm.iteration.krylov import Krylov
from petsc_ipm.linalg.arrays import zeros
from petsc_ipm.preconditioners.step import Step


def step_on(saddle, lam, rho, error=0.0, transposed=False):
    """Return the step whose inner solver has this relative error in energy, another at each call."""
    system, rng, exact = saddle.system(), np.random.default_rng(0), saddle.penalised(lam)

    def solve(b):
        if not error:
            return np.linalg.solve(exact.T if transposed else exact, b)
        root = np.linalg.cholesky(exact)
        return np.linalg.solve(root.T, (1 + error * rng.uniform(-1, 1, len(b))) * np.linalg.solve(root, b))

    return Step(system, system.gram, solve, lam, rho, transposed)


@pytest.mark.parametrize(("lam", "rho"), [(2.0, 2.0), (2.0, 0.5), (0.0, 0.05)])
def test_repeating_the_step_gives_the_papers_iterates(lam, rho):
    saddle = Saddle.random(0, "coercive")
    step, x = step_on(saddle, lam, rho), zeros(19)
    for iterate in saddle.iterates(rho, lam, 4):
        x += step(saddle.b - saddle.K @ x)
        assert relative(x, np.concatenate(iterate)) < 1e-12


@pytest.mark.parametrize("transposed", [False, True])
def test_step_with_equal_parameters_inverts_the_shifted_system(transposed):
    saddle = Saddle.random(1, "coercive")
    shifted = np.block([[saddle.A, saddle.B.T], [saddle.B, -saddle.M / 3]])
    dx = step_on(saddle, 3.0, 3.0, transposed=transposed)(saddle.b)
    assert relative((shifted.T if transposed else shifted) @ dx, saddle.b) < 1e-12


@pytest.mark.parametrize("rho", [3.0, 1.0])
def test_solving_both_lines_at_once_is_the_same_step(rho):
    saddle = Saddle.random(1, "coercive")
    shifted = np.block([[saddle.A, saddle.B.T], [saddle.B, -saddle.M / 3]])
    at_once = Step(saddle.system(), None, lambda r: np.linalg.solve(shifted, r), 3.0, rho)
    assert relative(at_once(saddle.b), step_on(saddle, 3.0, rho)(saddle.b)) < 1e-12


@pytest.mark.parametrize("lam", [0.0, 2.0])
def test_balanced_step_satisfies_the_first_equation(lam):
    saddle = Saddle.random(2)
    dx = step_on(saddle, lam, 0.5).balanced(saddle.b)
    assert relative(saddle.split(saddle.K @ dx)[0], saddle.f) < 1e-12


def test_error_of_a_step_is_that_of_its_inner_solver():
    saddle = Saddle.random(3)
    exact = step_on(saddle, 10.0, 10.0)
    assert exact.test()[0] < 1e-12
    assert Step(exact.system, exact.M, lambda b: 1.2 * exact.solve(b), 10.0, 10.0).test()[0] == pytest.approx(0.2)


def until(reduction, system, max_it=100):
    return Krylov(system.comm, max_it, lambda reductions, _: bool(reductions[-1] < reduction) or None)


def test_flexible_driver_converges_on_a_step_that_is_inexact_and_never_the_same():
    saddle, x = Saddle.random(4, n=60, m=20), zeros(80)
    step = step_on(saddle, 10.0, 10.0, error=0.2)
    cycle = drivers.flexible(
        step, saddle.K.dot, step.system.balance, zeros(80) + saddle.b, x, until(1e-11, step.system)
    )
    assert relative(x, np.linalg.solve(saddle.K, saddle.b)) < 1e-9
    assert len(cycle.reductions) < 50  # far fewer than the unknowns


def test_flexible_driver_minimises_the_weighted_residual():
    saddle, x = Saddle.random(5), zeros(19)
    step, weights = step_on(saddle, 1.0, 1.0), np.linspace(1, 50, 19)
    drivers.flexible(step, saddle.K.dot, weights, zeros(19) + saddle.b, x, until(0, step.system, max_it=2))
    space = np.column_stack([first := step(saddle.b), step(saddle.K @ first)])
    best = np.linalg.lstsq(weights[:, None] * (saddle.K @ space), weights * saddle.b)[0]
    assert relative(x, space @ best) < 1e-10


@pytest.mark.parametrize("method", [pytest.param("cg", marks=pytest.mark.recent_petsc), "gmres"])
@pytest.mark.parametrize(("lam", "rho"), [(0.3, 0.3), (0.0, 0.1)])
def test_krylov_method_on_the_multiplier_finds_the_papers_eigenvalues(method, lam, rho):
    saddle = Saddle.random(6)
    step, sigma = step_on(saddle, lam, rho), saddle.singular_values()

    def S(y):
        return saddle.split(saddle.K @ step.balanced(step.system.join(0, y)))[1]

    y, cycle = drivers.on_multiplier(method, S, step.M, zeros(5) + saddle.G, until(1e-10, step.system))
    assert relative(S(y), saddle.G) < 1e-9
    np.testing.assert_allclose(np.sort(np.real(cycle.ritz_values)), rho * sigma**2 / (1 + lam * sigma**2), rtol=1e-6)
