"""What keeps the solver from costing more than LU, in counts: of steps, of factorisations and of entries."""

import numpy as np
import pytest
import scipy.sparse as sparse
import scipy.sparse.linalg
from dense import Saddle, Solver, as_mat, attempts_of, backward_error, relative, view_of, warns, whole
from grids import distributed, grid, staggered_box
from petsc4py import PETSc

from petsc_ipm.preconditioners.costs import Cost


def saddle_matrix(A, B):
    return sparse.bmat([[A, B.T], [B, None]], "csr")


def solved(K, options=None):
    """Return the solver, having checked it on a known solution."""
    solver, exact = Solver(distributed(K), options), np.cos(np.arange(K.shape[0]) ** 2.0)
    assert relative(solver(K @ exact), exact) < 1e-7
    return solver


def in_use(solver):
    return solver.plugin._controller.held.current


def wide(is_enclosed=False, wind=0.0):
    """A flow whose constraints are so long that P would fill in."""
    (A, B), average = grid(12), sparse.diags(1 / (1 + np.arange(9.0) ** 2), np.arange(9), (144, 144))
    B = B @ sparse.diags(1.0 * ~(is_enclosed & (B.sum(axis=0).A1 != 0)))
    average = average @ sparse.diags(1 / average.sum(axis=0).A1)
    return saddle_matrix(A + wind * sparse.diags([-1.0, 1], [-2, 2], A.shape), average @ B)


@pytest.mark.parametrize(
    ("rows", "is_cleared", "scaling"),
    [(0, True, "its diagonal"), (0, False, "its diagonal"), (2, True, "its entries in pairs")],
)
@pytest.mark.parallel([1, 3])
def test_diagonal_gives_the_scaling_unless_rows_and_columns_differ_in_units(rows, is_cleared, scaling, tmp_path):
    K, fixed = saddle_matrix(*grid(12)), sparse.diags(1.0 * (np.arange(432) < 20) * (np.arange(432) % 4 == 0))
    K -= fixed @ K
    K = K - is_cleared * K @ fixed + fixed
    solver = solved(sparse.diags(10 ** np.random.default_rng(0).uniform(0, rows, 432)) @ K)
    assert f"scaled by {scaling}" in view_of(solver.ksp, tmp_path)
    assert (solver.plugin.factorisations, solver.plugin.iterations <= 4) == (1, True)


@pytest.mark.parametrize(("wind", "method"), [(0, "cholesky"), (1, "lu")])
@pytest.mark.parallel([1, 3])
def test_shifted_system_is_factored_without_pivoting(wind, method):
    solver = Solver(distributed(K := wide(is_enclosed=True, wind=wind)))
    assert relative(K @ solver(b := K @ np.cos(np.arange(432) ** 2.0)), b) < 1e-12
    assert attempts_of(solver.plugin) == [("the shifted system", None)] and solver.plugin.iterations <= 4
    pc = in_use(solver).inner.ksp.pc
    assert pc.getType() == method and pc.getFactorMatrix().getMumpsInfog(13) == 0  # the pivots that were put off


def control_problem(n):
    """The source of Poisson's equation that best meets a target. Its inf-sup constant falls as 1/n²."""
    line = sparse.diags([-1.0, 2, -1], [-1, 0, 1], (n, n))
    smoothed = sparse.kronsum(line, line) @ sparse.diags(1 / (1 + np.arange(9.0)) ** 4, np.arange(9), (n * n, n * n))
    return saddle_matrix(sparse.eye(2 * n * n), sparse.hstack([smoothed, -sparse.eye(n * n) / n**2]))


@pytest.mark.parametrize("K", [wide(), wide(wind=1.0), control_problem(60)], ids=["flow", "wind", "control"])
@pytest.mark.parallel([1, 3])
def test_unique_p_takes_a_step_or_two_however_small_the_inf_sup_constant(K):
    solver = solved(K)
    assert attempts_of(solver.plugin) == [("the shifted system", None)] and solver.plugin.iterations <= 2


@pytest.mark.parametrize("least", [1e-2, 1e-4])
@pytest.mark.parallel([1, 3])
def test_inf_sup_constant_is_estimated_although_one_step_shows_no_rate(least):
    saddle, (U, _, V) = Saddle.random(0, n=60, m=30), np.linalg.svd(np.random.default_rng(1).normal(size=(30, 60)), 0)
    saddle.B = U * np.r_[np.ones(29), least] @ V
    (solver := saddle.solver())(saddle.b)
    assert solver.plugin.iterations <= 2
    assert 0.99 < solver.plugin.inf_sup / saddle.singular_values()[0] < 1.5


