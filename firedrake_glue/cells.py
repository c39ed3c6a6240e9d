"""Fields and forms, cell by cell."""

import math
from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from finat.physically_mapped import PhysicallyMappedElement
from firedrake.assemble import get_assembler
from gem.refactorise import FactorisationError
from mpi4py import MPI
from pyop2 import op2
from pyop2.types.set import SetPartition

from firedrake_glue.loops import LoopBuilder, loop_builders
from firedrake_glue.outline import is_real
from firedrake_glue.vectors import fill
from petsc_ipm.system.interface import Array, Indices, Mask

RUN_ENTRIES = 500_000  # of element matrices computed at a time


def is_cell_local(form: ufl.BaseForm) -> bool:
    """Return whether the form is a sum of element matrices on one field of one mesh."""
    return (
        isinstance(form, ufl.Form)
        and not form.base_form_operators()
        and len(form.ufl_domains()) == 1
        and not any(integral.integral_type().startswith("interior") for integral in form.integrals())
        and all(len(V := argument.function_space()) == 1 and not is_real(V) for argument in form.arguments())
    )


def cell_nodes(V: fd.FunctionSpace) -> Indices:
    """Return the local node numbers of each cell that this rank owns."""
    mesh, node_map = V.mesh(), V.cell_node_map()
    if not mesh.extruded:
        return node_map.values
    layers = np.arange(mesh.layers - 1)[:, None]
    if mesh.extruded_periodic and (quotient := node_map.offset_quotient) is not None:
        layers = (layers + quotient) % (mesh.layers - 1) - quotient % (mesh.layers - 1)
    return (node_map.values[:, None, :] + layers * node_map.offset).reshape(-1, node_map.arity)


class FieldCells:
    """The `Cells` of a one-field space."""

    def __init__(self, V: fd.FunctionSpace) -> None:
        element = getattr(V.finat_element, "base_element", V.finat_element)
        inside = [node for nodes in element.entity_dofs()[element.cell.get_dimension()].values() for node in nodes]
        self.is_interior: Mask = np.isin(np.arange(element.space_dimension()), inside)
        self.is_restricted, self.block_size = bool(V.boundary_set), V.block_size
        self.nodes, self._work = cell_nodes(V), fd.Function(V)
        self.local_size = V.node_set.total_size * V.block_size

    def with_halo(self, x: Array) -> Array:
        return fill(self._work, x).dat.data_ro_with_halos.flatten()

    def add_halo(self, x: Array) -> Array:
        dat = self._work.dat
        entries = dat.data_wo_with_halos.reshape(-1)
        entries[:] = x
        dat.local_to_global_begin(op2.INC)
        dat.local_to_global_end(op2.INC)
        return entries[: dat.dataset.size * self.block_size].copy()


def _into_slots(builder: LoopBuilder, dat: op2.Dat, cells: fd.FunctionSpace) -> op2.Parloop:
    """Return the loop that adds the matrix of cell i to entry i of `dat`, modulo its size."""
    to_cell = builder.to_nodes(cells)
    slots = to_cell.values_with_halo % dat.dataset.size
    extrusion = {"offset": to_cell.offset, "offset_quotient": to_cell.offset_quotient}
    return builder.into(dat, op2.Map(to_cell.iterset, dat.dataset.set, 1, slots, **extrusion))


def precontracted(form: ufl.Form, parameters: dict[str, Any] | None, diagonal: bool = False) -> ufl.Form:
    """Return the form with each constant-coefficient integral on affine cells compiled in TSFC's tensor mode.

    Its quadrature is then done once, at compile time: eight times faster for degree 8. That mode cannot
    compile every element, in which case the form is returned as it is.
    """

    def is_constant(integral: ufl.Integral) -> bool:
        integrand = integral.integrand()
        elements = [argument.function_space() for argument in ufl.algorithms.extract_arguments(integrand)]
        return (
            integral.integral_type() == "cell"
            and integral.ufl_domain().is_piecewise_linear_simplex_domain()
            and "mode" not in integral.metadata()
            and not ufl.algorithms.analysis.has_type(integrand, ufl.classes.SpatialCoordinate)
            and all(f.ufl_element().is_cellwise_constant() for f in ufl.algorithms.extract_coefficients(integrand))
            and not any(isinstance(V.finat_element, PhysicallyMappedElement) for space in elements for V in space)
        )

    candidate = ufl.Form(
        [i.reconstruct(metadata=i.metadata() | {"mode": "tensor"}) if is_constant(i) else i for i in form.integrals()]
    )
    try:
        _ = get_assembler(candidate, form_compiler_parameters=parameters, diagonal=diagonal).local_kernels
    except FactorisationError:
        return form
    return candidate


def element_matrices(form: ufl.Form, parameters: dict[str, Any] | None) -> Iterator[tuple[slice, Array]]:
    """Yield runs of this rank's cells, in the order of `cell_nodes`, with the matrices of a cell-local form.

    Each array is overwritten by the next: storing all at once would cost more than computing them.
    """
    V = form.arguments()[0].function_space()
    spaces = [argument.function_space() for argument in form.arguments()]
    cells, shape = fd.FunctionSpace(V.mesh(), "DG", 0), [U.cell_node_map().arity * U.block_size for U in spaces]
    order = cell_nodes(cells)[:, 0]
    builders = loop_builders(form, parameters)
    # Loops over facets, subdomains or columns do not meet the cells in order, and are run in one go.
    in_order = not V.mesh().extruded and all(builder.entities is V.mesh().cell_set for builder in builders)
    in_order = V.comm.allreduce(in_order and np.array_equal(order, np.arange(len(order))), MPI.LAND)
    most = V.comm.allreduce(max(len(order), 1), MPI.MAX)
    length = max(1, min(most, RUN_ENTRIES // math.prod(shape)) if in_order else cells.node_set.total_size)
    dat = op2.Dat(op2.Set(length, comm=V.comm) ** math.prod(shape))
    loops = [_into_slots(builder, dat, cells) for builder in builders]
    if not in_order:
        for loop in loops:
            loop()
        yield slice(None), dat.data_ro.reshape(-1, *shape)[order]
        return
    for loop in loops:
        loop.global_to_local_begin()
        loop.global_to_local_end()
    matrices = dat.data.reshape(-1, *shape)
    for start in range(0, most, length):
        count = max(0, min(length, len(order) - start))
        matrices[:count] = 0
        for loop in loops:
            loop._compute(SetPartition(loop.iterset, start, count))
        yield slice(start, start + count), matrices[:count]
