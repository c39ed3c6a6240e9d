"""The backward error, against its definition, and the test that rests on it."""

import numpy as np
import pytest
from awkward import staggered
from dense import (
    KSP,
    PC,
    Saddle,
    Solver,
    apply_only,
    as_mat,
    backward_error,
    local,
    nest,
    relative,
    view_of,
    warnings_given,
    warns,
)
from grids import distributed, grid, saddle_matrix
from petsc4py import PETSc

from petsc_ipm.convergence.backward import BackwardErrorTest


def measured(saddle, K, x, b, transposed=False):
    system = saddle.system(K=K)
    x, b = local(x, system.K.mat), local(b, system.K.mat)
    x, b = (x / system.row_scale, b) if transposed else (x, system.row_scale * b)
    return BackwardErrorTest(system, transposed)(x, b, b - system.apply(x, transposed)).error


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parallel([1, 3])
def test_estimate_is_near_the_definition_and_the_same_in_any_units(transposed):
    saddle, rng = Saddle.random(0, "coercive"), np.random.default_rng(0)
    K, b = saddle.K.T if transposed else saddle.K, saddle.b
    x = np.linalg.solve(K, b) * (1 + 1e-6 * rng.normal(size=19))
    estimate = measured(saddle, saddle.K, x, b, transposed)
    assert 1 <= estimate / backward_error(K, x, b) <= 10
    rows, columns = 10.0 ** rng.uniform(-12, 12, (2, 19))
    K = rows[:, None] * K * columns
    assert measured(saddle, K.T if transposed else K, x / columns, rows * b, transposed) == pytest.approx(
        estimate, 1e-6
    )


@pytest.mark.parametrize("options", [{}, {"rho": 10}, {"rho": 1e9}, {"lambda": 0}, {"acceleration": "fgmres"}], ids=str)
@pytest.mark.parametrize(("base", "owner"), [(PC, "pc"), (KSP, "ksp")])
@pytest.mark.parallel([1, 3])
def test_converged_answer_has_the_small_backward_error_that_is_shown(base, owner, options, tmp_path):
    saddle = Saddle.random(1)
    solver = saddle.solver({f"{owner}_ipm_{name}": value for name, value in options.items()}, base)
    error = backward_error(saddle.K, solver(saddle.b), saddle.b)
    assert error / 10 <= solver.plugin.backward_error <= min(30 * error, 1e-8)
    assert f"backward error: {solver.plugin.backward_error:.1e}" in view_of(solver.ksp, tmp_path)


@pytest.mark.parallel([1, 3])
def test_failed_solve_shows_its_backward_error_too():
    saddle = Saddle.random(1)
    solver = saddle.solver({"ksp_ipm_rho": 1, "ksp_ipm_max_it": 2}, KSP)
    with warns("DIVERGED_MAX_IT"):
        error = backward_error(saddle.K, solver(saddle.b), saddle.b)
    assert 1e-4 < error <= solver.plugin.backward_error <= 10 * error


@pytest.mark.parallel([1, 3])
def test_operator_that_can_only_be_applied_is_judged_too():
    saddle = Saddle.random(6)
    K, order = nest([[saddle.A, saddle.B.T], [saddle.B, None]])
    solver = Solver(apply_only(K), {"pc_ipm_rtol": 1e-3, "pc_ipm_rho": 10})
    solver.plugin.setMultiplierIS(K.getNestISs()[0][1])
    solver.plugin.setPenaltyOperator(as_mat(saddle.A), as_mat(saddle.B.T @ saddle.B))
    error = backward_error(saddle.K[order][:, order], solver(saddle.b[order]), saddle.b[order])
    assert 1e-10 < error <= solver.plugin.backward_error <= 10 * error


@pytest.mark.parametrize("options", [{}, {"pc_ipm_rho": 30}, {"ipm_pc_precision": "single"}], ids=str)
@pytest.mark.parametrize("support", ["p alone", "one corner"])
@pytest.mark.parallel([1, 3])
def test_rows_whose_terms_vanish_raise_no_alarm(support, options):
    A, B = staggered(6)
    K, x = np.block([[A, B.T], [B, np.zeros((36, 36))]]), np.cos(np.arange(108))
    x *= np.arange(108) >= 72 if support == "p alone" else np.arange(108) % 36 < 2
    solver = Solver(K, options)
    assert relative(solver(K @ x), x) < 1e-9
    assert solver.plugin.backward_error < 1e-8
    assert solver.plugin.factorisations == 1
    assert options or solver.plugin.iterations <= 4


