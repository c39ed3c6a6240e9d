"""What algebraic multigrid needs to know of A: its block size, and the fields that it nearly annuls."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_ipm.linalg.arrays import Array, Mask, anywhere, as_vec, attached_vectors, orthonormal, zeros
from petsc_ipm.system.fields import Field


def attach(A: PETSc.Mat, K: PETSc.Mat, fields: Sequence[Field], is_primal: Mask) -> Array:
    """Give A what the user attached to K or its fields, or else each component's constant. Return a constant field."""
    comm = K.comm.tompi4py()
    primal = [field for field in fields if anywhere(comm, field.rows & is_primal)]
    vectors = attached_vectors(K.getNearNullSpace(), K.getLocalSize()[0])
    for field in [] if vectors else primal:
        size, width = int(field.rows.sum()), field.block_size
        components = [1.0 * (np.arange(size) % width == i) for i in range(width)]
        for part in attached_vectors(field.near_null_space, size) or components:
            vectors.append(zeros(len(is_primal)))
            vectors[-1][field.rows] = part
    basis = orthonormal(comm, [z[is_primal] for z in vectors]) or orthonormal(comm, [np.ones(int(is_primal.sum()))])
    is_one_field = len(primal) == 1 and not anywhere(comm, primal[0].rows != is_primal)
    width = max(primal[0].block_size if is_one_field else 1, _interleaving(comm, basis))
    A.setBlockSize(width if A.getBlockSize() == 1 else A.getBlockSize())
    A.setNearNullSpace(PETSc.NullSpace().create(False, [as_vec(z, comm) for z in basis], comm))
    return np.sum(basis[:width], axis=0)


def _interleaving(comm: MPI.Comm, basis: list[Array]) -> int:
    """Return the block size that the first vectors show, if each is one component's, as rigid translations are."""
    for width in range(len(basis), 1, -1):
        component = np.arange(len(basis[0])) % width
        if not anywhere(comm, [len(component) % width, *(basis[i][component != i].any() for i in range(width))]):
            return width
    return 1
