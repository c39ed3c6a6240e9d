"""Gram matrices, against dense ones."""

from functools import reduce

import numpy as np
import pytest
import scipy.linalg
from dense import as_mat, gathered, local, refuses, relative, whole
from grids import distributed
from scipy import sparse

from petsc_ipm.linalg.gram import BlockGram, FactoredGram, IteratedGram, gram_from_matrix


def definite(size, seed):
    root = np.random.default_rng(seed).normal(size=(size, size))
    return root @ root.T + np.eye(size)


BLOCKS = scipy.linalg.block_diag(*(definite(size, seed) for seed, size in enumerate([1, 3, 2, 2, 3, 1])))
CHAIN = 4 * np.eye(600) + np.eye(600, k=1) + np.eye(600, k=-1)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("M", "kind"), [(BLOCKS, BlockGram), (CHAIN, FactoredGram)], ids=["blocks", "chain"])
def test_gram_matrix_is_applied_and_solved_with(M, kind):
    mat, p = as_mat(M), np.random.default_rng(0).normal(size=len(M))
    gram = gram_from_matrix(mat)
    assert isinstance(gram, kind)
    assert relative(whole(gram.mult(local(p, mat))), M @ p) < 1e-14
    assert relative(whole(gram.solve(local(p, mat))), np.linalg.solve(M, p)) < 1e-13
    np.testing.assert_allclose(whole(gram.diagonal()), np.diag(M))


def test_inverse_of_blocks_in_any_order():
    order = np.random.default_rng(0).permutation(len(BLOCKS))
    M = BLOCKS[order][:, order]
    inverse = BlockGram.from_matrix(mat := as_mat(M)).inverse_matrix()
    assert inverse.getSizes() == mat.getSizes()
    assert relative(gathered(inverse), np.linalg.inv(M)) < 1e-13


@pytest.mark.parallel([1, 3])
def test_indefinite_matrix_is_refused():
    with refuses("positive definite"):
        gram_from_matrix(as_mat(CHAIN - 3 * np.eye(600)))


@pytest.mark.parallel([1, 3])
def test_negative_pivot_in_the_last_front_is_seen():
    # A Laplacian in a cube, shifted just past its lowest eigenvalue. ScaLAPACK would take that front.
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (28, 28))
    shift = 1.1 * 6 * (1 - np.cos(np.pi / 29)) * sparse.eye(28**3)
    with refuses("positive definite"):
        FactoredGram(distributed(sparse.kronsum(sparse.kronsum(line, line), line) - shift))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("dimension", "cells", "kind"), [(2, 64, FactoredGram), (3, 16, IteratedGram)])
def test_mass_matrix_of_one_size_is_factored_in_a_plane_and_not_in_space(dimension, cells, kind):
    M = reduce(sparse.kron, dimension * [sparse.diags([1.0, 8.0, 1.0], [-1, 0, 1], (cells, cells), "csr")])
    gram, p = gram_from_matrix(mat := distributed(sparse.coo_matrix(M))), np.cos(np.arange(4096) ** 2.0)
    assert isinstance(gram, kind) and np.allclose(gram.solve(local(M @ p, mat)), local(p, mat), 0, 1e-11)
