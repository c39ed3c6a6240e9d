"""A user's Dirichlet conditions, restated for the solver's own spaces and matrices."""

from collections.abc import Iterable
from contextlib import suppress

import firedrake as fd
import numpy as np
from firedrake.bcs import BCBase
from mpi4py import MPI
from pyop2 import op2

from firedrake_glue.vectors import to_array
from petsc_ipm.system.interface import Indices, Mask


def marked(V: fd.FunctionSpace, bcs: Iterable[fd.DirichletBC]) -> Mask:
    """Return which of this rank's unknowns these conditions hold."""
    marks = fd.Function(V)
    for bc in bcs:
        bc.set(marks, 1)
    return to_array(marks) != 0


def carried_over(bc: fd.DirichletBC, V: fd.FunctionSpace) -> fd.DirichletBC:
    """Return the homogeneous condition on V at the nodes of `bc`, which a subclass or the user may have chosen.

    If they are not those of its sub-domain, the result has none, and Firedrake cannot take it to a coarser mesh.
    """
    # A subclass may give a marker that the mesh does not have.
    with suppress(LookupError):
        plain = fd.DirichletBC(V, 0, bc.sub_domain)
        if bc.sub_domain and V.comm.allreduce(np.array_equal(plain.nodes, bc.nodes), MPI.LAND):
            return plain
    return _at_nodes(V, bc.nodes)


def as_applied(bc: BCBase) -> BCBase:
    """Return the condition that assembles what a matrix-free operator applies under `bc`.

    That operator holds a node if its owner names it, whereas assembly needs every rank that shares it to agree.
    """
    if not isinstance(bc, fd.DirichletBC):
        return bc
    V = bc.function_space()
    marks = op2.Dat(V.node_set)
    marks.data_wo_with_halos[bc.nodes] = 1
    nodes = np.flatnonzero(marks.data_ro_with_halos).astype(fd.utils.IntType)
    return bc if V.comm.allreduce(np.array_equal(nodes, np.unique(bc.nodes)), MPI.LAND) else _at_nodes(V, nodes)


def _at_nodes(V: fd.FunctionSpace, nodes: Indices) -> fd.DirichletBC:
    condition = fd.DirichletBC(V, 0, ())
    condition.nodes = nodes
    return condition
