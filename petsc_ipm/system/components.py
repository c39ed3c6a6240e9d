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

NEARLY_ALL = 0.9
LOPSIDED = 100  # an entry this much larger than its mirror image joins two fields, as buoyancy does
SHARED_NODES = 0.3  # clusters with more in common are different components
LEAST_COMPONENT = 0.05  # of the unknowns
VOTES, MAJORITY = 8, 2


def find_components(system: AlgebraicSystem, K: PETSc.Mat) -> Components:
    """Take those of the fields or of a usual numbering if the pressure's forces bear them out, or else search."""
    comm, u, Bt, is_free = system.comm, system.u, system.upper, ~system.weights.fixed
    meets_B, noise = is_free & (matrices.row_lengths(Bt.mat) > 0), probe(comm, len(is_free), 40)

    def force(x: Array) -> Array:
        return Bt(x / system.row_scale[u], True)

    def velocities(labels: Indices) -> list[Mask]:
        components = (labels == label for label in range(int(largest(comm, labels + 1))))
        return [rows for rows in components if 2 * count(comm, rows & meets_B) > count(comm, rows & is_free)]

    if not anywhere(comm, inside := balanced(comm, force, is_free)):
        raise Unsuitable
    # Next to two walls, the forces on two components may cancel.
    deep = force(noise * (Bt(~inside * probe(comm, len(inside), 41)) != 0)) == 0
    inside = inside & deep if anywhere(comm, inside & deep) else inside
    fields = [field._replace(rows=field.rows[u]) for field in system.entries.fields]
    for labels in _usual_numberings(comm, fields, is_free, meets_B):
        agreeing = [balanced(comm, force, rows) for rows in velocities(labels)]
        if agreeing[1:] and count(comm, np.all([inside, *agreeing], axis=0)) > NEARLY_ALL * count(comm, inside):
            break
    else:
        free = system.join(is_free, 0) > 0
        rows, labels = matrices.index_set(K, free), np.full(len(is_free), -1)
        A, nodes = _mirrored_part(K.createSubMatrix(rows, rows)), parents(K, free, free, system.scaled.is_multiplier)
        labels[is_free] = _voted(A, _clusters(A, nodes[np.flatnonzero(free)]))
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
            labels[rows], first = first + (numbers % width if is_interleaved else numbers * width // total), first + width
        yield labels


def _mirrored_part(A: PETSc.Mat) -> PETSc.Mat:
    """Return A without the entries that are lopsided."""
    starts, columns, entries, mirrored = matrices.side_by_side(A, matrices.transposed(A))
    entries *= np.maximum(abs(entries), abs(mirrored)) <= LOPSIDED * np.minimum(abs(entries), abs(mirrored))
    return matrices.without_zeros(matrices.from_csr(A.getSizes(), (starts, columns, entries), A.comm))


def _clusters(A: PETSc.Mat, parents: sparse.csr_array) -> Indices:
    """Merge unknowns along the strongest couplings, but never clusters that lie on the same nodes. Name each by a row."""
    comm, (local, total), own = A.comm.tompi4py(), A.getSizes()[0], np.arange(*A.getOwnershipRange())
    # Unknowns with the same main parents lie on one node.
    is_main = slices.scaled(parents, inverse(slices.strongest(parents)[1])) > 0.25
    keys = matrices.row_sums(is_main.indptr, np.sin(1.0 + is_main.indices) * 1e9, int) % (8 * total)
    nodes, cluster = slices.whole(slices.picking(keys, 8 * total), 8 * local, comm), own
    coupling = matrices.transposed(A)
    coupling.axpy(1.0, A, matrices.DIFFERENT)
    while True:
        size = matrices.diagonal(shared := nodes.matMult(matrices.transposed(nodes)))
        shares = slices.scaled(slices.of(shared), inverse(size)), slices.of(matrices.scale(shared, columns=inverse(size)))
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
        votes: Array = np.abs([apply(1.0 * rows) - diagonal * rows for rows in members]) * np.where(members, MAJORITY, 1)
        members = (votes.argmax(axis=0) == np.arange(len(names))[:, None]) & (votes.max(axis=0) > 0)
    return np.where(members.any(axis=0), members.argmax(axis=0), -1)
