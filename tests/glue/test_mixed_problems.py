"""Every kind of mixed Firedrake problem, against a dense solve."""

import numpy as np
import pytest
from dense import PC, relative, view_of, warns
from firedrake import *
from firedrake.formmanipulation import ExtractSubBlock
from mixed import Mixed, darcy, mini, random_function, scott_vogelius, stokes, vector
from ufl.algorithms import expand_derivatives

from firedrake_glue.coupling import couplings
from petsc_ipm import IPMPC, IPMWarning

FORM, ALGEBRAIC = "one form on V", "algebraic"


def square(**keywords):
    return UnitSquareMesh(3, 3, **keywords)


def pair(mesh, velocity, pressure):
    return VectorFunctionSpace(mesh, *velocity) * FunctionSpace(mesh, *pressure)


def flux_and_potential(mesh, flux, potential):
    return darcy(FunctionSpace(mesh, *flux) * FunctionSpace(mesh, *potential))


def curved():
    mesh = square()
    x, y = SpatialCoordinate(mesh)
    coordinates = Function(VectorFunctionSpace(mesh, "CG", 2)).interpolate(as_vector([x + y * y / 4, y + x * y / 3]))
    return flux_and_potential(Mesh(coordinates), ("RT", 2), ("DG", 1))


def periodic():
    W = scott_vogelius(PeriodicUnitSquareMesh(3, 3, direction="x"))
    return stokes(W)


def hdiv_flow():
    mesh = square()
    W = FunctionSpace(mesh, "BDM", 2) * FunctionSpace(mesh, "DG", 1)
    (u, p), (v, q), n = TrialFunctions(W), TestFunctions(W), FacetNormal(mesh)
    a = inner(grad(u), grad(v)) * dx - p * div(v) * dx - q * div(u) * dx
    a += (avg(p) * jump(v, n) + avg(q) * jump(u, n)) * dS
    a += (
        60 * inner(jump(u), jump(v)) - inner(avg(grad(u)) * n("+"), jump(v)) - inner(avg(grad(v)) * n("+"), jump(u))
    ) * dS
    a += 60 * inner(u, v) * ds
    return Mixed(a, inner(random_function(W[0].collapse()), v) * dx, [DirichletBC(W.sub(0), 0, "on_boundary")])


def maxwell():
    """A gradient constraint, a singular A, and boundary conditions on the multiplier."""
    mesh = square()
    W = FunctionSpace(mesh, "N1curl", 2) * FunctionSpace(mesh, "CG", 2)
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    a = (curl(u) * curl(v) + inner(grad(p), v) + inner(grad(q), u)) * dx
    bcs = [DirichletBC(W.sub(0), 0, "on_boundary"), DirichletBC(W.sub(1), Constant(0.3), "on_boundary")]
    return Mixed(a, inner(random_function(W[0].collapse()), v) * dx, bcs)


def variant(W, form, multipliers=(1,), velocity=0):
    """A flow with a random load and walls on three sides, from a function of the trial and test functions."""
    load = inner(random_function(W[velocity].collapse()), TestFunctions(W)[velocity]) * dx
    return Mixed(
        form(*TrialFunctions(W), *TestFunctions(W)), load, [DirichletBC(W.sub(velocity), 0, (1, 3, 4))], multipliers
    )


def laplace(u, v):
    return inner(grad(u), grad(v)) * dx


def alfeld():
    return scott_vogelius(square(), 2, "alfeld")


def scaled(primal, constraint):
    def form(u, p, v, q):
        return Constant(primal) * (laplace(u, v) - p * div(v) * dx) - Constant(constraint) * q * div(u) * dx

    return variant(alfeld(), form)


def coefficient_in_constraint(degree):
    W = alfeld()
    x, y = SpatialCoordinate(W.mesh().unique())
    c = Function(FunctionSpace(W.mesh().unique(), "DG", degree)).interpolate(1 + x + 2 * y)
    return variant(W, lambda u, p, v, q: laplace(u, v) - p * div(c * v) * dx - q * div(c * u) * dx)


def multiplier_first():
    V, Q = alfeld()
    return variant(
        Q.collapse() * V.collapse(), lambda p, u, q, v: laplace(u, v) - (p * div(v) + q * div(u)) * dx, (0,), 1
    )


def heated_flow():
    V, Q = (space.collapse() for space in alfeld())

    def form(u, p, T, v, q, S):
        return laplace(u, v) + laplace(T, S) + (T * S + T * v[1] + u[0] * S - p * div(v) - q * div(u)) * dx

    return variant(V * Q * FunctionSpace(V.mesh(), "CG", 1), form)


def two_multipliers():
    """Elasticity with weak symmetry."""
    mesh = UnitSquareMesh(2, 2)
    W = VectorFunctionSpace(mesh, "BDM", 1) * VectorFunctionSpace(mesh, "DG", 0) * FunctionSpace(mesh, "DG", 0)
    (s, u, r), (t, v, q) = TrialFunctions(W), TestFunctions(W)
    a = (inner(s, t) + inner(u, div(t)) + inner(v, div(s)) + r * (t[0, 1] - t[1, 0]) + q * (s[0, 1] - s[1, 0])) * dx
    return Mixed(a, inner(random_function(W[1].collapse()), v) * dx, multipliers=(1, 2))


