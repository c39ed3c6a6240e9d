"""Functions as the arrays that the solver works on."""

import firedrake as fd

from petsc_ipm.system.interface import Array


def to_array(function: fd.Function | fd.Cofunction) -> Array:
    """Return the entries that this rank owns, in the order of PETSc's vectors."""
    with function.dat.vec_ro as vec, vec.getBuffer(readonly=True) as entries:
        return entries.copy()


def fill(function: fd.Function, entries: Array) -> fd.Function:
    """Set the entries that this rank owns."""
    with function.dat.vec_wo as vec:
        vec.setArray(entries)
    return function


def with_halos(W: fd.FunctionSpace, entries: Array) -> list[Array]:
    """Return those of each field at all its local nodes, given the ones that this rank owns."""
    return [dat.data_ro_with_halos.flatten() for dat in fill(fd.Function(W), entries).dat]
