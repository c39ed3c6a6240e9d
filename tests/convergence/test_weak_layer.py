"""A thin weak layer under a large hydrostatic pressure, whose residuals reach rounding level long before u does."""

import numpy as np
import pytest
from awkward import extended_solve
from dense import Solver, attempts_of, warns


def layered(weak, flow=1.0, n=16):
    """Return K, b and the size of u for Stokes flow on a staggered grid, with one pressure pinned."""

    def d(n):
        return np.eye(n, n - 1) - np.eye(n, n - 1, -1)

    def term(left, right, viscosity):
        return np.kron(left, right).T * viscosity @ np.kron(left, right)

    X, Y = (each.ravel() for each in np.meshgrid(*[(np.arange(n) + 0.5) / n] * 2, indexing="ij"))
    nu, one, inside = np.where(abs(X - 0.5) < 0.04, weak, 1.0), np.eye(n), np.eye(n - 1)
    across, along = abs(d(n).T), abs(d(n + 1))
    first = term(d(n), one, nu) + term(inside, d(n + 1), np.kron(across, along) @ nu / 4)
    second = term(one, d(n), nu) + term(d(n + 1), inside, np.kron(along, across) @ nu / 4)
    A, B = np.block([[first, 0 * first], [0 * first, second]]), np.hstack([np.kron(d(n), one), np.kron(one, d(n))])
    f = flow * abs(B).T @ (np.sin(3 * X + 1) * Y) + 1e6 * n * B.T @ Y
    return np.block([[A, B[:-1].T], [B[:-1], np.zeros((n * n - 1,) * 2)]]), np.pad(f, (0, n * n - 1)), len(A)


def error_in_u(solver, K, b, size):
    exact = extended_solve(K.astype(np.longdouble), b)[:size]
    return np.abs(solver(b)[:size] - exact).max() / np.abs(exact).max()


@pytest.mark.parametrize("weak", [1e-5, 1e-6, 2e-7, 1e-8, 4e-9])
@pytest.mark.parallel([1, 3])
def test_u_is_right(weak):
    K, b, size = layered(weak)
    assert error_in_u(Solver(K), K, b, size) < 1e-6


@pytest.mark.parametrize("weak", [1e-8, 4e-9, 1e-9])
def test_u_is_right_where_a_larger_rho_leaves_the_error_in_the_first_equation(weak):
    K, b, size = layered(weak, n=24)
    assert error_in_u(Solver(K), K, b, size) < 1e-6


def test_error_is_reported_where_lu_may_not_be_used():
    K, b, size = layered(1e-5)
    solver = Solver(K, {"ipm_pc_type": "cholesky"})
    with warns("relative error in u may be"):
        error = error_in_u(solver, K, b, size)
    assert solver.reason > 0 and error < 10 * solver.plugin.error_estimate


def test_fluid_at_rest_raises_no_doubt():
    K, b, _ = layered(1e-3, flow=0.0)
    (solver := Solver(K))(b)
    assert attempts_of(solver.plugin) == [("the penalty step", None)]
