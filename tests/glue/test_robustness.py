"""Nearly singular meshes and awkward scales, with default options."""

import warnings

import numpy as np
import pytest
from dense import relative, warns
from firedrake import *
from firedrake.mesh import plex_from_cell_list
from mixed import darcy, field_on, four_triangles, moved, random_function, scott_vogelius, stokes, swirl, vector

from firedrake_glue.ridges import nearest_singular
from petsc_ipm import IPMWarning


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("wind", [False, True])
@pytest.mark.parametrize("delta", [0.2, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6])
def test_nearly_singular_vertex_takes_at_most_fifteen_solves(delta, wind):
    W = scott_vogelius(four_triangles(delta))
    problem = stokes(W, wind=swirl(W) if wind else None)
    assert problem.solve().iterations <= 15
    assert problem.errors()[0] < 1e-6


@pytest.mark.parametrize("wind", [False, True])
@pytest.mark.parametrize("delta", [1e-7, 1e-8, 1e-9, 1e-10, 1e-11])
def test_still_closer_vertex_is_accurate_or_reported(delta, wind):
    W = scott_vogelius(four_triangles(delta))
    problem = stokes(W, wind=swirl(W) if wind else None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IPMWarning)
        try:
            problem.solve()
        except ConvergenceError:
            assert caught
    assert any("nearly singular" in str(warning.message) for warning in caught) or problem.errors()[0] < 1e-6


@pytest.mark.parametrize("delta", [1e-3, 1e-6])
def test_nearly_singular_vertex_with_boundary_data(delta):
    W = scott_vogelius(four_triangles(delta))
    problem = stokes(W, bcs=[DirichletBC(W.sub(0), field_on(W, lambda x, y: [y**3, x * x]), "on_boundary")])
    assert problem.solve().iterations <= 20
    assert problem.errors()[0] < 1e-6


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("delta", [1e-8, 1e-10, 1e-12])
@pytest.mark.parametrize("is_small", [False, True])
def test_vertex_that_smooth_data_hide_is_found_in_the_mesh_and_can_be_moved(delta, is_small, form_route):
    if is_small:
        form_route.undo()

    def flow(delta):
        W = scott_vogelius(four_triangles(delta))
        return stokes(
            W,
            f=field_on(W, lambda x, y: [y**3, x * x]),
            bcs=[DirichletBC(W.sub(0), field_on(W, lambda x, y: [y**3, x * x]), "on_boundary")],
        )

    with warns("mesh has a nearly singular vertex.*exactly singular, or clearly not"):
        flow(delta).solve()
    for moved_to in 0.0, 1e-2:
        (problem := flow(moved_to)).solve()
        assert problem.errors()[0] < 1e-9


def skewed(points):
    return 1e3 + points @ np.random.default_rng(0).uniform(0, 1, 2 * points.shape[1:])


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("dimension", [2, 3])
def test_distance_from_a_singular_vertex_or_edge_is_measured_in_any_coordinates(dimension):
    mesh = UnitSquareMesh(3, 3, diagonal="crossed") if dimension == 2 else UnitCubeMesh(2, 2, 2)
    V = VectorFunctionSpace(mesh, "CG", 1)
    fixed, is_centre = (
        np.zeros(dimension * V.node_set.size, bool),
        np.abs(mesh.coordinates.dat.data_ro - 0.5).max(1) < 0.01,
    )
    assert nearest_singular(V, fixed) > 1e-3
    moved(mesh, lambda points: points + 1e-10 * np.outer(is_centre, [1, 2, 3][:dimension]))
    assert 1e-10 < nearest_singular(V, fixed) < 1e-8
    moved(mesh, lambda points: skewed(np.round(points * 6) / 6))
    assert nearest_singular(V, ~fixed) > 1e-3


@pytest.mark.parallel([1, 3])
def test_nearly_straight_wall_counts_only_where_the_velocity_is_held():
    points = [[0, 0], [0.5, 1e-11], [1, 0], [0.4, 1]]
    mesh = Mesh(plex_from_cell_list(2, [[0, 1, 3], [1, 2, 3]], points, COMM_WORLD))
    V = VectorFunctionSpace(mesh, "CG", 1)
    fixed = np.ones(2 * V.node_set.size, dtype=bool)
    assert nearest_singular(V, fixed) == pytest.approx(4e-11, rel=0.5)
    assert nearest_singular(V, ~fixed) == np.inf


