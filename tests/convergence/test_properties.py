"""Over random saddle point systems, a result reported as converged is right."""

import warnings

import drifting
import numpy as np
import pytest
from awkward import compare
from dense import Saddle, Solver, relative
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc4py import PETSc

from petsc_ipm import IPMWarning

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)


@st.composite
def saddles(draw):
    m = draw(st.integers(1, 8))
    kind = draw(st.sampled_from(["definite", "semidefinite", "coercive", "indefinite"]))
    return Saddle.random(draw(st.integers(0, 10**6)), kind, m + draw(st.integers(2, 12)), m, draw(st.integers(1, m)))


def scaled_solve(saddle, decades, options):
    """Solve with rows and columns in random units; return the solver, its warnings, and the error in u."""
    rng, (n, m) = np.random.default_rng(decades), saddle.B.shape[::-1]
    blocks = np.repeat(10.0 ** rng.uniform(-2 * decades, 2 * decades, 2), [n, m])
    columns = blocks * 10.0 ** rng.uniform(-decades / 2, decades / 2, n + m)
    rows = columns * np.repeat([1, rng.choice([-1, 1]) * 10.0 ** rng.uniform(-decades, decades)], [n, m])
    solver = Solver(rows[:, None] * saddle.K * columns, options)
    with warnings.catch_warnings(record=True, action="always", category=IPMWarning) as caught:
        x = columns * solver(rows * saddle.b)
    return solver, caught, relative(x[:n], saddle.solve()[0]) if solver.reason > 0 else None


@seeded
@given(saddles(), st.integers(0, 6))
def test_default_options_solve_every_well_posed_system(saddle, decades):
    solver, caught, error = scaled_solve(saddle, decades, {})
    assert solver.reason > 0, solver.plugin.message
    assert not caught
    assert error < 1e-7


@seeded
@given(
    saddles(), st.integers(0, 6), st.integers(-3, 16), st.sampled_from(["auto", "none", "gmres"]), st.integers(1, 60)
)
def test_any_options_give_the_right_answer_or_a_failure(saddle, decades, log_rho, acceleration, max_it):
    options = {"pc_ipm_rho": 10.0**log_rho, "pc_ipm_acceleration": acceleration, "pc_ipm_max_it": max_it}
    solver, caught, error = scaled_solve(saddle, decades, options)
    if solver.reason > 0:
        assert error < 1e-7
    else:
        assert len(caught) == 1


@seeded
@given(saddles(), st.integers(1, 9))
def test_nearly_dependent_constraints_give_the_right_answer_or_a_warning(saddle, digits):
    rng = np.random.default_rng(digits)
    saddle.B[0] += 10.0**-digits * rng.normal(size=len(saddle.f))
    saddle.G = saddle.B @ rng.normal(size=len(saddle.f))
    _, caught, error = scaled_solve(saddle, 0, {})
    assert caught or error < 1e-5


@pytest.mark.parallel([1, 3])
def test_awkward_systems_are_solved_as_well_as_lu_solves_them():
    counts = compare(range(300 if PETSc.COMM_WORLD.size == 1 else 40))
    assert counts["wrong"] == 0
    assert counts["refused"] <= 0.01 * counts["systems"]


@pytest.mark.parallel([1, 3])
def test_sequences_of_awkward_systems_are_solved_as_well_as_by_new_solvers():
    counts = drifting.compare(range(30 if PETSc.COMM_WORLD.size == 1 else 4))
    assert counts["worse"] == counts["refused"] == 0
    assert counts["on old factors"] > counts["right"] / 5
