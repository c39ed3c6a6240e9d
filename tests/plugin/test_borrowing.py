"""The factors of the user's own matrix, where the shifted system needs no copy of it."""

import numpy as np
import pytest
import scipy.sparse as sparse
from dense import Solver, attempts_of, gathered, in_use, nest, relative
from grids import distributed, wide
from petsc4py import PETSc

from petsc_ipm.linalg.arrays import IS_COMPLEX

SIZE, VELOCITIES = 432, 288
EXACT, IS_U = np.cos(np.arange(SIZE) ** 2.0), np.arange(SIZE) < VELOCITIES
MIXED = np.argsort(np.cos(np.arange(SIZE) ** 2.0))  # an order that puts multipliers before some of their unknowns


def solve(solver, K, transposed=False):
    """Check an answer, and that the operator is as it was. Return whether the factors are those of that very Mat."""
    before = gathered(solver.K)
    assert relative(solver((K.T if transposed else K) @ EXACT, transposed=transposed), EXACT) < 1e-8
    assert attempts_of(solver.plugin) == [("the shifted system", None)]
    np.testing.assert_array_equal(gathered(solver.K), before)
    return in_use(solver).inner.matrix == solver.K


def with_diagonal(K):
    """Return a Mat that stores all of it, zeros too."""
    mat = distributed(K + sparse.diags(1.0 * (K.diagonal() == 0)))
    diagonal = mat.createVecLeft()
    diagonal.setArray(K.diagonal()[slice(*mat.getOwnershipRange())])
    mat.setDiagonal(diagonal)
    return mat


def analyses():
    PETSc.Log.begin()
    return PETSc.Log.Event("MatLUFactorSym").getPerfInfo()["count"]


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("rows", [1.0, -30.0])
@pytest.mark.parametrize("wind", [0.0, 0.5])
def test_it_is_factored_as_it_is_unless_only_scaled_rows_make_it_symmetric(wind, rows, transposed):
    K = (sparse.diags(np.where(IS_U, 1, rows)) @ wide(wind=wind))[MIXED][:, MIXED]
    solver = Solver(with_diagonal(K))
    assert solve(solver, K, transposed) == (wind > 0 or (rows == 1 and not IS_COMPLEX))
    assert solver.plugin.iterations <= 2


@pytest.mark.parallel([1, 3])
def test_triangle_with_no_diagonal_is_read_whole():
    K = wide()[MIXED][:, MIXED]
    assert solve(Solver(distributed(K)), K) == (PETSc.COMM_WORLD.size == 1 and not IS_COMPLEX)


def test_small_viscosity_costs_no_more_flops():
    flops = []
    for nu in 1, 1e-2, 1e-10:
        K = wide(wind=0.5).toarray()
        K[:VELOCITIES, :VELOCITIES] *= nu
        (solver := Solver(K))(K @ EXACT)
        assert solver.reason > 0 and (in_use(solver).inner.matrix == solver.K) == (nu > 1e-3)
        flops.append(in_use(solver).inner.size()[0])
    assert max(flops) < 1.1 * min(flops)


@pytest.mark.parallel([1, 3])
def test_old_factors_outlast_new_values_and_new_ones_keep_the_analysis():
    solver, event = Solver(distributed(K := wide(wind=0.5))), PETSc.Log.Event("MatLUFactorNum")
    solve(solver, K)
    before, factored = analyses(), event.getPerfInfo()["count"]
    for wind, rebuilds in (0.501, 0), (20.0, 1):
        distributed(K := wide(wind=wind)).copy(solver.K, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        assert solve(solver, K)
        assert (event.getPerfInfo()["count"] - factored, solver.plugin.factorisations - 1) == (rebuilds, rebuilds)
    assert analyses() == before


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("size", [1e-3, 20.0])
def test_new_entries_may_come_between_solves(size):
    solver = Solver(distributed(K := wide(wind=0.5)))
    solve(solver, K)
    for offset in 7, 9:
        more = sparse.block_diag(
            [size * sparse.diags([-1.0, 1], [-offset, offset], 2 * [VELOCITIES]), 0 * K[288:, 288:]]
        )
        solver.K.axpy(1.0, distributed(more), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        assert solve(solver, K := K + more)


@pytest.mark.parallel([1, 3])
def test_nest_keeps_the_analysis_too():
    K = wide(wind=0.5).toarray()
    mat, _ = nest([[K[IS_U][:, IS_U], K[IS_U][:, ~IS_U]], [K[~IS_U][:, IS_U], None]])
    solver, counts = Solver(mat), []
    for _ in range(3):
        solver(EXACT)
        assert solver.reason > 0 and attempts_of(solver.plugin) == [("the shifted system", None)]
        counts.append(analyses())
        mat.getNestSubMatrix(0, 0).scale(10.0)
        mat.assemble()
    assert (len(set(counts)), solver.plugin.factorisations) == (1, 3)
