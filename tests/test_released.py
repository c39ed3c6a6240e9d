"""The names, arguments, options and presets released in 0f71124 and d637374. Add to these; never take from them."""

import inspect
from importlib import import_module

import numpy as np
import pytest
from dense import KSP, PC, Saddle, Solver, as_mat, gathered, nest, relative, view_of
from petsc4py import PETSc
from programs import run
from scipy.io import mmwrite

import petsc_ipm
import petscrc
from petsc_ipm.command.reading import read_problem

SIGNATURES = {
    "petsc_ipm.BasisFreeSolver": "A D M= * solver_parameters= options_prefix=",
    "petsc_ipm.BasisFreeSolver.solve": "self F u p * G= g=",
    "firedrake_glue.BasisFreeProblem": "a F D u bcs= * inner_product= G= g= form_compiler_parameters=",
    "firedrake_glue.BasisFreeSolver": "problem * solver_parameters= options_prefix= appctx=",
    "firedrake_glue.BasisFreeSolver.solve": "self",
    "petscrc.path": "name",
    "petscrc.parameters": "name",
    "petscrc.take_arguments": "",
    **{
        f"petsc_ipm.{plugin}{method}": arguments
        for plugin in ("IPMPC", "IPMKSP")
        for method, arguments in {
            "": "",
            ".setMultiplierIS": "self multipliers",
            ".setGramMatrix": "self M",
            ".setPenaltyOperator": "self A P",
            ".setFirstStage": "self project",
        }.items()
    },
}
RESULTS = {
    int: "iterations first_stage_iterations inner_iterations reason factorisations",
    float: "residual rate inf_sup error_estimate rho backward_error",
    list: "history first_stage_history",
    str: "message",
}
OPTIONS = {
    "rho": [30],
    "lambda": [30],
    "rtol": [1e-11],
    "tol2": [1e-12],
    "tol1": [1e-12],
    "max_it": [20],
    "its": [4],
    "acceleration": ["auto", "none", "cg", "gmres", "fgmres"],
    "inner": ["auto", "direct", "iterative"],
    "reuse": ["auto", "never"],
    "inexact": ["false"],
    "condense": ["auto", "true", "false"],
    "monitor": [None, "false"],
    "converged_reason": [None, "false"],
}


def spelt(function):
    words = []
    for name, argument in inspect.signature(function).parameters.items():
        words += ["*"] * (argument.kind == argument.KEYWORD_ONLY and "*" not in words)
        words.append(name + "=" * (argument.default is not argument.empty))
    return " ".join(words)


@pytest.mark.parametrize(("path", "arguments"), SIGNATURES.items())
def test_name_is_where_it_was_and_takes_the_same_arguments(path, arguments):
    package, *names = path.split(".")
    found = import_module(package)
    for name in names:
        found = getattr(found, name)
    assert spelt(found) == arguments


def test_import_alone_gives_the_modules_of_the_public_names(tmp_path):
    program = (
        "import petsc_ipm as p; print(p.errors.IPMError.__name__, p.pc.IPMPC is p.IPMPC, p.ksp.IPMKSP is p.IPMKSP)"
    )
    assert run("python", "-c", program, cwd=tmp_path).split() == ["IPMError", "True", "True"]


def test_errors_keep_their_base_classes_and_firedrakes_solver_its_counts():
    assert issubclass(petsc_ipm.IPMError, ValueError) and issubclass(petsc_ipm.IPMWarning, UserWarning)
    assert {"steps", "histories"} <= set(dir(import_module("firedrake_glue").BasisFreeSolver))


@pytest.mark.parametrize(("base", "owner"), [(PC, "pc"), (KSP, "ksp")])
def test_results_keep_their_names_and_types(base, owner):
    saddle = Saddle.random(0)
    solver = saddle.solver({f"{owner}_ipm_rho": 30}, base)
    solver(saddle.b)
    for kind, names in RESULTS.items():
        for name in names.split():
            assert isinstance(getattr(solver.plugin, name), kind), name


