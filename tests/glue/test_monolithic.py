"""The monolithic cycle, from forms and from the bare matrices that they give."""

import re
import sys
from functools import cache

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sparse
import scipy.sparse.linalg
from dense import PC, Solver, attempts_of, plugin_of, relative, view_of, warns, whole
from firedrake import *
from firedrake.petsc import PETSc
from heap import allocated
from mixed import (
    Mixed,
    crouzeix_raviart,
    field_on,
    mini,
    navier_stokes,
    random_function,
    scott_vogelius,
    stokes,
    swirl,
    taylor_hood,
    vector,
)
from programs import number, run

import petscrc
from petsc_ipm.linalg import slices

MONOLITHIC, ITERATIVE = "the monolithic cycle", {"pc_ipm_inner": "iterative"}
TWO_LEVELS = f"{MONOLITHIC} (no aggregates)"


@pytest.fixture(autouse=True)
def many_levels(monkeypatch):
    monkeypatch.setattr("petsc_ipm.preconditioners.transfers.COARSEST", 300)


def events(*names):
    PETSc.Log.begin()
    return np.array([PETSc.Log.Event(name).getPerfInfo()["count"] for name in names])


def oseen(W, reynolds=300.0):
    """With one side open, so that p is unique."""
    return stokes(W, 2 / reynolds, wind=swirl(W, 1 / np.pi), bcs=[DirichletBC(W.sub(0), 0, (1, 3, 4))])


def entries(problem):
    """The whole matrix, with its stored zeros."""
    return sparse.vstack(problem.W.comm.allgather(slices.of(assemble(problem.a, bcs=problem.bcs).petscmat)), "csr")


def as_given(K, rows=None):
    rows = PETSc.Sys.splitOwnership(K.shape[0])[0] if rows is None else rows
    last = COMM_WORLD.scan(rows)
    (own := K[last - rows : last]).sort_indices()
    return PETSc.Mat().createAIJ(((rows, None),) * 2, csr=(own.indptr, own.indices, own.data))


def bare(K, options=None, transposed=False, rows=None):
    """Return the solver, having compared its solution with SuperLU's, and its operator with the one given."""
    b, solver = np.cos(np.arange(K.shape[0]) ** 2.0), Solver(as_given(K, rows), ITERATIVE | (options or {}))
    before = solver.K.getValuesCSR()
    exact = scipy.sparse.linalg.spsolve(sparse.csc_matrix(K.T if transposed else K), b)
    assert relative(solver(b, transposed=transposed), exact) < 1e-8
    assert all(map(np.array_equal, before, solver.K.getValuesCSR()))
    return solver


def steps_of(solver):
    assert attempts_of(solver.plugin) == [(MONOLITHIC, None)]
    return solver.plugin.iterations


@cache
def plane_flow(cells=20):
    """A matrix, with each row's component."""
    problem = oseen(W := taylor_hood(UnitSquareMesh(cells, cells)))
    labels = Function(W)
    labels.sub(0).assign(Constant((0, 1)))
    labels.sub(1).assign(2)
    return entries(problem), vector(labels)


def cavity(cells):
    W = taylor_hood(UnitCubeMesh(cells, cells, cells))
    w, nu, lid = Function(W), Constant(1), lambda x, y, z: [16 * (x * (1 - x)) ** 2 * 4 * z * (1 - z), 0, 0]
    (u, p), (v, q) = split(w), TestFunctions(W)
    F = (nu * inner(grad(u), grad(v)) + inner(dot(grad(u), u), v) - p * div(v) - q * div(u)) * dx
    bcs = [DirichletBC(W.sub(0), 0, "on_boundary"), DirichletBC(W.sub(0), field_on(W, lid), 4)]
    return NonlinearVariationalProblem(F, w, bcs), nu


