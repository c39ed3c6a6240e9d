"""Which component of the velocity, or of a further field, each unknown is."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_ipm.linalg import rowwise
from petsc_ipm.linalg.arrays import Array, Indices, Mask, anywhere, count, first_row, largest, probe
from petsc_ipm.system.algebraic import AlgebraicSystem
from petsc_ipm.system.clusters import clustered
from petsc_ipm.system.fields import Field
from petsc_ipm.system.interface import Unsuitable
from petsc_ipm.system.rows import balanced
from petsc_ipm.system.vertices import FACET_CELLS, Components

AGREEING = 0.2  # of the multipliers that exert no net force: next to two walls, the forces on two components may cancel
NEARLY_ALL = 0.9  # of a velocity's rows meet the constraint


def find_components(system: AlgebraicSystem, K: PETSc.Mat) -> Components:
    """Take those of the fields or of a usual numbering if the pressure's forces bear them out, or else search."""
    comm, u, Bt, is_free = system.comm, system.u, system.constraint.upper, ~system.weights.fixed
    if rowwise.longest(Bt.mat) <= FACET_CELLS:
        raise Unsuitable
    meets_B = is_free & (rowwise.lengths(Bt.mat) > 0)

    def force(x: Array) -> Array:
        return Bt(x / system.row_scale[u], True)

    def velocities(labels: Indices) -> list[Mask]:
        components = (labels == label for label in range(int(largest(comm, labels + 1))))
        return [rows for rows in components if 2 * count(comm, rows & meets_B) > count(comm, rows & is_free)]

    def agreement(labels: Indices) -> int:
        """Count the multipliers that act on all components, and on two with no net force. One may be chance."""
        if not (moving := velocities(labels))[1:]:
            return 0
        acts = np.all([force(rows * probe(comm, len(rows), 40)) != 0 for rows in moving], axis=0)
        return count(comm, acts & (np.sum([balanced(comm, force, rows) for rows in moving], axis=0) > 1))

    fields = [field._replace(rows=field.rows[u]) for field in system.entries.fields]
    labels = max(_usual_numberings(comm, fields, is_free, meets_B), key=agreement)
    if agreement(labels) <= AGREEING * (inside := count(comm, balanced(comm, force, is_free))):
        if not inside:
            raise Unsuitable
        labels = np.full(len(is_free), -1)
        labels[is_free] = clustered(K, system.join(is_free, 0) > 0, system.scaled.is_multiplier)
    if not (moving := velocities(labels)):
        raise Unsuitable
    last = int(largest(comm, labels + 1))
    return Components(system.join(1.0 * labels, last).astype(int), last + 1, system.join(np.any(moving, axis=0), 0) > 0)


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
            labels[rows] = first + (numbers % width if is_interleaved else numbers * width // total)
            first += width
        yield labels
