"""The size of the penalty relative to A, from which the default ρ follows."""

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives

from firedrake_glue.cells import cell_nodes
from firedrake_glue.forms import fill, to_array
from firedrake_glue.penalty import constant
from petsc_ipm.arrays import Array


def cell_compliance(V: fd.FunctionSpace, ratios: Array) -> Array:
    """Return the mean on each cell of the ratios diag(P) / diag(A), in the stiffest field that the cell constrains."""
    means = []
    for field in fill(fd.Function(V), ratios).subfunctions:
        by_node = field.dat.data_ro_with_halos.reshape(-1, field.function_space().block_size).mean(axis=1)
        means.append(by_node[cell_nodes(field.function_space())].mean(axis=1))
    smallest = np.where(np.array(means) > 0, means, np.inf).min(axis=0)
    return np.where(np.isfinite(smallest), smallest, 0)


def has_mass_term(a: ufl.Form) -> bool:
    """Return whether a cell integral of the form acts on a field itself, and not only on its derivatives."""
    trial = a.arguments()[1]
    uniform = {trial: constant(np.ones(trial.ufl_shape), trial)}
    integrands = (expand_derivatives(ufl.replace(i.integrand(), uniform)) for i in a.integrals_by_type("cell"))
    return not all(isinstance(integrand, ufl.classes.Zero) for integrand in integrands)


def smooth_field(V: fd.FunctionSpace) -> Array | None:
    """Return a field that varies on the scale of the domain, or None for an element with no interpolation."""
    coordinates = V.mesh().unique().coordinates
    points = coordinates.dat.data_ro.reshape(-1, V.mesh().unique().geometric_dimension)
    low, high = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
    V.comm.Allreduce(MPI.IN_PLACE, low, MPI.MIN)
    V.comm.Allreduce(MPI.IN_PLACE, high, MPI.MAX)
    x = fd.SpatialCoordinate(V.mesh().unique()) - fd.Constant((low + high) / 2)
    # The position has a divergence and, once sheared, a curl and a gradient too.
    v = fd.Function(V)
    for field in v.subfunctions:
        components = [
            x[i % len(low)] + 0.5 * i * x[(i + 1) % len(low)] for i in range(field.function_space().value_size)
        ]
        try:
            field.interpolate(
                ufl.as_tensor(np.reshape(components, field.ufl_shape)) if field.ufl_shape else components[0]
            )
        except NotImplementedError:
            return None
    return to_array(v)
