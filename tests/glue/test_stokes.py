"""Scott–Vogelius flow on the fast route."""

import numpy as np
import pytest
from dense import KSP, PC, plugin_of, relative, view_of
from firedrake import *
from mixed import field_on, four_triangles, random_function, scott_vogelius, stokes, swirl, vector


@pytest.fixture(scope="module")
def W():
    return scott_vogelius(UnitSquareMesh(3, 3))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("mat_type", ["matfree", "nest", "aij"])
@pytest.mark.parametrize("wind", [False, True])
def test_solution_matches_dense_solve(W, mat_type, wind, tmp_path):
    problem = stokes(W, wind=swirl(W) if wind else None)
    plugin = problem.solve({"mat_type": mat_type})
    assert max(problem.errors()) < 1e-8
    assert norm(div(problem.w.sub(0))) < 1e-13 * norm(problem.w.sub(0), "H1")
    assert plugin.iterations <= 3
    view = view_of(problem.last.snes.ksp, tmp_path)
    assert "route: one form on V" in view
    assert "condensation: yes, as 20% of a cell's unknowns can go" in view  # 3 of the 15 nodes of P4
    assert f"type: {'lu' if wind else 'cholesky'}" in view


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("options", [{"pc_ipm_condense": False}, {"ipm_pc_type": "lu"}], ids=str)
def test_other_factorisations_agree(W, options):
    problem = stokes(W)
    problem.solve(options)
    assert max(problem.errors()) < 1e-8


@pytest.mark.parametrize("package", ["cholmod", "umfpack", "petsc"])
def test_other_packages_agree(W, package):
    problem = stokes(W)
    problem.solve({"ipm_pc_factor_mat_solver_type": package})
    assert max(problem.errors()) < 1e-8


@pytest.mark.parallel([1, 3])
def test_inexact_inner_solver_does_not_limit_accuracy(W):
    problem = stokes(W)
    plugin = problem.solve({"ipm_ksp_type": "cg", "ipm_pc_type": "jacobi", "ipm_ksp_rtol": 1e-5})
    assert max(problem.errors()) < 1e-8
    assert plugin.inner_iterations > 10 * plugin.iterations


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("case", ["crossed", "degree 6", "alfeld 2D", "alfeld 3D"])
def test_pairs_and_meshes_match_dense_solve(case, tmp_path):
    W = {
        "crossed": lambda: scott_vogelius(UnitSquareMesh(3, 3, diagonal="crossed")),
        "degree 6": lambda: scott_vogelius(UnitSquareMesh(2, 2), 6),
        "alfeld 2D": lambda: scott_vogelius(UnitSquareMesh(3, 3), 2, "alfeld"),
        "alfeld 3D": lambda: scott_vogelius(UnitCubeMesh(1, 1, 1), 3, "alfeld"),
    }[case]()
    problem = stokes(W)
    problem.solve()
    assert max(problem.errors()) < 1e-8
    assert "route: one form on V" in view_of(problem.last.snes.ksp, tmp_path)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("mat_type", ["matfree", "aij"])
def test_inflow_slip_and_outflow_match_dense_solve(W, mat_type):
    inflow = field_on(W, lambda x, y: [1 - y * y, 0 * x])
    bcs = [DirichletBC(W.sub(0), inflow, 1), DirichletBC(W.sub(0).sub(1), 0, 3), DirichletBC(W.sub(0), 0, 4)]
    problem = stokes(W, bcs=bcs)
    problem.solve({"mat_type": mat_type})
    assert max(problem.errors()) < 1e-8


@pytest.mark.parallel([1, 3])
def test_boundary_values_in_the_right_hand_side_are_met(W):
    problem = stokes(W, bcs=[DirichletBC(W.sub(0), field_on(W, lambda x, y: [y, x]), "on_boundary")])
    problem.solve(pre_apply_bcs=False)
    assert max(problem.errors_in_general()) < 1e-8


def test_manufactured_solution_converges_at_fifth_order():
    errors = []
    for n in 4, 8:
        W = scott_vogelius(UnitSquareMesh(n, n, diagonal="crossed"))
        x, y = SpatialCoordinate(W.mesh().unique())
        u, p = curl(sin(pi * x) ** 2 * sin(pi * y) ** 2), cos(pi * x) * cos(2 * pi * y)
        problem = stokes(W, f=-div(sym(grad(u))) + grad(p))
        problem.solve()
        errors.append([norm(u - problem.w.sub(0)), norm(p - problem.w.sub(1))])
    assert np.all(np.log2(np.divide(*errors)) > [4.8, 3.8])


