"""Multigrid on forms, with no mesh hierarchy."""

import numpy as np
import pytest
from dense import KSP, plugin_of, relative, view_of, warns
from firedrake import *
from firedrake.mesh import plex_from_cell_list
from mixed import darcy, field_on, scott_vogelius, stokes, swirl, taylor_hood, vector

ITERATIVE = {"pc_ipm_inner": "iterative"}


def alfeld(mesh):
    return scott_vogelius(mesh, 2, "alfeld")


def raviart_thomas(mesh):
    return FunctionSpace(mesh, "RT", 2) * FunctionSpace(mesh, "DG", 1)


def enclosed(problem):
    problem.bcs = [DirichletBC(problem.W.sub(0), 0, "on_boundary")]
    return problem


# Each with its method, and the most inner iterations.
PROBLEMS = {
    "taylor-hood": (lambda mesh: stokes(taylor_hood(mesh)), "through P1", 65),
    "alfeld": (lambda mesh: stokes(alfeld(mesh)), "two-weight penalty", 60),
    "darcy": (lambda mesh: darcy(raviart_thomas(mesh), 1e-12), "hybridised system", 30),
}


def iterations_to_match_direct_solve(problem):
    problem.solve({"pc_ipm_inner": "direct"})
    expected = vector(problem.w.sub(0))
    plugin = problem.solve(ITERATIVE)
    assert relative(vector(problem.w.sub(0)), expected) < 1e-8
    return plugin.inner_iterations


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("cells", [1, 4])  # With two cells, a rank has none.
@pytest.mark.parametrize("name", PROBLEMS)
def test_each_method_matches_dense_solve(name, cells, tmp_path):
    build, method, _ = PROBLEMS[name]
    problem = build(UnitSquareMesh(cells, cells))
    if name == "taylor-hood" and cells == 1:  # which needs an outflow to be stable
        problem.bcs = [DirichletBC(problem.W.sub(0), 0, 1)]
    plugin = problem.solve(ITERATIVE)
    assert max(problem.errors()) < 1e-8
    assert (plugin.backward_error < 1e-8, len(plugin.history)) == (True, plugin.iterations)
    view = view_of(problem.last.snes.ksp, tmp_path)
    assert f"{method}, as it was asked for" in view and "mumps" not in view.lower()


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", PROBLEMS)
def test_iterations_depend_on_neither_the_mesh_nor_the_ranks(name):
    build, _, most = PROBLEMS[name]
    coarse, fine = (iterations_to_match_direct_solve(build(UnitSquareMesh(n, n))) for n in (12, 36))
    assert fine <= min(1.25 * coarse, most)


def test_hexahedra(tmp_path):
    problem = stokes(taylor_hood(UnitCubeMesh(2, 2, 2, hexahedral=True)))
    assert problem.solve(ITERATIVE).iterations <= 65
    assert max(problem.errors()) < 1e-8 and "through P1" in view_of(problem.last.snes.ksp, tmp_path)


