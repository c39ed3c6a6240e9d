"""Which preconditioner the defaults take, and how one hands over to another."""

import gc
import resource
from contextlib import contextmanager
from pathlib import Path

import cylinder_3d
import pytest
from dense import attempts_of, plugin_of, view_of, warns
from firedrake import *
from mixed import Mixed, field_on, mini, random_function, scott_vogelius, stokes, taylor_hood

import petscrc
from petsc_ipm.preconditioners.factorisation import Factorisation

CYCLE, SINGLE = "multigrid on A through P1", "the shifted system (single precision)"
MONOLITHIC = "the monolithic cycle"


@contextmanager
def memory_left(size):
    gc.collect()  # or what earlier tests have left may be freed under the limit
    before = resource.getrlimit(resource.RLIMIT_AS)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + int(size), before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def choice_of(solver, tmp_path):
    return view_of(solver.snes.ksp, tmp_path).partition("preconditioner: ")[2].splitlines()[0]


def shear_flow(cells, mass=0.0):
    """A problem whose solution, which is also returned, has no pressure."""
    W = taylor_hood(UnitSquareMesh(cells, cells))
    exact, load = (field_on(W, lambda x, y, c=c: [Constant(c) * y, 0 * x]) for c in (1, mass))
    return stokes(W, f=load, mass=mass, bcs=[DirichletBC(W.sub(0), exact, "on_boundary")]), exact


@pytest.mark.parallel([1, 3])
def test_large_taylor_hood_problem_gets_multigrid(tmp_path):
    problem, exact = shear_flow(112)
    plugin = problem.solve()
    assert choice_of(problem.last, tmp_path).startswith(f"{CYCLE}, as the penalty step should cost")
    assert max(errornorm(exact, problem.w.sub(0)), norm(problem.w.sub(1)) / 100) < 1e-9
    assert plugin.iterations <= 65
    assert len(set(COMM_WORLD.allgather(str(plugin._controller.held.current.decisions)))) == 1


def test_cylinder_in_a_duct_gets_the_monolithic_cycle(tmp_path, monkeypatch):
    # On one rank and with ample memory: the partition is random, and the memory at hand is the machine's.
    monkeypatch.setattr("petsc_ipm.control.ranking.memory_at_hand", lambda comm: 1e12)
    problem = NonlinearVariationalProblem(*cylinder_3d.flow(cylinder_3d.curved_mesh(0)))
    solver = NonlinearVariationalSolver(problem, solver_parameters=cylinder_3d.SOLVER | {"snes_type": "ksponly"})
    solver.solve()
    assert attempts_of(plugin := plugin_of(solver.snes.ksp)) == [(MONOLITHIC, None)] and plugin.iterations <= 35
    assert choice_of(solver, tmp_path).startswith(f"{MONOLITHIC}, as ")


def test_too_little_memory_for_factors_is_said_before_they_are_tried():
    small, _ = shear_flow(2)
    small.solve({"pc_ipm_inner": "iterative"})  # The compiler would inherit the limit.
    problem, _ = shear_flow(112, mass=-1e4)
    message = "Multigrid is too slow.*no way out: a factorisation needs about 0.\\d+ GB, and 0.(3|29\\d*) GB is at hand"
    with memory_left(3e8), warns(message), pytest.raises(ConvergenceError):
        problem.solve({"pc_ipm_max_it": 300})
    assert plugin_of(problem.last.snes.ksp).factorisations == 1


@pytest.mark.parametrize(
    ("options", "choice"),
    [
        ({}, CYCLE),
        (petscrc.parameters("direct"), f"{SINGLE}, as"),
        ({"pc_ipm_inner": "iterative", "ipm_pc_type": "lu"}, "the shifted system, as -"),
        ({"ipm_mat_mumps_icntl_14": 50}, "the shifted system, as -"),
    ],
)
def test_users_choice_wins(options, choice, dear_factors, tmp_path):
    problem = stokes(taylor_hood(UnitSquareMesh(8, 8)))
    assert (problem.solve(options).iterations <= 4) == (choice != CYCLE)
    assert choice_of(problem.last, tmp_path).startswith(choice)
    assert max(problem.errors()) < 1e-8


@pytest.mark.parallel([1, 3])
def test_indefinite_a_falls_back_within_the_solve_and_stays_direct(dear_factors, tmp_path):
    problem = stokes(taylor_hood(UnitSquareMesh(10, 10)), mass=(mass := Constant(-600.0)))
    plugin = problem.solve()
    assert max(problem.errors()) < 1e-8
    assert attempts_of(plugin) == [(CYCLE, "too dear"), (MONOLITHIC, "too dear"), (SINGLE, None)]
    assert choice_of(problem.last, tmp_path) == f"{SINGLE}, as {MONOLITHIC} was left"
    assert plugin.iterations > 40
    mass.assign(-4000.0)
    problem.w.zero()
    problem.last.solve()
    assert (plugin.iterations < 10, max(problem.errors()) < 1e-8) == (True, True)
    assert f"in an earlier solve, {CYCLE}: " in view_of(problem.last.snes.ksp, tmp_path)


