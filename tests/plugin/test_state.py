"""No solve's outcome depends on an earlier one's data."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from dense import (
    KSP,
    PC,
    Saddle,
    Solver,
    apply_only,
    as_mat,
    as_vec,
    attempts_of,
    gathered,
    local,
    relative,
    view_of,
    warns,
)
from petsc4py import PETSc

from petsc_ipm import IPMWarning
from petsc_ipm.options import overridden

BASES = pytest.mark.parametrize("base", [PC, KSP], ids=["pc", "ksp"])
B = np.eye(4) - np.roll(np.eye(4), 1, axis=0)  # a closed ring of four pipes, whose sources must sum to zero
RING = np.block([[np.eye(4), B.T], [B, np.zeros((4, 4))]])


def sources(*values):
    return np.concatenate([np.zeros(4), values])


BALANCED, LEAKING, NO_SINK = sources(1, 0, -1, 0), sources(1, 0, -0.9999, 0), sources(1, 0, 0, 0)


@BASES
@pytest.mark.parametrize("earlier", [1e14 * BALANCED, 1e4 * LEAKING, LEAKING, NO_SINK], ids=str)
@pytest.mark.parallel([1, 3])
def test_each_right_hand_side_is_judged_as_if_it_were_the_first(earlier, base):
    solver = Solver(RING, base=base)
    with warnings.catch_warnings(action="ignore", category=IPMWarning):
        solver(earlier)
    with warns("Incompatible data.*sum to zero"):
        solver(NO_SINK)
    assert solver.reason < 0
    with warns("Incompatible data.*nearest compatible"):
        assert relative(solver(LEAKING), np.linalg.pinv(RING) @ LEAKING) < 1e-8
    assert solver.plugin.backward_error <= 1e-8  # of the problem that the warning says was solved
    assert relative(solver(BALANCED), np.linalg.pinv(RING) @ BALANCED) < 1e-8


@pytest.mark.parallel([1, 3])
def test_only_a_warning_in_the_same_words_is_held_back(tmp_path):
    solver = Solver(RING)
    with warnings.catch_warnings(record=True, action="always", category=IPMWarning) as caught:
        for load in LEAKING, 0.5 * LEAKING, LEAKING:
            solver(load)
    assert PETSc.COMM_WORLD.tompi4py().bcast(len(caught)) == 2
    assert "removed from the constraint's data" in view_of(solver.ksp, tmp_path)


@pytest.mark.parametrize("prefix", ["sub_", "fieldsplit_0_", "my_mg_coarse_"])
@pytest.mark.parallel([1, 3])
def test_prefix_does_not_silence_a_projection(prefix):
    solver = Solver(RING)
    solver.ksp.setOptionsPrefix(prefix)
    with warns("Incompatible data"):
        solver(sources(1, 0, -1 + 1e-7, 0))


@pytest.mark.parallel([1, 3])
def test_block_of_a_fieldsplit_warns_of_the_users_defect():
    mat, parts = as_mat(np.block([[RING, np.zeros((8, 3))], [np.zeros((3, 8)), np.eye(3)]])), np.arange(11)
    solver = Solver(mat, {"fieldsplit_flow": PC}, {"ksp_type": "preonly", "pc_type": "fieldsplit"})
    rows = local(parts, mat).astype(PETSc.IntType)
    for name, mask in ("flow", rows < 8), ("rest", rows >= 8):
        solver.ksp.pc.setFieldSplitIS((name, PETSc.IS().createGeneral(rows[mask])))
    with warns("Incompatible data"):
        solver(np.concatenate([LEAKING, np.ones(3)]))


@BASES
@pytest.mark.parallel([1, 3])
def test_system_solved_is_the_one_now_set(base):
    saddle = Saddle.random(0)
    first, second = saddle.K, replace(saddle, A=saddle.A + np.eye(14)).K
    K, P = as_mat(first), as_mat(second)
    solver = Solver(K, base=base)
    for operators, dense in (
        ((K, P), first),
        ((P, P), second),
        ((apply_only(K), P), first),
        ((P, K), second),
        ((K, K), first),
    ):
        solver.ksp.setOperators(*operators)
        assert relative(solver(saddle.b), np.linalg.solve(dense, saddle.b)) < 1e-9


@pytest.mark.parametrize("base", [PC, PC | {"ksp_matsolve_batch_size": 2}, PC | {"ksp_type": "gmres"}, KSP], ids=str)
@pytest.mark.parametrize("bad", [0, 1, 2])
@pytest.mark.parallel([1, 3])
@pytest.mark.recent_petsc
def test_matsolve_fails_if_any_column_does(bad, base):
    solver, columns = Solver(RING, base=base), np.column_stack(3 * [BALANCED])

    def solve(columns):
        loads = as_mat(columns).convert("dense")
        solver.ksp.matSolve(loads, solutions := loads.duplicate())
        return gathered(solutions.convert("aij"))

    with warns("Incompatible data"):
        solve(np.where(np.arange(3) == bad, NO_SINK[:, None], columns))
    assert solver.reason < 0
    assert relative(solve(columns), np.linalg.pinv(RING) @ columns) < 1e-8
    assert solver.reason > 0


@BASES
@pytest.mark.parallel([1, 3])
def test_same_vectors_are_no_columns_of_one_solve(base):
    solver = Solver(RING, base=base)
    b, x = as_vec(NO_SINK, solver.K.createVecRight()), solver.K.createVecRight()
    with warns("Incompatible data"):
        solver.ksp.solve(b, x)
    b.setArray(local(BALANCED, solver.K))
    solver.ksp.solve(b, x)
    assert solver.reason > 0


@pytest.mark.parametrize("base", [PC | {"ksp_type": "gmres"}, KSP], ids=["gmres", "ksp"])
@pytest.mark.parametrize("bad", [0, 1])
@pytest.mark.parallel([1, 3])
def test_reason_does_not_depend_on_where_the_vectors_lie(bad, base):
    solver = Solver(RING, base=base)
    x, b = solver.K.createVecs()
    data, answers = np.zeros((2, 2, b.getLocalSize()))
    data[bad], data[1 - bad] = local(NO_SINK, solver.K), local(BALANCED, solver.K)
    for row in bad, 1 - bad:
        b.placeArray(data[row]), x.placeArray(answers[row])
        with warnings.catch_warnings(action="ignore", category=IPMWarning):
            solver.ksp.solve(b, x)
        b.resetArray(), x.resetArray()
        assert (solver.reason < 0) == (row == bad)


@BASES
@pytest.mark.parallel([1, 3])
def test_indenting_the_output_changes_neither_steps_nor_warnings(base):
    def steps(tabs):
        solver, counts = Solver(RING, base=base), []
        solver.ksp.setTabLevel(tabs)
        for b in BALANCED, 2 * BALANCED:
            solver(b)
            counts.append(solver.plugin.iterations)
        with warns("Incompatible data"):
            solver(sources(1, 0, -1 + 1e-7, 0))
        return counts

    assert steps(0) == steps(1)


def with_inf_sup(least):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.normal(size=(k, 40)))[0] for k in (40, 80))
    B = U * np.geomspace(1, least, 40) @ V.T
    return np.block([[np.eye(80), B.T], [B, np.zeros((40, 40))]]), np.pad(rng.normal(size=80), (0, 40))


@pytest.mark.parametrize("reuse", ["auto", "never"])
@pytest.mark.parallel([1, 3])
def test_raised_rho_outlives_its_operator_only_if_solves_may_lean_on_each_other(reuse):
    (slow, b), (healthy, _) = with_inf_sup(1.5e-7), with_inf_sup(0.5)
    solver, new = Solver(slow, {"pc_ipm_reuse": reuse}), Solver(healthy)
    solver(b), new(b)
    assert attempts_of(solver.plugin)[-1] == ("the shifted system (a full shift, a larger rho)", None)
    as_mat(healthy).copy(solver.K)
    assert relative(solver(b), np.linalg.solve(healthy, b)) < 1e-9
    assert (solver.plugin.rho == pytest.approx(new.plugin.rho)) == (reuse == "never")


@BASES
@pytest.mark.parametrize("earlier", [1, 40])
@pytest.mark.parametrize(
    ("bad", "message"), [(NO_SINK, "Incompatible data"), (np.nan * NO_SINK, "right-hand side.*NaN")]
)
@pytest.mark.parallel([1, 3])
def test_bad_data_cost_no_factorisation(bad, message, earlier, base):
    solver, rng = Solver(RING, base=base), np.random.default_rng(0)
    for _ in range(earlier):
        solver(RING @ rng.normal(size=8))
    before = solver.plugin.factorisations
    with warns(message):
        solver(bad)
    assert relative(solver(BALANCED), np.linalg.pinv(RING) @ BALANCED) < 1e-8
    assert solver.plugin.factorisations == before


@BASES
@pytest.mark.parallel([1, 3])
def test_count_of_factorisations_never_falls(base):
    saddle, counts = Saddle.random(0), []
    solver = Solver(saddle.K, base=base)
    for factor in 1, 1e3, 1e3, np.nan, 1:
        solver.ksp.setOperators(as_mat(replace(saddle, A=factor * saddle.A).K))
        with warnings.catch_warnings(action="ignore", category=IPMWarning):
            solver(saddle.b)
        counts.append(solver.plugin.factorisations)
    assert counts == [1, 2, 2, 2, 3]


@pytest.mark.parametrize(("base", "owner"), [(PC, "pc"), (KSP, "ksp")])
@pytest.mark.parallel([1, 3])
def test_changed_inner_options_are_taken_and_the_same_ones_cost_nothing(base, owner, tmp_path):
    saddle = Saddle.random(0)
    solver = Solver(saddle.K, base=base)
    for method, factorisations in ("cholesky", 1), ("lu", 2), ("lu", 2):
        with overridden(solver.ksp.getOptionsPrefix(), {"ipm_pc_type": method}):
            (solver.ksp if owner == "ksp" else solver.ksp.pc).setFromOptions()
        assert relative(solver(saddle.b), np.linalg.solve(saddle.K, saddle.b)) < 1e-9
        assert f"inner solver: {method}, as it was given" in view_of(solver.ksp, tmp_path)
        assert solver.plugin.factorisations == factorisations


@pytest.mark.parallel([1, 3])
def test_loop_of_ones_own_over_columns_gets_a_reason_for_each():
    solver, B = Solver(RING, base=KSP), as_mat(np.column_stack([NO_SINK, BALANCED])).convert("dense")
    X, reasons = B.duplicate(), []
    for j in range(2):
        with warnings.catch_warnings(action="ignore", category=IPMWarning):
            solver.ksp.solve(B.getDenseColumnVec(j, "r"), X.getDenseColumnVec(j, "w"))
        B.restoreDenseColumnVec(j, "r"), X.restoreDenseColumnVec(j, "w")
        reasons.append(solver.reason)
    assert reasons[0] < 0 < reasons[1]
