"""Forms whose multipliers only their values show, and what Firedrake allows beyond the fast route."""

from functools import cached_property

import numpy as np
import pytest
from dense import PC, Solver, relative
from firedrake import *
from mixed import Mixed, darcy, random_function, scott_vogelius, stokes, vector

from firedrake_glue import BasisFreeProblem, BasisFreeSolver
from firedrake_glue.cells import cell_nodes


def solves(problem, multipliers):
    """Solve on the assembled matrix, and compare each kind of unknown with a dense solve."""
    plugin = problem.solve({"mat_type": "aij"})
    assert plugin._controller.held.source.multiplier_fields == multipliers
    assert plugin.factorisations == 1
    assert max(problem.errors_in_general()) < 1e-8


@pytest.mark.parallel([1, 3])
def test_runge_kutta_stages_indexed_through_a_tensor_have_a_pressure_each():
    mesh, dt = UnitIntervalMesh(8), Constant(1)
    V, Q = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    W = V * Q * V * Q
    slopes, tests = (as_matrix([[f[0], f[1]], [f[2], f[3]]]) for f in (TrialFunction(W), TestFunction(W)))
    values = dt * dot(as_matrix([[5 / 12, -1 / 12], [3 / 4, 1 / 4]]), slopes)
    terms = (
        slopes[s, 0] * tests[s, 0] - values[s, 1] * tests[s, 0].dx(0) - tests[s, 1] * values[s, 0].dx(0) for s in (0, 1)
    )
    a, exact = sum(terms) * dx, random_function(W)
    problem = Mixed(a, action(a, exact))
    for step in 0.05, 1e-8:
        dt.assign(step)
        for field in 1, 3:
            exact.sub(field).assign(random_function(Q, field) / step)
        assert problem.solve({"mat_type": "aij"})._controller.held.source.multiplier_fields == (1, 3)
        assert max(relative(vector(problem.w.sub(i)), vector(exact.sub(i))) for i in range(4)) < 1e-10


@pytest.mark.parallel([1, 3])
def test_streamline_diffusion_with_the_pressure_between_scalar_components():
    S = FunctionSpace(UnitSquareMesh(5, 5), "CG", 1)
    W, nu, tau, wind = S * S * S, Constant(1), Constant(1), Constant([1, 0.5])
    (ux, p, uy), (vx, q, vy) = TrialFunctions(W), TestFunctions(W)
    u, v = as_vector([ux, uy]), as_vector([vx, vy])
    a = nu * inner(grad(u), grad(v)) + inner(grad(u) * wind, v) - p * div(v) + q * div(u)
    a += tau * inner(grad(u) * wind + grad(p), grad(v) * wind + grad(q))
    bcs = [DirichletBC(W.sub(i), 0, "on_boundary") for i in (0, 2)]
    problem = Mixed(a * dx, random_function(S) * vx * dx, bcs)
    for viscosity, stabilisation in (1e-4, 1), (1e-4, 0.1), (1, 3e-3):
        nu.assign(viscosity)
        tau.assign(stabilisation)
        solves(problem, (1,))
    # Where diffusion dominates, the entries show the pressure without any fields.
    K, b, free, _ = problem.system()
    x, is_u = Solver(K)(b), ~problem.is_multiplier()[free]
    assert relative(x[is_u], vector(problem.w)[free][is_u]) < 1e-8


class AtNodes(DirichletBC):
    @cached_property
    def nodes(self):
        V = self.function_space()
        points = Function(VectorFunctionSpace(V.mesh(), "CG", 4)).interpolate(V.mesh().coordinates)
        return np.flatnonzero(np.abs(points.dat.data_ro_with_halos - 0.5).max(axis=1) < 0.01).astype(np.int32)


class WithNoSuchMarker(DirichletBC):
    def __init__(self, V, g, _):
        super().__init__(V, g, 0)
        self.nodes = AtNodes(V, g, None).nodes


class AtOwnedNodes(DirichletBC):
    """Names every vertex of a 3 × 3 mesh, but only on the rank that owns it."""

    @cached_property
    def nodes(self):
        V = self.function_space()
        x, y = Function(VectorFunctionSpace(V.mesh(), "CG", 4)).interpolate(V.mesh().coordinates).dat.data_ro.T
        return np.flatnonzero((np.cos(6 * np.pi * x) > 0.99) & (np.cos(6 * np.pi * y) > 0.99)).astype(np.int32)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", [AtNodes, WithNoSuchMarker, AtOwnedNodes])
def test_condition_that_names_its_own_nodes_is_met(kind):
    W = scott_vogelius(UnitSquareMesh(3, 3))
    V, f = W[0].collapse(), random_function(W[0].collapse())
    problem = stokes(W, f=f, bcs=[DirichletBC(W.sub(0), 0, (1, 3, 4)), kind(W.sub(0), 0, None)])
    problem.solve()
    assert max(problem.errors()) < 1e-8

    u, v, solution = TrialFunction(V), TestFunction(V), Function(V)
    a, bcs = Constant(1.0) * inner(sym(grad(u)), sym(grad(v))) * dx, [DirichletBC(V, 0, (1, 3, 4)), kind(V, 0, None)]
    BasisFreeSolver(BasisFreeProblem(a, inner(f, v) * dx, div, solution, bcs)).solve()
    assert relative(vector(solution), vector(problem.w.sub(0))) < 1e-8


@pytest.mark.filterwarnings("ignore:Variable layer extrusion")
@pytest.mark.parallel([1, 3])
def test_columns_may_differ_in_height():
    base = UnitIntervalMesh(12)  # With a cell or two on a rank, Firedrake's own assembly reads stray memory.
    x = base.coordinates.dat.data_ro_with_halos[base.coordinates.cell_node_map().values_with_halo].mean(axis=1)
    mesh = ExtrudedMesh(base, np.array([[0, 4], [0, 4], [1, 3], [2, 2]])[(4 * x).astype(int)], layer_height=0.25)
    problem = darcy(FunctionSpace(mesh, "RTCF", 1) * FunctionSpace(mesh, "DQ", 0))
    problem.solve()
    assert max(problem.errors_in_general()) < 1e-8


@pytest.mark.parallel([1, 3])
def test_multiplier_may_be_a_component_of_the_one_space():
    V = VectorFunctionSpace(UnitIntervalMesh(9), "CG", 1, dim=2)
    (u, p), (v, q), w = TrialFunction(V), TestFunction(V), Function(V)
    a = (u * v - p * v.dx(0) + q * u.dx(0) + 1e-3 * p.dx(0) * q.dx(0)) * dx
    load = assemble(action(a, exact := random_function(V)))
    solve(a == load, w, solver_parameters=PC | {"mat_type": "matfree"})
    assert relative(vector(w), vector(exact)) < 1e-9


@pytest.mark.parallel([1, 3])
def test_cells_of_a_periodic_extrusion_have_their_nodes():
    mesh = ExtrudedMesh(UnitIntervalMesh(4), 3, periodic=True)
    broken, joined = (FunctionSpace(mesh, "DG", 0, vfamily=family, vdegree=1) for family in ("DG", "CG"))
    assert np.bincount(cell_nodes(broken).ravel()).tolist() == [1] * broken.node_set.size
    assert np.bincount(cell_nodes(joined).ravel()).tolist() == [2] * joined.node_set.size
