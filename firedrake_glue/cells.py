"""The element matrices of a form, cell by cell.

Firedrake has no public way to get them, so this file, and no other, builds on the classes behind `assemble`.
"""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import ParloopBuilder, _GlobalKernelBuilder, get_assembler
from pyop2 import op2
from tsfc.kernel_args import OutputKernelArg

from petsc_ipm.arrays import Array, Indices


def is_cell_local(form: ufl.BaseForm) -> bool:
    """Return whether the form is a sum of element matrices on one field of one mesh."""
    return (
        isinstance(form, ufl.Form)
        and not form.base_form_operators()
        and len(form.ufl_domains()) == 1
        and not any(integral.integral_type().startswith("interior") for integral in form.integrals())
        and all(len(argument.function_space()) == 1 for argument in form.arguments())
        and all(argument.ufl_element().family() != "Real" for argument in form.arguments())
    )


def cell_nodes(V: fd.FunctionSpace) -> Indices:
    """Return the local node numbers of each cell that this rank owns."""
    mesh, node_map = V.mesh(), V.cell_node_map()
    if not mesh.extruded:
        return node_map.values
    layers = np.arange(mesh.layers - 1)[:, None]
    if mesh.extruded_periodic:
        quotient = node_map.offset_quotient
        layers = (layers + quotient) % (mesh.layers - 1) - quotient % (mesh.layers - 1)
    return (node_map.values[:, None, :] + layers * node_map.offset).reshape(-1, node_map.arity)


def cell_dofs(V: fd.FunctionSpace) -> Indices:
    """Return the local numbers of the unknowns of each cell that this rank owns."""
    nodes = cell_nodes(V)
    return (V.block_size * nodes[:, :, None] + np.arange(V.block_size)).reshape(len(nodes), nodes.shape[1] * V.block_size)


def cell_space(V: fd.FunctionSpace) -> fd.FunctionSpace:
    """Return the piecewise constants on the mesh of V."""
    return fd.FunctionSpace(V.mesh(), "DG", 0)


class _KernelBuilder(_GlobalKernelBuilder):
    output: op2.DatKernelArg

    def _as_global_kernel_arg(self, argument: Any) -> Any:
        return self.output if isinstance(argument, OutputKernelArg) else super()._as_global_kernel_arg(argument)


class _LoopBuilder(ParloopBuilder):
    def into_cells(self, dat: op2.Dat, cells: fd.FunctionSpace) -> op2.Parloop:
        """Return the loop that adds each element matrix to its cell's entry in `dat`."""
        to_cell = self._get_map(cells)
        kernel = _KernelBuilder(self._form, self._local_knl, self._subdomain_id, self._all_integer_subdomain_ids)
        kernel.output = op2.DatKernelArg(dat.dim, to_cell._global_kernel_arg)
        arguments = [
            op2.DatParloopArg(dat, to_cell) if isinstance(argument, OutputKernelArg) else self._as_parloop_arg(argument)
            for argument in self._kinfo.arguments
        ]
        return op2.Parloop(kernel.build(), self._iterset, arguments)


def element_matrices(form: ufl.Form, parameters: dict[str, Any] | None) -> Array:
    """Return the matrix of a cell-local form on each cell that this rank owns, in the order of `cell_dofs`."""
    V = form.arguments()[0].function_space()
    cells, width = cell_space(V), V.cell_node_map().arity * V.block_size
    dat = op2.Dat(cells.node_set ** (width * width))
    assembler = get_assembler(form, form_compiler_parameters=parameters, mat_type="aij")
    # A cell's matrix is complete on the rank that owns it, so nothing needs to be exchanged.
    dat.freeze_halo(op2.INC)
    for kernel, subdomain in assembler.local_kernels:
        subdomains = assembler.all_integer_subdomain_ids[kernel.indices][kernel.kinfo.domain_number]
        _LoopBuilder(assembler._form, (), kernel, subdomain, subdomains, False).into_cells(dat, cells)()
    order = cell_nodes(cells)[:, 0]
    matrices = dat._data.reshape(-1, width, width)
    return matrices[: len(order)] if np.array_equal(order, np.arange(len(order))) else matrices[order]
