"""A user's Dirichlet conditions, carried over to another space with the same nodes."""

from contextlib import suppress

import firedrake as fd
import numpy as np
from mpi4py import MPI


def carried_over(bc: fd.DirichletBC, V: fd.FunctionSpace) -> fd.DirichletBC:
    """Return the homogeneous condition on V at the nodes of `bc`, which a subclass or the user may have chosen.

    If they are not those of its sub-domain, the result has none, and Firedrake cannot take it to a coarser mesh.
    """
    # A subclass may give a marker that the mesh does not have.
    with suppress(LookupError):
        plain = fd.DirichletBC(V, 0, bc.sub_domain)
        if bc.sub_domain and V.comm.allreduce(np.array_equal(plain.nodes, bc.nodes), MPI.LAND):
            return plain
    condition = fd.DirichletBC(V, 0, ())
    condition.nodes = bc.nodes
    return condition
