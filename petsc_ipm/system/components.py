"""Which component of the velocity, or of a further field, each unknown is."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from petsc_ipm.linalg import matrices, slices
from petsc_ipm.linalg.arrays import Array, Indices, Mask, MatAction, anywhere, count, first_row, inverse, largest, probe
from petsc_ipm.system.algebraic import AlgebraicSystem
from petsc_ipm.system.fields import Field
from petsc_ipm.system.interface import Unsuitable
from petsc_ipm.system.rows import balanced
from petsc_ipm.system.vertices import Components, parents

AGREEING = 0.2  # of those that exert none on all together: next to two walls, the forces on two components may cancel
NEARLY_ALL = 0.9  # of a velocity's rows meet the constraint
LOPSIDED = 100  # an entry this much larger than its mirror image joins two fields, as buoyancy does
MAIN_PARENT, SLOTS = 0.25, 8  # of the largest weight; and the hash's values for each unknown
SHARED_NODES = 0.3  # clusters with more in common are different components
LEAST_COMPONENT = 0.05  # of the unknowns
VOTES, MAJORITY = 8, 2


def find_components(system: AlgebraicSystem, K: PETSc.Mat) -> Components:
    """Take those of the fields or of a usual numbering if the pressure's forces bear them out, or else search."""
    comm, u, Bt, is_free = system.comm, system.u, system.upper, ~system.weights.fixed
    meets_B = is_free & (matrices.row_lengths(Bt.mat) > 0)

    def force(x: Array) -> Array:
        return Bt(x / system.row_scale[u], True)

    def velocities(labels: Indices) -> list[Mask]:
        components = (labels == label for label in range(int(largest(comm, labels + 1))))
        return [rows for rows in components if 2 * count(comm, rows & meets_B) > count(comm, rows & is_free)]

    def agreement(labels: Indices) -> int:
        """Count the multipliers that exert no net force on any component."""
        agreeing = [balanced(comm, force, rows) for rows in velocities(labels)]
        return count(comm, np.all(agreeing, axis=0)) if agreeing[1:] else 0

    fields = [field._replace(rows=field.rows[u]) for field in system.entries.fields]
    labels = max(_usual_numberings(comm, fields, is_free, meets_B), key=agreement)
    if not (inside := count(comm, balanced(comm, force, is_free))):
        raise Unsuitable
    if agreement(labels) < AGREEING * inside:
        free = system.join(is_free, 0) > 0
        rows, labels = matrices.index_set(K, free), np.full(len(is_free), -1)
        nodes = _nodes(parents(K, free, free, system.scaled.is_multiplier)[np.flatnonzero(free)], comm)
        A = _mirrored_part(K.createSubMatrix(rows, rows))
        labels[is_free] = _voted(A, _clusters(A, nodes))
    if not (moving := velocities(labels)):
        raise Unsuitable
    last = int(largest(comm, labels + 1))
    return Components(system.join(labels, last).astype(int), last + 1, system.join(np.any(moving, axis=0), 0) > 0)


def _usual_numberings(comm: MPI.Comm, fields: list[Field], is_free: Mask, meets_B: Mask) -> Iterator[Indices]:
    """Yield the labels of the fields' own blocks, and then of two or three components in turn or one after another."""
    fields = [field for field in fields if anywhere(comm, field.rows & is_free)] or [Field(None, is_free | True)]
    for guess, is_interleaved in [(0, True), *product((3, 2), (True, False))]:
        labels, first = np.full(len(is_free), -1), 0
        for _, rows, width, _ in fields:
            # Other rows than a velocity's would pass the check under any labels.
            if guess and count(comm, rows & meets_B) > NEARLY_ALL * count(comm, rows & is_free):
                width = guess
            numbers, total = first_row(comm, int(rows.sum())) + np.arange(rows.sum()), count(comm, rows)
            labels[rows], first = (
                first + (numbers % width if is_interleaved else numbers * width // total),
                first + width,
            )
        yield labels


def _nodes(weights: sparse.csr_array, comm: MPI.Comm) -> PETSc.Mat:
    """Return the node of each unknown, by a hash of its main parents. Raise `Unsuitable` if few share one."""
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


def _clusters(A: PETSc.Mat, nodes: PETSc.Mat) -> Indices:
    """Merge unknowns along the strongest couplings, but never clusters that lie on the same nodes. Name each by a row."""
    comm, (local, total), own = A.comm.tompi4py(), A.getSizes()[0], np.arange(*A.getOwnershipRange())
    cluster, coupling = own, matrices.transposed(A)
    coupling.axpy(1.0, A, matrices.DIFFERENT)
    while True:
        size = matrices.diagonal(shared := nodes.matMult(matrices.transposed(nodes)))
        shares = (
            slices.scaled(slices.of(shared), inverse(size)),
            slices.of(matrices.scale(shared, columns=inverse(size))),
        )
        units = inverse(np.abs(matrices.diagonal(coupling))) ** 0.5
        strength = abs(slices.of(matrices.scaled(coupling, columns=units)))
        best, bond = slices.strongest(strength - strength.multiply(shares[0].maximum(shares[1]) > SHARED_NODES))
        rank = size + probe(comm, local, 42) / 4
        wishes = (bond > 0) & (rank < slices.fetched(comm, rank, best))
        if not anywhere(comm, wishes):
            return cluster
        target = np.where(wishes & (slices.fetched(comm, wishes, best) == 0), best, own)
        merge, cluster = slices.whole(slices.picking(target, total), local, comm), slices.fetched(comm, target, cluster)
        coupling, nodes, cluster = coupling.ptap(merge), matrices.transposed(merge).matMult(nodes), cluster.astype(int)
        PETSc.garbage_cleanup(comm)


def _voted(A: PETSc.Mat, cluster: Indices) -> Indices:
    """Number the large clusters, and move each unknown to the one that balances its diagonal entry, as its own does."""
    comm, (local, total), apply, diagonal = A.comm.tompi4py(), A.getSizes()[0], MatAction(A), matrices.diagonal(A)
    is_large = slices.column_sums(slices.picking(cluster, total), local, comm) > LEAST_COMPONENT * total
    names = np.concatenate(comm.allgather(A.getOwnershipRange()[0] + np.flatnonzero(is_large)))
    if len(names) < 2:
        raise Unsuitable
    members = cluster == names[:, None]
    for _ in range(VOTES):
        votes: Array = np.abs([apply(1.0 * rows) - diagonal * rows for rows in members]) * np.where(
            members, MAJORITY, 1
        )
        members = (votes.argmax(axis=0) == np.arange(len(names))[:, None]) & (votes.max(axis=0) > 0)
    return np.where(members.any(axis=0), members.argmax(axis=0), -1)
