"""Bad input gets an error and a failed solve a reason, on every rank; afterwards the solver works."""

import numpy as np
import pytest
from awkward import Awkward
from dense import KSP, PC, Saddle, Solver, as_mat, as_vec, gathered, refuses, relative, warns
from petsc4py import PETSc

from petsc_ipm import IPMError, IPMWarning

Reason = PETSc.KSP.ConvergedReason


@pytest.mark.parallel([1, 3])
def test_solver_works_once_a_bad_option_is_corrected():
    saddle = Saddle.random(0)
    solver = Solver(saddle.K)
    database, name = PETSc.Options(solver.ksp.getOptionsPrefix()), "pc_ipm_multiplier_fields"
    database[name] = "pressure"
    solver.ksp.pc.setFromOptions()
    with refuses(name):
        solver(saddle.b)
    assert database[name] == "pressure"
    del database[name]
    solver.ksp.pc.setFromOptions()
    assert relative(solver(saddle.b), np.linalg.solve(saddle.K, saddle.b)) < 1e-10


@pytest.mark.parametrize("options", [{"pc_ipm_acceleration": "cg"}, {"ipm_pc_type": "cholesky"}], ids=str)
@pytest.mark.parallel([1, 3])
def test_method_that_needs_symmetry_is_refused_without_it(options):
    saddle = Saddle.random(0, "coercive")
    with refuses("needs a symmetric operator"):
        saddle.solver(options)(saddle.b)


@pytest.mark.parametrize("base", [PC, KSP, PC | {"ksp_type": "gmres"}], ids=["pc", "ksp", "gmres"])
@pytest.mark.parametrize("where", ["load", "operator"])
@pytest.mark.parallel([1, 3])
def test_nan_is_a_diverged_reason_and_is_forgotten(base, where):
    saddle = Saddle.random(1)
    solver, K, b = saddle.solver(base=base), saddle.K, saddle.b
    if where == "load":
        b[3] = np.nan
    else:
        K[2, 2] = np.nan
        as_mat(K).copy(solver.K)
    with warns("NaN"):
        solver(b)
    assert solver.reason < 0
    np.testing.assert_array_equal(gathered(solver.K), K)
    as_mat(saddle.K).copy(solver.K)
    assert relative(solver(saddle.b), np.linalg.solve(saddle.K, saddle.b)) < 1e-10
    assert solver.reason > 0


@pytest.mark.parallel([1, 3])
def test_ksp_max_it_is_a_failure_that_a_second_solve_continues_from():
    saddle = Saddle.random(2)
    solver = saddle.solver({"ksp_max_it": 3, "ksp_ipm_rho": 30, "ksp_ipm_acceleration": "none"}, KSP)
    with warns("DIVERGED_MAX_IT"):
        x = solver(saddle.b)
    assert (solver.reason, solver.ksp.getIterationNumber()) == (Reason.DIVERGED_MAX_IT, 3)
    solver.ksp.setTolerances(max_it=50)
    solver(saddle.b)
    from_zero = solver.ksp.getIterationNumber()
    assert relative(solver(saddle.b, guess=x), np.linalg.solve(saddle.K, saddle.b)) < 1e-10
    assert solver.ksp.getIterationNumber() == from_zero - 3


@pytest.mark.parallel([1, 3])
def test_matrix_with_no_unique_velocity_fails(options=None):
    saddle = Saddle.random(3)
    saddle.A[0], saddle.A[:, 0], saddle.B[:, 0] = 0, 0, 0
    solver = saddle.solver(options)
    with warns("no unique u"):
        solver(saddle.b)
    assert solver.reason < 0


def test_petscs_own_factorisation_says_the_same_of_a_missing_diagonal_entry():
    test_matrix_with_no_unique_velocity_fails({"ipm_pc_factor_mat_solver_type": "petsc"})


def test_fixed_steps_on_a_zero_load_return_zero():
    assert not Saddle.random(0).solver({"pc_ipm_its": 2})(np.zeros(19)).any()


