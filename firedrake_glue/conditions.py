"""A user's Dirichlet conditions, carried over to another space with the same nodes."""

import firedrake as fd
import numpy as np
from mpi4py import MPI


class _AtNodes(fd.DirichletBC):
    """A condition that is given its nodes. Firedrake cannot coarsen it, but it can assemble with it."""

    def reconstruct(self, *args: object, **keywords: object) -> "fd.DirichletBC | None":
        if copy := super().reconstruct(*args, **keywords):
            copy.nodes = self.nodes
        return copy


def carried_over(bc: fd.DirichletBC, V: fd.FunctionSpace) -> fd.DirichletBC:
    """Return the homogeneous condition on V at the nodes of `bc`, which a subclass or the user may have chosen."""
    if type(bc).nodes is fd.DirichletBC.nodes and bc.sub_domain:
        plain = fd.DirichletBC(V, 0, bc.sub_domain)
        if V.comm.allreduce(np.array_equal(plain.nodes, bc.nodes), MPI.LAND):
            return plain
    condition = _AtNodes(V, 0, ())
    condition.nodes = bc.nodes
    return condition
