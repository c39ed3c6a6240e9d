"""Each message that gives advice is followed here, and leads to the solution."""

import numpy as np
import pytest
import scipy.linalg
from dense import KSP, Saddle, Solver, apply_only, as_mat, as_vec, nest, refuses, relative, warns
from petsc4py import PETSc

PLAIN = {"pc_ipm_acceleration": "none"}
JACOBI = {"ipm_pc_type": "jacobi", "ipm_ksp_type": "preonly"}


def error(solver, saddle):
    return relative(solver(saddle.b), np.linalg.solve(saddle.K, saddle.b))


def nearly_dependent():
    saddle = Saddle.random(0)
    saddle.B[0] = saddle.B[1] + 1e-3 * saddle.B[0]
    return saddle


# The problem, the options that fail, the message, and the options that it advises.
FAILURES = [
    ("definite", {"pc_ipm_max_it": 1}, "too few steps. Raise .*max_it", [{"pc_ipm_max_it": 5}]),
    (
        "definite",
        {"pc_ipm_lambda": 0, "pc_ipm_max_it": 3},
        "too few steps.*lambda unset",
        [{"pc_ipm_lambda": 0}, {"pc_ipm_max_it": 3}],
    ),
    (
        "definite",
        PLAIN | {"pc_ipm_rho": 1e-3},
        "is too small. Leave .*rho unset, or .*acceleration auto",
        [PLAIN, {"pc_ipm_rho": 1e-3}],
    ),
    ("indefinite", PLAIN | {"pc_ipm_rho": 0.1}, "too small for an indefinite A. Leave .*rho unset", [PLAIN]),
    ("definite", {"pc_ipm_rho": 1e30}, "(lost to rounding|for this λ). Leave .*rho unset", [{}]),
    (
        "definite",
        PLAIN | {"pc_ipm_rho": 30, "pc_ipm_lambda": 10},
        "Keep .*rho below twice",
        [PLAIN | {"pc_ipm_rho": 15, "pc_ipm_lambda": 10}],
    ),
    (
        "definite",
        PLAIN | {"pc_ipm_rho": 1, "pc_ipm_lambda": 1e3},
        "too small for lambda. Leave .*rho unset",
        [PLAIN | {"pc_ipm_lambda": 1e3}],
    ),
    (
        "definite",
        JACOBI | {"pc_ipm_max_it": 6},
        "too inexact. Choose a stronger",
        [{"pc_ipm_max_it": 6}, JACOBI | {"ipm_pc_type": "lu"}],
    ),
    (
        "definite",
        {"ipm_pc_type": "none", "ipm_ksp_max_it": 2},
        "did not converge.*stronger",
        [{}, {"ipm_pc_type": "lu", "ipm_ksp_max_it": 2}],
    ),
    (
        nearly_dependent,
        PLAIN | {"pc_ipm_rho": 1e3},
        "nearly singular constraint.*acceleration auto",
        [{"pc_ipm_rho": 1e3}],
    ),
]


@pytest.mark.parametrize(("kind", "options", "message", "remedies"), FAILURES, ids=[case[2] for case in FAILURES])
@pytest.mark.parallel([1, 3])
def test_options_that_a_failure_advises_work(kind, options, message, remedies):
    saddle = kind() if callable(kind) else Saddle.random(0, kind)
    solver = saddle.solver(options)
    with warns(message):
        solver(saddle.b)
    assert solver.reason < 0
    for remedy in remedies:
        assert error(saddle.solver(remedy), saddle) < 1e-8


@pytest.mark.parametrize(
    ("name", "refused", "advised"),
    [("pc_ipm_acceleration", "cg", "gmres"), ("pc_ipm_acceleration", "cg", "auto"), ("ipm_pc_type", "cholesky", "lu")],
)
@pytest.mark.parallel([1, 3])
def test_method_that_is_advised_for_an_unsymmetric_operator_works(name, refused, advised):
    saddle = Saddle.random(0, "coercive")
    with refuses(f"Use .*{advised}"):
        saddle.solver({name: refused})(saddle.b)
    assert error(saddle.solver({name: advised}), saddle) < 1e-9


