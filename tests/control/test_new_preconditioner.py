"""A preconditioner from outside the package is ranked, used, left and resumed like any other."""

import re

import numpy as np
import pytest
from awkward import staggered
from dense import KSP, Solver, as_mat, attempts_of, backward_error, relative, view_of, warns

from petsc_ipm.control import ranking
from petsc_ipm.errors import PC_FAILED, SolveFailure
from petsc_ipm.linalg.arrays import IS_COMPLEX, values
from petsc_ipm.options import has_package
from petsc_ipm.preconditioners import TYPES, AlgebraicCycle, Penalty
from petsc_ipm.preconditioners.base import Grade, Preconditioner
from petsc_ipm.preconditioners.costs import Cost


class Diagonal(Preconditioner):
    """The block triangular preconditioner with the diagonal of A, which is good only if that dominates."""

    name, grade, work = "the diagonal", Grade.CYCLE, 1e3

    @classmethod
    def estimate(cls, sizes, plan):
        return Cost(set_up=0, iteration=cls.work * sizes.whole.entries, iterations=20)

    def defaults(self):
        return 0.0, 1.0, 1.0  # λ, and ρ over its natural size

    def build(self):
        self.diagonal = values(self.system.augmented(self.lam).matrix.getDiagonal())

    def apply(self, r, transposed):
        system = self.system
        du = r[system.u] / self.diagonal
        return system.join(du, self.rho * system.gram.solve(system.B(du, transposed) - r[system.p]))


PENALTY = "the penalty step"


@pytest.fixture(autouse=True)
def registered(monkeypatch, dear_factors):
    monkeypatch.setattr(ranking, "TYPES", [Diagonal, *(kind for kind in TYPES if kind is not AlgebraicCycle)])
    monkeypatch.setattr(Diagonal, "work", 1.0)


def flow(mass):
    A, B = staggered(24)
    B = B[::7]  # few constraints, so that only A can slow it down
    K = np.block([[A + mass * np.eye(len(A)), B.T], [B, np.zeros((len(B),) * 2)]])
    return K, np.cos(np.arange(len(K)) ** 2)


def solved(mass, options=None):
    K, b = flow(mass)
    solver = Solver(K, options)
    assert relative(solver(b), np.linalg.solve(K, b)) < 1e-8
    return solver


@pytest.mark.parallel([1, 3])
def test_it_is_used_where_it_is_cheapest_and_not_elsewhere(monkeypatch, tmp_path):
    solver = solved(mass=50)
    assert attempts_of(solver.plugin) == [("the diagonal", None)]
    assert f"preconditioner: the diagonal, as {PENALTY} should cost" in view_of(solver.ksp, tmp_path)
    monkeypatch.setattr(Diagonal, "work", 1e6)
    assert attempts_of(solved(mass=50).plugin) == [(PENALTY, None)]


@pytest.mark.parallel([1, 3])
def test_it_is_left_where_it_is_too_dear_and_the_view_starts_by_saying_so(monkeypatch, tmp_path):
    monkeypatch.setattr(Diagonal, "work", 50.0)
    solver = solved(mass=0)
    assert attempts_of(solver.plugin) == [("the diagonal", "too dear"), (PENALTY, None)]
    _, first, second = view_of(solver.ksp, tmp_path).partition("Iterated penalty method\n")[2].splitlines()[:3]
    figures = r": (\d+) steps, [\d.e-]+ s, [1-9]\d* MB in use; "
    steps = (
        re.search(f"1. the diagonal{figures}left as too dear", first),
        re.search(f"2. {PENALTY}{figures}conv", second),
    )
    assert sum(int(found[1]) for found in steps) == solver.plugin.iterations
    assert solver.plugin.factorisations == 2


@pytest.mark.parallel([1, 3])
def test_it_is_left_where_it_breaks(monkeypatch):
    monkeypatch.setattr(Diagonal, "apply", lambda self, r, transposed: np.nan * r)
    assert attempts_of(solved(mass=50).plugin) == [("the diagonal", "broken"), (PENALTY, None)]


@pytest.fixture
def no_room_for_factors(monkeypatch):
    """The estimate lets them pass, and MUMPS's analysis, which counts in megabytes, does not."""
    monkeypatch.setattr(Diagonal, "work", 50.0)
    monkeypatch.setattr(ranking, "memory_at_hand", lambda comm: 9e5)