@pytest.mark.parallel([1, 3])
def test_null_multiplier_that_is_not_constant_brings_the_shift_back_for_good():
    PETSc.Log.begin()
    saddle, factored = Saddle.random(0, n=60, m=30, rank=29), PETSc.Log.Event("IPMFactor")
    solver, counts = saddle.solver(), [factored.getPerfInfo()["count"]]
    for _ in range(2):
        assert max(map(relative, saddle.split(solver(saddle.b)), saddle.solve())) < 1e-8
        counts.append(factored.getPerfInfo()["count"])
        saddle.A *= 10
        as_mat(saddle.K).copy(solver.K)
    assert np.diff(counts).tolist() == [2, 1]


@pytest.mark.parametrize(("cells", "dimension", "name"), [(60, 2, "AMF"), (20, 3, "PORD")])
@pytest.mark.parallel([1, 3])
def test_nested_dissection_only_where_the_analysis_shows_that_it_pays(cells, dimension, name):
    A, B = grid(cells, dimension)
    solver = solved(saddle_matrix(A, B), {"ipm_pc_factor_mat_solver_type": "mumps"})
    assert in_use(solver).decisions["default ordering"].startswith(name)


@pytest.mark.parallel([1, 3])
def test_analysis_by_blocks_bears_lone_rows_and_ranks_that_own_none():
    K = sparse.block_diag([saddle_matrix(*grid(60)), sparse.eye(100)], "csr")
    size, exact = K.shape[0], np.cos(np.arange(K.shape[0]) ** 2.0)
    own = size * (PETSc.COMM_WORLD.rank == PETSc.COMM_WORLD.size // 2)
    solver = Solver(distributed(K, layout=[(own, size)] * 2))
    assert relative(solver(K @ exact), exact) < 1e-7
    assert in_use(solver).inner.ksp.pc.getFactorMatrix().getMumpsIcntl(15) == -1


def test_one_step_at_a_large_rho_of_ones_own_keeps_its_digits():
    K, exact = wide(), np.cos(np.arange(432) ** 2.0)
    x = Solver(distributed(K), {"pc_ipm_rho": 1e9, "pc_ipm_its": 1})(K @ exact)
    assert relative(K[:288] @ x, K[:288] @ exact) < 1e-12


@pytest.mark.parallel([1, 3])
def test_singular_a_needs_no_second_factorisation():
    divergence, weights = grid(12)[1], sparse.diags(np.random.default_rng(0).uniform(1, 2, 144))
    curl = divergence @ sparse.kron(sparse.eye(144), [[0, 1], [-1, 0]])
    K = saddle_matrix(curl.T @ weights @ curl, wide()[288:, :288])
    assert attempts_of(solved(K).plugin) == [("the shifted system", None)]


@pytest.mark.parallel([1, 3])
@pytest.mark.recent_petsc
def test_single_precision_from_a_matrix_keeps_the_null_constant_out_of_p(dear_factors):
    K, answers = wide(is_enclosed=True), []
    b = K @ np.cos(np.arange(432) ** 2.0)
    for options, plan in ({"pc_ipm_inner": "direct"}, " (single precision)"), ({"ipm_pc_precision": "double"}, ""):
        answers.append((solver := Solver(distributed(K), options))(b))
        assert attempts_of(solver.plugin) == [("the shifted system" + plan, None)]
    assert relative(K @ answers[0], b) < 1e-10 and relative(*answers) < 1e-7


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


def solved_often(solver, K, count):
    """Return the steps and the plan of each solve, having checked its answer."""
    rng, outcomes = np.random.default_rng(0), []
    for _ in range(count):
        x = solver(b := K @ rng.normal(size=K.shape[0]))
        assert solver.reason > 0 and backward_error(K, x, b) < 1e-8
        outcomes.append((solver.plugin.iterations, attempts_of(solver.plugin)[-1][0]))
    return outcomes


def least_squares(n):
    """Its inf-sup constant is so small that the penalty's steps cannot show p to be unique."""
    line = sparse.diags([-1.0, 2, -1], [-1, 0, 1], (n, n))
    return saddle_matrix(sparse.eye(2 * n * n), sparse.hstack([sparse.eye(n * n), 1e3 * sparse.kronsum(line, line)]))


@pytest.mark.parametrize("K", [saddle_matrix(*grid(12)), least_squares(60)], ids=["flow", "least squares"])
@pytest.mark.parallel([1, 3])
def test_penalty_hands_many_right_hand_sides_to_the_shifted_system(K, tmp_path):
    outcomes = solved_often(solver := Solver(distributed(K)), K, 12)
    assert outcomes[0][1] == "the penalty step" and outcomes[0][0] >= 3
    assert outcomes[-1][1] == "the shifted system" and outcomes[-1][0] <= 1 + (K.shape[0] > 432)
    assert solver.plugin.factorisations == 2 and "many right-hand sides" in view_of(solver.ksp, tmp_path)
    distributed(3 * K).copy(solver.K)
    assert solved_often(solver, 3 * K, 1)[0][1] == "the shifted system" and solver.plugin.factorisations == 3


@pytest.mark.parametrize(("repeated", "factorisations"), [(1, 2), (10, 3)])
@pytest.mark.parallel([1, 3])
def test_penalty_keeps_many_right_hand_sides_if_constraints_repeat(repeated, factorisations):
    A, B = grid(12)
    solver = Solver(distributed(K := saddle_matrix(A, sparse.vstack([B, B[:repeated]]))))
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


@pytest.mark.parallel([1, 3])
def test_small_connected_gram_matrix_does_not_make_p_dense():
    A, B = grid(12)
    solver, mass = Solver(distributed(K := saddle_matrix(A, B))), 4 * np.eye(144)
    mass[0, 1:] = mass[1:, 0] = 0.1
    own = int(np.sum(np.arange(*solver.K.getOwnershipRange()) >= 288))
    solver.plugin.setGramMatrix(as_mat(mass, (own, own)))
    assert relative(solver(K @ np.ones(432)), np.ones(432)) < 1e-9
    assert in_use(solver).inner.matrix.getInfo()["nz_used"] < 2 * K.nnz


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_gram_matrix_is_definite_in_any_units(size):
    saddle = Saddle.random(0, n=700, m=600)
    saddle.M = size * sparse.diags([1.0, 4, 1], [-1, 0, 1], (600, 600)).toarray()
    assert relative(saddle.solver()(saddle.b), np.linalg.solve(saddle.K, saddle.b)) < 1e-8


@pytest.mark.parallel([1, 3])
def test_dense_row_gets_an_ordering_that_sets_it_aside():
    A = grid(60)[0]
    assert in_use(solved(saddle_matrix(A, np.ones((1, 7200))))).decisions["default ordering"].startswith("QAMD")


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("options", [{}, {"ipm_mat_mumps_icntl_14": 50}], ids=str)
@pytest.mark.suitesparse
def test_long_chain_gets_cholmod_on_one_rank_unless_mumps_was_tuned(options):
    B = sparse.diags([1.0, -1], [0, 1], (6000, 6001))
    K, b = saddle_matrix(sparse.diags(2 + np.cos(np.arange(6001))), B), np.cos(np.arange(12001) ** 2.0)
    solver = Solver(distributed(K), options)
    assert relative(solver(b), scipy.sparse.linalg.spsolve(K.tocsc(), b)) < 1e-8
    is_free = not options and PETSc.COMM_WORLD.size == 1
    assert in_use(solver).inner.ksp.pc.getFactorSolverType() == ("cholmod" if is_free else "mumps")


def test_indefinite_matrix_that_cholmod_cannot_factor_goes_to_mumps():
    A = sparse.block_diag([[[1.0]], sparse.kron(sparse.eye(2000), [[1, 1, 1], [1, 1, -1], [1, -1, 1]])])
    solver = solved(saddle_matrix(A, sparse.eye(1, 6001)))
    assert in_use(solver).inner.ksp.pc.getFactorSolverType() == "mumps"


@pytest.mark.parallel([1, 3])
def test_analysis_shows_that_multigrid_is_cheaper_on_a_staggered_grid():
    A, B = staggered_box(28)
    solver = Solver(distributed(K := saddle_matrix(A, B)))
    exact = np.r_[np.cos(np.arange(A.shape[0])), np.zeros(B.shape[0])]
    assert relative(solver(K @ exact)[: A.shape[0]], exact[: A.shape[0]]) < 1e-8
    assert attempts_of(solver.plugin) == [("algebraic multigrid on A", None)]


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


@pytest.mark.parametrize(
    ("viscosities", "rows", "scalings"),
    [((1.1, 1.2, 1.3), 288, 1), ((1.3, 1.69, 1.7), 288, 2), ((0.1, 0.1, 0.1), 1, 2)],
    ids=["creep", "drift", "one row"],
)
@pytest.mark.parallel([1, 3])
def test_rebuild_keeps_the_scaling_while_the_diagonal_stays_near(viscosities, rows, scalings):
    solver, exact = solved(K := wide(wind=0.3)), np.cos(np.arange(432))
    seen = [in_use(solver).system.scaled]
    for step, viscosity in enumerate(viscosities, 1):
        change = sparse.diags((np.arange(432) < rows) * (viscosity - 1 + step / 1e3) * K.diagonal())
        distributed(K + change).copy(solver.K)
        for is_lagged in True, False:  # The end of PETSc's lag brings a rebuild.
            solver.ksp.pc.setReusePreconditioner(is_lagged)
            assert relative(solver((K + change) @ exact), exact) < 1e-8
        seen.append(in_use(solver).system.scaled)
    assert (solver.plugin.factorisations, len(set(map(id, seen)))) == (4, scalings)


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
