"""Whole simulations in Firedrake: Newton's method, time steps, and all that may change between them."""

import numpy as np
import pytest
from dense import KSP, PC, plugin_of, relative
from firedrake import *
from mixed import field_on, moved, navier_stokes, random_function, scott_vogelius, stokes, swirl, taylor_hood, vector

import petscrc

PAIRS = pytest.mark.parametrize("pair", [scott_vogelius, taylor_hood])
LAG = {"snes_lag_preconditioner": 3, "snes_lag_preconditioner_persists": True}


def continuation(W, parameters):
    """Follow a flow through six viscosities. Return it, with the counts of Newton steps, steps and factorisations."""
    problem = navier_stokes(W, nu := Constant(1.0), field_on(W, lambda x, y: [y * y, -x]))
    solver, counts = NonlinearVariationalSolver(problem, solver_parameters=parameters), []
    plugin = plugin_of(solver.snes.ksp)
    solver.snes.setMonitor(lambda _, step, norm: step and counts.append(plugin.iterations))
    for viscosity in 0.05 * 0.95 ** np.arange(6):
        nu.assign(viscosity)
        solver.solve()
    return problem.u, (len(counts), sum(counts), plugin.factorisations)


@PAIRS
@pytest.mark.parallel([1, 3])
def test_newton_ends_at_the_same_flow_in_fewer_factorisations(pair):
    W = pair(UnitSquareMesh(6, 6))  # one for all, since a second may be partitioned differently
    exact, counts = continuation(W, petscrc.parameters("direct") | {"pc_ipm_reuse": "never", "snes_rtol": 1e-12})
    assert counts[0] == counts[2] >= 18
    for preset, most in ("direct", (19, 90, 7)), ("newton", (20, 50, 6)):
        w, counts = continuation(W, petscrc.parameters(preset))
        assert all(np.less_equal(counts, most)), counts
        for ours, theirs in zip(w.subfunctions, exact.subfunctions, strict=True):
            assert relative(vector(ours), vector(theirs)) < 1e-7
        assert pair is taylor_hood or norm(div(w.sub(0))) < 1e-13 * norm(grad(w.sub(0)))