@pytest.mark.parallel([1, 3])
def test_steps_go_on_where_the_norms_are_blind(tmp_path):
    first, second = Saddle.random(2), Saddle.random(3)
    K = np.block([[first.K, np.zeros((19, 19))], [np.zeros((19, 19)), second.K]])
    # The first system is solved by the guess, and is so large that it hides the second in any norm.
    exact = np.concatenate([1e4 * np.linalg.solve(first.K, first.b), np.linalg.solve(second.K, second.b)])
    solver = Solver(K, {"ksp_ipm_rho": 30, "ksp_ipm_acceleration": "none", "ksp_ipm_tol2": 1}, KSP)
    x = solver(K @ exact, guess=exact * np.repeat([1, 1 + 1e-6], 19))
    assert backward_error(K[19:33], x, (K @ exact)[19:33]) < 1e-8
    assert "go on, as the backward error is" in view_of(solver.ksp, tmp_path)


@pytest.mark.parallel([1, 3])
def test_fixed_steps_get_no_backward_error():
    solver = Saddle.random(0).solver({"pc_ipm_its": 1, "pc_ipm_rho": 1})
    solver(np.ones(19))
    assert (solver.plugin.iterations, solver.reason > 0, solver.plugin.backward_error) == (1, True, None)


@pytest.mark.parametrize("load", [1e-170, 1.0, 1e170])
@pytest.mark.parallel([1, 3])
def test_absolute_tolerance_stops_at_the_papers_iterate(load):
    saddle = Saddle.random(4)
    defects = [saddle.B @ u - saddle.G for u, _ in saddle.iterates(2, 2, 30)]
    norms = np.array([np.sqrt(r @ np.linalg.solve(saddle.M, r)) for r in defects])
    solver = saddle.solver({"pc_ipm_rho": 2, "pc_ipm_tol2": 1e-3 * load, "pc_ipm_acceleration": "none"})
    solver(load * saddle.b)
    np.testing.assert_allclose(np.array(solver.plugin.history) / load, norms[: np.argmax(norms < 1e-3) + 1], rtol=1e-8)
    assert solver.plugin.backward_error <= 1e-8  # The constraint's rows answer to tol2 alone.


@pytest.mark.parallel([1, 3])
def test_loose_tolerance_saves_steps():
    saddle = Saddle.random(4)
    solver = saddle.solver({"pc_ipm_rtol": 1e-2})
    assert relative(solver(saddle.b), np.linalg.solve(saddle.K, saddle.b)) < 1e-2
    assert solver.plugin.iterations == 1


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("inner", [{}, {"ipm_pc_type": "cholesky"}], ids=["direct fallback", "none"])
def test_vanishing_rows_in_wild_units_are_confirmed_by_lu_or_else_reported(inner):
    A, B = staggered(4)
    K, x = (
        np.block([[np.diag(np.diag(A)), B.T], [B, np.zeros((16, 16))]]),
        np.cos(np.arange(48)) * (np.arange(48) >= 32),
    )
    reported = 0
    for seed in range(6):  # Rounding decides whether a larger rho gets to mend those rows, as it does for one in five.
        units = 10 ** np.random.default_rng(seed).uniform(-9, 9, 48)
        scaled, b = units[:, None] * K * units, units * (K @ x)
        solver = Solver(scaled, inner)
        with warnings_given() as messages:
            answer = solver(b)
        assert relative(units * answer, x) < 1e-12
        assert len(messages) == (backward_error(scaled, answer, b) > 1e-8)
        assert all("could not be confirmed" in message for message in messages)
        assert solver.plugin.factorisations == (1 if messages else 2)
        reported += len(messages)
    assert bool(reported) == bool(inner)


@pytest.mark.parametrize("has_void_row", [False, True])
@pytest.mark.parallel([1, 3])
def test_late_solve_needs_no_product_with_k_unless_a_row_has_neither_u_nor_a_force(has_void_row):
    K, exact, event = saddle_matrix(*grid(12)), np.cos(np.arange(432) ** 2.0), PETSc.Log.Event("IPMVerdict")
    for row in range(30, 288, 30) if has_void_row else ():  # Several, as a residual may be exactly zero.
        exact[row], column = 0, K[[row]].nonzero()[1].max()
        exact[column] -= (K @ exact)[row] / K[row, column]
    solver, b = Solver(distributed(K)), K @ exact
    PETSc.Log.begin()
    for _ in range(3):
        before, x = event.getPerfInfo()["flops"], solver(b)
    products = PETSc.COMM_WORLD.tompi4py().allreduce(event.getPerfInfo()["flops"] - before) / (2 * K.count_nonzero())
    assert (products > 0.8) == has_void_row and products > 0
    assert backward_error(K.toarray(), x, b) / 10 <= solver.plugin.backward_error <= 1e-8
