"""Systems whose multipliers are absent, come and go, or cannot be told from the rest."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sparse
from awkward import WIDE, Awkward
from dense import KSP, PC, Solver, as_mat, attempts_of, gathered, nest, relative, warns
from grids import distributed, grid
from petsc4py import PETSc

from petsc_ipm import IPMWarning

ON_ALL, NONE_FOUND = pytest.mark.parallel([1, 3]), "No multipliers were found, so the operator is solved as one block"
A, B = (block.toarray() for block in grid(5))
LOAD = np.cos(np.arange(75) ** 2.0)


def contact(touching, diagonal=1.0):
    """The constraint of a node that does not touch says that its multiplier is zero."""
    is_active = np.arange(25) < touching
    return np.block([[A, B.T], [is_active[:, None] * B, diagonal * np.diag(~is_active)]])


def split_of(solver):
    return solver.plugin._controller.held.current.system.sizes


@ON_ALL
@pytest.mark.parametrize("base", [PC, KSP], ids=["pc", "ksp"])
@pytest.mark.parametrize(("skew", "method"), [(0, "cholesky"), (0.5, "lu")])
def test_matrix_with_no_multipliers_is_factored_once_and_the_user_told_once(skew, method, base):
    solver = Solver(K := 3 * A + skew * np.eye(50, k=2), base=base)
    with warns(NONE_FOUND):
        for transposed in False, True:
            assert (
                relative(solver(LOAD[:50], None, transposed), np.linalg.solve(K.T if transposed else K, LOAD[:50]))
                < 1e-13
            )
    assert solver.plugin.factorisations == 1 and solver.plugin._controller.held.current.inner.method == method
    np.testing.assert_array_equal(gathered(solver.K), K)


@ON_ALL
@pytest.mark.parametrize("K", [np.eye(1), np.eye(2)[::-1], np.roll(np.eye(7), 1, 0), A - 3.3 * np.eye(50)], ids=len)
def test_any_regular_matrix_is_solved(K):
    with warnings.catch_warnings(action="ignore", category=IPMWarning):
        assert relative(Solver(K)(LOAD[: len(K)]), np.linalg.solve(K, LOAD[: len(K)])) < 1e-12


@ON_ALL
@pytest.mark.parametrize("diagonal", [1.0, 0.3])
@pytest.mark.parametrize("is_in_place", [False, True])
def test_multipliers_come_and_go(is_in_place, diagonal):
    def stored(K):  # with the pattern of all of them
        mat = as_mat(np.abs(contact(25)) + np.eye(75))
        mat.zeroEntries()
        mat.axpy(1.0, as_mat(K), PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        return mat

    solver = Solver(stored(contact(0, diagonal)))
    with warns(NONE_FOUND):
        for touching in 0, 10, 25, 0, 3:
            mat = stored(K := contact(touching, diagonal))
            mat.copy(solver.K) if is_in_place else solver.ksp.setOperators(mat)
            assert relative(solver(LOAD), np.linalg.solve(K, LOAD)) < 1e-9
            assert split_of(solver) == (75 - touching, touching)


@ON_ALL
@pytest.mark.parametrize("options", [{}, {"pc_ipm_inner": "iterative"}, {"pc_ipm_lambda": 0}], ids=str)
@pytest.mark.parametrize("corner", [np.eye(25), A[:25, :25]], ids=["identity", "sparse"])
def test_multipliers_that_were_named_may_be_idle_with_no_warning(corner, options):
    mat, order = nest([[A, B.T], [None, corner]])
    solver, K = Solver(mat, options | {"pc_ipm_multiplier_fields": 1}), np.block([[A, B.T], [0 * B, corner]])
    assert relative(solver(LOAD), np.linalg.solve(K[order][:, order], LOAD)) < 1e-8 and split_of(solver) == (75, 0)


@ON_ALL
def test_large_matrix_with_no_multipliers_is_factored(dear_factors):
    solver = Solver(distributed(K := grid(12, 3)[0]))
    with warns(NONE_FOUND):
        assert relative(solver(K @ (x := np.cos(np.arange(K.shape[0])))), x) < 1e-12
    assert attempts_of(solver.plugin) == [("the penalty step", None)]


@ON_ALL
def test_singular_matrix_gives_one_solution_and_says_so_or_fails():
    solver = Solver(K := A - np.diag(A.sum(axis=1)))
    with warns(f"{NONE_FOUND}|singular, so this is one of its solutions", once=False):
        assert relative(K @ solver(K @ LOAD[:50]), K @ LOAD[:50]) < 1e-12
    with warns("did not converge.*is singular.*name its multipliers"):
        solver(np.ones(50))
    assert solver.reason < 0


@ON_ALL
@pytest.mark.parametrize("signs", [(1, 1), (1, -1), (-1, 1), (-1, -1)], ids=str)
@pytest.mark.parametrize("size", [1e-6, 0.03, 30])
@pytest.mark.parametrize("has_fields", [False, True])
def test_stabilisation_of_either_sign_is_solved(has_fields, size, signs):
    jumps = sparse.kronsum(*2 * [sparse.diags([-1.0, 2, -1], [-1, 0, 1], (5, 5))]).toarray()
    blocks = [[A, B.T], [signs[0] * B, signs[1] * size * jumps]]
    mat, order = nest(blocks) if has_fields else (np.block(blocks), np.arange(75))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", NONE_FOUND)
        assert relative((solver := Solver(mat))(LOAD), np.linalg.solve(np.block(blocks)[order][:, order], LOAD)) < 1e-9
    assert solver.plugin.factorisations == 1


@pytest.mark.parametrize("constraints", sorted(set(WIDE["constraints"])))
def test_awkward_systems_are_solved(constraints):
    assert max(Awkward.draw(seed, True, constraints=constraints).error() for seed in range(12)) < 1e-6


def test_singular_system_whose_multipliers_were_mistaken_is_solved():
    assert Awkward.draw(1846, is_wide=True, scalars="real").error() < 1e-6


@pytest.mark.parametrize("seed", [3039, 5946], ids=["a wider search", "no search"])
def test_lu_that_was_repaired_serves_the_next_solve(seed):
    solver, used = Solver((system := Awkward.draw(seed)).stored("aij")[0]), []
    for _ in range(2):
        with warnings.catch_warnings(action="ignore", category=IPMWarning):
            assert system.error_of(solver(system.b, transposed=system.choices["use"] == "transposed")) < 1e-9
        used.append(solver.plugin._controller.held.fallback.inner)
    assert used[0] is used[1]