@pytest.mark.parallel([1, 3])
def test_zero_load_returns_zero_at_once():
    solver = Saddle.random(0).solver()
    assert not solver(np.zeros(19)).any()
    assert (solver.plugin.iterations, solver.reason > 0) == (0, True)


@pytest.mark.parametrize("layout", ["first rank", "u first, p last"])
@pytest.mark.parallel([1, 3])
def test_rank_with_no_rows(layout):
    saddle, comm = Saddle.random(4), PETSc.COMM_WORLD
    last = comm.size - 1 if layout != "first rank" else 0
    rows = 14 * (comm.rank == 0) + 5 * (comm.rank == last)
    x = Solver(as_mat(saddle.K, (rows, rows)))(saddle.b)
    assert relative(x, np.linalg.solve(saddle.K, saddle.b)) < 1e-10


@pytest.mark.parallel([1, 3])
def test_application_that_is_cut_short_can_be_followed_by_another():
    saddle = Saddle.random(5)
    solver = saddle.solver(base=KSP)

    def interrupt(ksp, iteration, norm):
        if iteration == 1:
            raise KeyboardInterrupt

    solver.ksp.setMonitor(interrupt)
    with pytest.raises((KeyboardInterrupt, PETSc.Error)):
        solver(saddle.b)
    solver.ksp.monitorCancel()
    assert relative(solver(saddle.b), np.linalg.solve(saddle.K, saddle.b)) < 1e-10


@pytest.mark.parallel([1, 3])
def test_zero_load_returns_zero_from_any_guess_without_a_warning():
    solver = Saddle.random(0).solver(base=KSP)
    assert not solver(np.zeros(19), guess=np.ones(19)).any()
    assert solver.reason > 0


@pytest.mark.parametrize("base", [PC, KSP, PC | {"ksp_type": "gmres"}], ids=["pc", "ksp", "gmres"])
@pytest.mark.parametrize("fault", ["no saddle", "unsymmetric", "warning"])
@pytest.mark.parallel([1, 3])
def test_solver_and_right_hand_side_are_usable_after_any_number_of_errors(fault, base):
    saddle = Saddle.random(0, rank=4)
    solver = Solver(saddle.K, {("ksp" if base is KSP else "pc") + "_ipm_acceleration": "cg"}, base)
    b, x = as_vec(saddle.b, solver.K.createVecRight()), solver.K.createVecRight()
    solver.ksp.solve(b, x)
    bad = {"no saddle": np.eye(19), "unsymmetric": Saddle.random(0, "coercive").K, "warning": saddle.K}[fault]
    as_mat(bad).copy(solver.K)
    for _ in range(3):
        b.set(1.0)  # which is incompatible, and warnings are errors here
        with pytest.raises((IPMError, IPMWarning, PETSc.Error)) as caught:
            solver.ksp.solve(b, x)
        assert isinstance(caught.value.__cause__ or caught.value, IPMError | IPMWarning)
    as_mat(saddle.K).copy(solver.K)
    as_vec(saddle.b, b).copy(b)
    solver.ksp.solve(b, x)
    assert relative(gathered(x)[:14], saddle.solve()[0]) < 1e-9


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("seed", [304, 399, 918, 966, 1031, 2010, 2218])
def test_lu_does_not_confirm_an_answer_whose_null_part_hides_that_there_is_no_solution(seed):
    system, rng = Awkward.draw(seed, multiplier="unique", entries="plain", load="any"), np.random.default_rng(seed)
    K, b, rows = system.K, system.b, np.flatnonzero(system.is_multiplier == seed % 2)
    chosen = rng.choice(rows, 1 + seed // 2 % 2, replace=False)
    terms = abs(K) @ abs(system.exact / system.natural) + abs(b)
    # One more equation and unknown repeat a sum of these, but with another right-hand side.
    left, right = (
        np.vstack([np.eye(len(b)), np.bincount(chosen, sizes[chosen[0]] / sizes[chosen], len(b))])
        for sizes in (terms, system.natural)
    )
    with warns("did not converge|not be confirmed|below rounding|Incompatible|nearly singular", once=False):
        Solver(left @ K @ right.T)(left @ b + np.append(0 * b, terms[chosen[0]]))
