"""As in PETSc, the solver holds references of its own to what it is given, and lets go of them when it is destroyed."""

import numpy as np
import pytest
from dense import KSP, PC, Saddle, Solver, apply_only, as_mat, as_vec, gathered, nest, refuses, relative
from heap import collect
from petsc4py import PETSc

from petsc_ipm import IPMPC, BasisFreeSolver


def witness_of(*objects):
    """Return a Vec with one more reference for each of these that still exists."""
    witness = PETSc.Vec().createSeq(1)
    for each in objects:
        each.compose("witness", witness)
    return witness


def supplied(saddle, base):
    """Return a solver for an operator that can only be applied, the order of its rows, and all that it was given."""
    K, order = nest([[saddle.A, saddle.B.T], [saddle.B, None]])
    solver, rows = Solver(apply_only(K), base=base), K.getNestISs()[0][1].duplicate()
    M, A, P = map(as_mat, (saddle.M, saddle.A, saddle.B.T @ np.linalg.solve(saddle.M, saddle.B)))
    solver.plugin.setMultiplierIS(rows)
    solver.plugin.setGramMatrix(M)
    solver.plugin.setPenaltyOperator(A, P)
    return solver, order, (rows, M, A, P)


@pytest.mark.parallel([1, 3])
def test_destroyed_gram_matrix_is_still_the_inner_product():
    saddle = Saddle.random(6)
    solver = Solver(saddle.K, {"pc_ipm_rho": 10})
    hints = saddle.hints(solver.K)
    solver.plugin.setMultiplierIS(hints.multipliers)
    solver.plugin.setGramMatrix(hints.gram)
    hints.multipliers.destroy(), hints.gram.destroy()
    assert relative(solver(saddle.b), np.linalg.solve(saddle.K, saddle.b)) < 1e-9
    assert solver.plugin.inf_sup == pytest.approx(saddle.singular_values()[0], rel=0.01)


@pytest.mark.parametrize("is_dropped", [False, True], ids=["destroyed", "dropped"])
@pytest.mark.parametrize("base", [PC, KSP], ids=["pc", "ksp"])
@pytest.mark.parallel([1, 3])
def test_given_objects_last_as_long_as_the_solver_and_no_longer(base, is_dropped):
    solver, order, given = supplied(saddle := Saddle.random(6), base)
    witness = witness_of(*given)
    for each in given:
        each.destroy()
    assert witness.getRefCount() == 1 + len(given)
    assert relative(solver(saddle.b[order]), np.linalg.solve(saddle.K, saddle.b)[order]) < 1e-9
    if not is_dropped:
        solver.ksp.destroy()
    del solver
    collect()
    assert witness.getRefCount() == 1


@pytest.mark.parallel([1, 3])
def test_context_keeps_what_it_was_given_for_a_second_owner():
    solver, order, given = supplied(saddle := Saddle.random(6), PC)
    plugin, second = solver.plugin, Solver(solver.K)
    for each in *given, solver.ksp:
        each.destroy()
    second.ksp.pc.setPythonContext(plugin)
    assert relative(second(saddle.b[order]), np.linalg.solve(saddle.K, saddle.b)[order]) < 1e-9


@pytest.mark.parallel([1, 3])
def test_matrices_of_a_basis_free_solver_last_as_long_as_it_does():
    saddle = Saddle.random(6)
    A, D, M = map(as_mat, (saddle.A, np.linalg.solve(saddle.M, saddle.B), saddle.M))
    solver, (u, p), witness = BasisFreeSolver(A, D, M), D.createVecs(), witness_of(A, D, M)
    A.destroy(), D.destroy(), M.destroy()
    solver.solve(as_vec(saddle.f, u), u, p, g=as_vec(np.linalg.solve(saddle.M, saddle.G), p))
    assert relative(np.concatenate([gathered(u), gathered(p)]), np.linalg.solve(saddle.K, saddle.b)) < 1e-8
    del solver
    collect()
    assert witness.getRefCount() == 1


@pytest.mark.parametrize(
    ("setter", "kind", "count"),
    [("setMultiplierIS", "IS", 1), ("setGramMatrix", "Mat", 1), ("setPenaltyOperator", "Mat", 2)],
)
def test_object_of_another_type_is_refused_at_once(setter, kind, count):
    with refuses(rf"{setter}\(\) needs a PETSc.{kind}, and was given a list"):
        getattr(IPMPC(), setter)(*[[0, 1]] * count)


@pytest.mark.parallel([1, 3])
def test_empty_penalty_operator_is_refused_until_it_is_created():
    solver, order, (_, _, A, P) = supplied(saddle := Saddle.random(6), PC)
    solver.plugin.setPenaltyOperator(A, later := PETSc.Mat())
    with refuses("destroyed or never created"):
        solver(saddle.b[order])
    P.convert(out=later)
    assert relative(solver(saddle.b[order]), np.linalg.solve(saddle.K, saddle.b)[order]) < 1e-9
