"""Cases that each need one remedy of the iteration, under options that rule the direct fallback out."""

import warnings
from dataclasses import replace

import drifting
import numpy as np
import pytest
import steered
from awkward import Awkward
from dense import PC, Saddle, Solver, as_mat, as_vec, attempts_of, relative, view_of, warns
from petsc4py import PETSc
from scipy.linalg import block_diag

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


# For each, a case in `steered` that ends worse without it, and the worst outcome that will do.
NEEDED = {
    "exact steps stop once they gain little": (steered.awkward, 605, 0),
    "vanishing rows are excused only once steps stall": (steered.awkward, 268, 0),
    "inexact steps excuse rows that have not settled": (steered.awkward, 3, 1),
    "FGMRES takes over from inexact plain steps": (steered.awkward, 54, 1),
    "FGMRES's first iteration may be flat": (steered.awkward, 558, 0),
    "rows that were scaled to match their columns are a guess": (steered.awkward, 460, 2),
    "the diagonal's signs split a stabilised system": (steered.awkward, 2767, 0),
    "a failed attempt's warning lasts": (steered.nearly_singular, 35, 2),
    "LU confirms an answer, from that answer": (steered.nearly_singular, 38, 0),
    "rtol is relative to u if that is small": (steered.nearly_singular, 150, 1),
    "a small inf-sup constant lowers the target": (steered.nearly_singular, 190, 1),
    "a small error is no doubt": (steered.nearly_singular, 270, 0),
    "the first stage's own error is not removed": (steered.nearly_singular, 5, 0),
    "the first step gives no rate": (steered.nearly_singular, 151, 1),
    "rough steps get long cycles": (steered.nearly_singular, 76, 1),
    "only a stuck constraint calls the first stage": (steered.nearly_singular, 231, 0),
    "rough steps' Ritz values are their own": (steered.nearly_singular, 52, 0),
    "a mass term may exceed the least eigenvalue": (steered.nearly_singular, 39, 0),
}


# These two turn on the aggregates that GAMG happens to form.
ON_GAMG = "only a stuck constraint calls the first stage", "a mass term may exceed the least eigenvalue"


@pytest.mark.parametrize(
    "remedy", [pytest.param(name, marks=[pytest.mark.recent_petsc] * (name in ON_GAMG)) for name in NEEDED]
)
def test_case_that_needs_a_remedy_gets_it(remedy):
    family, seed, worst = NEEDED[remedy]
    assert steered.outcome(family, seed) <= worst


@pytest.mark.parametrize("seed", [501, 1679, 3665, 6405, 6514, 7696, 8098, 8732, 385, 3039, 5088, 5946, 8868, 9240])
def test_awkward_system_that_needs_the_last_digits_or_lu_is_solved(seed):
    assert Awkward.draw(seed).error() < 1e-6


def test_rounding_errors_of_the_other_sign_on_the_diagonal_of_A_are_no_pressure():
    assert drifting.compare([1264])["right"] == drifting.LENGTH


def test_zero_pivot_under_a_positive_diagonal_gets_pivoting():
    A, B = block_diag([[1, 1, 1], [1, 1, -1], [1, -1, 1]], np.eye(3)), np.eye(1, 6, 5)
    saddle = Saddle(A, B, np.eye(1), np.arange(6.0), np.ones(1))
    solver = saddle.solver({"pc_ipm_rho": 1e3})
    assert relative(solver(saddle.b), np.linalg.solve(saddle.K, saddle.b)) < 1e-10
    assert attempts_of(solver.plugin) == [("the penalty step", "broken"), ("the penalty step (pivoting)", None)]


def test_slow_approach_to_an_absolute_tolerance_near_rounding_runs_its_course():
    saddle = Saddle.random(0)
    options = {"pc_ipm_rho": 0.1, "pc_ipm_tol2": 2e-13, "pc_ipm_acceleration": "none", "pc_ipm_max_it": 1000}
    (solver := saddle.solver(options))(saddle.b)
    assert solver.plugin.history[-1] < 2e-13 and solver.plugin.rate > 0.5


def test_incompatible_data_are_reported_although_a_far_larger_flow_hides_them():
    large, small = Saddle.random(0), Saddle.random(1, rank=4)
    small.G += 1e-3 * np.linalg.svd(small.B)[0][:, -1]
    with warns("nearest compatible"):
        x = Solver(block_diag(large.K, small.K))(np.r_[1e7 * large.b, small.b])
    assert relative(small.B @ x[19:33], small.G) < 1e-3


def test_fixed_steps_on_an_iterative_solver_are_the_papers():
    saddle = Saddle.random(0, n=50, m=25)
    solver = saddle.solver({"pc_ipm_its": 1, "pc_ipm_rho": 1} | CG)
    assert relative(solver(saddle.b), np.concatenate(next(saddle.iterates(1, 1, 1)))) < 1e-6


def test_failure_after_a_repair_names_its_cause():
    saddle = with_singular_values(np.geomspace(1, 1e-8, 25))
    solver = saddle.solver({"pc_ipm_acceleration": "none", "pc_ipm_max_it": 20})
    with warns(r"No convergence in 20 steps.*Likely cause"):
        solver(saddle.b)
    assert len(attempts_of(solver.plugin)) == 2


def test_failure_that_a_repair_does_not_mend_ends_the_solve():
    saddle = replace(Saddle.random(5, n=40, m=20, rank=18), G=np.zeros(20))
    saddle.B += 1e-12 * np.random.default_rng(5).normal(size=saddle.B.shape)
    solver = saddle.solver()
    for step in range(12):
        as_mat(replace(saddle, A=saddle.A * (1 + step / 1000)).K).copy(solver.K)
        with warnings.catch_warnings(action="ignore", category=IPMWarning):
            solver(saddle.b)
        assert len(attempts_of(solver.plugin)) <= 5


@pytest.mark.parametrize("seed", [124, 1535], ids=["it breaks the factors", "the null multipliers move"])
def test_sequence_does_without_a_larger_rho_that_would_harm_it(seed):
    assert drifting.compare([seed])["right"] == drifting.LENGTH
