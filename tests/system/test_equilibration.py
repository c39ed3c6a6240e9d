"""Matrices in any units, and with diagonal entries that say nothing of their rows."""

import numpy as np
import pytest
from awkward import sparse_constraint, staggered, tridiagonal
from dense import KSP, PC, Saddle, Solver, gathered, relative, view_of


def saddle_matrix(A, B):
    return np.block([[A, B.T], [B, np.zeros((len(B), len(B)))]])


def solved_by_the_penalty(solver):
    return solver.reason > 0 and solver.plugin.factorisations == 1 and solver.plugin.iterations <= 5


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("wind", [0, 5])
@pytest.mark.parametrize("sides", [(1, 0), (0, 1), (1, 1)], ids=["rows", "columns", "both"])
@pytest.mark.parallel([1, 3])
def test_units_of_rows_and_columns_do_not_matter(sides, wind, transposed):
    (A, B), rng = staggered(5), np.random.default_rng(0)
    K, exact = saddle_matrix(A + wind * tridiagonal(50, -1, 0, 1), B), rng.normal(size=75)
    rows, columns = 10.0 ** (rng.uniform(-12, 12, (2, 75)) * np.array(sides)[:, None])
    scaled = rows[:, None] * K * columns
    solver = Solver(stored := scaled.T if transposed else scaled)
    assert relative(columns * solver(rows * (K @ exact), transposed=transposed), exact) < 1e-11
    assert solved_by_the_penalty(solver)
    np.testing.assert_array_equal(gathered(solver.K), stored)


@pytest.mark.parametrize("size", [1e-200, 1e200])
@pytest.mark.parallel([1, 3])
def test_size_of_the_whole_matrix_does_not_matter(size):
    saddle = Saddle.random(0)
    solver = Solver(size * saddle.K)
    assert relative(size * solver(saddle.b), np.linalg.solve(saddle.K, saddle.b)) < 1e-11
    assert solved_by_the_penalty(solver)


@pytest.mark.parametrize("options", [{}, {"ipm_pc_precision": "single"}, {"ipm_pc_type": "jacobi"}], ids=str)
@pytest.mark.parametrize("base", [PC, KSP], ids=["pc", "ksp"])
@pytest.mark.parametrize("size", [1e-170, 1e170])
@pytest.mark.parallel([1, 3])
def test_size_of_the_load_does_not_matter(size, base, options):
    saddle = Saddle.random(0)
    x = Solver(saddle.K, options, base)(size * saddle.b, guess=np.ones(19) if base is KSP else None)
    assert relative(x / size, np.linalg.solve(saddle.K, saddle.b)) < 1e-9


@pytest.mark.parametrize("options", [{}, {"pc_ipm_max_it": 10}], ids=["default", "no last resort"])
@pytest.mark.parametrize("tiny", [0, 1e-12, -1e-16, 1e-20, 1e-40])
@pytest.mark.parallel([1, 3])
def test_semidefinite_hessian_may_have_anything_tiny_for_its_zeros(tiny, options):
    rng = np.random.default_rng(0)
    K = saddle_matrix(np.diag(np.arange(40) % 2 + tiny), rng.normal(size=(30, 40)) * (rng.random((30, 40)) < 0.2))
    b = rng.normal(size=70)
    assert relative(Solver(K, options)(b), np.linalg.solve(K, b)) < 1e-10


@pytest.mark.parametrize("share", [0.1, 0.9, 1.0])
@pytest.mark.parallel([1, 3])
def test_rounding_errors_in_the_lower_right_block_hide_no_multiplier(share):
    rng, B = np.random.default_rng(1), (np.eye(40) - np.eye(40, k=1))[:-3]
    K, b = saddle_matrix(tridiagonal(40, 1, 4, 1), B), rng.normal(size=77)
    K[40:, 40:] = np.diag(1e-17 * rng.normal(size=37) * (rng.random(37) < share))
    solver = Solver(K)
    assert relative(solver(b), np.linalg.solve(K, b)) < 1e-11
    assert solved_by_the_penalty(solver)


@pytest.mark.parametrize("field", ["u", "p"])
@pytest.mark.parametrize("huge", [1e12, 1e30])
@pytest.mark.parallel([1, 3])
def test_huge_diagonal_entries_impose_their_values(huge, field):
    rng = np.random.default_rng(2)
    K, b = saddle_matrix(tridiagonal(30, -1, 3, -1), sparse_constraint(rng, 10, 30)), rng.normal(size=40)
    rows, sizes = [0, 7, 29] if field == "u" else [35], np.ones(40)
    sizes[rows] = K[rows, rows] = huge
    solver = Solver(K)
    assert relative(solver(sizes * b), np.linalg.solve(K / sizes[:, None], b)) < 1e-12
    assert solved_by_the_penalty(solver)


@pytest.mark.parallel([1, 3])
def test_whole_system_is_factored_where_no_penalty_works(tmp_path):
    # A block of A that is tiny but not diagonal passes for a soft material. Here the constraints hold it, though.
    rng = np.random.default_rng(3)
    A = np.kron(np.diag([1, 1e-22]), tridiagonal(10, -1, 3, -1))
    K, b = saddle_matrix(A, rng.normal(size=(15, 20))), rng.normal(size=35)
    solver = Solver(K)
    for _ in range(2):
        assert relative(solver(b), np.linalg.solve(K, b)) < 1e-12
    assert ". LU of the whole system: " in view_of(solver.ksp, tmp_path)