@pytest.mark.parallel([1, 3])
def test_defaults_take_it_for_a_cavity_in_space_whose_steps_hardly_grow_with_the_reynolds_number():
    (problem, nu), steps = cavity(10), []
    options = PC | {"mat_type": "matfree", "snes_rtol": 1e-9}
    solver = NonlinearVariationalSolver(problem, solver_parameters=options)
    plugin = plugin_of(solver.snes.ksp)
    solver.snes.setMonitor(lambda _, newton, __: newton and steps[-1].append(plugin.iterations))
    for reynolds in 100, 400:
        nu.assign(1 / reynolds)
        steps.append([])
        solver.solve()
        assert attempts_of(plugin) == [(MONOLITHIC, None)]
    assert max(steps[0]) <= 28 and max(steps[1]) <= 35
    assert plugin.factorisations < sum(map(len, steps))


@pytest.mark.parallel([1, 3])
def test_analysis_shows_that_it_is_cheaper_for_a_slab_whose_graph_grows_as_a_planes():
    mesh = BoxMesh(48, 48, 8, 6, 6, 1)
    W = VectorFunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "CG", 1)
    problem = stokes(W, bcs=[DirichletBC(W.sub(0), 0, 5)])
    stabilisation = Constant(1e-3) * inner(grad(TrialFunctions(W)[1]), grad(TestFunctions(W)[1])) * dx
    K, before = assemble(problem.a - stabilisation, bcs=problem.bcs).petscmat, events("IPMVerify")
    solver, b = Solver(K.duplicate(copy=True)), whole(K.getRowSum().array_r)
    assert relative(solver(b), np.ones(len(b))) < 1e-7 and steps_of(solver) <= 45
    assert not solver.plugin._controller._ranking.is_spatial
    assert events("IPMVerify") == before  # which tests any factors of the whole system


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("zeros", ["kept", "dropped"])
@pytest.mark.parametrize("order", ["as assembled", "by component", "pressure first", "shuffled"])
def test_bare_matrix_in_any_order(order, zeros):
    K, labels = plane_flow()
    keys = {"by component": labels, "pressure first": labels < 2, "shuffled": np.sin(np.arange(len(labels)) ** 2.0)}
    rows = np.argsort(keys.get(order, 0 * labels), kind="stable")
    K = K[rows][:, rows]
    if zeros == "dropped":
        K.data[np.abs(K.data) < 1e-14] = 0
        K.eliminate_zeros()
    solver = bare(K)
    assert steps_of(solver) <= 45
    assert "2 primal components and 441 vertices" in solver.plugin._controller.held.current.decisions["coarser levels"]


@pytest.mark.parallel([1, 3])
def test_steps_depend_on_neither_the_mesh_nor_a_transpose_nor_the_signs():
    (coarse, labels), fine = plane_flow(), plane_flow(60)[0]
    turned = coarse.copy()
    turned.data *= np.repeat(np.where(labels < 2, -1, 1e6), np.diff(coarse.indptr))
    usual = steps_of(bare(coarse))
    for K, transposed in (fine, False), (coarse, True), (turned, False), (turned, True):
        assert steps_of(bare(K, transposed=transposed)) <= 1.25 * usual


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("cells", [(12, 4, 4), (8, 8, 3)])
def test_usual_numbering_needs_no_search_where_hardly_a_pressure_is_clear_of_the_walls(cells, monkeypatch):
    monkeypatch.delattr("petsc_ipm.system.components.clustered")
    W = taylor_hood(BoxMesh(*cells, *cells))
    assert steps_of(bare(entries(stokes(W, bcs=[DirichletBC(W.sub(0), 0, (1, 3, 4, 5, 6))])))) <= 35


@pytest.mark.parallel(3)
@pytest.mark.parametrize("is_alone", [False, True])
def test_ranks_with_no_rows(is_alone):
    K, labels = plane_flow()
    primal = int(np.sum(labels < 2)) if not is_alone else len(labels)
    rows = np.argsort(labels > 1, kind="stable")
    assert steps_of(bare(K[rows][:, rows], rows=(primal, 0, len(labels) - primal)[COMM_WORLD.rank])) <= 45


