"""Operators that are not plain matrices."""

from dataclasses import replace

import numpy as np
import petsctools
import pytest
from dense import KSP, PC, Saddle, Solver, apply_only, as_mat, as_vec, gathered, local, nest, relative, view_of, warns
from petsc4py import PETSc

from petsc_ipm.linalg.library import Database


@pytest.mark.parallel([1, 3])
@pytest.mark.recent_petsc
def test_lazy_blocks_are_solved_as_they_act():
    saddle, weights = Saddle.random(0, "coercive"), np.linspace(1, 9, 14)
    A, gradient = (PETSc.Mat().createTranspose(as_mat(block)) for block in (saddle.A, saddle.B))
    A.shift(5)
    gradient.scale(-1)
    gradient.diagonalScale(as_vec(weights, gradient.createVecLeft()), None)
    mat, order = nest([[A, gradient], [saddle.B, None]])
    K = np.block([[saddle.A.T + 5 * np.eye(14), -weights[:, None] * saddle.B.T], [saddle.B, 0 * saddle.M]])
    solver = Solver(mat)
    assert relative(solver(saddle.b), np.linalg.solve(K[order][:, order], saddle.b)) < 1e-11
    assert solver.plugin.iterations <= 3


@pytest.mark.parametrize("base", [PC, KSP], ids=["pc", "ksp"])
@pytest.mark.parallel([1, 3])
def test_operator_without_entries_is_solved_on_a_rough_preconditioning_matrix(base):
    saddle = Saddle.random(1, "coercive")
    solver = Solver(apply_only(as_mat(saddle.K)), base=base, second=as_mat(replace(saddle, A=2 * np.eye(14)).K))
    assert relative(solver(saddle.b), np.linalg.solve(saddle.K, saddle.b)) < 1e-9
    assert solver.plugin.factorisations == 1


def newton(K, load, parameters, exact_jacobian=True):
    """Solve K x + u³ = load with SNES, and return it with its solution."""
    mat, is_primal = as_mat(K), np.diag(K) != 0
    (x, f), snes = mat.createVecs(), PETSc.SNES().create()

    def residual(_, x, f):
        x = gathered(x)
        f.setArray(local(K @ x + is_primal * x**3 - load, mat))

    def jacobian(_, x, J, P):
        as_mat(K + np.diag(3 * is_primal * (gathered(x) ** 2 if exact_jacobian else 0.1))).copy(P)
        J.assemble()

    snes.setFunction(residual, f)
    snes.setJacobian(jacobian, mat)
    options = petsctools.OptionsManager(parameters, None)
    options.options_object = Database()
    options.set_from_options(snes)
    with options.inserted_options():
        snes.solve(None, x)
    assert snes.getConvergedReason() > 0
    return snes, gathered(x)


@pytest.mark.parametrize("exact_jacobian", [True, False])
@pytest.mark.parametrize("base", [PC | {"ksp_type": "gmres"}, KSP], ids=["pc", "ksp"])
@pytest.mark.parallel([1, 3])
def test_newton_converges_on_an_operator_from_finite_differences(base, exact_jacobian, tmp_path):
    K, exact = Saddle.random(2).K, np.sin(np.arange(19))
    load = K @ exact + (np.arange(19) < 14) * exact**3
    snes, x = newton(K, load, base | {"snes_mf_operator": None, "snes_rtol": 1e-11}, exact_jacobian)
    assert relative(x, exact) < 1e-9
    assert snes.getIterationNumber() <= 7
    assert "system solved: the preconditioning matrix, as the operator is not linear" in view_of(snes.ksp, tmp_path)


def enclosed(defect):
    saddle, exact = Saddle.random(3, rank=4), np.sin(np.arange(19))
    null = np.linalg.svd(saddle.B)[0][:, -1]
    return saddle.K, saddle.K @ exact + np.concatenate([exact[:14] ** 3, defect * null]), exact


@pytest.mark.parallel([1, 3])
def test_last_newton_steps_whose_data_are_rounding_errors_get_no_warning():
    K, load, exact = enclosed(0)
    _, x = newton(K, load, PC | {"snes_convergence_test": "skip", "snes_max_it": 9, "snes_linesearch_type": "basic"})
    assert relative(x[:14], exact[:14]) < 1e-12


@pytest.mark.parallel([1, 3])
def test_newton_steps_whose_data_are_a_small_defect_do_not_fail():
    K, load, exact = enclosed(1e-4)
    with warns("Incompatible data.*nearest compatible", once=False):
        _, x = newton(
            K, load, PC | {"snes_convergence_test": "skip", "snes_max_it": 9, "snes_linesearch_type": "basic"}
        )
    assert relative(x[:14], exact[:14]) < 1e-3
