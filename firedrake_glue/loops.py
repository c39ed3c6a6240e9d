"""Loops that leave the element matrices of a form in an array.

Firedrake has no public way to get those, so this file builds on the classes behind `assemble`.
"""

from typing import Any

import firedrake as fd
import ufl
from firedrake.assemble import ParloopBuilder, _GlobalKernelBuilder, get_assembler
from pyop2 import op2
from tsfc.kernel_args import OutputKernelArg


class _KernelBuilder(_GlobalKernelBuilder):
    output: op2.DatKernelArg

    def _as_global_kernel_arg(self, argument: Any) -> Any:
        return self.output if isinstance(argument, OutputKernelArg) else super()._as_global_kernel_arg(argument)


class LoopBuilder(ParloopBuilder):
    """For one kernel on one subdomain."""

    @property
    def block(self) -> tuple[int, int]:
        """The fields of its rows and of its columns."""
        return self._indices

    @property
    def entities(self) -> op2.Set:
        """The cells or facets that it runs over."""
        return self._iterset

    def to_nodes(self, V: fd.FunctionSpace) -> op2.Map:
        """Return the map from those to the nodes of a field."""
        return self._get_map(V)

    def into(self, dat: op2.Dat, to_slot: op2.Map) -> op2.Parloop:
        """Return the loop that adds each element matrix to the entry of `dat` that a map names."""
        kernel = _KernelBuilder(self._form, self._local_knl, self._subdomain_id, self._all_integer_subdomain_ids)
        kernel.output = op2.DatKernelArg(dat.dim, to_slot._global_kernel_arg)
        arguments = [
            op2.DatParloopArg(dat, to_slot) if isinstance(argument, OutputKernelArg) else self._as_parloop_arg(argument)
            for argument in self._kinfo.arguments
        ]
        return op2.Parloop(kernel.build(), self._iterset, arguments)


def loop_builders(form: ufl.Form, parameters: dict[str, Any] | None) -> list[LoopBuilder]:
    """Return those of a bilinear form."""
    assembler = get_assembler(form, form_compiler_parameters=parameters, mat_type="aij")
    return [
        LoopBuilder(assembler._form, (), kernel, subdomain, ids[kernel.kinfo.domain_number], False)
        for kernel, subdomain in assembler.local_kernels
        for ids in [assembler.all_integer_subdomain_ids[kernel.indices]]
    ]
