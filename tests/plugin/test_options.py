"""What the solver shows of itself: -help, -ksp_view, -log_view and its monitors."""

import re

import numpy as np
import pytest
from dense import KSP, PC, Saddle, as_mat, as_vec, gathered, relative, view_of, warns
from petsc4py import PETSc
from programs import ROOT, number, run

NAMES = ["rho", "lambda", "rtol", "tol2", "tol1", "max_it", "its", "acceleration", "inner", "reuse", "inexact"]
NAMES += ["multiplier_fields", "condense", "monitor", "converged_reason"]


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("base", "owner"), [(PC, "pc"), (KSP, "ksp")])
def test_view_shows_every_option_with_its_prefix_and_value(base, owner, tmp_path):
    saddle = Saddle.random(0)
    solver = saddle.solver({f"{owner}_ipm_rho": 50, f"{owner}_ipm_rtol": 1e-7}, base)
    solver(saddle.b)
    # The first rank prints, and generated prefixes differ once sub-communicators have made their own solvers.
    prefix = solver.K.comm.tompi4py().bcast(solver.ksp.getOptionsPrefix())
    view, stem = view_of(solver.ksp, tmp_path), f"-{prefix}{owner}_ipm_"
    assert re.findall(re.escape(stem) + r"(\w+) \S", view) == NAMES
    assert [number(view, stem + name) for name in ("rho", "lambda", "rtol", "max_it")] == [50, 50, 1e-7, 100]
    assert number(view, "inf-sup constant") == pytest.approx(saddle.singular_values()[0], rel=0.1)
    assert f"KSP Object: ({prefix}ipm_)" in view


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("base", "typed", "meant"),
    [
        (PC, "pc_ipm_roh", "pc_ipm_rho"),
        (PC, "pc_ipm_maxit", "pc_ipm_max_it"),
        (KSP, "ksp_ipm_lamda", "ksp_ipm_lambda"),
        (PC, "pc_ipm_pc_type", "ipm_pc_type"),
        (PC, "ipm_rho", "pc_ipm_rho"),
        (KSP, "pc_ipm_rhoo", "ksp_ipm_rho"),
    ],
)
@pytest.mark.filterwarnings("ignore:Unused PETSc option")
def test_misspelt_option_is_named_once_with_the_nearest_real_one(base, typed, meant):
    saddle = Saddle.random(0)
    with warns(rf"^-\w+_{typed} is no option .* Did you mean -\w+\d_{meant}\?"):
        solver = saddle.solver({typed: 3}, base)
        solver(saddle.b)
        solver.K.scale(2)
        assert relative(solver(saddle.b), np.linalg.solve(2 * saddle.K, saddle.b)) < 1e-9


def test_capitals_and_the_options_of_a_preconditioner_that_is_replaced_draw_no_warning():
    saddle = Saddle.random(0)
    solver = saddle.solver({"ksp_ipm_RHO": 30, "pc_ipm_rho": 5}, PC | KSP)
    solver(saddle.b)
    assert solver.plugin.rho == 30


@pytest.mark.parallel([1, 3])
def test_inner_options_hold_although_they_are_removed_before_the_solve(tmp_path):
    """As DOLFINx does with its `petsc_options`."""
    saddle, database, settings = Saddle.random(0), PETSc.Options("brief_"), PC | {"ipm_pc_type": "lu"}
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix("brief_")
    ksp.setOperators(K := as_mat(saddle.K))
    for name, value in settings.items():
        database[name] = value
    ksp.setFromOptions()
    for name in settings:
        del database[name]
    ksp.solve(as_vec(saddle.b, x := K.createVecRight()), x)
    assert relative(gathered(x), np.linalg.solve(saddle.K, saddle.b)) < 1e-9
    view = view_of(ksp, tmp_path)
    assert "inner solver: lu, as it was given" in view and "split: 14 primal unknowns and 5 multipliers" in view
    assert database.getAll() == {}


def test_rtol_sets_the_accuracy():
    saddle, errors = Saddle.random(0), []
    for rtol in 1e-2, 1e-6:
        x = saddle.solver({"pc_ipm_rho": 5, "pc_ipm_rtol": rtol})(saddle.b)
        errors.append(np.linalg.norm(saddle.K @ x - saddle.b) / np.linalg.norm(saddle.b))
    assert errors[1] < 1e-6 and errors[1] < 1e-2 * errors[0] < 1e-4


def test_tol2_is_the_papers_test():
    saddle = Saddle.random(0)
    solver = saddle.solver({"pc_ipm_rho": 5, "pc_ipm_tol2": 1e-5, "pc_ipm_acceleration": "none"})
    solver(saddle.b)
    residuals = [saddle.B @ u - saddle.G for u, _ in saddle.iterates(5, 5, 20)]
    defects = [np.sqrt(r @ np.linalg.solve(saddle.M, r)) for r in residuals]
    np.testing.assert_allclose(solver.plugin.history, defects[: 1 + np.argmax(np.less(defects, 1e-5))], rtol=1e-7)


def test_help_log_and_monitors_in_a_program_without_firedrake(tmp_path):
    (tmp_path / "firedrake.py").write_text("raise SystemExit('Firedrake was imported')")
    program = tmp_path / "program.py"
    program.write_text((ROOT / "examples/plain_petsc4py.py").read_text())
    output = run(program, "-help", "-log_view", "-pc_ipm_monitor", "-pc_ipm_converged_reason", cwd=tmp_path, ranks=2)
    assert set(re.findall(r"-pc_ipm_(\w+) <", output)) == set(NAMES)
    steps = number(output, "IPM solve converged due to CONVERGED_RTOL iterations")
    assert output.count("IPM relative residual") == steps + 1
    assert [number(output, f"IPM{name} ") for name in ("SetUp", "Assemble", "Factor", "Step")] == [1, 1, 1, steps]
    # The discrete solution is a multiple of the exact one, by the ratio of their eigenvalues.
    half_step = np.pi / 128
    expected = ((half_step / np.sin(half_step)) ** 2 - 1) * np.cos(half_step) ** 2
    assert number(output, "error in the pressure:") == pytest.approx(expected, rel=1e-5)


@pytest.mark.parallel([1, 3])
def test_view_gives_each_decision_with_its_reason(tmp_path):
    saddle = Saddle.random(0, "coercive")
    solver = saddle.solver({"pc_ipm_rho": 0.1})
    solver(saddle.b)
    view = view_of(solver.ksp, tmp_path)
    for decision in (
        "inner solver: lu, as A is not symmetric",
        "rho: 0.1, as it was given",
        "lambda: 0.1, as it follows rho",
        "after 0 steps: plain steps, as the inner solver is exact",
        "after 2 steps: a Krylov method on the multiplier, as a step left 0.",
    ):
        assert decision in view
