"""In Firedrake too, bad input gets an error and a failed solve a reason, on every rank."""

import numpy as np
import pytest
from dense import plugin_of, refuses, relative, warns
from firedrake import *
from mixed import Mixed, field_on, four_triangles, random_function, scott_vogelius, stokes, vector


@pytest.fixture(scope="module")
def W():
    return scott_vogelius(UnitSquareMesh(3, 3))


BAD_OPTIONS = [
    *(({"pc_ipm_rho": value}, "pc_ipm_rho must be") for value in (-1, 0, "nan", "x")),
    *(({"pc_ipm_lambda": value}, "pc_ipm_lambda must be") for value in (-1, "inf", "nan", "x")),
    ({"pc_ipm_rho": None}, "pc_ipm_rho must be"),
    ({"pc_ipm_rtol": 2}, "pc_ipm_rtol must be"),
    ({"pc_ipm_max_it": 2.5}, "pc_ipm_max_it must be"),
    ({"pc_ipm_its": 0}, "pc_ipm_its must be"),
    ({"pc_ipm_tol1": 1e-9, "pc_ipm_tol2": 1e-9}, "pc_ipm_tol1.*must be below.*pc_ipm_tol2"),
    ({"pc_ipm_acceleration": "anderson"}, "pc_ipm_acceleration must be one of"),
    ({"pc_ipm_multiplier_fields": 2}, "pc_ipm_multiplier_fields names field '2'"),
    ({"pc_ipm_multiplier_fields": "0,1"}, "pc_ipm_multiplier_fields names every field"),
]


@pytest.mark.parametrize(("options", "message"), BAD_OPTIONS, ids=str)
@pytest.mark.parallel([1, 3])
def test_bad_option_is_named(W, options, message):
    with refuses(message):
        stokes(W).solve(options)


@pytest.mark.parallel([1, 3])
def test_operator_that_is_no_saddle_point_system_is_solved_and_named(W):
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    problem = Mixed((inner(u, v) + p * q) * dx, inner(f := random_function(W[0].collapse()), v) * dx)
    with warns("No multipliers were found.*multiplier_fields"):
        problem.solve()
    assert errornorm(f, problem.w.sub(0)) + norm(problem.w.sub(1)) < 1e-12


@pytest.mark.parallel([1, 3])
def test_nan_in_a_coefficient_fails_and_is_forgotten(W):
    nu = Constant(1.0)
    problem = stokes(W, nu)
    solver = problem.solver()
    ksp = solver.snes.ksp
    solver.solve()
    nu.assign(np.nan)
    b = assemble(problem.L, bcs=problem.bcs)
    with warns("operator contains NaN"), b.dat.vec_ro as rhs:
        ksp.getOperators()[0].assemble()
        ksp.solve(rhs, rhs.duplicate())
    assert ksp.getConvergedReason() < 0
    nu.assign(2.0)
    solver.solve()
    assert max(problem.errors()) < 1e-8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ipm_ksp_type": "cg", "ipm_pc_type": "none", "ipm_ksp_max_it": 3}, "inner solver did not converge"),
        ({"ipm_ksp_type": "preonly", "ipm_pc_type": "jacobi"}, "inner solver is too inexact"),
        ({"pc_ipm_max_it": 1}, "DIVERGED_MAX_IT.*too few steps"),
        ({"pc_ipm_rho": 1, "pc_ipm_acceleration": "none", "pc_ipm_max_it": 20}, "rho .* is too small"),
        ({"pc_ipm_rho": 1e3, "pc_ipm_lambda": 1e2, "pc_ipm_acceleration": "none"}, "too large for lambda"),
        ({"pc_ipm_rho": 1e30}, "A is lost to rounding|singular to working precision"),
    ],
    ids=str,
)
@pytest.mark.parallel([1, 3])
def test_failure_reaches_firedrake_with_its_likely_cause(W, options, message):
    before = PETSc.Options().getAll()
    with warns(message), pytest.raises(ConvergenceError):
        stokes(W).solve(options)
    assert PETSc.Options().getAll() == before


@pytest.mark.parallel([1, 3])
def test_stall_near_a_singular_vertex_is_explained():
    problem = stokes(scott_vogelius(four_triangles(1e-4)))
    with warns("nearly singular constraint.*acceleration auto"), pytest.raises(ConvergenceError):
        problem.solve({"pc_ipm_rho": 1e3, "pc_ipm_acceleration": "none", "pc_ipm_max_it": 10})


@pytest.mark.parametrize("mat_type", ["matfree", "aij"])
@pytest.mark.parallel([1, 3])
def test_flow_with_no_unique_velocity_fails(W, mat_type):
    with warns("no unique u"), pytest.raises(ConvergenceError):
        stokes(W, bcs=[]).solve({"mat_type": mat_type})


def test_null_pivot_that_lu_overlooks_gives_no_answer():
    with warns("no unique u"), pytest.raises(ConvergenceError):
        stokes(scott_vogelius(UnitSquareMesh(8, 8)), bcs=[]).solve()


@pytest.mark.parallel([1, 3])
def test_mumps_gets_more_workspace():
    W = VectorFunctionSpace(mesh := UnitSquareMesh(12, 12), "CG", 2) * FunctionSpace(mesh, "CG", 1)
    problem = stokes(W)
    problem.solve()
    expected = vector(problem.w.sub(0))
    plugin = problem.solve({"ipm_mat_mumps_icntl_14": -90})
    assert relative(vector(problem.w.sub(0)), expected) < 1e-9
    assert plugin._controller.held.current.inner.ksp.pc.getFactorMatrix().getMumpsIcntl(14) > 0


def leaking(W, size):
    return stokes(W, bcs=[DirichletBC(W.sub(0), field_on(W, lambda x, y: [y + Constant(size) * x, x]), "on_boundary")])


@pytest.mark.parametrize("options", [{}, {"pc_ipm_tol1": 1e-13, "pc_ipm_tol2": 1e-11}], ids=["default", "tol1"])
@pytest.mark.parallel([1, 3])
def test_small_net_flux_is_removed_with_one_warning(W, options):
    problem = leaking(W, 1e-4)
    solver = problem.solver(options)
    with warns(r"Incompatible data.*norm 1\.0\de-04"):
        solver.solve()
        assert plugin_of(solver.snes.ksp).first_stage_iterations > 0
        problem.w.zero()
        solver.solve()
    saddle, _, p = problem.saddle()
    assert problem.errors()[0] < 1e-8
    assert relative(saddle.B.T @ vector(problem.w)[p], saddle.B.T @ saddle.solve()[1]) < 1e-8


@pytest.mark.parallel([1, 3])
def test_gross_net_flux_is_a_failure(W):
    with warns("Incompatible data.*net flux"), pytest.raises(ConvergenceError):
        leaking(W, 1.0).solve()


@pytest.mark.parallel([1, 3])
def test_rank_with_no_cells():
    problem = stokes(scott_vogelius(UnitSquareMesh(1, 1)))
    problem.solve()
    assert max(problem.errors()) < 1e-8
