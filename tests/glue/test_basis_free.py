"""Algorithm 1, and the paper's three applications of it."""

import driver
import hodge
import numpy as np
import plate
import pytest
import singular_vertex
from dense import KSP, refuses, relative, warns
from firedrake import *
from mixed import field_on, four_triangles, random_function, scott_vogelius, stokes, vector

from firedrake_glue import BasisFreeProblem, BasisFreeSolver


def flow(mixed, f, bcs, options=None, **data):
    """Return the basis-free solver for the problem of `stokes`."""
    V = mixed.W[0].collapse()
    u, v = TrialFunction(V), TestFunction(V)
    a = Constant(1.0) * inner(sym(grad(u)), sym(grad(v))) * dx
    bcs = [DirichletBC(V if i is None else V.sub(i), value, where) for i, value, where in bcs]
    problem = BasisFreeProblem(a, inner(f, v) * dx, lambda v: -div(v), Function(V), bcs, **data)
    return BasisFreeSolver(problem, solver_parameters=options)


WALLS = [(None, 0, "on_boundary")]


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("rho", "lam"), [(10, 10), (10, 25)])
def test_iterates_are_those_of_the_mixed_form(rho, lam):
    W = scott_vogelius(four_triangles(0.1))
    f = random_function(W[0].collapse())
    mixed = stokes(W, f=f)
    for steps in 1, 3:
        options = {"pc_ipm_rho": rho, "pc_ipm_lambda": lam, "pc_ipm_its": steps}
        mixed.solve(options)
        for ours, theirs in zip(flow(mixed, f, WALLS, options).solve(), mixed.w.subfunctions, strict=True):
            assert norm(ours - theirs) < 1e-11 * norm(theirs)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("options", [{}, KSP], ids=["pc", "ksp"])
@pytest.mark.parametrize("data", ["G", "g"])
def test_first_stage_runs_only_for_a_functional(data, options):
    W = scott_vogelius(UnitSquareMesh(3, 3))
    f, phi, source = (
        random_function(W[0].collapse()),
        random_function(W[0].collapse(), 1),
        random_function(W[1].collapse()),
    )
    DirichletBC(phi.function_space(), 0, "on_boundary").apply(phi)
    mixed = stokes(W, f=f)
    mixed.L += (source if data == "G" else div(phi)) * TestFunctions(W)[1] * dx
    solver = flow(mixed, f, WALLS, options, **({"G": lambda q: source * q * dx} if data == "G" else {"g": div(phi)}))
    mixed.w = Function(W)
    for _ in range(2):
        for part, solution in zip(mixed.w.subfunctions, solver.solve(), strict=True):
            part.interpolate(solution)
        assert max(mixed.errors()) < 1e-8
        f *= -3
    assert (solver.steps[0] > 0) == (data == "G")
    assert tuple(map(len, solver.histories)) == solver.steps
    assert solver.plugin.factorisations == 1


@pytest.mark.parallel([1, 3])
def test_boundary_values_and_slip():
    W = scott_vogelius(UnitSquareMesh(3, 3))
    f, inflow = random_function(W[0].collapse()), field_on(W, lambda x, y: [1 - y * y, 0 * x])
    mixed = stokes(W, f=f, bcs=[DirichletBC(W.sub(0), inflow, 1), DirichletBC(W.sub(0).sub(1), 0, 3)])
    solver = flow(mixed, f, [(None, inflow, 1), (1, 0, 3)])
    mixed.w = Function(W)
    for _ in range(2):
        for part, solution in zip(mixed.w.subfunctions, solver.solve(), strict=True):
            part.interpolate(solution)
        assert max(mixed.errors()) < 1e-8
        inflow *= 2


@pytest.mark.parametrize("delta", [1e-2, 1e-4, 1e-6])
def test_nearly_singular_vertex_is_accelerated(delta):
    W = scott_vogelius(four_triangles(delta))
    f = random_function(W[0].collapse())
    mixed = stokes(W, f=f)
    solver, mixed.w = flow(mixed, f, WALLS), Function(W)
    mixed.w.sub(0).assign(solver.solve()[0])
    assert sum(solver.steps) <= 15
    assert mixed.errors()[0] < 1e-6


def test_bad_problem_is_named_and_a_failure_is_raised():
    W = scott_vogelius(UnitSquareMesh(3, 3))
    f = random_function(W[0].collapse())
    with refuses("not both"):
        flow(stokes(W), f, WALLS, g=f[0], G=lambda q: q * dx)
    with refuses("g has shape"):
        flow(stokes(W), f, WALLS, g=f)
    with warns("DIVERGED_MAX_IT"), pytest.raises(ConvergenceError, match="too few steps"):
        flow(stokes(W), f, WALLS, {"pc_ipm_max_it": 1}).solve()


