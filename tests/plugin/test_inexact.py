"""Inner solvers that are only approximate, and Uzawa's end of the family, on matrices."""

from dataclasses import replace

import numpy as np
import pytest
from dense import KSP, PC, Saddle, as_mat, relative, view_of, warns, whole

FLEXIBLE = "after 0 steps: FGMRES on the whole system, as "


def error(solver, saddle, transposed=False):
    x = solver(saddle.b, transposed=transposed)
    assert solver.reason > 0
    return relative(x, np.linalg.solve(saddle.K.T if transposed else saddle.K, saddle.b))


def nearby(saddle, size):
    change = np.random.default_rng(0).normal(size=saddle.A.shape) / len(saddle.A) ** 0.5
    return replace(saddle, A=saddle.A + size * change)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("same_mat", [True, False])
def test_factors_of_a_nearby_operator_solve_the_new_one(same_mat, transposed, tmp_path):
    old = Saddle.random(0, n=60, m=20)
    solver, new = old.solver(), nearby(old, 0.2)
    assert error(solver, old) < 1e-10
    solver.ksp.pc.setReusePreconditioner(True)
    if same_mat:
        as_mat(new.K).copy(solver.K)
    else:
        solver.ksp.setOperators(as_mat(new.K))
    assert error(solver, new, transposed) < 1e-9
    assert solver.plugin.factorisations == 1
    assert solver.plugin.iterations <= 20
    assert FLEXIBLE + "the inner solver was built for an earlier operator" in view_of(solver.ksp, tmp_path)

    solver.ksp.pc.setReusePreconditioner(False)
    assert error(solver, new, transposed) < 1e-10
    assert solver.plugin.iterations <= 3


@pytest.mark.parallel([1, 3])
def test_old_factors_that_fail_are_replaced_within_the_solve():
    old = Saddle.random(0, n=60, m=20)
    solver, new = old.solver({"pc_ipm_max_it": 10}), nearby(old, 3.0)
    solver(old.b)
    solver.ksp.pc.setReusePreconditioner(True)
    as_mat(new.K).copy(solver.K)
    assert error(solver, new) < 1e-9
    assert solver.plugin.factorisations == 2


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", ["definite", "semidefinite", "coercive", "indefinite"])
def test_single_precision_reaches_the_default_tolerance(kind, tmp_path):
    saddle = Saddle.random(1, kind, n=60, m=20)
    solver = saddle.solver({"ipm_pc_precision": "single"})
    assert error(solver, saddle) < 1e-9
    assert solver.plugin.factorisations == 1
    assert solver.plugin.iterations <= 8
    assert FLEXIBLE + "the inner solver is in single precision" in view_of(solver.ksp, tmp_path)


@pytest.mark.parallel([1, 3])
def test_flexible_driver_costs_no_more_steps_with_exact_factors():
    saddle = Saddle.random(2)
    plain, flexible = saddle.solver(), saddle.solver({"pc_ipm_acceleration": "fgmres"})
    assert max(error(plain, saddle), error(flexible, saddle)) < 1e-10
    assert flexible.plugin.iterations <= plain.plugin.iterations


