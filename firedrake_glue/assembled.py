"""The route for any other pair: the matrices are assembled, and the penalty is formed from their entries."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from petsc4py import PETSc

from firedrake_glue.forms import MixedForm, to_array
from firedrake_glue.penalty import l2_product
from petsc_ipm import matrices
from petsc_ipm.algebraic import AlgebraicSystem
from petsc_ipm.arrays import Array
from petsc_ipm.request import Request


class AssembledSystem(AlgebraicSystem):
    """The algebraic route, with K and M assembled from forms."""

    def __init__(
        self, request: Request, mixed: MixedForm, multipliers: Sequence[int], product: Callable[..., ufl.Form]
    ) -> None:
        K = request.K
        has_reals = any(V.ufl_element().family() == "Real" for V in mixed.space)
        entries: Callable[[], PETSc.Mat]
        if matrices.has_entries(K):
            entries = partial(_to_aij, K)
        else:
            entries = _reassembler(mixed.form, mixed.bcs, mixed.parameters, "nest" if has_reals else "aij")
        grams = []
        for i in multipliers:
            Q = mixed.subspace([i])
            grams.append(_reassembler(_gram_form(Q, product), (), mixed.parameters, "aij"))

        def gram() -> PETSc.Mat:
            blocks = [[assemble() if i == j else None for j in range(len(grams))] for i, assemble in enumerate(grams)]
            return blocks[0][0] if len(grams) == 1 else PETSc.Mat().createNest(blocks, comm=K.comm)

        super().__init__(request, mixed.rows(multipliers), entries, gram)
        self.multiplier_fields = tuple(map(str, multipliers))
        self._state = mixed.state if mixed.state is not None and mixed.state.function_space() == mixed.space else None

    def state(self) -> Array | None:
        return None if self._state is None else to_array(self._state)[self.u]


def _gram_form(Q: fd.FunctionSpace, product: Callable[..., ufl.Form]) -> ufl.Form:
    p, q = fd.TrialFunction(Q), fd.TestFunction(Q)
    if product is l2_product and Q.ufl_element().family() == "HDiv Trace":
        sides = (fd.dS_h + fd.dS_v, fd.ds_tb + fd.ds_v) if Q.mesh().extruded else (fd.dS, fd.ds)
        return fd.inner(p("+"), q("+")) * sides[0] + fd.inner(p, q) * sides[1]
    return product(p, q)


def _reassembler(form: ufl.Form, bcs: Sequence[Any], parameters: Any, mat_type: str) -> Callable[[], PETSc.Mat]:
    """Return a function that assembles the form's present values, always into the same matrix."""
    assembler = get_assembler(form, bcs=bcs, form_compiler_parameters=parameters, mat_type=mat_type, sub_mat_type="aij")
    tensor = assembler.allocate()
    return lambda: _to_aij(assembler.assemble(tensor=tensor).petscmat)


def _to_aij(mat: PETSc.Mat) -> PETSc.Mat:
    return matrices.to_aij(mat, _real_row)


def _real_row(block: PETSc.Mat) -> PETSc.Mat:
    """Read the row of a Real field from its data, as PyOP2's product with its transpose is wrong in parallel."""
    rows, columns = block.getSizes()
    if block.getType() != "python" or rows[1] != 1 or columns[1] == 1:
        return matrices.probe_thin(block)
    entries = block.getPythonContext().dat.data_ro.ravel()
    csr = np.arange(len(entries) + 1), np.zeros(len(entries), dtype=int), entries
    return matrices.transposed(matrices.from_csr((columns, rows), csr, block.comm))
