"""No rank skips a collective call or raises alone, whatever changes on the others."""

import numpy as np
import pytest
from dense import KSP, PC, Saddle, Solver, as_mat, as_vec, attempts_of, backward_error, refuses, relative
from petsc4py import PETSc

from petsc_ipm import BasisFreeSolver
from petsc_ipm.preconditioners import LU


def contact(released, coupling):
    """A string of three parts, each with twelve unknowns and three multipliers. A released one has an identity row."""
    K, rows = np.zeros((45, 45)), np.flatnonzero(np.arange(45) % 15 < 12)
    K[np.ix_(rows, rows)] = 2 * np.eye(36) - np.eye(36, k=1) - np.eye(36, k=-1)
    for k in range(9):
        p, u = 15 * (k // 3) + 12 + k % 3, rows[(4 * k + 1 + np.arange(coupling)) % 36]
        K[p, u] = K[u, p] = (k not in released) * np.cos(np.arange(coupling) ** 2)
        K[p, p] = k in released
    return K


@pytest.mark.parametrize("coupling", [1, 20], ids=["penalty", "shifted"])
@pytest.mark.parametrize("base", [PC, KSP], ids=["pc", "ksp"])
@pytest.mark.parallel([1, 3])
def test_active_set_that_moves_between_ranks_or_leaves_one_with_no_multipliers(base, coupling):
    solver, b = Solver(contact((), coupling), base=base), np.ones(45)
    for released in (), (0,), (3,), (3, 4, 5), (0, 1, 2), (8,), ():
        as_mat(K := contact(released, coupling)).copy(solver.K)
        for _ in range(10):  # enough for earlier solutions and the null multipliers to come into use
            assert relative(solver(b := np.cos(b + np.arange(45))), np.linalg.solve(K, b)) < 1e-8


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("is_lu_alone", [False, True])
def test_null_space_is_honoured_although_some_ranks_store_no_diagonal(is_lu_alone, monkeypatch):
    if is_lu_alone:  # Rounding decides whether the penalty fails here.
        monkeypatch.setattr("petsc_ipm.control.ranking.TYPES", [LU])
    n = 16
    D, one = np.eye(n) - np.roll(np.eye(n), 1, 1), np.eye(n)
    G, viscosity = (np.kron(D, one), np.kron(one, D)), np.where(np.arange(n * n) // n % 8 < 4, 1e12, 1.0)
    A, B = np.kron(np.eye(2), sum(each.T * viscosity @ each for each in G)), np.hstack(G)[:-1]
    K = np.block([[A, B.T], [B, np.zeros((len(B),) * 2)]])
    solver, translations = Solver(K), np.pad(np.kron(np.eye(2), np.ones(n * n) / n), ((0, 0), (0, len(B))))
    solver.K.setNullSpace(
        PETSc.NullSpace().create(vectors=[as_vec(z, solver.K.createVecRight()) for z in translations])
    )
    for seed in range(8):
        x = solver(b := K @ np.random.default_rng(seed).normal(size=len(K)))
        assert backward_error(K, x, b) < 1e-8
        assert not is_lu_alone or attempts_of(solver.plugin) == [("LU of the whole system", None)]


@pytest.mark.parametrize("odd", ["A", "M", "F", "u", "p", "G"])
@pytest.mark.parallel(3)
def test_layout_that_is_wrong_on_two_ranks_is_refused_on_all_three(odd):
    saddle, rank = Saddle.random(0, n=12, m=6), PETSc.COMM_WORLD.rank

    def size(name, usual):
        return usual + (name == odd) * (1, -1, 0)[rank]

    A, M = as_mat(saddle.A, (size("A", 4),) * 2), as_mat(saddle.M, (size("M", 2),) * 2)
    F, u, p, G = (PETSc.Vec().createMPI((size(name, n), 3 * n)) for name, n in zip("FupG", (4, 4, 2, 2), strict=True))
    with refuses("split between ranks"):
        BasisFreeSolver(A, as_mat(saddle.B), M).solve(F, u, p, G=G)