@pytest.mark.parallel(3)
def test_vertices_are_spread_over_the_ranks_although_one_owns_all_pressures():
    K, labels = plane_flow()
    rows = np.argsort(labels, kind="stable")
    solver = bare(K[rows][:, rows])
    coarse = solver.plugin._controller.held.current._level._coarse
    assert max(COMM_WORLD.allgather(coarse.getLocalSize()[0])) < 0.4 * coarse.getSize()[0]


@pytest.mark.parallel([1, 3])
def test_coarser_level_holds_the_linear_functions():
    problem = oseen(W := taylor_hood(UnitSquareMesh(6, 6)))
    P = problem.solve(ITERATIVE)._controller.held.current._level._transfer.interpolation
    # Its vertices are the pressure's, with the two components of u and then p at each.
    hat, exact, (coarse, fine) = random_function(W[1].collapse()), Function(W), P.createVecs()
    # The pattern cannot tell the ends of an edge on the boundary from the third vertex of its cell.
    hat.interpolate(conditional(max_value(*(abs(x - 0.5) for x in SpatialCoordinate(W.mesh().unique()))) < 0.2, hat, 0))
    coarse.setArray(np.outer(hat.dat.data_ro, [1, 2, 3]).ravel())
    exact.sub(0).interpolate(as_vector([hat, 2 * hat]))
    exact.sub(1).assign(3 * hat)
    P.mult(coarse, fine)
    assert relative(whole(fine.array_r), vector(exact)) < 1e-14


def test_saved_matrix_on_two_ranks(tmp_path):
    scipy.io.mmwrite(tmp_path / "K.mtx", plane_flow()[0], precision=17)
    words = ["-m", "petsc_ipm", "K.mtx", "--compare", "-pc_ipm_inner", "iterative"]
    output = run(sys.executable, *words, cwd=tmp_path, ranks=2)
    assert f"preconditioner: {MONOLITHIC}" in output and number(output, "relative difference from LU:") < 1e-8


def with_pressure(family, degree, velocity_degree, **keywords):
    mesh = UnitSquareMesh(14, 14, **keywords)
    return oseen(VectorFunctionSpace(mesh, "CG", velocity_degree) * FunctionSpace(mesh, family, degree))


def equal_orders():
    mesh = UnitSquareMesh(40, 40)
    W = VectorFunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "CG", 1)
    problem, wind, (u, p), (v, q) = oseen(W), swirl(W), TrialFunctions(W), TestFunctions(W)
    problem.a += Constant(0.01) * inner(grad(u) * wind + grad(p), grad(v) * wind - grad(q)) * dx
    return problem


def with_bubbles(enrich):
    W = mini(mesh := UnitSquareMesh(30, 30), enrich)
    return stokes(W, 2 / 300, wind=swirl(taylor_hood(mesh), 1 / np.pi), bcs=[DirichletBC(W.sub(0), 0, (1, 3, 4))])


def heated():
    mesh = UnitSquareMesh(14, 14)
    W = taylor_hood(mesh) * (S := FunctionSpace(mesh, "CG", 2))
    (u, p, T), (v, q, s), wind = TrialFunctions(W), TestFunctions(W), 10 * swirl(W)
    a = inner(grad(u), grad(v)) - p * div(v) - q * div(u) - 1e3 * T * v[1]
    a += inner(grad(T), grad(s)) + (inner(wind, grad(T)) - u[0]) * s
    bcs = [DirichletBC(W.sub(0), 0, (1, 3, 4)), DirichletBC(W.sub(2), 0, (1, 2))]
    return Mixed(a * dx, random_function(S) * s * dx, bcs)


