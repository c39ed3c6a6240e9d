"""Firedrake in complex mode, against dense solves."""

import numpy as np
import pytest
from dense import relative
from firedrake import *
from mixed import Mixed, scott_vogelius, taylor_hood, vector
from ufl.domain import extract_unique_domain

from firedrake_glue import BasisFreeProblem, BasisFreeSolver

ON_ALL, FORMATS = pytest.mark.parallel([1, 2]), pytest.mark.parametrize("mat_type", ["matfree", "aij", "nest"])


def viscous(u, v):
    return (inner(grad(u), grad(v)) + 30j * inner(u, v)) * dx


def load(v):
    x, y = SpatialCoordinate(extract_unique_domain(v))
    return inner(as_vector([y**2, 1j * x]), v) * dx


def oscillating_flow(W):
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    a = viscous(u, v) - (inner(p, div(v)) + inner(div(u), q)) * dx
    return Mixed(a, load(v), [DirichletBC(W.sub(0), 0, "on_boundary")])


def assert_solved(problem, mat_type):
    plugin = problem.solve({"mat_type": mat_type})
    K, b, free, _ = problem.system()
    is_u = ~problem.is_multiplier()[free]
    assert relative(vector(problem.w)[free][is_u], np.linalg.lstsq(K, b)[0][is_u]) < 1e-8
    assert relative(K @ vector(problem.w)[free], b) < 1e-9 and plugin.factorisations == 1


@ON_ALL
@FORMATS
@pytest.mark.parametrize("pair", [taylor_hood, scott_vogelius])
def test_time_harmonic_stokes_flow_has_a_pressure_of_mean_zero(pair, mat_type):
    assert_solved(problem := oscillating_flow(pair(UnitSquareMesh(3, 3))), mat_type)
    assert abs(assemble(problem.w.sub(1) * dx)) < 1e-9


@ON_ALL
@FORMATS
def test_maxwells_equations_in_a_lossy_cavity(mat_type):
    mesh = UnitSquareMesh(6, 6)
    W, permittivity = FunctionSpace(mesh, "N1curl", 1) * FunctionSpace(mesh, "CG", 1), 20 + 3j
    (E, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    a = (inner(curl(E), curl(v)) + permittivity * (inner(grad(p) - E, v) + inner(E, grad(q)))) * dx
    assert_solved(Mixed(a, load(v), [DirichletBC(W.sub(i), 0, "on_boundary") for i in (0, 1)]), mat_type)


@ON_ALL
def test_problem_with_no_basis():
    (mixed := oscillating_flow(W := scott_vogelius(UnitSquareMesh(3, 3)))).solve()
    V = W[0].collapse()
    a, F = viscous(TrialFunction(V), v := TestFunction(V)), load(v)
    u, _ = BasisFreeSolver(BasisFreeProblem(a, F, div, Function(V), DirichletBC(V, 0, "on_boundary"))).solve()
    assert relative(vector(u), vector(mixed.w.sub(0))) < 1e-8
