"""Sums over rows, from PETSc's own arrays, against those of a dense matrix."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

from petsc_ipm.linalg import matrices, rowwise, slices
from petsc_ipm.linalg.views import have_one_pattern

COMM = MPI.COMM_WORLD


def share(size):
    """The last of several ranks owns nothing."""
    return np.array_split(np.arange(size), max(COMM.size - 1, 1))[COMM.rank :][:1]


def distributed(dense):
    rows, columns = (np.concatenate([np.zeros(0, int), *share(size)]) for size in dense.shape)
    return slices.whole(sparse.csr_array(dense[rows]), len(columns), COMM), rows, columns


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("mat_type", ["aij", "baij"])
def test_norms_and_lengths_are_those_of_the_dense_rows(mat_type, monkeypatch):
    monkeypatch.setattr(rowwise, "CHUNK", 7)  # less than the longest row
    rng = np.random.default_rng(0)
    dense, weights = rng.normal(size=(40, 30)) * (rng.random((40, 30)) < 0.2), rng.random(30)
    dense[[0, 17, 18, 39]], dense[5] = 0, 1
    mat, rows, columns = distributed(dense)
    mat = mat.convert(mat_type)
    np.testing.assert_allclose(rowwise.squared_norms(mat, weights[columns]), dense[rows] ** 2 @ weights**2, 1e-14)
    assert rowwise.lengths(mat).tolist() == np.count_nonzero(dense[rows], axis=1).tolist()
    assert rowwise.longest(mat) == 30


@pytest.mark.parallel([1, 3])
def test_patterns_differ_in_a_column_of_another_rank():
    one, other = np.eye(8), np.eye(8)
    one[0, 6] = other[0, 7] = 1
    X, Y = distributed(one)[0], distributed(other)[0]
    assert have_one_pattern(X, distributed(2 * one)[0]) and not have_one_pattern(X, Y)
    assert have_one_pattern(*matrices.merged(X, Y))