PAIRS = {  # each with the most steps
    "P3-P2": (lambda: with_pressure("CG", 2, 3), 80),
    "Q2-Q1": (lambda: with_pressure("CG", 1, 2, quadrilateral=True), 45),
    "P2-P0": (lambda: with_pressure("DG", 0, 2), 50),
    "MINI": (lambda: with_bubbles(EnrichedElement), 30),
    "MINI in a nodal basis": (lambda: with_bubbles(NodalEnrichedElement), 30),
    "SUPG and PSPG": (equal_orders, 70),
    "temperature": (heated, 40),
}


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", PAIRS)
def test_other_pairs_and_further_fields(name):
    build, most = PAIRS[name]
    assert steps_of(bare(entries(problem := build()))) <= most
    plugin = problem.solve(ITERATIVE | {"mat_type": "aij"})
    assert attempts_of(plugin) == [(MONOLITHIC, None)] and plugin.iterations <= most
    exact = scipy.sparse.linalg.spsolve(entries(problem).tocsc(), vector(assemble(problem.L, bcs=problem.bcs)))
    assert relative(vector(problem.w), exact) < 1e-8


@pytest.mark.parallel([1, 3])
def test_enclosed_flow_has_a_pressure_of_mean_zero():
    problem = stokes(W := taylor_hood(UnitSquareMesh(10, 10)), 0.01, wind=swirl(W))
    assert attempts_of(problem.solve(ITERATIVE)) == [(MONOLITHIC, None)]
    assert max(problem.errors()) < 1e-8


@pytest.mark.parallel([1, 3])
def test_rough_viscosity():
    W = taylor_hood(mesh := UnitSquareMesh(24, 24))
    (x, y), nu = SpatialCoordinate(mesh), Function(FunctionSpace(mesh, "CG", 1))
    nu.interpolate(1 + 1e6 * exp(-300 * ((x - 0.4) ** 2 + (y - 0.6) ** 2)))
    assert steps_of(bare(entries(stokes(W, nu, bcs=[DirichletBC(W.sub(0), 0, (1, 3, 4))])))) <= 45


@cache
def inclusions():
    """Flow round nine stiff bodies, each of which can rotate at almost no cost."""
    W = taylor_hood(mesh := UnitSquareMesh(30, 30))
    (x, y), nu = SpatialCoordinate(mesh), Function(FunctionSpace(mesh, "DG", 0))
    nu.interpolate(conditional(abs(sin(3 * pi * x) * sin(3 * pi * y)) > 0.6, 1e5, 1))
    return entries(stokes(W, nu, bcs=[DirichletBC(W.sub(0), 0, (1, 3, 4))]))