def two_fluxes():
    mesh = square()
    V, Q = FunctionSpace(mesh, "RT", 1), FunctionSpace(mesh, "DG", 0)
    W = V * Q * V * Q
    (u, p, w, r), (v, q, z, s) = TrialFunctions(W), TestFunctions(W)
    a = (
        inner(u, v) + 1e5 * inner(w, z) + inner(u - w, v - z) - p * div(v) - q * div(u) - r * div(z) + 3 * s * div(w)
    ) * dx
    return Mixed(a, random_function(Q) * (q + s) * dx, multipliers=(1, 3))


def elasticity(W, poisson, sign=1):
    lame = Constant(2 * poisson / (1 - 2 * poisson))
    return variant(
        W, lambda u, p, v, q: laplace(u, v) - p * div(v) * dx - Constant(sign) * q * (div(u) + p / lame) * dx
    )


def stabilised():
    def form(u, p, v, q):
        return laplace(u, v) - (p * div(v) + q * div(u)) * dx - 0.01 * laplace(p, q)

    return variant(pair(square(), ("CG", 1), ("CG", 1)), form)


def pinned_pressure():
    problem = stokes(pair(square(), ("CG", 2), ("CG", 1)))
    pin = DirichletBC(problem.W.sub(1), 0, 1)
    pin.nodes = pin.nodes[np.abs(problem.W.mesh().unique().coordinates.dat.data_ro_with_halos[pin.nodes, 1]) < 1e-9]
    problem.bcs.append(pin)
    return problem


def robin():
    return variant(alfeld(), lambda u, p, v, q: laplace(u, v) + inner(u, v) * ds(2) - (p * div(v) + q * div(u)) * dx)


def helmholtz():
    problem = flux_and_potential(square(), ("RT", 2), ("DG", 1))
    problem.a += 30 * TrialFunctions(problem.W)[1] * TestFunctions(problem.W)[1] * dx
    return problem


def interval():
    mesh = UnitIntervalMesh(7)
    return darcy(VectorFunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "DG", 0))


CASES = {
    "helmholtz": (helmholtz, ALGEBRAIC),
    "interval": (interval, FORM),
    "physically mapped": (lambda: flux_and_potential(square(), ("MTW", 1), ("DG", 0)), FORM),
    "taylor-hood": (lambda: stokes(pair(square(), ("CG", 2), ("CG", 1))), ALGEBRAIC),
    "P2-P0": (lambda: stokes(pair(square(), ("CG", 2), ("DG", 0))), ALGEBRAIC),
    "mini": (lambda: stokes(mini(square())), ALGEBRAIC),
    "RT": (lambda: flux_and_potential(square(), ("RT", 2), ("DG", 1)), FORM),
    "quadrilaterals": (lambda: flux_and_potential(square(quadrilateral=True), ("RTCF", 2), ("DQ", 1)), FORM),
    "one periodic layer, whose cells hold an unknown twice": (
        lambda: flux_and_potential(ExtrudedMesh(UnitIntervalMesh(3), 1, periodic=True), ("RTCF", 2), ("DQ", 1)),
        FORM,
    ),
    "extruded": (lambda: flux_and_potential(ExtrudedMesh(UnitIntervalMesh(3), 3), ("RTCF", 2), ("DQ", 1)), FORM),
    "curved": (curved, ALGEBRAIC),
    "periodic": (periodic, FORM),
    "H(div) flow": (hdiv_flow, FORM),
    "maxwell": (maxwell, ALGEBRAIC),
    "opposite sign": (lambda: scaled(1, -1), FORM),
    "another scale": (lambda: scaled(1, 1e7), FORM),
    "negative A": (lambda: scaled(-1, 1), FORM),
    "cellwise coefficient": (lambda: coefficient_in_constraint(0), FORM),
    "varying coefficient": (lambda: coefficient_in_constraint(1), ALGEBRAIC),
    "multiplier first": (multiplier_first, FORM),
    "two primal fields": (heated_flow, FORM),
    "two multipliers": (two_multipliers, ALGEBRAIC),
    "two of each": (two_fluxes, FORM),
    "poisson ratio 0.3": (lambda: elasticity(alfeld(), 0.3), FORM),
    "poisson ratio 0.49999": (lambda: elasticity(alfeld(), 0.49999), FORM),
    "poisson ratio 0.49999, opposite sign": (lambda: elasticity(alfeld(), 0.49999, -1), FORM),
    "poisson ratio 0.49999, taylor-hood": (
        lambda: elasticity(pair(square(), ("CG", 2), ("CG", 1)), 0.49999),
        ALGEBRAIC,
    ),
    "stabilised": (stabilised, ALGEBRAIC),
    "pinned pressure": (pinned_pressure, ALGEBRAIC),
    "robin": (robin, FORM),
}


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("case", CASES)
def test_problem_matches_dense_solve_on_its_route(case, form_route, tmp_path):
    build, route = CASES[case]
    problem = build()
    for expected in dict.fromkeys([route, ALGEBRAIC]):  # that of a large problem, and of a small one
        assert problem.solve().iterations <= 5
        assert max(problem.errors_in_general()) < 1e-8
        assert f"route: {expected}" in view_of(problem.last.snes.ksp, tmp_path)
        form_route.undo()