@pytest.mark.parallel([1, 3])
def test_more_steps_for_the_ksp_are_asked_of_the_ksp():
    saddle = Saddle.random(0)
    with warns("too few steps.*-ksp_max_it"):
        saddle.solver({"ksp_max_it": 1}, KSP)(saddle.b)
    assert error(saddle.solver({"ksp_max_it": 5}, KSP), saddle) < 1e-9


@pytest.mark.parametrize("has_fields", [False, True])
@pytest.mark.parallel([1, 3])
def test_multipliers_can_be_named_in_the_way_that_the_warning_says(has_fields):
    saddle = Saddle.random(1)
    blocks = [[saddle.A, saddle.B.T], [saddle.B, 1e3 * np.eye(5)]]
    K, order = nest(blocks) if has_fields else (as_mat(np.block(blocks)), np.arange(19))
    with warns(r"name its multipliers with -\w+multiplier_fields\.$" if has_fields else r"with setMultiplierIS\(\)\.$"):
        Solver(K)(saddle.b)
    solver = Solver(K, {"pc_ipm_multiplier_fields": 1} if has_fields else {})
    if not has_fields:
        solver.plugin.setMultiplierIS(saddle.hints(K).multipliers)
    assert relative(solver(saddle.b), np.linalg.solve(np.block(blocks)[order][:, order], saddle.b)) < 1e-9


@pytest.mark.parametrize("remedy", ["penalty", "matrix"])
@pytest.mark.parallel([1, 3])
def test_operator_without_entries_is_solved_in_either_way_that_the_refusal_says(remedy):
    saddle = Saddle.random(2)
    K, order = nest([[saddle.A, saddle.B.T], [saddle.B, None]])
    solver = Solver(shell := apply_only(K))
    with refuses(r"setMultiplierIS\(\) and setPenaltyOperator.*assembled preconditioning matrix"):
        solver(saddle.b)
    if remedy == "matrix":
        solver.ksp.setOperators(shell, K)
    else:
        solver.plugin.setMultiplierIS(K.getNestISs()[0][1])
        solver.plugin.setPenaltyOperator(as_mat(saddle.A), as_mat(saddle.B.T @ saddle.B))
    assert relative(solver(saddle.b), np.linalg.solve(saddle.K[order][:, order], saddle.b)) < 1e-9


@pytest.mark.parametrize("remedy", ["null space", "boundary condition"])
@pytest.mark.parallel([1, 3])
def test_u_is_made_unique_in_either_way_that_the_failure_says(remedy):
    saddle, centre = Saddle.random(3), np.eye(14) - 1 / 14
    saddle.A, saddle.B, saddle.f = centre @ saddle.A @ centre, saddle.B @ centre, centre @ saddle.f
    K, null = saddle.K, np.concatenate([np.full(14, 14**-0.5), np.zeros(5)])
    solver = Solver(K)
    with warns("no unique u, add boundary conditions or attach the null space"):
        solver(saddle.b)
    if remedy == "null space":
        solver.K.setNullSpace(PETSc.NullSpace().create(vectors=[as_vec(null, solver.K.createVecRight())]))
    else:
        solver = Solver(K + np.diag(np.arange(19) == 0))
    x = solver(saddle.b)
    assert relative(x - null * (null @ x), scipy.linalg.pinv(K, rtol=1e-10) @ saddle.b) < 1e-9


@pytest.mark.parallel([1, 3])
def test_lack_of_memory_is_not_called_a_singular_matrix():
    saddle = Saddle.random(4, n=900, m=10)
    solver = Solver(saddle.K, {"ipm_mat_mumps_icntl_23": 1})  # one megabyte
    with warns(r"failed in its set-up \(MUMPS error -\d+\), for want of memory\.$"):
        solver(saddle.b)
