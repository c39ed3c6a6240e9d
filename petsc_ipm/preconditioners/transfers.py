"""The spaces of the monolithic cycle: each field's linear functions, and then constants on aggregates of vertices."""

from itertools import takewhile
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from petsc_ipm.linalg import matrices, slices
from petsc_ipm.linalg.arrays import Indices, Mask, MatAction, anywhere, inverse, largest, sums
from petsc_ipm.linalg.blocked import Nodes
from petsc_ipm.options import overridden
from petsc_ipm.system.vertices import OWN, Vertices, has_own

COARSEST = 4000  # rows: so few are factored in the time of a few cycles
LEAST_COARSENING = 2  # each level is visited at least twice as often as the last
SCATTERED = 0.25  # with more of the parents on other ranks, the rows were not distributed with the mesh in mind
IDLE = 0.1  # a bubble that takes less of its vertices' value has none of it; one vertex alone would give a quarter
AGGREGATION = {  # GAMG's plain aggregates of one vertex and its neighbours, and none of its solvers
    "pc_type": "gamg",
    "pc_gamg_agg_nsmooths": 0,
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_threshold": 0.0,
    "mg_levels_ksp_type": "preonly",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}


class Transfer(NamedTuple):
    """From a coarser level, which has each component at each vertex or aggregate."""

    interpolation: PETSc.Mat
    is_multiplier: Mask  # on the coarser level
    is_used: Mask  # there too: the rest stand for fixed unknowns
    is_left_out: Mask  # the free primal unknowns of the finer level that sit on no vertex
    nodes: Nodes  # of the finer level


def _transfer(weights: sparse.csr_array, step: PETSc.Mat, labels: Indices, is_free: Mask, width: int) -> Transfer:
    """Return the transfer that gives these weights, on the columns of a step, to each free unknown's own component."""
    comm, size = step.comm.tompi4py(), width * step.getLocalSize()[1]
    weights, is_multiplier = slices.scaled(weights, is_free & (labels >= 0)), np.arange(size) % width == width - 1
    columns = width * weights.indices.astype(int) + np.repeat(labels, np.diff(weights.indptr))
    rows = sparse.csr_array((weights.data, columns, weights.indptr), (len(labels), width * weights.shape[1]))
    interpolation = slices.whole(rows, size, comm)
    is_used = has_own(interpolation, is_free) | (is_multiplier & (slices.column_sums(rows, size, comm) > 0))
    is_left_out = is_free & (labels < width - 1) & (slices.strongest(weights)[1] <= OWN)
    interpolation = matrices.without_zeros(matrices.scale(interpolation, columns=1.0 * is_used))
    return Transfer(interpolation, is_multiplier, is_used, is_left_out, Nodes.of(comm, labels))


def _aggregates(graph: PETSc.Mat, fewest: int) -> list[PETSc.Mat]:
    """Return the matrices that tell each vertex its aggregate, level by level, until there are so few."""
    pc = PETSc.PC().create(graph.comm)
    pc.setOptionsPrefix(prefix := "ipm_private_")
    pc.setOperators(graph)
    with overridden(prefix, AGGREGATION | {"pc_gamg_coarse_eq_limit": fewest}):
        pc.setFromOptions()
        pc.setUp()
    found = [pc.getMGInterpolation(level) for level in range(pc.getMGLevels() - 1, 0, -1)]
    found = list(takewhile(lambda mat: mat.getSize()[0] >= LEAST_COARSENING * mat.getSize()[1], found))
    found = [slices.whole(1.0 * (slices.of(mat) != 0), mat.getLocalSize()[1], graph.comm) for mat in found]
    pc.destroy()
    return found


def redistributed(vertices: Vertices) -> tuple[Vertices, PETSc.IS | None]:
    """Return the vertices in a compact part on each rank, with the unknowns around it unless those are its own."""
    weights, graph, comm = vertices.weights, vertices.graph, vertices.graph.comm.tompi4py()
    (parent, weight), (first, last) = slices.strongest(slices.of(weights)), graph.getOwnershipRange()
    abroad, total = sums(comm, np.sum(((parent < first) | (parent >= last)) & (weight > 0)), np.sum(weight > 0))
    if abroad <= SCATTERED * total:
        return vertices, None
    share = PETSc.Sys.splitOwnership(graph.getSize()[0], comm=comm)[0]
    even = PETSc.IS().createStride(share, comm.scan(share) - share, 1, comm=comm)
    (adjacency := graph.createSubMatrix(even, even)).axpy(1.0, matrices.transposed(adjacency), matrices.DIFFERENT)
    partitioning, parts = PETSc.MatPartitioning().create(comm), PETSc.IS()
    partitioning.setAdjacency(adjacency)
    partitioning.setFromOptions()  # which takes ParMETIS or PT-Scotch if PETSc has one
    partitioning.apply(parts)
    owned, owners = parts.buildTwoSided(), slices.fetched(comm, parts.getIndices(), parent)
    owners = matrices.listing(np.where(weight > 0, owners, comm.rank), comm)
    subdomain = matrices.listing(np.sort(owners.buildTwoSided().getIndices()))
    owned.sort()
    return Vertices(slices.columns(weights, owned), graph.createSubMatrix(owned, owned), vertices.is_coarser), subdomain


def without_bubbles(K: PETSc.Mat, vertices: Vertices, labels: Indices, is_free: Mask) -> Vertices:
    """Return them with no weight for a bubble that is no part of a linear function, as in MINI's hierarchical basis.

    In its own component, a bubble meets only vertices. In a nodal basis, it balances its row by taking their value.
    """
    comm, weights, diagonal = K.comm.tompi4py(), slices.of(vertices.weights), matrices.diagonal(K)
    apply, sits, is_idle = MatAction(K), slices.strongest(weights)[1] > OWN, np.zeros(len(labels), dtype=bool)
    for label in range(int(largest(comm, labels))):
        between = (labels == label) & is_free & ~sits
        if anywhere(comm, is_bubble := between & (apply(1.0 * between) == diagonal)):
            is_idle |= is_bubble & ((-apply(1.0 * ((labels == label) & sits)) * inverse(diagonal)).real < IDLE)
    weights = slices.whole(slices.scaled(weights, ~is_idle), vertices.graph.getLocalSize()[1], comm)
    return vertices._replace(weights=weights)


def transfers(vertices: Vertices, labels: Indices, is_free: Mask) -> list[Transfer]:
    """Return them from the finest on. The multipliers have the last of the labels."""
    width, steps = int(largest(vertices.graph.comm.tompi4py(), labels + 1)), [vertices.weights]
    if width * vertices.graph.getSize()[0] > COARSEST or not vertices.is_coarser:
        steps += _aggregates(vertices.graph, COARSEST // width)
    if not vertices.is_coarser and steps[1:]:
        steps[:2] = [steps[0].matMult(steps[1])]
    found: list[Transfer] = []
    for step in steps:
        weights = slices.of(step)
        if found:
            is_free, rows = found[-1].is_used, np.arange(width * weights.shape[0])
            weights, labels = weights[rows // width], rows % width
        found.append(_transfer(weights, step, labels, is_free, width))
    return found