@pytest.mark.parallel([1, 3])
def test_large_gradient_in_the_load_leaves_velocity_unchanged(W):
    f = random_function(W[0].collapse())
    problem = stokes(W, f=f)
    problem.solve()
    plain = vector(problem.w.sub(0))
    gradient = field_on(W, lambda x, y: [3 * x * x * y, x**3])
    f += 1e4 * gradient
    problem.solve()
    assert relative(vector(problem.w.sub(0)), plain) < 1e-7
    f.assign(gradient)
    assert problem.solve().iterations <= 4
    assert norm(problem.w.sub(0)) < 1e-15


@pytest.mark.parallel([2, 3])
def test_ranks_agree_with_one_rank():
    figures = []
    for comm in COMM_SELF, COMM_WORLD:
        W = scott_vogelius(UnitSquareMesh(5, 5, comm=comm))
        problem = stokes(W, f=field_on(W, lambda x, y: [y * y, x * x * y]))
        plugin = problem.solve()
        u, p = problem.w.subfunctions
        figures.append([plugin.iterations, plugin.rho, norm(u), norm(p), assemble(u[0] * p * dx)])
    np.testing.assert_allclose(*figures, rtol=1e-9)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("rho", "lam"), [(10.0, 10.0), (10.0, 25.0), (30.0, 20.0)])
def test_iterates_are_the_papers(rho, lam):
    W = scott_vogelius(four_triangles(0.1))
    problem = stokes(W, bcs=[DirichletBC(W.sub(0), field_on(W, lambda x, y: [y, x]), "on_boundary")])
    saddle, u, p = problem.saddle()
    for steps, (u_n, p_n) in enumerate(saddle.iterates(rho, lam, 3), 1):
        plugin = problem.solve({"pc_ipm_rho": rho, "pc_ipm_lambda": lam, "pc_ipm_its": steps})
        x = vector(problem.w)
        assert plugin.iterations == steps
        assert max(relative(x[u], u_n), relative(x[p], p_n)) < 1e-11


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("base", [PC, KSP], ids=["pc", "ksp"])
def test_given_null_space_is_honoured(W, base):
    problem = stokes(W)
    constants = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=W.comm)])
    problem.solve(base=base, nullspace=constants)
    p = vector(problem.w.sub(1))
    assert abs(p.sum()) < 1e-12 * np.abs(p).sum()
    assert max(problem.errors_in_general()) < 1e-8


@pytest.mark.parallel([1, 3])
def test_given_null_space_of_the_velocity_is_honoured(W):
    modes = [field_on(W, mode) for mode in (lambda x, y: [1, 0], lambda x, y: [0, 1], lambda x, y: [-y, x])]
    rigid = VectorSpaceBasis(modes)
    rigid.orthonormalize()
    problem = stokes(W, bcs=[])
    problem.L = inner(sym(grad(random_function(W[0].collapse()))), sym(grad(TestFunctions(W)[0]))) * dx
    problem.solve(nullspace=MixedVectorSpaceBasis(W, [rigid, W.sub(1)]))
    assert max(problem.errors_in_general()) < 1e-8
    assert max(abs(vector(mode) @ vector(problem.w.sub(0))) for mode in modes) < 1e-12


@pytest.mark.parallel([1, 3])
def test_ksp_takes_an_iteration_a_step(W):
    problem = stokes(W)
    solver = problem.solver({"ksp_ipm_rho": 1e3}, KSP)
    ksp, norms = solver.snes.ksp, []
    ksp.setMonitor(lambda _, iteration, norm: norms.append((iteration, norm)))
    solver.solve()
    assert [iteration for iteration, _ in norms] == list(range(plugin_of(ksp).iterations + 1))
    assert norms[-1][1] < 1e-10 * norms[0][1]
    assert max(problem.errors()) < 1e-8


@pytest.mark.parallel([1, 3])
def test_preassembled_matrix_takes_the_fast_route(W, tmp_path):
    problem = stokes(W)
    solver = LinearSolver(assemble(problem.a, bcs=problem.bcs), solver_parameters=PC)
    problem.w = Function(W)
    solver.solve(problem.w, assemble(problem.L))
    assert max(problem.errors()) < 1e-8
    assert "route: one form on V" in view_of(solver.ksp, tmp_path)


@pytest.mark.parametrize("options", [{"pc_ipm_inner": "direct"}, {"pc_ipm_rho": 1e4}, {"ipm_pc_type": "lu"}], ids=str)
def test_small_problem_keeps_its_penalty_form_under_options_of_ones_own(W, options, form_route, tmp_path):
    form_route.undo()
    (problem := stokes(W)).solve(options)
    assert "route: one form on V" in view_of(problem.last.snes.ksp, tmp_path)