@pytest.mark.parallel([1, 3])
def test_many_right_hand_sides_earn_a_factorisation(dear_factors, tmp_path):
    W = taylor_hood(UnitSquareMesh(8, 8))
    problem, steps = stokes(W, f=(f := Function(W[0].collapse()))), []
    solver = problem.solver()
    for seed in range(16):
        f.assign(RandomGenerator(PCG64(seed=seed)).uniform(f.function_space()))
        problem.w.zero()
        solver.solve()
        steps.append(plugin_of(solver.snes.ksp).iterations)
    assert min(steps[:2]) > 30 and steps[-1] <= 3
    assert "solves" in choice_of(solver, tmp_path)
    assert max(problem.errors()) < 1e-8


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("nu", "choice"),
    [
        (1.0, "the penalty step (single precision), as"),
        (1e-50, "the penalty step, as the penalty step (single precision) was left"),
    ],
)
def test_single_precision_where_it_pays_and_double_where_it_fails(nu, choice, dear_factors, tmp_path):
    problem = stokes(scott_vogelius(UnitSquareMesh(3, 3)), nu)
    plugin = problem.solve(petscrc.parameters("direct"))
    assert choice_of(problem.last, tmp_path).startswith(choice)
    assert max(problem.errors()) < 1e-8
    assert plugin.iterations <= 7


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("is_rough", "choice"), [(False, "multigrid on the hybridised"), (True, "the penalty step")])
def test_permeability_that_jumps_from_cell_to_cell_is_not_tried_on_multigrid(is_rough, choice, dear_factors):
    mesh = UnitSquareMesh(12, 12)
    W = FunctionSpace(mesh, "RT", 1) * (Q := FunctionSpace(mesh, "DG", 0))
    (u, p), (v, q), share = TrialFunctions(W), TestFunctions(W), RandomGenerator(PCG64(seed=0)).uniform(Q)
    drag = Function(Q).interpolate(10 ** (6 * (share if is_rough else SpatialCoordinate(mesh)[0])))
    problem = Mixed((drag * inner(u, v) - p * div(v) - q * div(u)) * dx, random_function(Q) * q * dx)
    assert attempts_of(problem.solve())[0][0].startswith(choice)
    assert max(problem.errors_in_general()) < 1e-7


@pytest.mark.parametrize(("contrast", "choice"), [(10, CYCLE), (1e6, "the shifted system")])
def test_stiff_layer_in_a_plane_is_not_tried_on_multigrid(contrast, choice):
    W = taylor_hood(mesh := UnitSquareMesh(128, 128))
    (x, y), nu = SpatialCoordinate(mesh), Function(FunctionSpace(mesh, "DG", 0))
    nu.interpolate(conditional(y + x / 7 > 0.7, Constant(contrast), 1))
    problem = stokes(W, nu, bcs=[DirichletBC(W.sub(0), 0, (1, 2, 3))])
    assert attempts_of(problem.solve()) == [(choice, None)]


@pytest.mark.parametrize(
    ("space", "choice"),
    [
        (lambda: mini(UnitSquareMesh(130, 130)), "the shifted system"),
        (lambda: mini(UnitCubeMesh(13, 13, 13)), MONOLITHIC),
    ],
)
def test_low_order_is_not_given_to_the_cycle_whose_level_of_p1_would_take_most_of_the_work(space, choice):
    problem = stokes(space())
    assert attempts_of(problem.solve()) == [(choice, None)]


def test_narrow_pipe_with_long_rows_is_not_ordered_twice():
    problem = stokes(W := taylor_hood(BoxMesh(30, 4, 4, 7.5, 1, 1)))
    pc = problem.solve({"pc_ipm_inner": "direct"})._controller.held.current
    assert pc.decisions["default ordering"].startswith("AMF") and pc.inner.size()[0] > 1e5 * W.dim()


def test_analysis_by_blocks_halves_the_flops_on_a_regular_mesh():
    problem = stokes(taylor_hood(UnitSquareMesh(64, 64)))
    pc = problem.solve({"pc_ipm_inner": "direct"})._controller.held.current
    assert pc.decisions["default ordering"].startswith("AMF")
    plain = Factorisation(pc.inner.matrix, pc.inner.options, "cholesky", pc.inner.ordering)
    assert pc.inner.size()[0] < 0.6 * plain.analyse().flops
