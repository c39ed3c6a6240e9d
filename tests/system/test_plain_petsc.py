"""Systems that are only matrices."""

import numpy as np
import pytest
import scipy.linalg
from dense import KSP, PC, Saddle, Solver, apply_only, as_mat, as_vec, gathered, nest, refuses, relative, view_of
from petsc4py import PETSc

from petsc_ipm import BasisFreeSolver


def error(solver, K, b, **keywords):
    return relative(solver(b, **keywords), np.linalg.solve(K.T if keywords.get("transposed") else K, b))


@pytest.mark.parametrize("base", [PC, KSP], ids=["pc", "ksp"])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("kind", ["definite", "semidefinite", "coercive", "indefinite"])
@pytest.mark.parallel([1, 3])
def test_zero_diagonal_shows_the_split_in_any_order_and_scale(kind, transposed, base):
    saddle, rng = Saddle.random(0, kind), np.random.default_rng(0)
    order, rows = rng.permutation(19), np.concatenate([np.ones(14), -(10.0 ** rng.uniform(-3, 3, 5))])
    K = (rows[:, None] * saddle.K)[order][:, order]
    assert error(Solver(K, base=base), K, (rows * saddle.b)[order], transposed=transposed) < 1e-9


@pytest.mark.parametrize("options", [{}, {"pc_ipm_multiplier_fields": 0}], ids=str)
@pytest.mark.parallel([1, 3])
def test_nest_with_the_multiplier_first(options):
    saddle = Saddle.random(1)
    K, order = nest([[None, saddle.B], [saddle.B.T, saddle.A]])
    dense = np.block([[0 * saddle.M, saddle.B], [saddle.B.T, saddle.A]])[order][:, order]
    assert error(Solver(K, options), dense, saddle.b) < 1e-9


@pytest.mark.parametrize("size", [1e-8, 1.0])
@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parallel([1, 3])
def test_lower_right_block(nested, size):
    saddle = Saddle.random(2)
    blocks = [[saddle.A, saddle.B.T], [saddle.B, -size * saddle.M]]
    K, order = nest(blocks) if nested else (np.block(blocks), slice(None))
    assert error(Solver(K), np.block(blocks)[order][:, order], saddle.b) < 1e-9


@pytest.mark.parametrize("options", [{}, {"pc_ipm_multiplier_fields": "pressure"}], ids=str)
@pytest.mark.parallel([1, 3])
def test_fields_of_a_dm(options, tmp_path):
    dm = PETSc.DMDA().create([6], dof=3, stencil_width=1)
    for i, name in enumerate(["u", "v", "pressure"]):
        dm.setFieldName(i, name)
    order = np.column_stack([np.arange(12).reshape(6, 2), 12 + np.arange(6)]).ravel()
    saddle = Saddle.random(3, n=12, m=6)
    K = saddle.K[order][:, order]
    solver = Solver(as_mat(K, 2 * [dm.createGlobalVec().getLocalSize()]), options)
    solver.ksp.setDM(dm)
    solver.ksp.setDMActive(*[PETSc.KSP.DMActive.ALL] if hasattr(PETSc.KSP, "DMActive") else [], False)
    assert error(solver, K, saddle.b) < 1e-9


@pytest.mark.parametrize("source", ["user", "preconditioning matrix", "diagonal estimate"])
@pytest.mark.parallel([1, 3])
def test_inner_product_of_q_comes_from_the_best_source(source):
    saddle, options = Saddle.random(4), {"pc_ipm_rho": 2, "pc_ipm_its": 2}
    if source == "user":
        solver = saddle.solver(options)
    elif source == "preconditioning matrix":
        saddle.M = np.diag(np.arange(1.0, 6))
        solver = Solver(saddle.K, options, second=as_mat(scipy.linalg.block_diag(saddle.A, -saddle.M)))
    else:
        saddle.A = np.diag(np.diag(saddle.A))
        saddle.M = np.diag(saddle.B**2 @ (1 / np.diag(saddle.A)))
        solver = Solver(saddle.K, options)
    *_, expected = saddle.iterates(2, 2, 2)
    assert relative(solver(saddle.b), np.concatenate(expected)) < 1e-11


