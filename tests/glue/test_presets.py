"""The option files, and the iterative inner solvers behind them."""

import numpy as np
import pytest
from dense import plugin_of, refuses, relative
from firedrake import *
from mixed import darcy, random_function, refined, scott_vogelius, stokes, swirl, vector

import petscrc
from firedrake_glue import BasisFreeProblem, BasisFreeSolver

MULTIGRID = petscrc.parameters("multigrid")


def check(problem, options):
    """Solve with these options, compare with the direct path, and return the steps and inner iterations."""
    problem.solve()
    expected = vector(problem.w.sub(0))
    plugin = problem.solve(options)
    assert relative(vector(problem.w.sub(0)), expected) < 1e-8
    return plugin.iterations, plugin.inner_iterations


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("preset", sorted(file.stem for file in petscrc.path("direct").parent.glob("*.opts")))
def test_preset_matches_dense_solve(preset):
    problem = stokes(scott_vogelius(refined(1)))
    most = 150 if preset == "iterative" else 30  # Its iterations are single cycles, with no patches.
    assert problem.solve(petscrc.parameters(preset), base={}).inner_iterations <= most
    assert max(problem.errors()) < 1e-8


def test_matfree_preset_assembles_only_the_coarsest_operator():
    cycle = stokes(W := scott_vogelius(refined(2)))
    pc = cycle.solve(petscrc.parameters("matfree"))._controller.held.current.inner.ksp.pc
    operators = [pc.getMGSmoother(level).getOperators() for level in range(3)]
    assert [{mat.getType() for mat in pair} for pair in operators] == [{"seqaij"}, {"python"}, {"python"}]
    assert operators[2][0].getSize()[0] == W[0].dim()


def test_unknown_preset_is_named():
    with pytest.raises(ValueError, match="no preset 'fast'.*multigrid"):
        petscrc.path("fast")


PROBLEMS = {
    "scott-vogelius": lambda mesh: stokes(scott_vogelius(mesh)),
    "alfeld": lambda mesh: stokes(scott_vogelius(mesh, 2, "alfeld")),
    "darcy": lambda mesh: darcy(FunctionSpace(mesh, "RT", 2) * FunctionSpace(mesh, "DG", 1)),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_iterations_depend_on_neither_the_mesh_nor_rho(name):
    totals = [check(PROBLEMS[name](refined(levels)), MULTIGRID)[1] for levels in (2, 5)]
    assert totals[1] <= 1.25 * totals[0] <= 50
    problem = PROBLEMS[name](refined(2))
    per_solve = [np.divide(*check(problem, MULTIGRID | {"pc_ipm_rho": rho})[::-1]) for rho in (1e2, 1e4, 1e6)]
    assert max(per_solve) <= 2 * min(per_solve)


@pytest.mark.parallel([1, 3])
def test_transfers_on_alfeld_splits_follow_a_changed_operator():
    nu = Constant(1.0)
    problem = stokes(scott_vogelius(refined(1), 2, "alfeld"), nu)
    solver = problem.solver(MULTIGRID)
    for value in 1.0, 1e-3:
        nu.assign(value)
        solver.solve()
        assert problem.errors()[0] < 1e-8
        assert plugin_of(solver.snes.ksp).inner_iterations <= 40


def test_multigrid_with_convection():
    W = scott_vogelius(refined(2))
    assert check(stokes(W, 0.1, wind=swirl(W)), MULTIGRID)[1] <= 45


@pytest.mark.parametrize(("family", "D"), [("N1curl", curl), ("RT", div)], ids=["curl", "div"])
def test_basis_free_multigrid_in_three_dimensions(family, D):
    V = FunctionSpace(refined(2, 3), family, 1)
    u = random_function(V)
    # The field of least norm with the derivative of u, as in a Hodge decomposition.
    problem = BasisFreeProblem(inner(TrialFunction(V), TestFunction(V)) * dx, 0, D, Function(V), g=D(u))
    expected = vector(BasisFreeSolver(problem).solve()[0])
    solver = BasisFreeSolver(problem, solver_parameters=petscrc.parameters("hcurl" if D is curl else "multigrid"))
    assert relative(vector(solver.solve()[0]), expected) < 1e-8
    assert solver.plugin.inner_iterations <= 30


@pytest.mark.parametrize("name", ["AssembledPC", "PMGPC"])
def test_firedrakes_preconditioners_find_the_form(name):
    star = {name.replace("ipm_", "ipm_pmg_"): value for name, value in MULTIGRID.items() if "_mg_" in name}
    options = {
        "AssembledPC": {"ipm_mat_type": "matfree", "ipm_assembled_pc_type": "lu"},
        "PMGPC": star | {"ipm_pmg_mg_coarse_degree": 2},
    }[name]
    inner_solver = {"ipm_pc_type": "python", "ipm_pc_python_type": f"firedrake.{name}"}
    assert check(stokes(scott_vogelius(refined(1))), inner_solver | options)[1] <= 100


def test_multigrid_is_refused_by_name_without_a_penalty_form():
    mesh = refined(1)
    with refuses("ipm_pc_type mg needs the penalty as a form"):
        stokes(VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)).solve(MULTIGRID)
