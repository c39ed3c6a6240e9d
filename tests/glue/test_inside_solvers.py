"""The solver inside Newton's method, time loops, other preconditioners and adjoints."""

import numpy as np
import pytest
from dense import KSP, PC, plugin_of
from firedrake import *
from mixed import Mixed, field_on, moved, navier_stokes, random_function, scott_vogelius, stokes, swirl, vector

MATFREE = PC | {"mat_type": "matfree"}
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}


def pair(name, mesh=None):
    mesh = mesh or UnitSquareMesh(3, 3)
    if name == "scott-vogelius":
        return scott_vogelius(mesh)
    return VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)


def count(event):
    PETSc.Log.begin()
    return PETSc.Log.Event(event).getPerfInfo()["count"]


@pytest.mark.parametrize("reuse", ["never", "auto"])
@pytest.mark.parametrize("name", ["scott-vogelius", "taylor-hood"])
@pytest.mark.parallel([1, 3])
def test_newton_reuses_the_symbolic_factorisation(name, reuse):
    W = pair(name, UnitSquareMesh(3, 3, diagonal="crossed" if name == "taylor-hood" else "left"))
    problem = navier_stokes(W, Constant(0.02), field_on(W, lambda x, y: [y * y, -x]))
    solver = NonlinearVariationalSolver(
        problem, solver_parameters=MATFREE | {"snes_rtol": 1e-11, "pc_ipm_reuse": reuse}
    )
    before = count("MatLUFactorSym"), count("MatLUFactorNum") + count("MatCholFctrNum")
    solver.solve()
    steps = solver.snes.getIterationNumber()
    assert 3 <= steps <= 8
    assert count("MatLUFactorSym") - before[0] == 1
    factorisations = plugin_of(solver.snes.ksp).factorisations
    assert factorisations == steps if reuse == "never" else factorisations < steps
    # A dense Newton step from the answer measures its error.
    correction = Mixed(problem.J, problem.F, list(problem.bcs))
    assert np.linalg.norm(correction.saddle()[0].solve()[0]) < 1e-9 * np.linalg.norm(vector(problem.u.sub(0)))


@pytest.mark.parametrize("mat_type", ["matfree", "aij"])
@pytest.mark.parametrize("name", ["scott-vogelius", "taylor-hood"])
@pytest.mark.parallel([1, 3])
def test_time_loop_without_reuse_factors_once_until_a_constant_or_the_mesh_changes(name, mat_type):
    W = pair(name)
    nu, f = Constant(1.0), random_function(W[0].collapse())
    problem = stokes(W, nu, f)
    solver = problem.solver({"mat_type": mat_type, "pc_ipm_reuse": "never"})
    plugin = plugin_of(solver.snes.ksp)
    changes = [
        (lambda: None, 1),
        (lambda: f.assign(f + 100 * problem.w.sub(0)), 1),
        (lambda: nu.assign(1.001), 2),
        (lambda: moved(W.mesh().unique(), lambda x: x + 0.2 * x * x[:, ::-1]), 3),
        (lambda: f.assign(2 * f), 3),
    ]
    for change, factorisations in changes:
        change()
        solver.solve()
        assert problem.errors()[0] < 1e-8
        assert plugin.factorisations == factorisations


@pytest.mark.parametrize("mat_type", ["matfree", "aij"])
@pytest.mark.parallel([1, 3])
def test_block_of_a_fieldsplit(mat_type):
    V, Q = (space.collapse() for space in pair("scott-vogelius"))
    W = V * Q * FunctionSpace(V.mesh(), "CG", 1)
    (u, p, T), (v, q, S) = TrialFunctions(W), TestFunctions(W)
    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u) + T * v[1] + u[0] * S + inner(grad(T), grad(S))) * dx
    problem = Mixed(a, S * dx, [DirichletBC(W.sub(0), 0, "on_boundary"), DirichletBC(W.sub(2), 0, 1)])
    heat = (
        {"pc_type": "python", "pc_python_type": "firedrake.AssembledPC", "assembled": {"pc_type": "lu"}}
        if mat_type == "matfree"
        else LU
    )
    outer = {
        "mat_type": mat_type,
        "ksp_type": "fgmres",
        "ksp_rtol": 1e-11,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "multiplicative",
        "pc_fieldsplit_0_fields": "0,1",
        "pc_fieldsplit_1_fields": "2",
        "fieldsplit_0": PC,
        "fieldsplit_1": heat | {"ksp_type": "preonly"},
    }
    solver = problem.solver(outer, base={})
    solver.solve()
    assert solver.snes.ksp.getIterationNumber() <= 6
    assert max(problem.errors_in_general()) < 1e-7