@pytest.mark.parallel([1, 3])
@pytest.mark.recent_petsc
def test_it_is_resumed_from_its_iterate_if_factors_do_not_fit(no_room_for_factors):
    K, b = flow(mass=0)
    solver, norms = Solver(K, base=KSP), []
    solver.ksp.setMonitor(lambda ksp, step, norm: norms.append(norm))
    assert relative(solver(b), np.linalg.solve(K, b)) < 1e-8
    assert attempts_of(solver.plugin) == [
        ("the diagonal", "too dear"),
        (PENALTY, "out of memory"),
        (f"{PENALTY} (single precision)", "out of memory"),
        ("the diagonal", None),
    ]
    left_at = solver.plugin._controller.attempts[1][0].steps
    assert norms[left_at + 1] < 2 * norms[left_at] < norms[0]
    assert relative(solver(b[::-1].copy()), np.linalg.solve(K, b[::-1])) < 1e-8
    assert (attempts_of(solver.plugin), solver.plugin.factorisations) == ([("the diagonal", None)], 4)


@pytest.mark.parallel([1, 3])
def test_best_iterate_survives_when_all_fail(no_room_for_factors, monkeypatch):
    def build(self):
        builds.append(self)
        self.diagonal = np.full(len(self.system.weights.size), 4.0 if len(builds) == 1 else np.nan)

    builds, (K, b) = [], flow(mass=0)
    monkeypatch.setattr(Diagonal, "build", build)
    solver = Solver(K, base=KSP)
    with warns("With the penalty step: MUMPS needs"):
        x = solver(b)
    assert solver.reason < 0 and len(builds) == 2
    assert np.linalg.norm(b - K @ x) < 0.5 * np.linalg.norm(b)
    assert backward_error(K, x, b) <= solver.plugin.backward_error


def test_factors_that_did_not_fit_are_not_tried_for_the_next_operator(no_room_for_factors):
    solver, (K, b) = solved(mass=0), flow(mass=0.01)
    as_mat(K).copy(solver.K)
    assert relative(solver(b), np.linalg.solve(K, b)) < 1e-8
    assert attempts_of(solver.plugin) == [("the diagonal", None)]


def test_all_may_try_again_once_all_have_failed(monkeypatch):
    def break_both(_):
        patch.setattr(Diagonal, "apply", lambda self, r, transposed: np.nan * r)
        raise SolveFailure(PC_FAILED, "NaN")

    monkeypatch.setattr(Diagonal, "work", 50.0)
    K, b = flow(mass=0)
    with monkeypatch.context() as patch, warns("NaN"):
        patch.setattr(Penalty, "build", break_both)
        (solver := Solver(K, {"pc_ipm_max_it": 1000}))(b)
    assert [trouble for _, trouble in attempts_of(solver.plugin)] == ["too dear", "broken", "broken"]
    assert relative(solver(b), np.linalg.solve(K, b)) < 1e-8


def test_nan_under_plain_steps_is_noticed_at_once(monkeypatch):
    monkeypatch.setattr(Diagonal, "apply", lambda self, r, transposed: np.nan * r)
    monkeypatch.setattr(ranking, "TYPES", [Diagonal])
    K, b = flow(mass=50)
    with warns("NaN"):
        (solver := Solver(K, {"pc_ipm_inner": "iterative", "pc_ipm_acceleration": "none"}))(b)
    assert solver.plugin.iterations == 1


FOR_MANY = "the penalty step" if has_package("cholmod") and not IS_COMPLEX else "the shifted system"


@pytest.mark.parametrize(("is_lagged", "last"), [(False, FOR_MANY), (True, "the diagonal")])
def test_many_solves_earn_factors_unless_petsc_was_told_to_reuse(is_lagged, last, monkeypatch):
    monkeypatch.setattr(Diagonal, "work", 50.0)
    solver, rng = solved(mass=50), np.random.default_rng(0)
    assert attempts_of(solver.plugin) == [("the diagonal", None)]
    solver.ksp.pc.setReusePreconditioner(is_lagged)
    for _ in range(20):
        solver(rng.normal(size=solver.K.size[0]))
    assert attempts_of(solver.plugin) == [(last, None)]