@pytest.mark.parallel([1, 3])
def test_stiff_inclusions_get_factors_of_the_second_level_for_good(dear_factors, monkeypatch):
    monkeypatch.setattr("petsc_ipm.preconditioners.costs.DENSE_FLOP", 1)
    solver = bare(K := inclusions().copy(), {"pc_ipm_inner": "auto"})
    assert attempts_of(solver.plugin) == [(MONOLITHIC, "broken"), (TWO_LEVELS, None)] and solver.plugin.iterations <= 70
    is_free = ~np.isin(K.diagonal(), (0, 1))
    for viscosity, builds in (1, 2), (5, 3):
        K.data[np.repeat(is_free, np.diff(K.indptr)) & is_free[K.indices]] *= viscosity
        as_given(K).copy(solver.K, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        b = np.cos(viscosity * np.arange(K.shape[0]))
        assert relative(solver(b), scipy.sparse.linalg.spsolve(K.tocsc(), b)) < 1e-8
        assert attempts_of(solver.plugin) == [(TWO_LEVELS, None)] and solver.plugin.iterations <= 30
        assert solver.plugin.factorisations == builds


@pytest.mark.parallel([1, 3])
def test_with_no_next_best_those_factors_are_the_last_resort_if_they_fit(monkeypatch):
    solver = bare(K := inclusions(), options := {"pc_ipm_max_it": 60})
    assert attempts_of(solver.plugin) == [(MONOLITHIC, "broken"), (TWO_LEVELS, None)]
    monkeypatch.setattr("petsc_ipm.preconditioners.levels.COARSEST", 2000)
    monkeypatch.setattr("petsc_ipm.preconditioners.levels.memory_at_hand", lambda comm: 1000)
    solver = Solver(as_given(K), ITERATIVE | options)
    with warns("MUMPS needs"):
        solver(np.cos(np.arange(K.shape[0]) ** 2.0))
    assert solver.reason < 0 and attempts_of(solver.plugin)[1] == (TWO_LEVELS, "out of memory")


@pytest.mark.parallel([1, 3])
def test_scott_vogelius_on_alfeld_splits_under_convection(tmp_path):
    problem = oseen(scott_vogelius(UnitSquareMesh(20, 20), 2, "alfeld"), 1000.0)
    problem.solve({"pc_ipm_inner": "direct"})
    expected = vector(problem.w)
    assert problem.solve(ITERATIVE).inner_iterations <= 70
    assert relative(vector(problem.w), expected) < 1e-8
    view = view_of(problem.last.snes.ksp, tmp_path)
    assert "two-weight penalty" in view and "type: ilu" in view


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("preset", ["iterative", "newton"])
def test_newtons_method_keeps_the_cycle_while_it_serves_and_its_symbolic_work_throughout(preset, dear_factors):
    W, nu, answers = taylor_hood(UnitSquareMesh(16, 16)), Constant(1.0), []
    for name in "direct", preset:
        problem = navier_stokes(W, nu, swirl(W))
        solver = NonlinearVariationalSolver(problem, solver_parameters=petscrc.parameters(name) | {"snes_rtol": 1e-11})
        before = events("SNESJacobianEval", "MatILUFactorSym")
        for value in 0.3, 0.1, 0.04:
            nu.assign(value)
            solver.solve()
        answers.append(vector(problem.u))
    (solves, analyses), plugin = events("SNESJacobianEval", "MatILUFactorSym") - before, plugin_of(solver.snes.ksp)
    assert attempts_of(plugin) == [(MONOLITHIC, None)] and relative(*answers) < 1e-8
    assert 3 <= plugin.factorisations <= 0.7 * solves and analyses == 2  # one for each level that is smoothed


@pytest.mark.parallel([1, 3])
def test_new_convection_rebuilds_the_cycle_at_once_and_a_slight_change_does_not(tmp_path):
    W, bcs = (problem := oseen(taylor_hood(UnitSquareMesh(20, 20)))).W, problem.bcs
    still, windy = entries(stokes(W, 2 / 300, bcs=bcs)), entries(problem)
    solver, b = bare(still + 0.01 * (windy - still)), np.cos(np.arange(still.shape[0]))
    for share, builds in (0.011, 1), (0.15, 2):
        solver.ksp.setOperators(as_given(K := still + share * (windy - still)))
        assert relative(K @ solver(b), b) < 1e-7
        assert solver.plugin.factorisations == builds and steps_of(solver) <= 35
    assert "moves a smooth field" in re.search("rebuild: .*", view_of(solver.ksp, tmp_path))[0]


@pytest.mark.parallel([1, 3])
def test_smoother_has_a_block_for_each_node(tmp_path):
    assert "bs=2" in view_of(bare(plane_flow()[0]).ksp, tmp_path).partition("type: seqbaij")[2].splitlines()[1]


@pytest.mark.parallel([1, 3])
def test_flow_that_the_mesh_does_not_resolve_is_left_within_a_few_steps(dear_factors, monkeypatch):
    monkeypatch.setattr("petsc_ipm.preconditioners.costs.DENSE_FLOP", 1)
    solver = bare(entries(oseen(taylor_hood(UnitSquareMesh(20, 20)), 1e4)), {"pc_ipm_inner": "auto"})
    first, *_, last = solver.plugin._controller.attempts[1]
    assert (str(first.plan), first.steps <= 15, last.trouble) == (MONOLITHIC, True, None)


@pytest.mark.parallel([1, 3])
def test_short_of_memory_it_keeps_no_copy_and_no_symbolic_work(dear_factors, monkeypatch):
    K = plane_flow()[0]
    monkeypatch.setattr("petsc_ipm.control.ranking.memory_at_hand", lambda comm: 100 * K.nnz)
    solver, b = bare(K, {"pc_ipm_inner": "auto"}), np.ones(K.shape[0])
    assert steps_of(solver) <= 45 and not solver.plugin._controller.held.current._level.subdomain._blocked
    before = events("MatILUFactorSym")
    solver.K.scale(5)
    assert relative(5 * K @ solver(b), b) < 1e-8 and steps_of(solver) <= 45
    assert events("MatILUFactorSym") > before


@pytest.mark.parallel([1, 3])
def test_memory_stays_flat_over_many_rebuilds():
    solver, sizes = bare(K := plane_flow(12)[0]), []
    for rebuilds in 10, 40:
        for step in range(rebuilds):
            solver.K.scale(0.2 if step % 2 else 5)
            solver.ksp.setUp()
        sizes.append(allocated())
    assert solver.plugin.factorisations == 51
    assert sizes[1] - sizes[0] < 4 * 12 * K.nnz  # a tenth of K for each


@pytest.mark.parallel([1, 3])
def test_petsc_with_no_package_for_factors(monkeypatch):
    monkeypatch.setattr("petsc_ipm.options.best_package", lambda ranks: "petsc" if ranks == 1 else None)
    assert steps_of(bare(plane_flow()[0])) <= 45


def test_unstable_factors_are_damped(tmp_path):
    mesh = UnitCubeMesh(6, 6, 6)
    mesh.coordinates.dat.data[:, 2] *= 0.03
    W = taylor_hood(mesh)
    solver = bare(entries(stokes(W, bcs=[DirichletBC(W.sub(0), 0, 5)])))
    assert steps_of(solver) <= 120 and "with its diagonal raised by 3%" in view_of(solver.ksp, tmp_path)


def test_its_own_options_reach_it_and_those_of_another_cycle_rule_it_out(tmp_path):
    K = plane_flow()[0]
    options = {"pc_factor_levels": 1, "coarse_ksp_max_it": 7, "direct_mat_mumps_icntl_7": 6}
    solver = bare(K, {f"ipm_cycle_{name}": value for name, value in options.items()})
    assert steps_of(solver) < steps_of(bare(K))
    assert "1 level of fill" in (view := view_of(solver.ksp, tmp_path)) and "maximum iterations=7" in view
    assert re.search(r"INFOG\(7\).*: 6", view)  # the ordering that MUMPS used
    mild = entries(oseen(taylor_hood(UnitSquareMesh(6, 6)), 5.0))
    solver = bare(mild, {"ipm_mg_levels_ksp_max_it": 4})
    assert attempts_of(solver.plugin) == [("algebraic multigrid on A", None)]


def test_matrix_whose_unknowns_are_no_nodal_values_goes_to_another_cycle():
    K = entries(oseen(taylor_hood(UnitSquareMesh(6, 6)), 5.0))
    units = sparse.diags(1 + np.sin(np.arange(K.shape[0]) ** 2.0) / 10)
    solver = bare(units @ K @ units)
    assert attempts_of(solver.plugin) == [("algebraic multigrid on A", None)]


@pytest.mark.parallel([1, 3])
def test_velocity_with_no_node_on_a_vertex_goes_to_another_cycle_and_its_forms_are_not_assembled_for_that():
    W = crouzeix_raviart(UnitCubeMesh(4, 4, 4))
    problem = stokes(W, wind=Constant((1, 2, 3)), bcs=[DirichletBC(W.sub(0), 0, (1, 3, 4, 5, 6))])
    (u, _), (v, _) = TrialFunctions(W), TestFunctions(W)
    problem.a += inner(grad(u), grad(v)) * dx  # The element has no Korn inequality.
    assert attempts_of(bare(entries(problem)).plugin) == [("algebraic multigrid on A", None)]
    assert attempts_of(plugin := problem.solve(ITERATIVE)) == [("multigrid on A through P1", None)]
    assert not plugin._controller._ranking._unsuitable