@pytest.mark.parametrize("case", CASES)
def test_one_pass_over_the_form_finds_its_blocks(case):
    form = expand_derivatives(CASES[case][0]().a)
    fields = range(len(form.arguments()[0].function_space()))
    blocks = [[not ExtractSubBlock().split(form, (i, j)).empty() for j in fields] for i in fields]
    assert couplings(form).tolist() == blocks


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("mat_type", ["aij", "nest"])
@pytest.mark.parametrize("case", ["taylor-hood", "P2-P0", "maxwell"])
def test_assembled_operator_takes_the_algebraic_route_too(case, mat_type):
    problem = CASES[case][0]()
    problem.solve({"mat_type": mat_type})
    assert max(problem.errors_in_general()) < 1e-8


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("case", ["taylor-hood", "P2-P0"])
def test_iterates_for_other_pairs_are_those_of_the_projected_operator(case):
    problem = CASES[case][0]()
    saddle, u, p = problem.saddle()
    *_, (u_n, p_n) = saddle.iterates(10, 10, 2)
    problem.solve({"pc_ipm_rho": 10, "pc_ipm_its": 2})
    assert max(relative(vector(problem.w)[u], u_n), relative(vector(problem.w)[p], p_n)) < 1e-11


@pytest.mark.parallel([1, 3])
def test_maxwells_singular_a_needs_a_positive_lambda():
    with warns("A is singular.*λ must be positive"), pytest.raises(ConvergenceError):
        maxwell().solve({"pc_ipm_lambda": 0})


@pytest.mark.parallel([1, 3])
def test_real_space_fixes_the_mean_pressure():
    reference = stokes(pair(square(), ("CG", 2), ("CG", 1)))
    V, Q = (space.collapse() for space in reference.W)
    W = V * Q * FunctionSpace(V.mesh(), "R", 0)
    (u, p, r), (v, q, s) = TrialFunctions(W), TestFunctions(W)
    a = (inner(sym(grad(u)), sym(grad(v))) - p * div(v) - q * div(u) + r * q + s * p) * dx
    problem = Mixed(a, inner(random_function(V), v) * dx + 2 * s * dx, [DirichletBC(W.sub(0), 0, "on_boundary")])
    problem.solve()
    reference.w = Function(reference.W)
    reference.w.sub(0).assign(problem.w.sub(0))
    reference.w.sub(1).assign(problem.w.sub(1) - 2)
    assert max(reference.errors()) < 1e-8


@pytest.mark.parallel([1, 3])
def test_edited_matrix_is_solved_as_edited(tmp_path):
    W = alfeld()
    problem = stokes(W)
    K = assemble(problem.a, bcs=problem.bcs)
    K.petscmat.scale(2)
    solver = LinearSolver(K, solver_parameters=PC)
    problem.w = Function(W)
    solver.solve(problem.w, assemble(problem.L))
    problem.w *= 2
    assert max(problem.errors()) < 1e-8


class WeightedPC(IPMPC):
    def penalty_form(self, u, v):
        return 4 * div(u) * div(v) * dx

    def inner_product(self, p, q):
        return 0.25 * p * q * dx


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("how", ["subclass", "appctx", "inner product alone"])
def test_users_inner_product_gives_rho_its_meaning(how):
    problem = stokes(alfeld())
    saddle, u, _ = problem.saddle()
    options, appctx = {"pc_ipm_rho": 5, "pc_ipm_its": 2}, {}
    if how == "subclass":
        options["pc_python_type"] = f"{__name__}.WeightedPC"
    else:
        appctx["ipm_inner_product"] = WeightedPC().inner_product
    if how == "appctx":
        appctx["ipm_penalty"] = WeightedPC().penalty_form(TrialFunctions(problem.W)[0], TestFunctions(problem.W)[0])
    problem.solve(options, appctx=appctx)
    *_, (u_n, _) = saddle.iterates(20, 20, 2)
    assert relative(vector(problem.w)[u], u_n) < 1e-11


def test_users_penalty_puts_a_projected_pair_on_the_fast_route(tmp_path):
    problem = CASES["P2-P0"][0]()
    problem.solve(appctx={"ipm_penalty": lambda u, v: cell_avg(div(u)) * div(v) * dx})
    assert max(problem.errors()) < 1e-8
    assert f"route: {FORM}" in view_of(problem.last.snes.ksp, tmp_path)


def test_users_penalty_that_would_lock_is_not_used():
    problem = CASES["P2-P0"][0]()
    with pytest.warns(IPMWarning, match="penalty form given is not"):
        problem.solve(appctx={"ipm_penalty": lambda u, v: div(u) * div(v) * dx})
    assert max(problem.errors()) < 1e-8