@pytest.mark.parametrize("base", [PC, KSP], ids=["pc", "ksp"])
@pytest.mark.parallel([1, 3])
def test_attached_null_space_is_honoured(base):
    saddle = Saddle.random(5, rank=4)
    null = np.concatenate([np.zeros(14), scipy.linalg.null_space(saddle.B.T)[:, 0]])
    solver = Solver(saddle.K, base=base)
    solver.K.setNullSpace(PETSc.NullSpace().create(vectors=[as_vec(null, solver.K.createVecRight())]))
    assert relative(solver(saddle.b), np.linalg.pinv(saddle.K) @ saddle.b) < 1e-9


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("coupling", [1e-3, 1.5e-3, 2e-3])
def test_default_rho_is_raised_for_an_indefinite_operator(coupling):
    # The constraint holds the negative direction so weakly that the default ρ is near the singular one.
    A = np.diag([1.0, 1.0, 1.0, -1.0]) + np.diag([0.1, 0.1, 0], 1) + np.diag([0.1, 0.1, 0], -1)
    B = np.array([[1, 1, 0, 0], [1, 1, 0, coupling]])
    saddle = Saddle(A, B, np.eye(2), np.ones(4), B @ np.ones(4))
    solver = saddle.solver({"pc_ipm_acceleration": "none"})
    assert relative(solver(saddle.b)[:4], saddle.solve()[0]) < 1e-8
    assert solver.plugin.rho > 1e7


@pytest.mark.parallel([1, 3])
def test_operator_that_can_only_be_applied_needs_the_penalty_operator(tmp_path):
    saddle = Saddle.random(6)
    K, order = nest([[saddle.A, saddle.B.T], [saddle.B, None]])
    solver = Solver(apply_only(K))
    dense, b = saddle.K[order][:, order], saddle.b[order]
    with refuses("setPenaltyOperator"):
        solver(b)
    solver.plugin.setMultiplierIS(K.getNestISs()[0][1])
    solver.plugin.setPenaltyOperator(as_mat(saddle.A), as_mat(saddle.B.T @ np.linalg.solve(saddle.M, saddle.B)))
    with refuses("is not BᵀM⁻¹B"):
        solver(b)
    solver.plugin.setGramMatrix(as_mat(saddle.M))
    assert error(solver, dense, b) < 1e-9
    assert "supplied by the user" in view_of(solver.ksp, tmp_path)


@pytest.mark.parallel([1, 3])
def test_new_values_are_noticed_and_old_ones_are_not_factored_again():
    saddle = Saddle.random(7)
    solver = Solver(saddle.K)
    for _ in range(2):
        solver.K.assemble()
        assert error(solver, saddle.K, saddle.b) < 1e-9
    assert solver.plugin.factorisations == 1
    saddle.A = Saddle.random(8, "coercive").A
    as_mat(saddle.K).copy(solver.K)
    assert error(solver, saddle.K, saddle.b) < 1e-9


@pytest.mark.parallel([1, 3])
def test_iterative_inner_solver():
    saddle = Saddle.random(9)
    assert error(Solver(saddle.K, {"ipm_ksp_type": "gmres", "ipm_pc_type": "jacobi"}), saddle.K, saddle.b) < 1e-9


@pytest.mark.parametrize("data", ["none", "G", "g"])
@pytest.mark.parallel([1, 3])
def test_matrices_with_no_basis_for_the_range(data):
    saddle = Saddle.random(10, m=20, rank=4)  # D has twenty rows, and a range of dimension four
    D, rng = np.linalg.solve(saddle.M, saddle.B), np.random.default_rng(0)
    g = D @ rng.normal(size=14)
    saddle.G = {"none": np.zeros(20), "G": rng.normal(size=20), "g": saddle.M @ g}[data]
    solver = BasisFreeSolver(as_mat(saddle.A), as_mat(D), as_mat(saddle.M))
    u, p = as_mat(D).createVecs()
    given = {"none": {}, "G": {"G": as_vec(saddle.G, p)}, "g": {"g": as_vec(g, p)}}[data]
    solver.solve(as_vec(saddle.f, u), u, p, **given)
    for computed, exact in zip((u, p), saddle.solve(), strict=True):
        assert relative(gathered(computed), exact) < 1e-8
    assert (solver.plugin.first_stage_iterations > 0) == (data == "G")
