"""When LU takes over from the penalty, and when it hands back."""

import numpy as np
import pytest
import scipy.sparse as sparse
from dense import Solver, attempts_of, backward_error, relative, solved_often
from grids import distributed, grid, saddle_matrix

from petsc_ipm.preconditioners.costs import Cost


def barrier_step(decades, is_enclosed=False, cells=84):
    """A late interior-point step for a flow through pipes, by default with 21,000 unknowns."""
    B, rng = grid(cells)[1], np.random.default_rng(0)
    B = B @ sparse.diags(1.0 * ~(is_enclosed & (B.sum(axis=0).A1 != 0)))
    signs, noise = rng.choice([-1, 1], B.shape[1], p=[0.55, 0.45]), rng.normal(size=B.shape[1])
    return saddle_matrix(sparse.diags(10 ** (decades * signs + noise)), B)


@pytest.mark.parallel([1, 3])
def test_penalty_that_cannot_win_is_left_for_lu_once():
    solver, steps = Solver(distributed(barrier_step(8))), []
    for decades in 8, 9, 10:
        distributed(K := barrier_step(decades)).copy(solver.K)
        x = solver(b := np.cos(np.arange(K.shape[0]) ** 2.0))
        assert solver.reason > 0 and backward_error(K, x, b) < 1e-8
        steps.append(solver.plugin.iterations)
    assert attempts_of(solver.plugin) == [("LU of the whole system", None)]
    assert steps[0] <= 120 and max(steps[1:]) <= 4


@pytest.mark.parallel([1, 3])
def test_penalty_that_has_failed_is_not_tried_again_where_lu_sufficed():
    solver = Solver(distributed(K := barrier_step(8, cells=60)))  # too small for a budget
    solver(b := np.cos(np.arange(K.shape[0]) ** 2.0))
    assert [trouble for _, trouble in attempts_of(solver.plugin)[-2:]] == ["broken", None]
    before = solver.plugin.factorisations
    for K in barrier_step(8, cells=60), barrier_step(9, cells=60):
        distributed(K).copy(solver.K)
        assert backward_error(K, solver(b := np.roll(b, 1)), b) < 1e-8
        assert attempts_of(solver.plugin) == [("LU of the whole system", None)]
    assert solver.plugin.factorisations == before + 1


@pytest.mark.parallel([1, 3])
def test_lu_that_has_taken_over_follows_a_drifting_operator(monkeypatch):
    monkeypatch.setattr("petsc_ipm.preconditioners.lu.LU.estimate", lambda *_: Cost(set_up=1.0))
    B, change = grid(84)[1], np.cos(np.arange(2 * 84**2) ** 2.0)
    matrices = [saddle_matrix(sparse.diags(1 + drift * change), B) for drift in (0, 0.2, 0.4)]
    solver = Solver(distributed(matrices[0]), {"pc_ipm_inner": "direct"})
    for K in matrices:
        distributed(K).copy(solver.K)
        [(steps, plan)] = solved_often(solver, K, 1)
        assert plan == "LU of the whole system" and steps <= 3


@pytest.mark.parallel([1, 3])
def test_penalty_is_resumed_if_lu_would_leave_p_any_constant(monkeypatch):
    monkeypatch.setattr("petsc_ipm.preconditioners.lu.LU.estimate", lambda *_: Cost(set_up=1.0))
    K, exact = barrier_step(0, is_enclosed=True), np.cos(np.arange(3 * 84**2) ** 2.0)
    x = (solver := Solver(distributed(K), {"pc_ipm_inner": "direct"}))(K @ exact)
    assert [trouble for _, trouble in attempts_of(solver.plugin)] == ["too dear", "broken", None]
    assert relative(x, Solver(distributed(K), {"ipm_pc_type": "cholesky"})(K @ exact)) < 1e-7