@pytest.mark.parallel([1, 3])
def test_darcy_flow_with_no_outflow_has_a_pressure_of_mean_zero():
    problem = enclosed(darcy(raviart_thomas(UnitSquareMesh(3, 3))))
    source = problem.L.coefficients()[0]
    source.assign(source - assemble(source * dx))
    problem.solve(ITERATIVE)
    assert max(problem.errors()) < 1e-8


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("cells", "contrast"), [(24, 1e-6), (24, 1e6), (32, 3e-7)])  # In the last, a step is flat.
def test_jump_in_the_permeability_costs_few_iterations(cells, contrast):
    problem = darcy(W := raviart_thomas(UnitSquareMesh(cells, cells)))
    (u, p), (v, q), (x, y) = TrialFunctions(W), TestFunctions(W), SpatialCoordinate(W.mesh().unique())
    inclusion = conditional((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.08, Constant(contrast), 1)
    problem.a = (Function(W[1].collapse().reconstruct(degree=0)).interpolate(inclusion) * inner(u, v)) * dx
    problem.a -= (p * div(v) + q * div(u)) * dx
    assert iterations_to_match_direct_solve(problem) <= 40


def test_smooth_viscosity_contrast_at_most_doubles_the_iterations():
    W = taylor_hood(mesh := UnitSquareMesh(24, 24))
    (x, y), nu, counts = SpatialCoordinate(mesh), Function(FunctionSpace(mesh, "CG", 1)), []
    for contrast in 1, 1e4:
        nu.interpolate(Constant(contrast) ** (y * sin(pi * x) ** 2))
        counts.append(iterations_to_match_direct_solve(stokes(W, nu)))
    assert counts[1] <= 2 * counts[0]


@pytest.mark.parallel([1, 3])
def test_iterations_stay_bounded_as_the_time_step_falls():
    W = taylor_hood(UnitSquareMesh(24, 24))
    assert max(iterations_to_match_direct_solve(stokes(W, mass=mass)) for mass in (1.0, 1e3, 1e7)) <= 75


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("bulk", [1.0, 1e8])
def test_nearly_incompressible_elasticity_in_any_signs(bulk):
    W = taylor_hood(UnitSquareMesh(4, 4))
    (u, p), (v, q), problem = TrialFunctions(W), TestFunctions(W), stokes(W)
    # The constraint is turned round and scaled, and it acts on v by parts.
    constraint = Constant(1e3) * q * (div(u) + p / Constant(bulk))
    problem.a = (-inner(sym(grad(u)), sym(grad(v))) - inner(grad(p), v) + constraint) * dx
    assert problem.solve(ITERATIVE).iterations <= 80
    x, (K, b, free, _) = vector(problem.w), problem.system()
    is_u = ~problem.is_multiplier()[free]
    assert relative(x[free][is_u], np.linalg.solve(K, b)[is_u]) < 1e-8


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("pair", [taylor_hood, alfeld])
def test_convection_and_its_transpose(pair):
    W = pair(UnitSquareMesh(4, 4))
    problem = stokes(W, wind=swirl(W, 3.0), bcs=[DirichletBC(W.sub(0), 0, (1, 3, 4))])
    problem.solve(ITERATIVE)
    assert max(problem.errors()) < 1e-8
    K, b, free, _ = problem.system()
    with assemble(problem.L, bcs=problem.bcs).dat.vec_ro as load, problem.w.dat.vec as x:
        problem.last.snes.ksp.solveTranspose(load, x)
    assert relative(vector(problem.w)[free], np.linalg.solve(K.T, b)) < 1e-8


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("pair", [taylor_hood, alfeld])
def test_net_flux_is_removed_if_small_and_refused_if_gross(pair):
    W = pair(UnitSquareMesh(4, 4))

    def problem(leak):
        inflow = field_on(W, lambda x, y: [1 + Constant(leak) * x, 0 * y])
        return stokes(W, bcs=[DirichletBC(W.sub(0), inflow, "on_boundary")])

    with warns("Incompatible data.*nearest compatible"):
        plugin = (small := problem(1e-4)).solve(ITERATIVE)
    assert max(small.errors()) < 1e-8
    assert plugin.first_stage_iterations == 0
    with warns("Incompatible data.*leave an outflow boundary open.$"), pytest.raises(ConvergenceError):
        problem(1.0).solve(ITERATIVE)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("leak", [1e-7, 1e-11])
def test_leak_between_separate_pieces_is_removed_and_not_fitted_by_a_huge_pressure(leak):
    square, cells = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]]), np.array([[0, 1, 2], [0, 2, 3]])
    plex = plex_from_cell_list(2, np.vstack([cells, cells + 4]), np.vstack([square, square + [2, 0]]), COMM_WORLD)
    problem = stokes(W := alfeld(Mesh(plex)), f=field_on(W, lambda x, y: [y * y, x]))
    problem.L += Constant(leak) * (SpatialCoordinate(W.mesh().unique())[0] - 1.5) * TestFunctions(W)[1] * dx
    with warns("Incompatible data.*nearest compatible"):
        problem.solve(ITERATIVE)
    assert max(problem.errors()) < 1e-8


@pytest.mark.parallel([1, 3])
def test_changed_operator_and_monitors_under_the_ksp():
    problem = stokes(taylor_hood(UnitSquareMesh(4, 4)), nu := Constant(1.0))
    ksp = (solver := problem.solver({"ksp_ipm_inner": "iterative"}, KSP)).snes.ksp
    solver.solve()
    nu.assign(30.0)
    ksp.setConvergenceHistory(reset=True)
    problem.w.zero()
    solver.solve()
    assert max(problem.errors()) < 1e-8
    assert (plugin_of(ksp).factorisations, len(ksp.getConvergenceHistory())) == (2, ksp.getIterationNumber() + 1)


@pytest.mark.parallel([1, 3])
def test_too_slow_is_a_failure_that_names_the_way_out():
    problem = stokes(taylor_hood(UnitSquareMesh(12, 12)), mass=-800.0)
    with warns("Multigrid is too slow.*pc_ipm_inner auto"), pytest.raises(ConvergenceError):
        problem.solve(ITERATIVE | {"pc_ipm_max_it": 90})
    assert [attempt.steps for attempt in plugin_of(problem.last.snes.ksp)._controller.attempts[1]] == [90, 90]


def test_options_of_the_cycle_are_the_users_to_change_and_are_left_as_they_were(tmp_path):
    problem, before = stokes(taylor_hood(UnitSquareMesh(4, 4))), PETSc.Options().getAll()
    problem.solve(ITERATIVE | {"ipm_mg_levels_ksp_type": "cg", "ipm_mg_coarse_pc_type": "svd"})
    assert max(problem.errors()) < 1e-8
    view = view_of(problem.last.snes.ksp, tmp_path)
    assert "type: svd" in view and "type: gamg" not in view
    assert PETSc.Options().getAll() == before
