"""The size of the penalty relative to A, from which the default ρ follows."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from firedrake_glue.cells import cell_nodes
from firedrake_glue.forms import fill
from petsc_ipm.arrays import Array


def cell_compliance(V: fd.FunctionSpace, ratios: Array) -> Array:
    """Return the mean on each cell of the ratios diag(P) / diag(A), in the stiffest field that the cell constrains."""
    means = []
    for field in fill(fd.Function(V), ratios).subfunctions:
        by_node = field.dat.data_ro_with_halos.reshape(-1, field.function_space().block_size).mean(axis=1)
        means.append(by_node[cell_nodes(field.function_space())].mean(axis=1))
    smallest = np.where(np.array(means) > 0, means, np.inf).min(axis=0)
    return np.where(np.isfinite(smallest), smallest, 0)


def smooth_scale(a: ufl.Form, penalty: ufl.Form, parameters: dict[str, Any] | None) -> float:
    """Return a(v, v) / (Dv, Dv) for a field that varies on the scale of the domain.

    For Stokes flow this is the viscosity, as the diagonals also show. For a mass matrix it is
    larger than they show by (L/h)², and it is what sets the rate of convergence.
    """
    V = a.arguments()[0].function_space()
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
        except NotImplementedError:  # an element without a dual basis
            return 0.0
    energy, defect = (
        fd.assemble(fd.action(fd.action(form, v), v), form_compiler_parameters=parameters) for form in (a, penalty)
    )
    return abs(energy) / defect if defect > 0 else 0.0
