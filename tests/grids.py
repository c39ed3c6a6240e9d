"""Sparse systems on staggered grids."""

from functools import reduce

import numpy as np
import scipy.sparse as sparse
from petsc4py import PETSc


def grid(cells, dimension=2):
    """The viscous term and the divergence on a staggered grid, with the components of u interleaved."""
    line = sparse.diags([-1.0, 2, -1], [-1, 0, 1], (cells, cells))
    difference = sparse.diags([-1.0, 1], [-1, 0], (cells, cells))

    def along(axis, matrix):
        return sparse.kron(sparse.kron(sparse.eye(cells**axis), matrix), sparse.eye(cells ** (dimension - 1 - axis)))

    units = np.eye(dimension)
    A = sparse.kron(sum(along(i, line) for i in range(dimension)), units)
    return A.tocsr(), sum(sparse.kron(along(i, difference), units[i : i + 1]) for i in range(dimension)).tocsr()


def distributed(matrix, blocks=(1, 1), layout=None):
    matrix = sparse.csr_matrix(matrix, copy=True)
    matrix.eliminate_zeros()
    layout = layout or [PETSc.Sys.splitOwnership(n, bsize=b) for n, b in zip(matrix.shape, blocks, strict=True)]
    last = PETSc.COMM_WORLD.tompi4py().scan(layout[0][0])
    rows = matrix[last - layout[0][0] : last]
    return PETSc.Mat().createAIJ(layout, blocks, csr=(rows.indptr, rows.indices, rows.data))


def staggered_box(cells):
    """The same in a closed cube, component after component."""

    def difference(n):
        return sparse.diags([1.0, -1], [0, -1], (n, n - 1))

    def along(sizes, axis, matrix):
        return reduce(sparse.kron, [matrix if i == axis else sparse.eye(n) for i, n in enumerate(sizes)])

    def laplacian(sizes):
        return sum(along(sizes, i, difference(n + 1).T @ difference(n + 1)) for i, n in enumerate(sizes))

    A = sparse.block_diag([laplacian([cells - (i == axis) for i in range(3)]) for axis in range(3)])
    return A, sparse.hstack([along(3 * [cells], axis, difference(cells)) for axis in range(3)])


def saddle_matrix(A, B):
    return sparse.bmat([[A, B.T], [B, None]], "csr")


def wide(is_enclosed=False, wind=0.0):
    """A flow whose constraints are so long that P would fill in."""
    (A, B), average = grid(12), sparse.diags(1 / (1 + np.arange(9.0) ** 2), np.arange(9), (144, 144))
    B = B @ sparse.diags(1.0 * ~(is_enclosed & (B.sum(axis=0).A1 != 0)))
    average = average @ sparse.diags(1 / average.sum(axis=0).A1)
    return saddle_matrix(A + wind * sparse.diags([-1.0, 1], [-2, 2], A.shape), average @ B)