@pytest.mark.parametrize(("base", "lag"), [(PC, 3), (KSP, 3), (KSP, -2)], ids=["pc", "ksp", "ksp, once"])
@pytest.mark.parallel([1, 3])
def test_snes_lags_the_factors_as_it_would_any_others(base, lag):
    parameters = base | LAG | {"mat_type": "matfree", "snes_lag_preconditioner": lag}
    solves, _, factorisations = continuation(scott_vogelius(UnitSquareMesh(6, 6)), parameters)[1]
    assert factorisations == (1 if lag < 0 else -(-solves // lag))


@pytest.mark.parallel([1, 3])
def test_newton_preset_solves_a_linear_problem_too():
    problem = stokes(scott_vogelius(UnitSquareMesh(3, 3)), nu := Constant(1.0))
    solver = problem.solver(base=petscrc.parameters("newton"))
    for viscosity in 1, 1.3:
        nu.assign(viscosity)
        solver.solve()
        assert max(problem.errors()) < 1e-7


@pytest.mark.parametrize("mat_type", ["matfree", "aij"])
@PAIRS
@pytest.mark.parallel([1, 3])
def test_viscosity_and_wind_that_creep_and_jump(pair, mat_type):
    W, nu = pair(UnitSquareMesh(3, 3)), Constant(1.0)
    problem, full = stokes(W, nu, wind=(wind := swirl(W))), swirl(W)
    solver = problem.solver({"mat_type": mat_type})
    plugin = plugin_of(solver.snes.ksp)
    # Without wind the operator is symmetric.
    stages = (1, 0, 1), (1.001, 0.001, 1), (1, 0, 1), (1e8, 1, 2), (1.001e8, 0, 2), (1, 1, 3), (1e-8, 0, 4)
    for viscosity, strength, factorisations in stages:
        nu.assign(viscosity)
        wind.assign(strength * full)
        problem.w.zero()
        solver.solve()
        assert max(problem.errors()) < 1e-8
        assert plugin.factorisations == factorisations


@pytest.mark.parallel([1, 3])
def test_time_step_that_jumps():
    problem = stokes(scott_vogelius(UnitSquareMesh(3, 3)), mass=(rate := Constant(100.0)))
    solver = problem.solver()
    for value, factorisations in (100, 1), (101, 1), (1e10, 2), (1.01e10, 2), (100, 3):
        rate.assign(value)
        problem.w.zero()
        solver.solve()
        assert max(problem.errors()) < 1e-8
        assert plugin_of(solver.snes.ksp).factorisations == factorisations


@pytest.mark.parametrize("walls", [(1, 3), "on_boundary"], ids=["open", "enclosed"])
@PAIRS
@pytest.mark.parallel([1, 3])
def test_moving_mesh(pair, walls):
    W = pair(mesh := UnitSquareMesh(3, 3, diagonal="right" if pair is taylor_hood else "left"))
    walls = (1, 4) if pair is scott_vogelius and walls == (1, 3) else walls
    problem = stokes(W, bcs=[DirichletBC(W.sub(0), 0, walls)])
    solver = problem.solver()
    for _ in range(6):
        moved(mesh, lambda x: x + 0.002 * x * x[:, ::-1])
        problem.w.zero()
        solver.solve()
        assert max(problem.errors()) < 1e-8
    # An enclosed flow's p must have mean zero on the mesh as it is now.
    factorisations = plugin_of(solver.snes.ksp).factorisations
    assert factorisations == 6 if walls == "on_boundary" else factorisations <= 3


@pytest.mark.parametrize("reuse", ["auto", "never"])
@PAIRS
@pytest.mark.parallel([1, 3])
def test_boundary_nodes_that_change(pair, reuse):
    W = pair(UnitSquareMesh(3, 3))
    bc = DirichletBC(W.sub(0), 0, "on_boundary")
    problem = stokes(W, bcs=[bc])
    solver = problem.solver({"pc_ipm_reuse": reuse})
    for walls in "on_boundary", (1, 3, 4), "on_boundary":
        bc.nodes = DirichletBC(W.sub(0), 0, walls).nodes
        vars(bc).pop("node_set", None)
        problem.w.zero()
        solver.solve()
        assert max(problem.errors()) < 1e-8
        assert plugin_of(solver.snes.ksp).iterations <= 4


@PAIRS
@pytest.mark.parallel([1, 3])
def test_adjoint_solves_share_the_old_factors(pair):
    W = pair(UnitSquareMesh(3, 3))
    problem = stokes(W, wind=(wind := swirl(W, 3.0)))
    solver, forward = problem.solver({"mat_type": "aij"}), problem.a
    for _ in range(3):
        wind *= 1.001
        solver.solve()
        with assemble(problem.L, bcs=problem.bcs).dat.vec_ro as b, problem.w.dat.vec as x:
            solver.snes.ksp.solveTranspose(b, x)
        problem.a = adjoint(forward)
        assert max(problem.errors()) < 1e-8
    assert plugin_of(solver.snes.ksp).factorisations == 1


@pytest.mark.parallel([1, 3])
def test_one_operator_takes_two_steps_a_load_on_its_second_factorisation():
    W = scott_vogelius(UnitSquareMesh(3, 3))
    problem, steps = stokes(W, f=(f := random_function(W[0].collapse()))), []
    plugin = plugin_of((solver := problem.solver()).snes.ksp)
    for seed in range(20):
        f.assign(random_function(f.function_space(), seed))
        problem.w.zero()
        solver.solve()
        steps.append(plugin.iterations)
    assert max(problem.errors()) < 1e-9
    assert (steps[0], steps[-5:], plugin.factorisations) == (3, 5 * [2], 2)