@pytest.mark.parallel([1, 3])
def test_coarse_solver_of_multigrid():
    overlap = {"overlap_type": (DistributedMeshOverlapType.VERTEX, 2)}
    problem = stokes(pair("taylor-hood", MeshHierarchy(UnitSquareMesh(3, 3, distribution_parameters=overlap), 1)[-1]))
    problem.bcs = [DirichletBC(problem.W.sub(0), 0, (1, 3, 4))]
    vanka = {
        "pc_type": "python",
        "pc_python_type": "firedrake.ASMVankaPC",
        "pc_vanka_construct_dim": 0,
        "pc_vanka_exclude_subspaces": 1,
        "pc_vanka_backend": "tinyasm",
    }
    iterations = []
    for coarse in LU, PC:
        outer = {"mat_type": "aij", "ksp_type": "fgmres", "ksp_rtol": 1e-12, "pc_type": "mg", "mg_coarse": coarse}
        solver = problem.solver(outer | {"mg_levels": vanka | {"ksp_type": "gmres"}}, base={})
        solver.solve()
        iterations.append(solver.snes.ksp.getIterationNumber())
    assert iterations[0] == iterations[1]
    assert max(problem.errors()) < 1e-7


@pytest.mark.parametrize("name", ["scott-vogelius", "taylor-hood"])
@pytest.mark.parallel([1, 3])
def test_fixed_steps_precondition_gmres(name):
    W = pair(name)
    problem = stokes(W, wind=swirl(W))
    plugin = problem.solve({"ksp_type": "gmres", "ksp_rtol": 1e-12, "pc_ipm_its": 1, "pc_ipm_rho": 1e3})
    assert plugin.iterations == 1
    assert 2 <= problem.last.snes.ksp.getIterationNumber() <= 8
    assert max(problem.errors()) < 1e-7


@pytest.mark.parallel([1, 3])
def test_two_solvers_keep_their_own_options():
    problem, database = stokes(pair("scott-vogelius")), PETSc.Options()
    database["one_pc_ipm_rho"], database["two_pc_ipm_rho"] = 1e3, 1e5
    try:
        solvers = [problem.solver(options_prefix=prefix) for prefix in ("one", "two")]
        for solver in solvers:
            solver.solve()
    finally:
        del database["one_pc_ipm_rho"], database["two_pc_ipm_rho"]
    assert [plugin_of(solver.snes.ksp).rho for solver in solvers] == [1e3, 1e5]
    assert max(problem.errors()) < 1e-8


@pytest.mark.parametrize("name", ["scott-vogelius", "taylor-hood"])
@pytest.mark.parallel([1, 3])
def test_sub_communicators_solve_different_problems(name):
    colour = COMM_WORLD.rank // 2
    comm = COMM_WORLD.Split(colour)
    problem = stokes(pair(name, UnitSquareMesh(3 - colour, 3, comm=comm)))
    for _ in range(1 + colour):
        problem.solve()
    assert max(problem.errors()) < 1e-8


@pytest.mark.parametrize("base", [PC, KSP], ids=["pc", "ksp"])
@pytest.mark.parametrize("name", ["scott-vogelius", "taylor-hood"])
@pytest.mark.parallel([1, 3])
def test_transposed_solve_matches_dense_solve(name, base):
    W = pair(name)
    problem = stokes(W, wind=swirl(W, 10.0))
    problem.solve({"mat_type": "aij"}, base)
    with assemble(problem.L, bcs=problem.bcs).dat.vec_ro as b, problem.w.dat.vec as x:
        problem.last.snes.ksp.solveTranspose(b, x)
    problem.a = adjoint(problem.a)
    assert max(problem.errors()) < 1e-8


@pytest.mark.parallel([1, 3])
def test_adjoint_gradient_passes_a_taylor_test():
    from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation, taylor_test
    from pyadjoint import set_working_tape

    W = pair("scott-vogelius")
    f, direction = field_on(W, lambda x, y: [y * y, -x]), random_function(W[0].collapse())
    continue_annotation()
    try:
        with set_working_tape():
            problem = navier_stokes(W, Constant(0.02), f)
            solve(problem.F == 0, problem.u, problem.bcs, solver_parameters=MATFREE | {"snes_rtol": 1e-12})
            u = split(problem.u)[0]
            functional = ReducedFunctional(assemble(inner(u, u) * dx), Control(f))
    finally:
        pause_annotation()
    assert taylor_test(functional, f, direction) == pytest.approx(2, abs=0.05)
