"""The linear functions under a flow's fields, from the pattern of K alone.

The support of a basis function lies within that of each vertex of its edge, face or cell. So the *parents* of an
unknown are the candidates that meet all of its neighbours, or nearly all, since zeros may have been dropped.
"""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from petsc_ipm.linalg import matrices, slices
from petsc_ipm.linalg.arrays import Indices, Mask, anywhere, first_row, inverse, sums
from petsc_ipm.system.interface import Unsuitable

NEARLY_ALL = 0.8  # of the most neighbours that any candidate meets; a parent's weight grows from there
OWN = 0.8  # an unknown with more weight on one parent sits on that vertex
FEW_VERTICES = 0.1  # with no more than this share under a velocity, the candidates are cells
NO_COARSER = 0.9  # linear functions with this share of the unknowns are the system's own


class Vertices(NamedTuple):
    """Those of the mesh, as far as the pattern shows them."""

    weights: PETSc.Mat  # a row for each unknown, with its parents
    graph: PETSc.Mat  # which vertices share a cell
    is_coarser: bool  # whether linear functions are fewer than the unknowns


def _ones(K: PETSc.Mat, rows: Mask, columns: Mask) -> PETSc.Mat:
    """Return the pattern of a block."""
    block = K.createSubMatrix(matrices.index_set(K, rows), matrices.index_set(K, columns))
    starts, indices = matrices.pattern(block)
    ones = matrices.from_csr(block.getSizes(), (starts, indices, np.ones(len(indices))), K.comm)
    block.destroy()
    return ones


def _normalised(weights: sparse.csr_array) -> sparse.csr_array:
    return slices.scaled(weights, inverse(weights.sum(axis=1)))


def parents(K: PETSc.Mat, rows: Mask, neighbours: Mask, candidates: Mask) -> sparse.csr_array:
    """Return the weights of some of this rank's rows, among all of them. Only `neighbours` count as such."""
    near, met = _ones(K, rows, neighbours), _ones(K, neighbours, candidates)
    if not near.getInfo()["nz_used"]:  # A field may act on the flow, and not feel it.
        near = _ones(K, neighbours, rows).transpose()
    counts = slices.of(product := near.matMult(met))
    for mat in near, met, product:
        mat.destroy()
    shares = slices.scaled(counts, inverse(slices.strongest(counts)[1]))
    shares.data = np.maximum(shares.data - NEARLY_ALL, 0)
    shares.eliminate_zeros()
    return slices.picking(np.flatnonzero(rows), len(rows)).T.tocsr() @ _normalised(shares)


def has_own(weights: PETSc.Mat, rows: Mask) -> Mask:
    """Return the columns on which one of these rows sits."""
    own = slices.scaled(1.0 * (slices.of(weights) > OWN), 1.0 * rows)
    return slices.column_sums(own, weights.getLocalSize()[1], weights.comm.tompi4py()) > 0


def find_vertices(K: PETSc.Mat, labels: Indices, is_velocity: Mask, is_multiplier: Mask) -> Vertices:
    """Return the vertices among the multipliers or, if those are discontinuous, among the nodes of u.

    `labels` number the components, and the multipliers' is the last. Raise `Unsuitable` if neither will do.
    """
    comm = K.comm.tompi4py()
    components = [labels == label for label in range(comm.allreduce(labels.max(initial=0), max) + 1)]
    velocities = [anywhere(comm, rows & is_velocity) for rows in components]
    for candidates in is_multiplier, components[velocities.index(True)]:
        parts = (
            parents(K, rows, rows if moves else is_velocity, candidates)
            for rows, moves in zip(components, velocities, strict=True)
        )
        weights = slices.whole(sum(parts), count := int(candidates.sum()), comm)
        is_vertex = has_own(weights, labels >= 0)
        found, total = sums(comm, is_vertex.sum(), count)
        if candidates is is_multiplier and 2 * found > total:  # The pressure is linear. The rest lie in corners.
            is_vertex, found, own = np.ones(count, dtype=bool), total, np.flatnonzero(candidates)
            itself = slices.picking(first_row(comm, count) + np.arange(count), int(total))
            local = slices.scaled(slices.of(weights), ~candidates) + slices.picking(own, len(labels)).T @ itself
        else:
            kept = slices.columns(weights, is_vertex)
            local = _normalised(slices.of(kept))
        weights = slices.whole(local, int(is_vertex.sum()), comm)
        is_coarser = len(components) * found < NO_COARSER * K.getSize()[0]
        if not is_coarser or sums(comm, has_own(weights, is_velocity).sum())[0] > FEW_VERTICES * found:
            near = slices.columns(_ones(K, np.ones(len(labels), dtype=bool), candidates), is_vertex)
            return Vertices(weights, matrices.transposed(weights).matMult(near), is_coarser)
    raise Unsuitable
