"""What keeps the solver from costing more than LU, in counts: of steps, of factorisations and of entries."""

import numpy as np
import pytest
import scipy.sparse as sparse
from dense import MUMPS, Saddle, Solver, as_mat, attempts_of, in_use, relative, view_of
from grids import distributed, grid, saddle_matrix, staggered_box, wide
from petsc4py import PETSc


def solved(K, options=None):
    """Return the solver, having checked it on a known solution."""
    solver, exact = Solver(distributed(K), options), np.cos(np.arange(K.shape[0]) ** 2.0)
    assert relative(solver(K @ exact), exact) < 1e-7
    return solver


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
    solver = Solver(distributed(K, layout=[(own, size)] * 2), MUMPS)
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
def test_analysis_shows_that_multigrid_is_cheaper_on_a_staggered_grid():
    A, B = staggered_box(28)
    solver = Solver(distributed(K := saddle_matrix(A, B)))
    exact = np.r_[np.cos(np.arange(A.shape[0])), np.zeros(B.shape[0])]
    assert relative(solver(K @ exact)[: A.shape[0]], exact[: A.shape[0]]) < 1e-8
    assert attempts_of(solver.plugin) == [("algebraic multigrid on A", None)]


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