@pytest.mark.parallel([1, 3])
def test_monitors_and_history_show_the_true_residuals_of_the_flexible_driver():
    saddle, seen = Saddle.random(3), []
    solver = saddle.solver({"ksp_ipm_acceleration": "fgmres", "ksp_ipm_rho": 0.1}, KSP)
    solver.ksp.setMonitor(lambda ksp, _, norm: seen.append((norm, saddle.b - saddle.K @ whole(ksp.vec_sol.array_r))))
    assert error(solver, saddle) < 1e-9
    norms, residuals = map(np.array, zip(*seen, strict=True))
    np.testing.assert_allclose(norms, np.linalg.norm(residuals, axis=1), atol=1e-12)
    defects = [np.sqrt(r[14:] @ np.linalg.solve(saddle.M, r[14:])) for r in residuals[1:]]
    np.testing.assert_allclose(solver.plugin.history, defects, atol=1e-12)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "options",
    [
        {"pc_ipm_acceleration": "fgmres"},
        {"ipm_pc_precision": "single"},
        {"pc_ipm_lambda": 0},
        {"pc_ipm_lambda": 0, "pc_ipm_acceleration": "gmres"},
    ],
    ids=str,
)
@pytest.mark.parametrize(("seed", "size"), [(4, 1e-4), (5, 1e-4), (6, 1e-7), (7, 1e-2)])
def test_krylov_driver_solves_the_nearest_problem_for_incompatible_data(seed, size, options):
    saddle = Saddle.random(seed, n=60, m=20, rank=17)
    saddle.G += size * np.random.default_rng(0).normal(size=20)
    with warns("Incompatible data.*nearest compatible"):
        (u, p), (exact_u, exact_p) = saddle.split(saddle.solver(options)(saddle.b)), saddle.solve()
    assert max(relative(u, exact_u), relative(saddle.B.T @ p, saddle.B.T @ exact_p)) < 1e-8
    assert relative(p, exact_p) < 1e-3  # The part outside DV is not determined, but it must not blow up.


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("base", [PC, KSP], ids=["pc", "ksp"])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("kind", ["definite", "coercive", "indefinite"])
def test_lambda_zero_solves_any_system_with_an_invertible_a(kind, transposed, base):
    saddle = Saddle.random(5, kind)
    assert (
        error(saddle.solver({"pc_ipm_lambda" if base is PC else "ksp_ipm_lambda": 0}, base), saddle, transposed) < 1e-9
    )


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "acceleration", ["none", pytest.param("cg", marks=pytest.mark.recent_petsc), "gmres", "fgmres"]
)
def test_lambda_zero_runs_under_every_driver(acceleration):
    saddle = Saddle.random(6)
    sigma = saddle.singular_values()
    rho = 2 / (sigma[0] ** 2 + sigma[-1] ** 2)
    solver = saddle.solver({"pc_ipm_lambda": 0, "pc_ipm_rho": rho, "pc_ipm_acceleration": acceleration})
    assert error(solver, saddle) < 1e-9
    assert solver.plugin.inf_sup == pytest.approx(sigma[0], rel=0.05)
    assert acceleration == "none" or solver.plugin.iterations <= 10


@pytest.mark.parallel([1, 3])
def test_lambda_zero_takes_uzawas_iterates():
    saddle = Saddle.random(7, "coercive")
    *_, expected = saddle.iterates(0.05, 0, 3)
    x = saddle.solver({"pc_ipm_lambda": 0, "pc_ipm_rho": 0.05, "pc_ipm_its": 3})(saddle.b)
    assert relative(x, np.concatenate(expected)) < 1e-12


@pytest.mark.parallel([1, 3])
def test_uzawas_iteration_that_diverges_names_a_rho_that_works():
    saddle, options = Saddle.random(6), {"pc_ipm_lambda": 0, "pc_ipm_acceleration": "none", "pc_ipm_max_it": 2000}
    solver = saddle.solver(options | {"pc_ipm_rho": 1})
    with warns("rho is too large for Uzawa's method"):
        solver(saddle.b)
    advised = solver.plugin.message.split("pc_ipm_rho ")[1].split(",")[0]
    assert error(saddle.solver(options | {"pc_ipm_rho": advised}), saddle) < 1e-9


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("inner", [{}, {"ipm_ksp_type": "cg", "ipm_pc_type": "jacobi"}], ids=["direct", "iterative"])
@pytest.mark.parametrize("seed", range(3))
def test_lambda_zero_with_a_singular_a_says_why_lambda_must_be_positive(seed, inner):
    saddle = Saddle.random(seed, "semidefinite")
    solver = saddle.solver({"pc_ipm_lambda": 0} | inner)
    with warns("singular A, λ must be positive.*leave -.*pc_ipm_lambda unset"):
        solver(saddle.b)
    assert solver.reason < 0
    assert error(saddle.solver(inner), saddle) < 1e-9
