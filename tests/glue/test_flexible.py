"""Flow with an inner solver that is only approximate, and with no penalty."""

import pytest
from dense import PC, gathered, plugin_of, refuses, relative, view_of
from firedrake import *
from mixed import field_on, four_triangles, refined, scott_vogelius, stokes, swirl, taylor_hood, vector

import petscrc

ONE_CYCLE = petscrc.parameters("multigrid") | {"ipm_ksp_type": "preonly"}
UZAWA = {"pc_ipm_lambda": 0}
LU_AS_PC = {"mat_type": "aij", "ksp_type": "fgmres", "ksp_rtol": 1e-10, "pc_type": "lu"}
LU_AS_PC |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1}  # which finds the constant pressure


def flexible_because(solver, tmp_path):
    return view_of(solver.snes.ksp, tmp_path).partition("FGMRES on the whole system, as ")[2].splitlines()[0]


def steps_to_match_direct_solve(problem, options):
    problem.solve()
    expected = vector(problem.w.sub(0))
    steps = problem.solve(options).iterations
    assert relative(vector(problem.w.sub(0)), expected) < 1e-8
    return steps


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("pair", [scott_vogelius, taylor_hood])
def test_lagged_factors_reach_the_default_tolerance_as_soon_as_lagged_lu(pair, tmp_path):
    def second_solve(base):
        W, nu = pair(UnitSquareMesh(3, 3)), Constant(1.0)
        problem = stokes(W, nu, wind=(wind := swirl(W)))
        solver = problem.solver({"snes_lag_preconditioner": 9, "snes_lag_preconditioner_persists": True}, base)
        solver.solve()
        nu.assign(0.7)
        wind *= 3
        problem.w.zero()
        solver.solve()
        return problem, solver

    problem, solver = second_solve(PC)
    plugin = plugin_of(solver.snes.ksp)
    assert max(problem.errors()) < 1e-8
    assert (plugin.factorisations, plugin.residual < 1e-10) == (1, True)
    assert plugin.iterations <= second_solve(LU_AS_PC)[1].snes.ksp.getIterationNumber() + 2
    assert flexible_because(solver, tmp_path) == "the inner solver was built for an earlier operator"


@pytest.mark.parallel([1, 3])
def test_operator_that_changes_unannounced_is_found_out(tmp_path):
    nu = Constant(1.0)
    problem = stokes(scott_vogelius(UnitSquareMesh(3, 3)), nu)
    plugin = problem.solve()
    nu.assign(5.0)  # Plain steps on the old factors would now diverge.
    with assemble(problem.L, bcs=problem.bcs).dat.vec_ro as b, problem.w.dat.vec as x:
        problem.last.snes.ksp.solve(b, x)
    assert max(problem.errors()) < 1e-8
    assert plugin.factorisations == 1
    assert flexible_because(problem.last, tmp_path) == "the inner solver has proved inexact"


@pytest.mark.parallel([1, 3])
def test_single_precision_reaches_the_default_tolerance(tmp_path):
    problem = stokes(scott_vogelius(UnitSquareMesh(3, 3)))
    plugin = problem.solve({"ipm_pc_precision": "single"})
    assert max(problem.errors()) < 1e-8
    assert (plugin.factorisations, plugin.residual < 1e-10, plugin.iterations <= 7) == (1, True, True)
    assert flexible_because(problem.last, tmp_path) == "the inner solver is in single precision"


@pytest.mark.parallel([1, 3])
def test_one_multigrid_cycle_reaches_the_default_tolerance(tmp_path):
    problem = stokes(scott_vogelius(refined(1)))
    plugin = problem.solve(ONE_CYCLE)
    assert max(problem.errors()) < 1e-8
    assert plugin.residual < 1e-10
    assert plugin.inner_iterations == plugin.iterations <= 15
    assert flexible_because(problem.last, tmp_path) == "the inner solver is iterative"


def test_steps_of_one_cycle_do_not_grow_with_the_mesh():
    assert steps_to_match_direct_solve(stokes(scott_vogelius(refined(3))), ONE_CYCLE) <= 15


@pytest.mark.parametrize("delta", [1e-2, 1e-4, 1e-6])
def test_flexible_driver_finds_a_nearly_singular_vertex(delta):
    problem = stokes(scott_vogelius(four_triangles(delta)))
    plugin = problem.solve({"ipm_ksp_type": "cg", "ipm_pc_type": "jacobi"})
    assert plugin.iterations <= 15
    assert problem.errors()[0] < 1e-6
    assert plugin.inf_sup == pytest.approx(problem.saddle()[0].singular_values()[0], rel=0.02)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("pair", [scott_vogelius, taylor_hood])
def test_lambda_zero_factors_a_alone(pair):
    W = pair(UnitSquareMesh(3, 3))
    problem = stokes(W, bcs=[DirichletBC(W.sub(0), field_on(W, lambda x, y: [y, x]), "on_boundary")])
    plugin = problem.solve(UZAWA | {"pc_ipm_condense": False})
    assert max(problem.errors()) < 1e-8
    saddle, u, _ = problem.saddle()
    free = u[~problem.is_multiplier()]
    assert relative(gathered(plugin._controller.held.current.inner.matrix)[free][:, free], saddle.A) < 1e-13


@pytest.mark.parametrize("inner", [{}, {"ipm_ksp_type": "preonly", "ipm_pc_type": "mg"}], ids=["direct", "one cycle"])
def test_uzawas_steps_on_taylor_hood_do_not_depend_on_the_mesh(inner):
    steps = [steps_to_match_direct_solve(stokes(taylor_hood(refined(n))), UZAWA | inner) for n in (2, 3, 4)]
    assert max(steps) <= min(1.15 * min(steps), 40)


@pytest.mark.parallel([1, 3])
def test_multigrid_refused_for_taylor_hood_works_with_the_lambda_that_the_message_names():
    problem, multigrid = stokes(taylor_hood(refined(1))), PC | {"ipm_pc_type": "mg"}
    with refuses("needs the penalty as a form.*pc_ipm_lambda 0"):
        problem.solve(multigrid)
    problem.solve(multigrid | UZAWA)
    assert max(problem.errors()) < 1e-8
