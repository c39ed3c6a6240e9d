"""A rank's part of a matrix in block storage, against SciPy's products."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import MatAction
from petsc_ipm.linalg.blocked import Nodes
from petsc_ipm.linalg.subdomain import Subdomain

COMM, NODES, PRESSURES = MPI.COMM_WORLD, 40, 5


def flow(coupling=None):
    """An unsymmetric matrix with three components at the nodes of a chain and a few pressures, and its labels."""
    chain = sparse.diags([1.0] * 5, range(-2, 3), (NODES, NODES))
    B = sparse.kron(sparse.eye(PRESSURES), np.ones((1, 3 * NODES // PRESSURES)))
    A = sparse.kron(chain, np.ones((3, 3)) if coupling is None else coupling, "csr")
    K = sparse.csr_array(sparse.bmat([[A, B.T], [B, sparse.eye(PRESSURES)]]))
    K.eliminate_zeros()
    K.data = 2 + np.sin(np.arange(K.nnz) ** 2.0)
    return K, np.concatenate([np.arange(3 * NODES) % 3, np.full(PRESSURES, 3)])


def distributed(K, labels, is_lean=False):
    """The first of several ranks has no rows, and the next ends in the middle of a node."""
    first, last = {1: [0, None], 3: [0, 0, 50, None]}[COMM.size][COMM.rank : COMM.rank + 2]
    (own := K[first:last]).sort_indices()
    mat = matrices.from_csr(((own.shape[0], None),) * 2, (own.indptr, own.indices, own.data), COMM)
    return mat, Subdomain(mat, Nodes.of(COMM, labels[first:last]), None, is_lean), slice(first, last)


def assert_applies(K, mat, subdomain, rows):
    x = np.cos(np.arange(K.shape[0]))
    np.testing.assert_allclose(MatAction(mat).of(subdomain, x[rows], False), (K @ x)[rows], rtol=0, atol=1e-13)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("run_entries", [1, 300, 10**6])
@pytest.mark.parametrize("numbering, width", [("by node", 3), ("by component", 3), ("at random", 1)])
def test_a_nodes_unknowns_share_a_block_in_the_usual_numberings(numbering, width, run_entries, monkeypatch):
    monkeypatch.setattr("petsc_ipm.linalg.blocked.RUN_ENTRIES", run_entries)
    K, labels = flow()
    order = {
        "by node": np.arange(len(labels)),
        "by component": np.argsort(labels, kind="stable"),
        "at random": np.random.default_rng(0).permutation(len(labels)),
    }[numbering]
    mat, subdomain, rows = distributed(K := K[order][:, order], labels[order])
    assert_applies(K, mat, subdomain, rows)
    widths = COMM.allgather(subdomain.mat.getBlockSize())
    assert widths[-1] == width


def test_blocks_that_would_be_mostly_zeros_are_not_used():
    K, labels = flow(np.eye(3))
    mat, subdomain, rows = distributed(K, labels)
    assert subdomain.mat.getInfo()["nz_used"] == K.nnz
    assert_applies(K, mat, subdomain, rows)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("is_lean", [False, True])
def test_it_keeps_its_values_until_it_is_refilled(is_lean, monkeypatch):
    monkeypatch.setattr("petsc_ipm.linalg.blocked.RUN_ENTRIES", 300)
    K, labels = flow()
    mat, subdomain, rows = distributed(K, labels, is_lean)
    mat.scale(3)
    assert_applies(K, mat, subdomain, rows)
    subdomain.refill()
    assert_applies(3 * K, mat, subdomain, rows)


@pytest.mark.parallel([1, 3])
def test_without_its_copy_it_applies_the_matrix_itself():
    K, labels = flow()
    mat, subdomain, rows = distributed(K, labels, is_lean=True)
    subdomain.release()
    assert_applies(K, mat, subdomain, rows)


def test_fields_with_equally_many_unknowns_share_nodes():
    nodes = Nodes.of(COMM, np.array([0, 1, 0, 1, 0, 1, 2, 2, 2, 3, 3]))
    assert nodes.width == 3 and nodes.places.tolist() == [6, 7, 9, 10, 12, 13, 8, 11, 14, 0, 3]