@pytest.mark.parametrize(("base", "owner"), [(PC, "pc"), (KSP, "ksp")])
@pytest.mark.parametrize(("name", "value"), [(name, value) for name in OPTIONS for value in OPTIONS[name]])
def test_option_is_read_and_the_system_solved(name, value, base, owner):
    saddle, option = Saddle.random(0), f"{owner}_ipm_{name}"
    assert relative(saddle.solver({option: value}, base)(saddle.b), np.linalg.solve(saddle.K, saddle.b)) < 1e-9
    with pytest.raises((petsc_ipm.IPMError, PETSc.Error)):
        saddle.solver({option: "nonsense"}, base)


def test_ksp_takes_inexact_and_a_nest_takes_its_multiplier_fields():
    saddle = Saddle.random(0)
    K, order = nest([[saddle.A, saddle.B.T], [saddle.B, None]])
    solver = Solver(K, {"ksp_ipm_inexact": None, "ksp_rtol": 1e-12, "ksp_ipm_multiplier_fields": 1}, KSP)
    assert relative(solver(saddle.b), np.linalg.solve(saddle.K[order][:, order], saddle.b)) < 1e-9
    assert solver.plugin.backward_error is None


@pytest.mark.parametrize(
    ("inner", "option", "value", "shown"),
    [
        ("direct", "ipm_pc_precision", "single", "in single precision"),
        ("direct", "ipm_mat_mumps_icntl_14", 77, "inner solver: cholesky"),
        ("iterative", "ipm_pc_type", "lu", "inner solver: lu"),
        ("iterative", "ipm_mg_coarse_pc_type", "svd", "type: svd"),
    ],
)
def test_inner_options_keep_their_prefixes(inner, option, value, shown, tmp_path):
    saddle = Saddle.random(0)
    solver = saddle.solver({"pc_ipm_inner": inner, option: value})
    assert relative(solver(saddle.b), np.linalg.solve(saddle.K, saddle.b)) < 1e-8
    assert shown in view_of(solver.ksp, tmp_path)


def test_command_keeps_its_flags_and_its_reader(tmp_path):
    saddle = Saddle.random(0)
    mmwrite(tmp_path / "K.mtx", saddle.K)
    np.savetxt(tmp_path / "b.txt", saddle.b)
    run(
        "python",
        "-m",
        "petsc_ipm",
        "K.mtx",
        "b.txt",
        "--compare",
        "--output",
        "x.txt",
        "-lu_mat_mumps_icntl_14",
        50,
        cwd=tmp_path,
    )
    assert relative(np.loadtxt(tmp_path / "x.txt"), np.linalg.solve(saddle.K, saddle.b)) < 1e-9
    K, b, *_ = read_problem(tmp_path / "K.mtx", tmp_path / "b.txt", PETSc.COMM_WORLD.tompi4py())
    assert relative(gathered(K), saddle.K) < 1e-15 and relative(gathered(b), saddle.b) < 1e-15


def test_hints_composed_on_the_matrix_are_used():
    saddle = Saddle.random(0)
    solver = Solver(saddle.K, {"pc_ipm_rho": 2, "pc_ipm_its": 2})
    solver.K.compose("ipm_multipliers", PETSc.IS().createStride(5, 14))
    solver.K.compose("ipm_gram", as_mat(saddle.M))
    *_, expected = saddle.iterates(2, 2, 2)
    assert relative(solver(saddle.b), np.concatenate(expected)) < 1e-11


def test_log_events_keep_their_names():
    PETSc.Log.begin()
    names = "SetUp", "Assemble", "Factor", "Verify", "Solve", "Step", "Residual"
    events = [PETSc.Log.Event(f"IPM{name}") for name in names]
    before = [event.getPerfInfo()["count"] for event in events]
    Saddle.random(0).solver({"pc_ipm_its": 1})(np.ones(19))
    assert [event.getPerfInfo()["count"] for event in events] == [count + 1 for count in before]
    tests = PETSc.Log.Event("IPMVerdict").getPerfInfo()["count"]
    Saddle.random(0).solver()(np.ones(19))
    assert PETSc.Log.Event("IPMVerdict").getPerfInfo()["count"] > tests


@pytest.mark.parametrize("name", ["direct", "multigrid", "hcurl", "matfree", "newton", "iterative"])
def test_preset_is_found_by_name(name, tmp_path):
    assert (KSP if name == "newton" else PC).items() <= petscrc.parameters(name).items()
    assert run("python", "-m", "petscrc", name, cwd=tmp_path).strip() == str(petscrc.path(name))
