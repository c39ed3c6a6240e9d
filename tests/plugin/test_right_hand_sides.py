"""Many right-hand sides on one operator, in turn or in one KSPMatSolve."""

import numpy as np
import pytest
import scipy.sparse as sparse
from dense import MUMPS, Saddle, Solver, as_mat, relative, solved_often, view_of, warns, whole
from grids import distributed, grid, saddle_matrix, wide
from petsc4py import PETSc


@pytest.mark.parametrize("is_enclosed", [False, True])
@pytest.mark.parallel([1, 3])
def test_many_right_hand_sides_come_to_take_one_step_each(is_enclosed):
    K, rng, steps = wide(is_enclosed, wind=0.3), np.random.default_rng(0), []
    solver, new = Solver(distributed(K)), Solver(distributed(K))
    for _ in range(20):
        x = solver(b := K @ rng.normal(size=432))
        steps.append(solver.plugin.iterations)
    assert (steps[-5:], solver.plugin.factorisations) == (5 * [1], 1 + is_enclosed)
    assert relative(K @ x, b) < 1e-12 and relative(x, new(b)) < 1e-7
    assert relative(solver(b := K.T @ x, transposed=True), new(b, transposed=True)) < 1e-7


def least_squares(n):
    """Its inf-sup constant is so small that the penalty's steps cannot show p to be unique."""
    line = sparse.diags([-1.0, 2, -1], [-1, 0, 1], (n, n))
    return saddle_matrix(sparse.eye(2 * n * n), sparse.hstack([sparse.eye(n * n), 1e3 * sparse.kronsum(line, line)]))


@pytest.mark.parametrize("K", [saddle_matrix(*grid(12)), least_squares(60)], ids=["flow", "least squares"])
@pytest.mark.parallel([1, 3])
def test_penalty_hands_many_right_hand_sides_to_the_shifted_system(K, tmp_path):
    outcomes = solved_often(solver := Solver(distributed(K), MUMPS), K, 12)
    assert outcomes[0][1] == "the penalty step" and outcomes[0][0] >= 3
    assert outcomes[-1][1] == "the shifted system" and outcomes[-1][0] <= 1 + (K.shape[0] > 432)
    assert solver.plugin.factorisations == 2 and "many right-hand sides" in view_of(solver.ksp, tmp_path)
    distributed(3 * K).copy(solver.K)
    assert solved_often(solver, 3 * K, 1)[0][1] == "the shifted system" and solver.plugin.factorisations == 3


@pytest.mark.parametrize(("repeated", "factorisations"), [(1, 2), (10, 3)])
@pytest.mark.parallel([1, 3])
def test_penalty_keeps_many_right_hand_sides_if_constraints_repeat(repeated, factorisations):
    A, B = grid(12)
    solver = Solver(distributed(K := saddle_matrix(A, sparse.vstack([B, B[:repeated]]))), MUMPS)
    assert {plan for _, plan in solved_often(solver, K, 30)} == {"the penalty step"}
    assert solver.plugin.factorisations == factorisations
    exact = np.random.default_rng(1).normal(size=K.shape[0])
    assert relative(solver(K @ exact), Solver(distributed(K))(K @ exact)) < 1e-7


@pytest.mark.parametrize(
    "options", [{"pc_ipm_reuse": "never"}, {"pc_ipm_rho": 1e6}, {"ipm_pc_type": "cholesky"}], ids=str
)
def test_penalty_that_was_asked_for_keeps_many_right_hand_sides(options):
    solver = Solver(distributed(K := saddle_matrix(*grid(12))), options)
    assert {plan for _, plan in solved_often(solver, K, 20)} == {"the penalty step"}


def solved_at_once(solver, columns, transposed=False):
    """Return the solutions from one KSPMatSolve, with its counts of single and of block solves on the factors."""
    PETSc.Log.begin()
    events = [PETSc.Log.Event(name) for name in ("MatSolve", "MatSolveTranspos", "MatMatSolve")]
    solver.ksp.setUp()
    before, B = [event.getPerfInfo()["count"] for event in events], as_mat(columns, (solver.K.getLocalSize()[0], None))
    X = B.convert("dense").duplicate()
    (solver.ksp.matSolveTranspose if transposed else solver.ksp.matSolve)(B, X)
    *single, block = np.subtract([event.getPerfInfo()["count"] for event in events], before)
    return whole(X.getDenseArray()), sum(single), block


@pytest.mark.parametrize("transposed", [False, pytest.param(True, marks=pytest.mark.recent_petsc)])
@pytest.mark.parametrize("route", ["penalty", "shifted"])
@pytest.mark.parallel([1, 3])
def test_columns_share_their_steps(route, transposed):
    A, B = grid(12)
    K = wide(wind=0.3) if route == "shifted" else saddle_matrix(A + sparse.eye(288, k=2) / 3, B)
    exact = np.random.default_rng(0).normal(size=(432, 40)) * np.geomspace(1e-150, 1e150, 40)
    solver = Solver(distributed(K), {"pc_ipm_reuse": "never"})
    X, single, block = solved_at_once(solver, (K.T if transposed else K) @ exact, transposed)
    assert max(map(relative, X.T, exact.T)) < 1e-9 and solver.reason > 0
    assert single == 0 and block <= 2 * 4


@pytest.mark.parallel([1, 3])
@pytest.mark.recent_petsc
def test_each_column_is_judged_alone():
    K, exact = wide(is_enclosed=True), np.random.default_rng(0).normal(size=(432, 4)) * [1, 0, 1, 1]
    (columns := K @ exact)[288:, 2] += 1e-5
    with warns("nearest compatible"):
        X = solved_at_once(solver := Solver(distributed(K)), columns)[0]
    assert solver.reason > 0 and not X[:, 1].any()
    assert relative(X[:288, [0, 3]], exact[:288, [0, 3]]) < 1e-9 and relative(X[:288, 2], exact[:288, 2]) < 1e-4
    columns[288:, 2] = 1
    with warns("sum to zero"):
        solved_at_once(solver, columns)
    assert solver.reason < 0


@pytest.mark.parallel(3)
def test_block_solve_where_a_rank_owns_no_rows():
    saddle, rows = Saddle.random(0, n=8, m=4), (0, 12, 0)[PETSc.COMM_WORLD.rank]
    X = solved_at_once(Solver(as_mat(saddle.K, (rows, rows))), np.eye(12))[0]
    assert relative(X, np.linalg.inv(saddle.K)) < 1e-9