@pytest.mark.parametrize("acceleration", ["cg", "gmres"])
def test_named_krylov_method_beats_the_plain_iteration(acceleration):
    problem = stokes(scott_vogelius(four_triangles(1e-2)))
    plain = problem.solve({"pc_ipm_rho": 1e3, "pc_ipm_acceleration": "none", "pc_ipm_max_it": 1000}).iterations
    accelerated = problem.solve({"pc_ipm_rho": 1e3, "pc_ipm_acceleration": acceleration}).iterations
    assert accelerated <= 15 < 200 < plain
    assert problem.errors()[0] < 1e-9


def test_auto_costs_nothing_on_an_easy_problem():
    problem = stokes(scott_vogelius(UnitSquareMesh(3, 3)))
    assert problem.solve().history == problem.solve({"pc_ipm_acceleration": "none"}).history


def perturbed_crossed(n, size):
    def perturb(points):
        is_centre = np.abs(points[:, :1] * n % 1 - 0.5) < 0.1
        return points + is_centre * size / n * np.random.default_rng(1).uniform(-1, 1, points.shape)

    return moved(UnitSquareMesh(n, n, diagonal="crossed"), perturb)


@pytest.mark.parametrize("size", [1e-2, 1e-3, 1e-4])
def test_crossed_mesh_with_every_centre_moved_converges(size):
    W = scott_vogelius(perturbed_crossed(32, size))
    # The load of a known discrete solution: the curl of a quintic, and a random pressure.
    exact = field_on(W, lambda x, y: [2 * x**3 * y, -3 * x * x * y * y])
    problem = stokes(W, bcs=[DirichletBC(W.sub(0), exact, "on_boundary")])
    w = Function(W)
    w.sub(0).assign(exact)
    w.sub(1).assign(1e3 * random_function(W[1].collapse()))
    loaded, problem.L = problem.L, action(problem.a, w)
    problem.solve()
    assert relative(vector(problem.w.sub(0)), vector(exact)) < 1e-8

    problem.L, problem.bcs = loaded, [DirichletBC(W.sub(0), 0, "on_boundary")]
    plugin = problem.solve()
    assert plugin.error_estimate < 1e-6
    assert norm(div(problem.w.sub(0))) < 1e-12 * norm(problem.w.sub(0), "H1")


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("length", "nu", "speed"), [(1e6, 1e19, 1e-9), (1e6, 1e23, 1e-9), (1e-5, 1e-3, 1e-4), (1.0, 1e-9, 1.0)]
)
def test_units_change_neither_the_flow_nor_the_steps(length, nu, speed):
    mesh = UnitSquareMesh(3, 3)
    W = scott_vogelius(mesh)
    f, lid = random_function(W[0].collapse()), field_on(W, lambda x, y: [x * x * (1 - x) ** 2 * y, 0 * x])
    problem = stokes(W, f=f, bcs=[DirichletBC(W.sub(0), lid, "on_boundary")])
    plain = problem.solve()
    steps, rho = plain.iterations, plain.rho
    saddle, u, _ = problem.saddle()

    moved(mesh, lambda points: length * points)
    f *= nu * speed / length**2
    lid *= speed
    problem = stokes(W, nu, f, bcs=problem.bcs)
    scaled = problem.solve()
    assert relative(vector(problem.w)[u] / speed, saddle.solve()[0]) < 1e-9
    assert scaled.iterations == steps
    assert scaled.rho == pytest.approx(nu * rho)