PAPER_STEPS = {("N1curl", 1): (4, 3, 3), ("N1curl", 2): (5, 4, 3), ("N1curl", 3): (5, 4, 3)}


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(("family", "domain"), [("N1curl", "tunnels"), ("RT", "voids")])
def test_hodge_decomposition_matches_the_papers_table(family, domain, degree):
    V = FunctionSpace(driver.read_mesh(driver.MESHES / f"{domain}.msh"), family, degree)
    decompose = hodge.Hodge(V, solver_parameters=hodge.PAPER)
    parts = decompose(hodge.random_field(V, 0))
    np.testing.assert_allclose(decompose.steps, PAPER_STEPS.get((family, degree), (5, 3, 3)), atol=1)
    assert max(abs(hodge.product(parts[i - 1], parts[i])) for i in range(3)) < 1e-10
    assert hodge.harmonic_dimension(decompose) == 2


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("family", ["N1curl", "RT"])
def test_hodge_decomposition_in_two_dimensions_finds_the_holes(family):
    mesh = driver.read_mesh(driver.MESHES / "plate.msh")
    V, potential = FunctionSpace(mesh, family, 2), random_function(FunctionSpace(mesh, "CG", 2))
    decompose = hodge.Hodge(V)
    u = Function(V).interpolate(decompose.d_before(potential))
    assert relative(vector(decompose(u)[0]), vector(u)) < 1e-9
    assert hodge.harmonic_dimension(decompose, 5) == 3


SIDES = 1, 2, 3, 4


@pytest.mark.parallel([1, 3])
def test_supported_square_has_its_exact_eigenvalue():
    lowest = plate.Plate(UnitSquareMesh(6, 6), supported=SIDES).lowest_eigenvalue()
    assert lowest == pytest.approx(8 * np.pi**4, rel=1e-6)


def test_clamped_square_has_its_published_eigenvalue():
    # Bjørstad and Tjøstheim (1999) give 1294.934 for Δ², and a₁ is twice that form on a clamped plate.
    lowest = plate.Plate(UnitSquareMesh(8, 8), clamped=SIDES).lowest_eigenvalue()
    assert lowest == pytest.approx(2 * 1294.934, rel=1e-5)


def test_slanted_supported_edges():
    mesh = UnitSquareMesh(6, 6)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ [[0.8, 0.6], [-0.6, 0.8]]
    assert plate.Plate(mesh, supported=SIDES).lowest_eigenvalue() == pytest.approx(8 * np.pi**4, rel=1e-6)


def test_cantilever_with_free_edges_is_exact_for_a_polynomial():
    mesh = UnitSquareMesh(3, 3)
    cantilever, (x, y) = plate.Plate(mesh, clamped=[1]), SpatialCoordinate(mesh)
    exact, v = x * x * (1 + y) * (2 - x * y), TestFunction(cantilever.X)
    hessian = grad(grad(exact))
    # For a C¹ test function the broken Hessian is the Hessian.
    load = assemble((inner(hessian, grad(grad(v))) + tr(hessian) * div(grad(v))) * dx)
    assert norm(cantilever.deflection(load) - exact) < 1e-9


def test_plate_converges_at_sixth_order_and_is_smooth():
    errors = []
    for n in 3, 6:
        mesh = UnitSquareMesh(n, n)
        square, (x, y) = plate.Plate(mesh, supported=SIDES), SpatialCoordinate(mesh)
        exact = sin(pi * x) * sin(pi * y)
        w = square.deflection(assemble(8 * pi**4 * exact * TestFunction(square.X) * dx))
        errors.append(norm(w - exact))
        assert assemble(jump(grad(w), FacetNormal(mesh)) ** 2 * dS) ** 0.5 < 1e-10
    assert np.log2(errors[0] / errors[1]) > 5.8


@pytest.mark.parametrize("case", ["L-shape", "square, small rho"])
def test_plate_takes_at_most_twenty_solves_and_changes_sign(case):
    if case == "L-shape":
        sheet = plate.Plate(driver.read_mesh(driver.MESHES / "plate.msh"), supported=(1, 2))
        centres = sheet.lowest_eigenvalue(1e-4), 227.0**2
    else:
        sheet = plate.Plate(UnitSquareMesh(8, 8), supported=SIDES, solver_parameters={"pc_ipm_rho": 1e3})
        centres = (8 * np.pi**4,)
    load, means = sheet.point_load([0.66, 0.33]), []
    for centre in centres:
        for tau in plate.TAUS:
            means.append(assemble(sheet.deflection(load, tau * centre) * dx))
            assert sum(sheet.solver.steps) <= 20
    assert np.sign(means[:6]).tolist() == [1, 1, 1, -1, -1, -1]


def test_singular_vertex_has_the_known_constants_and_stalls():
    near = singular_vertex.Flow(1e-6)
    np.testing.assert_allclose(near.modes(near.forms["Stokes"])[0][:2], [0.86734e-6, 0.5475], rtol=2e-4)
    assert near.inf_sup() == pytest.approx(0.6126e-6, rel=2e-4)
    steps, defect = near.run("Stokes", "random f")
    assert steps == 1000
    predicted = np.linalg.norm(near.errors_by_mode("random f", np.array([1000.0]))["divergence"])
    assert defect == pytest.approx(predicted, rel=1e-5)
    assert 180 < singular_vertex.Flow(1e-2).run("Stokes", "random f")[0] < 260
