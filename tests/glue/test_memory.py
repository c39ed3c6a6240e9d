"""Nothing piles up."""

import gc
import weakref

import pytest
from dense import KSP, PC, plugin_of
from firedrake import *
from heap import allocated, collect
from mixed import scott_vogelius, stokes, swirl, taylor_hood


@pytest.mark.parametrize("base", [PC, KSP], ids=["pc", "ksp"])
@pytest.mark.parametrize("pressure", ["DG", "CG"])
@pytest.mark.parallel([1, 3])
def test_dropped_solvers_are_freed_with_their_meshes(base, pressure):
    def solve_and_drop():
        mesh = UnitSquareMesh(3, 3)
        W = (
            scott_vogelius(mesh)
            if pressure == "DG"
            else VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
        )
        return weakref.ref(stokes(W).solve(base=base)), weakref.ref(mesh), weakref.ref(mesh.topology)

    solve_and_drop()  # Firedrake's caches keep the first of each form
    gc.freeze()  # so that the collector need not walk through what earlier tests left
    references = solve_and_drop()
    collect()
    assert [reference() for reference in references] == [None] * 3


@pytest.mark.parametrize("base", [PC, KSP], ids=["pc", "ksp"])
@pytest.mark.parametrize("inner", ["direct", "iterative"])
@pytest.mark.parametrize("pair", [scott_vogelius, taylor_hood])
@pytest.mark.parallel(3)
def test_solvers_that_are_left_to_a_clean_up_leave_no_matrices_behind(pair, inner, base):
    problem, sizes = stokes(pair(UnitSquareMesh(10, 10))), []
    gc.freeze()
    for _ in range(3):
        for _ in range(3):
            problem.solver({f"{'pc' if base is PC else 'ksp'}_ipm_inner": inner}, base=base).solve()
            collect()
        sizes.append(allocated())
    # A leak shows in every round, but a library's table that doubles shows in one.
    assert min(sizes[1] - sizes[0], sizes[2] - sizes[1]) < 1e5  # where one rank's share of K has 100 kB or more


@pytest.mark.parallel([1, 3])
def test_memory_stays_flat_over_a_thousand_solves():
    problem = stokes(scott_vogelius(UnitSquareMesh(3, 3)))
    solver = problem.solver()
    solver.solve()
    ksp = solver.snes.ksp
    with assemble(problem.L, bcs=problem.bcs).dat.vec_ro as b:
        x, sizes = b.duplicate(), []
        for solves in 50, 1000:
            for _ in range(solves):
                ksp.solve(b, x)
            sizes.append(allocated())
    assert ksp.getConvergedReason() > 0
    assert sizes[1] - sizes[0] < 1e6  # a quarter of one vector a solve


@pytest.mark.parallel([1, 3])
def test_memory_stays_flat_while_the_operator_changes():
    problem = stokes(scott_vogelius(UnitSquareMesh(3, 3)), nu := Constant(1.0))
    solver, sizes = problem.solver(), []
    for solves in 50, 250:
        for step in range(solves):
            nu.assign((1 + step % 25 / 1000) * (1 + 9 * (step // 25 % 2)))
            solver.solve()
        collect()
        sizes.append(allocated())
    assert 12 <= plugin_of(solver.snes.ksp).factorisations <= 36
    assert sizes[1] - sizes[0] < 1e6


@pytest.mark.parametrize("pair", [scott_vogelius, taylor_hood])
def test_memory_stays_flat_over_a_thousand_rebuilds(pair):
    W, nu = pair(UnitSquareMesh(3, 3)), Constant(1.0)
    solver, sizes = (
        stokes(W, nu, wind=swirl(W, 10.0) if pair is taylor_hood else None).solver({"pc_ipm_reuse": "never"}),
        [],
    )
    solver.solve()
    ksp = solver.snes.ksp
    x, b = (K := ksp.getOperators()[0]).createVecs()
    x.setRandom()
    for rebuilds in 100, 1000:
        for step in range(rebuilds):
            nu.assign(1 if step % 2 else 10)
            K.assemble()
            K.mult(x, b)
            ksp.solve(b, x)
            if step % 100 == 0:
                gc.collect()  # for Firedrake's function spaces, as Python does unless tests have slowed its collector
        sizes.append(allocated())
    assert plugin_of(ksp).factorisations == 1101 and ksp.getConvergedReason() > 0
    assert sizes[1] - sizes[0] < 2e6  # two kilobytes a rebuild, where K has over fifty