def test_tiny_viscosity_under_a_pressure_gradient():
    W = scott_vogelius(UnitSquareMesh(3, 3))
    f = field_on(W, lambda x, y: [100 * y * y, 100 * x * x * y])
    saddle, u, _ = stokes(W, f=f).saddle()
    problem = stokes(W, 1e-9, f.assign(1e-9 * f + field_on(W, lambda x, y: [y, x])))
    problem.solve()
    assert relative(vector(problem.w)[u], saddle.solve()[0]) < 1e-6


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("contrast", [1e6, 1e-6])
@pytest.mark.parametrize("shape", ["layer", "inclusion"])
def test_viscosity_that_jumps(contrast, shape):
    mesh = UnitSquareMesh(4, 4)
    x, y = SpatialCoordinate(mesh)
    inside = x < 0.5 if shape == "layer" else max_value(abs(x - 0.5), abs(y - 0.5)) < 0.25
    nu = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(inside, Constant(contrast), 1))
    problem = stokes(scott_vogelius(mesh), nu)
    assert problem.solve().iterations <= 8
    assert problem.errors()[0] < 1e-6


def graded(points):
    return np.expm1(np.log(1e4) * 4 / 3 * points) / np.expm1(np.log(1e4) * 4 / 3)


@pytest.mark.parametrize("flow", ["stokes", "darcy"])
@pytest.mark.parametrize("distort", [graded, lambda points: points * [100, 1]], ids=["graded", "stretched"])
def test_distorted_meshes(distort, flow):
    mesh = moved(UnitSquareMesh(4, 4), distort)
    if flow == "stokes":
        problem = stokes(scott_vogelius(mesh))
    else:
        problem = darcy(FunctionSpace(mesh, "RT", 2) * FunctionSpace(mesh, "DG", 1))
    problem.solve()
    assert problem.errors()[0] < 1e-6


@pytest.mark.parametrize("mass", [1e4, 1e12])
def test_mass_dominated_time_step(mass):
    problem = stokes(scott_vogelius(UnitSquareMesh(3, 3)), mass=mass)
    assert problem.solve().iterations <= 5
    assert problem.errors()[0] < 1e-9


@pytest.mark.parametrize("nu", [1e-3, 1e-6])
def test_convection_dominated_flow(nu):
    W = scott_vogelius(UnitSquareMesh(3, 3))
    problem = stokes(W, nu, wind=swirl(W))
    assert problem.solve().iterations <= 10
    assert max(problem.errors()) < 1e-9


@pytest.mark.parametrize("permeability", [1.0, 1e-15])
def test_darcy_steps_depend_on_neither_permeability_nor_mesh(permeability):
    for n in 64, 4:
        mesh = UnitSquareMesh(n, n)
        problem = darcy(FunctionSpace(mesh, "RT", 2) * FunctionSpace(mesh, "DG", 1), permeability)
        assert problem.solve().iterations <= 4
    assert max(problem.errors()) < 1e-9


@pytest.mark.parametrize("option", ["pc_ipm_rtol", "pc_ipm_tol2"])
def test_tolerance_below_rounding_ends_promptly(option):
    problem = stokes(scott_vogelius(UnitSquareMesh(3, 3)))
    with warns("below rounding.*accuracy reached"):
        assert problem.solve({option: 1e-30}).iterations <= 5
    assert problem.errors()[0] < 1e-11


@pytest.mark.parametrize("delta", [1e-1, 1e-2, 1e-4, 1e-6])
def test_estimates_match_dense_eigenvalues(delta):
    problem = stokes(scott_vogelius(four_triangles(delta)))
    plugin = problem.solve({"pc_ipm_rho": 1e3})
    sigma = problem.saddle()[0].singular_values()[0]
    assert plugin.inf_sup == pytest.approx(sigma, rel=0.02)
    assert plugin.rate == pytest.approx(1 / (1 + 1e3 * sigma**2), rel=0.02)


@pytest.mark.parametrize("tol2", [1e-6, 1e-8, 1e-10])
def test_error_estimate_matches_the_error(tol2):
    problem = stokes(scott_vogelius(four_triangles(1e-2)))
    options = {"pc_ipm_rho": 1e3, "pc_ipm_tol2": tol2, "pc_ipm_acceleration": "none", "pc_ipm_max_it": 500}
    plugin = problem.solve(options)
    saddle, u, _ = problem.saddle()
    exact, computed = saddle.solve()[0], vector(problem.w)[u]
    error = computed - exact
    assert plugin.error_estimate == pytest.approx(
        (error @ saddle.A @ error / (exact @ saddle.A @ exact)) ** 0.5, rel=0.1
    )
