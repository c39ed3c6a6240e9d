"""The linear functions under a flow's fields, from the pattern of K alone.

The support of a basis function lies within that of each vertex of its edge, face or cell. So the *parents* of an
unknown are the candidates that meet all of its neighbours, or nearly all, since zeros may have been dropped.
"""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from petsc_ipm.linalg import matrices, slices
from petsc_ipm.linalg.arrays import Indices, Mask, anywhere, count, first_row, inverse, largest
from petsc_ipm.system.interface import Unsuitable

NEARLY_ALL = 0.8  # of the most neighbours that any candidate meets; a parent's weight grows from there
OWN = 0.8  # an unknown with more weight on one parent sits on that vertex
# The share of the vertices that must have a node of u for the search to end, and at all. Those on a wall may have none.
MOST_VERTICES, FEW_VERTICES = 0.5, 0.1
FACET_CELLS = 2  # a velocity with no unknown in more cells, as Crouzeix and Raviart's, shows no vertices
NO_COARSER = 0.9  # linear functions with this share of the unknowns are the system's own


class Components(NamedTuple):
    """Labels from zero on, for those of each field. The multipliers have the last, and a fixed row may have −1."""

    labels: Indices
    width: int  # the number of labels
    is_velocity: Mask  # whether a row's component is one that the constraint acts on


class Vertices(NamedTuple):
    """Those of the mesh, as far as the pattern shows them."""

    weights: PETSc.Mat  # a row for each unknown, with its parents
    graph: PETSc.Mat  # which vertices share a cell
    is_coarser: bool  # whether linear functions are fewer than the unknowns


def _ones(K: PETSc.Mat, rows: Mask, columns: Mask) -> PETSc.Mat:
    """Return the pattern of a block."""
    block = matrices.block(K, rows, columns)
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
    return slices.spread(_normalised(shares), rows)


def has_own(weights: PETSc.Mat, rows: Mask) -> Mask:
    """Return the columns on which one of these rows sits."""
    own = slices.scaled(1.0 * (slices.of(weights) > OWN), 1.0 * rows)
    return slices.column_sums(own, weights.getLocalSize()[1], weights.comm.tompi4py()) > 0


def _among(K: PETSc.Mat, components: Components, candidates: Mask) -> tuple[Vertices, float]:
    """Return the vertices among some rows, and the share of them on which each component of the velocity has a node."""
    comm, (labels, width, is_velocity), local = K.comm.tompi4py(), components, int(candidates.sum())
    everything = np.ones(len(labels), dtype=bool)
    groups = [(rows := labels == label, anywhere(comm, rows & is_velocity)) for label in range(width)]
    parts = (parents(K, rows, rows if moves else is_velocity, candidates) for rows, moves in groups)
    weights, total = slices.whole(own := sum(parts), local, comm), count(comm, candidates)
    is_vertex = has_own(weights, labels >= 0)
    # All of a linear pressure's are vertices, though the pattern does not show that for one in a corner.
    if 2 * count(comm, is_vertex) > total:
        is_vertex, itself = is_vertex | True, slices.picking(first_row(comm, local) + np.arange(local), total)
        own = slices.scaled(own, ~candidates) + slices.spread(itself, candidates)
    else:
        own = slices.of(weights := slices.columns(weights, is_vertex))
        is_orphan = np.diff(own.indptr) == 0  # as next to a wall whose vertices are not seen
        own = _normalised(own + slices.spread(slices.of(_ones(K, is_orphan, everything).matMult(weights)), is_orphan))
    weights, found = slices.whole(own, int(is_vertex.sum()), comm), count(comm, is_vertex)
    near = slices.columns(_ones(K, everything, candidates), is_vertex)
    is_coarser, sits = width * found < NO_COARSER * K.getSize()[0], slices.strongest(own)[1] > OWN
    share = min(count(comm, rows & sits) for rows, moves in groups if moves) / (found or np.inf)
    return Vertices(weights, matrices.product(matrices.transposed(weights), near), is_coarser), share


def find_vertices(K: PETSc.Mat, components: Components) -> Vertices:
    """Return those among the multipliers or, if they are discontinuous, among u's nodes. Or raise `Unsuitable`."""
    labels, comm = components.labels, K.comm.tompi4py()
    vertices, share = _among(K, components, labels == components.width - 1)
    if share < MOST_VERTICES:
        others = _among(K, components, labels == largest(comm, labels[components.is_velocity]))
        vertices, share = max((vertices, share), others, key=lambda found: found[1])
    if share < FEW_VERTICES:
        raise Unsuitable
    return vertices
