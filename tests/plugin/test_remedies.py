"""Cases that each need one remedy of the iteration, under options that rule the direct fallback out."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from awkward import Awkward
from dense import PC, Saddle, Solver, as_mat, as_vec, attempts_of, relative, view_of, warns
from petsc4py import PETSc

from petsc_ipm import IPMWarning

CG = {"ipm_ksp_type": "cg", "ipm_pc_type": "jacobi"}


def with_singular_values(values, seed=0):
    saddle = Saddle.random(seed, n=50, m=25)
    U, _, V = np.linalg.svd(saddle.B, full_matrices=False)
    return replace(saddle, B=(B := U * values @ V), G=B @ np.random.default_rng(seed).normal(size=50))


def error(solver, saddle):
    return relative(solver(saddle.b)[:50], saddle.solve()[0])


@pytest.mark.parametrize("options", [{"pc_ipm_acceleration": "none"}, {"pc_ipm_acceleration": "fgmres"}, CG], ids=str)
def test_many_slow_modes_get_a_larger_rho_under_any_driver(options):
    saddle = with_singular_values(np.geomspace(1, 1e-5, 25))
    assert error(solver := saddle.solver(options), saddle) < 1e-6
    assert "a larger rho" in attempts_of(solver.plugin)[-1][0] and solver.plugin.iterations < 100


def test_krylov_method_on_the_multiplier_gets_accurate_inner_solves():
    saddle = with_singular_values(np.r_[np.ones(24), 1e-6])
    options = {"ipm_pc_type": "jacobi", "ipm_ksp_gmres_restart": 100, "pc_ipm_acceleration": "gmres"}
    with warnings.catch_warnings(action="ignore", category=IPMWarning):  # of an error near this bound
        assert error(saddle.solver(options), saddle) < 1e-6


def test_last_step_allowed_need_only_meet_the_tolerance_itself():
    saddle = Saddle.random(0, n=50, m=25)
    assert error(saddle.solver({"pc_ipm_max_it": 2}), saddle) < 1e-9


def test_too_few_steps_are_no_evidence_against_the_inner_solver():
    with warns("too few steps"):
        Saddle.random(0).solver({"ipm_pc_precision": "single", "pc_ipm_max_it": 2})(np.ones(19))


def test_plain_steps_mend_the_rows_that_fgmres_overlooks(monkeypatch):
    monkeypatch.setitem(PC, "pc_ipm_acceleration", "fgmres")
    assert Awkward.draw(5, use="pc").error() < 1e-6


def test_nearly_singular_constraint_gets_new_factors_and_no_guess_and_so_keeps_its_warning():
    saddle = with_singular_values(np.r_[np.ones(24), 1e-9])
    solver = saddle.solver()
    for shift in 0, 0.01:
        as_mat(replace(saddle, A=saddle.A + shift * np.eye(50)).K).copy(solver.K)
        with warns("nearly singular"):
            solver(saddle.b)


def test_null_space_that_appears_gets_new_factors(tmp_path):
    saddle, centre = Saddle.random(3), np.eye(14) - 1 / 14
    saddle = replace(saddle, A=centre @ saddle.A @ centre, B=saddle.B @ centre, f=centre @ saddle.f)
    solver, null = Solver(replace(saddle, A=saddle.A + 1e-3 * np.eye(14)).K), np.pad(np.full(14, 14**-0.5), (0, 5))
    solver(saddle.b)
    as_mat(saddle.K).copy(solver.K)
    solver.K.setNullSpace(PETSc.NullSpace().create(vectors=[as_vec(null, solver.K.createVecRight())]))
    assert relative(solver(saddle.b), np.linalg.pinv(saddle.K, 1e-10) @ saddle.b) < 1e-9
    assert solver.plugin.factorisations == 2


def test_tiny_net_source_is_not_gross_although_there_is_no_other():
    saddle = Saddle.random(0, rank=4)
    saddle.G = 1e-6 * np.linalg.svd(saddle.B)[0][:, -1]
    with warns("nearest compatible"):
        assert relative(saddle.solver()(saddle.b)[:14], saddle.solve()[0]) < 1e-8


def test_indefinite_a_goes_straight_to_factors(dear_factors, tmp_path):
    saddle = Saddle.random(0, n=50, m=25)
    saddle.A[0, 0] = -1
    assert error(solver := Solver(saddle.K), saddle) < 1e-9
    assert len(attempts_of(solver.plugin)) == 1 and "needs exact steps" in view_of(solver.ksp, tmp_path)
