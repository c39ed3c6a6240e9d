"""The components of a flow whose numbering does not show them, from the couplings in A."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from petsc_ipm.linalg import matrices, slices
from petsc_ipm.linalg.arrays import Indices, Mask, MatAction, anywhere, count, inverse, probe
from petsc_ipm.system.interface import Unsuitable
from petsc_ipm.system.vertices import parents

LOPSIDED = 100  # an entry this much larger than its mirror image joins two fields, as buoyancy does
MAIN_PARENT = 0.25  # of an unknown's largest weight
SLOTS = 8  # values of a hash for each unknown, so that few collide
SHARED_NODES = 0.3  # clusters with more of the smaller one's in common are different components
LEAST_COMPONENT = 0.05  # of the unknowns
VOTES, MAJORITY = 8, 2  # the rounds, and the factor by which another cluster must outweigh an unknown's own


def clustered(K: PETSc.Mat, is_free: Mask, is_multiplier: Mask) -> Indices:
    """Return a label for each free primal row, or −1 if none is found. Raise `Unsuitable` without components."""
    nodes = _nodes(parents(K, is_free, is_free, is_multiplier)[np.flatnonzero(is_free)], K.comm.tompi4py())
    A = _mirrored_part(matrices.real_part(matrices.block(K, is_free)))
    return _voted(A, _merged(A, nodes))


def _nodes(weights: sparse.csr_array, comm: MPI.Comm) -> PETSc.Mat:
    """Return the node of each unknown, as a hash of its main parents. Edge elements have too few on one node."""
    is_main, local = slices.scaled(weights, inverse(slices.strongest(weights)[1])) > MAIN_PARENT, weights.shape[0]
    total = comm.allreduce(local)
    keys = matrices.row_sums(is_main.indptr, np.sin(1.0 + is_main.indices) * 1e9, int) % (SLOTS * total)
    nodes = slices.picking(keys, SLOTS * total)
    if count(comm, slices.column_sums(nodes, SLOTS * local, comm) == 1) > total / 2:
        raise Unsuitable
    return slices.whole(nodes, SLOTS * local, comm)


def _mirrored_part(A: PETSc.Mat) -> PETSc.Mat:
    """Return A without the entries that are lopsided."""
    starts, columns, entries, mirrored = matrices.side_by_side(A, matrices.transposed(A))
    entries *= np.maximum(abs(entries), abs(mirrored)) <= LOPSIDED * np.minimum(abs(entries), abs(mirrored))
    return matrices.without_zeros(matrices.from_csr(A.getSizes(), (starts, columns, entries), A.comm))


def _partners(coupling: PETSc.Mat, nodes: PETSc.Mat) -> tuple[Indices, Mask]:
    """Return each cluster's strongest neighbour among those on other nodes, and whether that is the larger one."""
    comm, size = nodes.comm.tompi4py(), matrices.diagonal(shared := nodes.matMult(matrices.transposed(nodes))).real
    share = slices.scaled(slices.of(shared), inverse(size))
    overlaps = share.maximum(slices.of(matrices.scale(shared, columns=inverse(size)))) > SHARED_NODES
    strength = abs(slices.of(matrices.scaled(coupling, columns=inverse(np.abs(matrices.diagonal(coupling))) ** 0.5)))
    partner, bond = slices.strongest(strength - strength.multiply(overlaps))
    size += probe(comm, len(size), 42) / 4  # which breaks ties
    return partner, (bond > 0) & (size < slices.fetched(comm, size, partner))


def _merged(A: PETSc.Mat, nodes: PETSc.Mat) -> Indices:
    """Merge clusters into their partners until none has one, and return the row that names each unknown's."""
    comm, (local, total), own = A.comm.tompi4py(), A.getSizes()[0], np.arange(*A.getOwnershipRange())
    cluster, coupling = own, matrices.transposed(A)
    coupling.axpy(1.0, A, matrices.DIFFERENT)
    while True:
        partner, wishes = _partners(coupling, nodes)
        if not anywhere(comm, wishes):
            return cluster
        target = np.where(wishes & (slices.fetched(comm, wishes, partner) == 0), partner, own)
        merge = slices.whole(slices.picking(target, total), local, comm)
        coupling, nodes = coupling.ptap(merge), matrices.product(matrices.transposed(merge), nodes)
        cluster = slices.fetched(comm, target, cluster).astype(int)
        PETSc.garbage_cleanup(comm)


def _voted(A: PETSc.Mat, cluster: Indices) -> Indices:
    """Number the large clusters, and move each unknown to the one whose entries balance its diagonal entry."""
    comm, (local, total), apply, diagonal = A.comm.tompi4py(), A.getSizes()[0], MatAction(A), matrices.diagonal(A)
    is_large = slices.column_sums(slices.picking(cluster, total), local, comm) > LEAST_COMPONENT * total
    names = np.concatenate(comm.allgather(A.getOwnershipRange()[0] + np.flatnonzero(is_large)))
    if len(names) < 2:
        raise Unsuitable
    members = cluster == names[:, None]
    for _ in range(VOTES):
        votes = np.abs([apply(1.0 * rows) - diagonal * rows for rows in members]) * np.where(members, MAJORITY, 1)
        members = (votes.argmax(axis=0) == np.arange(len(names))[:, None]) & (votes.max(axis=0) > 0)
    return np.where(members.any(axis=0), members.argmax(axis=0), -1)
