"""Many solves in a row, on matrices: old factors, earlier solutions, and inexact solves."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from awkward import staggered, tridiagonal
from dense import KSP, PC, Saddle, Solver, as_mat, attempts_of, backward_error, refuses, relative, view_of, warns
from petsc4py import PETSc

from petsc_ipm import IPMWarning

BASES = pytest.mark.parametrize("base", [PC, KSP], ids=["pc", "ksp"])
LAPLACIAN, DIVERGENCE = staggered(5)
WIND, ONES = tridiagonal(50, -1, 0, 1), np.ones(25)


def flow(viscosity=1.0, mass=0.0, wind=0.0, stretch=0.0, is_enclosed=False, time=0.0):
    """A flow on a staggered grid. Enclosed, its constant pressure is null."""
    B = DIVERGENCE * (1 + stretch * np.linspace(0, 1, 50))
    B = B * ~(is_enclosed & (DIVERGENCE.sum(axis=0) != 0))
    A, M = viscosity * LAPLACIAN + mass * np.eye(50) + wind * WIND, np.diag(1 + stretch * np.linspace(0, 1, 25))
    return Saddle(A, B, M, np.cos(np.arange(50) * (1 + time / 20)), B @ np.sin(np.arange(50) + time))


class Sequence:
    """One KSP for many flows, whose every answer is checked against a dense solve."""

    def __init__(self, first, options=None, base=PC, same_mat=True):
        self.solver, self.same_mat, self.K, self.steps = first.solver(options, base), same_mat, first.K, []
        self.M = self.solver.plugin._hints.gram

    def set(self, saddle):
        if not self.same_mat:
            self.solver.K = as_mat(saddle.K)
            self.solver.ksp.setOperators(self.solver.K)
        elif not np.array_equal(self.K, saddle.K):
            as_mat(saddle.K).copy(self.solver.K)
        as_mat(saddle.M, (self.M.getLocalSize()[0],) * 2).copy(self.M)
        self.K = saddle.K

    def __call__(self, saddle, transposed=False):
        self.set(saddle)
        x, solved = (
            self.solver(saddle.b, transposed=transposed),
            replace(saddle, A=saddle.A.T if transposed else saddle.A),
        )
        assert self.solver.reason > 0
        assert self.solver.plugin.residual < 1e-10 and backward_error(solved.K, x, saddle.b) < 1e-8
        assert max(map(relative, saddle.split(x), solved.solve())) < 1e-8
        self.steps.append(self.solver.plugin.iterations)
        return self.factorisations

    @property
    def factorisations(self):
        return self.solver.plugin.factorisations

    def totals(self, path):
        words = re.search(r"so far: (\d+) solves, (\d+) steps, (\d+) factorisations", view_of(self.solver.ksp, path))
        return tuple(map(int, words.groups()))


def drifting(count=30, **keywords):
    return [flow(mass=5, wind=0.01 * step, time=step / 10, **keywords) for step in range(count)]


@BASES
@pytest.mark.parametrize("is_enclosed", [False, True])
@pytest.mark.parallel([1, 3])
def test_drifting_operator_is_factored_seldom(is_enclosed, base, tmp_path):
    flows = drifting(is_enclosed=is_enclosed)
    sequence = Sequence(flows[0], base=base)
    for saddle in flows:
        sequence(saddle)
    assert sequence.factorisations <= 3 and sum(sequence.steps) <= 110
    assert sequence.totals(tmp_path) == (30, sum(sequence.steps), sequence.factorisations)


@pytest.mark.parallel([1, 3])
def test_runs_repeat_and_keep_the_symbolic_factorisation():
    def run():
        sequence = Sequence(flows[0])
        return [sequence(saddle) for saddle in flows], sequence.steps

    PETSc.Log.begin()
    flows, analyses = [flow(wind=0.1 + 0.03 * step) for step in range(20)], PETSc.Log.Event("MatLUFactorSym")
    before = analyses.getPerfInfo()["count"]
    assert (first := run()) == run()
    assert first[0][-1] > 1 and analyses.getPerfInfo()["count"] == before + 2


@pytest.mark.parallel([1, 3])
def test_new_mat_for_each_solve_is_served_by_the_old_factors_too(tmp_path):
    sequence = Sequence((flows := drifting(10))[0], same_mat=False)
    for saddle in [*flows, flow(1e8), flow(1e8)]:
        sequence(saddle)
    assert sequence.totals(tmp_path)[2] <= 3


@pytest.mark.parametrize(
    "options", [{"pc_ipm_reuse": "never"}, {"pc_ipm_its": 3}, {"pc_ipm_acceleration": "none"}], ids=str
)
@pytest.mark.parallel([1, 3])
def test_without_reuse_each_answer_is_that_of_a_new_solver(options):
    flows = drifting(5)[1:]
    sequence = Sequence(flows[0], options)
    for count, saddle in enumerate(flows, 1):
        sequence.set(saddle)
        for _ in range(12):
            x = sequence.solver(saddle.b)
        new = saddle.solver(options)
        assert relative(x, new(saddle.b)) < 1e-13
        assert (sequence.factorisations, sequence.solver.plugin.iterations) == (count, new.plugin.iterations)


@BASES
@pytest.mark.parametrize(
    "jump",
    [{"viscosity": 1e8}, {"viscosity": 1e-8, "mass": 1e-8}, {"mass": 1e8}, {"wind": 30}, {"is_enclosed": True}],
    ids=str,
)
@pytest.mark.parallel([1, 3])
def test_jump_there_and_back(jump, base):
    before = [flow(mass=1, wind=0.001 * step, time=step / 10) for step in range(8)]
    sequence = Sequence(before[0], base=base)
    for saddle in *before, flow(**{"mass": 1} | jump), flow(**{"mass": 1, "time": 0.1} | jump), *before[:3]:
        sequence(saddle)
    assert sequence.factorisations >= 3


@pytest.mark.parallel([1, 3])
def test_one_row_that_jumps_is_noticed():
    sequence, stiff = Sequence(saddle := flow()), np.diag(1e8 * (np.arange(50) == 7))
    assert [sequence(each) for each in (saddle, replace(saddle, A=saddle.A + stiff), saddle)] == [1, 2, 3]


@BASES
@pytest.mark.parametrize("is_enclosed", [False, True])
@pytest.mark.parallel([1, 3])
def test_symmetry_comes_and_goes_between_forward_and_adjoint_solves(is_enclosed, base):
    sequence = Sequence(flow(is_enclosed=is_enclosed), base=base)
    for step, wind in enumerate(3 * [0, 0.01, 0.02, 0]):
        for transposed in False, True:
            sequence(flow(wind=wind, time=step / 10, is_enclosed=is_enclosed), transposed)
    assert sequence.factorisations <= 5


@pytest.mark.parametrize("is_enclosed", [False, True])
@pytest.mark.parallel([1, 3])
def test_moving_constraint_keeps_old_factors_only_if_p_is_unique(is_enclosed):
    flows = [flow(stretch=0.002 * step, time=step / 10, is_enclosed=is_enclosed) for step in range(12)]
    sequence = Sequence(flows[0])
    for saddle in flows:
        sequence(saddle)
    assert sequence.factorisations == 12 if is_enclosed else sequence.factorisations <= 3


@BASES
@pytest.mark.parallel([1, 3])
def test_stall_is_mended_within_the_solve(base, tmp_path):
    # A small change to a matrix with small eigenvalues of both signs leaves old factors useless.
    old = Saddle.random(0, n=80, m=10)
    old = replace(old, A=old.A - np.diag(np.arange(80) < 60) * 1.5)
    new = replace(old, A=old.A + 0.4 * np.random.default_rng(1).normal(size=(80, 80)) / 80**0.5)
    sequence, seen = Sequence(old, base=base), []
    sequence(old)
    sequence.solver.ksp.setMonitor(lambda _, iteration, norm: seen.append(iteration))
    assert sequence(new) == 2
    assert sequence.steps[-1] <= 10
    assert re.search(
        r"1\. .*, leaning on old factors: .*too dear.*\n +2\. .*converged", view_of(sequence.solver.ksp, tmp_path)
    )
    assert base is PC or seen == list(range(sequence.steps[-1] + 1))


@pytest.mark.parallel([1, 3])
def test_operator_that_changes_once_gets_new_factors_in_the_end():
    sequence, rng = Sequence(flow()), np.random.default_rng(0)
    sequence(flow())
    counts = [sequence(replace(flow(wind=0.02), f=rng.normal(size=50))) for _ in range(8)]
    assert (counts[0], counts[-1], sequence.steps[-1]) == (1, 2, 2)


@BASES
@pytest.mark.parallel([1, 3])
def test_petscs_flag_forbids_a_rebuild_and_its_end_brings_one(base):
    sequence = Sequence(flow(), base=base)
    sequence(flow())
    sequence.solver.ksp.pc.setReusePreconditioner(True)
    assert {sequence(flow(wind=0.05 * step, time=step)) for step in [*15 * [0], *range(15)]} == {1}
    sequence.solver.ksp.pc.setReusePreconditioner(False)
    assert sequence(flow(wind=1e-3)) == 2


@pytest.mark.parallel([1, 3])
def test_one_operator_gets_a_rho_for_two_steps_a_load():
    sequence, rng = Sequence(saddle := flow(is_enclosed=True)), np.random.default_rng(0)
    counts = [sequence(replace(saddle, f=rng.normal(size=50))) for _ in range(40)]
    assert (counts[7], counts[-1]) == (1, 2)
    assert sequence.steps[:3] + sequence.steps[-3:] == [3, 3, 3, 2, 2, 2]


@pytest.mark.parallel([1, 3])
def test_load_that_earlier_ones_span_takes_one_step_at_any_size():
    sequence, loads = Sequence(saddle := flow(is_enclosed=True)), np.random.default_rng(0).normal(size=(8, 50))
    for f in *loads, 1e-100 * (loads[0] - 3 * loads[4]):
        sequence(replace(saddle, f=f, G=0 * saddle.G))
    assert sequence.steps == 8 * [3] + [1]


@pytest.mark.parametrize("rank", [19, 10], ids=["one null multiplier", "many"])
@pytest.mark.parallel([1, 3])
def test_null_multipliers_do_not_grow_over_a_long_smooth_run(rank):
    sequence = Sequence(saddle := Saddle.random(0, n=40, m=20, rank=rank))
    for step in range(150):
        sequence(replace(saddle, f=np.cos(np.arange(40) * (1 + step / 1000)) + 1 / (1 + step + np.arange(40))))


@pytest.mark.parallel([1, 3])
def test_incompatible_data_are_judged_alike_on_old_factors_and_soon_need_no_first_stage():
    sequence = Sequence((flows := drifting(12, is_enclosed=True))[0])
    for saddle in flows:
        sequence.set(saddle)
        with warnings.catch_warnings(action="ignore", category=IPMWarning):
            x = sequence.solver(replace(saddle, G=saddle.G + 1e-6).b)
        assert max(map(relative, saddle.split(x), saddle.solve())) < 1e-8
    assert sequence.solver.plugin.first_stage_iterations == 0 and sequence.factorisations <= 3
    with warns("Incompatible data.*nearest compatible"):
        sequence.solver(replace(saddle, G=saddle.G + 2e-6).b)
    with warns("Incompatible data.*sum to zero"):
        sequence.solver(replace(saddle, G=ONES).b)
    assert sequence.solver.reason < 0
    sequence(saddle)


@pytest.mark.parallel([1, 3])
def test_failures_on_old_factors_are_reported_and_leave_no_trace():
    sequence = Sequence(saddle := flow())
    sequence(saddle)
    for bad in replace(flow(wind=0.01), f=np.full(50, np.nan)), flow(wind=np.nan):
        sequence.set(bad)
        with warns("NaN"):
            sequence.solver(bad.b)
        assert sequence.solver.reason < 0
        sequence(flow(wind=0.02))


@pytest.mark.parametrize(
    "inner",
    [
        {"ipm_pc_factor_mat_solver_type": "petsc"},
        pytest.param({"ipm_pc_factor_mat_solver_type": "umfpack"}, marks=pytest.mark.suitesparse),
        {"ipm_pc_precision": "single"},
    ],
    ids=str,
)
def test_other_factorisations_are_kept_too(inner):
    sequence = Sequence((flows := drifting(8))[0], inner)
    assert [sequence(saddle) for saddle in flows][-1] <= 3


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parallel([1, 3])
def test_ksp_follows_its_own_tolerance_only_when_asked(transposed):
    def residual(options):
        sequence = Sequence(flow(), options, KSP)
        sequence.solver(flow(time=9).b)
        sequence.set(saddle := flow(wind=0.03))
        x = sequence.solver(saddle.b, transposed=transposed)
        left = np.linalg.norm(saddle.b - (saddle.K.T if transposed else saddle.K) @ x)
        assert sequence.solver.reason > 0 and sequence.solver.ksp.getResidualNorm() == pytest.approx(left, abs=1e-13)
        return left / np.linalg.norm(saddle.b)

    assert residual({"ksp_rtol": 1e-2}) < 1e-10
    assert residual({"ksp_ipm_inexact": True, "ksp_rtol": 1e-13}) <= 1e-13
    for rtol in 1e-2, 1e-5:
        assert 1e-3 * rtol < residual({"ksp_ipm_inexact": True, "ksp_rtol": rtol}) <= rtol
    assert 1e-6 < residual({"ksp_ipm_inexact": True, "ksp_rtol": 1e-12, "ksp_atol": 1e-2}) < 1e-2


def test_pc_has_no_tolerance_to_follow():
    with refuses("needs a KSP's tolerance"):
        Solver(flow().K, {"pc_ipm_inexact": True})


@pytest.mark.parametrize("unchanged", ["Dirichlet rows", "other unknowns"])
@pytest.mark.parallel([1, 3])
def test_fall_in_viscosity_that_unchanged_rows_hide_leaves_p_its_mean(unchanged):
    def padded(saddle):
        rest = np.eye(200) if unchanged == "Dirichlet rows" else tridiagonal(200, -1, 3, -1) * 1e8
        A, B = scipy.linalg.block_diag(saddle.A, rest), np.pad(saddle.B, ((0, 0), (0, 200)))
        return replace(saddle, A=A, B=B, f=np.r_[saddle.f, rest @ np.full(200, 1e-8)])

    sequence = Sequence(first := padded(flow(1e8, is_enclosed=True)))
    assert [sequence(first), sequence(padded(flow(1e3, wind=1e3, is_enclosed=True)))] == [1, 2]
    assert len(attempts_of(sequence.solver.plugin)) == (1 if unchanged == "Dirichlet rows" else 2)
