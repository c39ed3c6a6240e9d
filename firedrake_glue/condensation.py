"""Static condensation: the unknowns inside each cell are eliminated before the factorisation."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from pyop2 import op2

from firedrake_glue.cells import cell_nodes, element_matrices, is_cell_local
from firedrake_glue.forms import fill, to_array
from petsc_ipm import matrices
from petsc_ipm.arrays import Array, Indices, Mask, anywhere
from petsc_ipm.errors import IPMError, Reason, SolveFailure
from petsc_ipm.inner import InnerKind
from petsc_ipm.options import Options
from petsc_ipm.system import InnerSolve

WORTHWHILE_SHARE = 0.15  # of a cell's unknowns that are interior
CHUNK_ENTRIES = 200_000  # of element matrices treated at a time, so that they stay in the cache


def _interior_nodes(V: fd.FunctionSpace) -> list[int]:
    element = V.finat_element
    element = getattr(element, "base_element", element)
    return [node for nodes in element.entity_dofs()[element.cell.get_dimension()].values() for node in nodes]


def should_condense(form: ufl.Form, options: Options, kind: InnerKind) -> bool:
    """Return whether to condense, and raise an error if the user insists where it cannot be done."""
    V = form.arguments()[0].function_space()
    is_possible = is_cell_local(form) and not V.boundary_set and kind.mat_type is None
    share = len(_interior_nodes(V)) / V.cell_node_map().arity if is_possible else 0
    if options.condense and not (is_possible and share < 1):
        raise IPMError(
            f"{options.flag('condense')} needs a single, unrestricted, conforming primal field, "
            f"no interior facet integrals, and no -{options.inner_prefix}mat_type."
        )
    return kind.direct and WORTHWHILE_SHARE <= share < 1 if options.condense is None else options.condense


def _unknowns(nodes: Indices, width: int) -> Indices:
    return (width * nodes[..., None] + np.arange(width)).reshape(*nodes.shape[:-1], nodes.shape[-1] * width)


def _times(blocks: Array, x: Array, transposed: bool = False) -> Array:
    return (x[:, None, :] @ blocks)[:, 0] if transposed else (blocks @ x[:, :, None])[:, :, 0]


class CondensedOperator:
    """The Schur complement of a form on the skeleton of the mesh, and the cell solves around it.

    With I for a cell's interior and S for its skeleton, each cell adds A_SS − A_SI A_II⁻¹ A_IS.
    """

    dm = None

    def __init__(self, form: ufl.Form, fixed: Mask, parameters: dict[str, Any] | None) -> None:
        self._form, self._parameters = form, parameters
        self._V = V = form.arguments()[0].function_space()
        self._width = width = V.block_size
        nodes = cell_nodes(V)
        inside = np.isin(np.arange(nodes.shape[1]), _interior_nodes(V))
        self._I, self._S = (_unknowns(np.flatnonzero(part), width) for part in (inside, ~inside))
        self._interior, self._skeleton = _unknowns(nodes[:, inside], width), _unknowns(nodes[:, ~inside], width)
        self._work = fd.Function(V)
        self._free = fill(self._work, 1.0 * ~fixed).dat.data_ro_with_halos.ravel() != 0

        owned = np.ones(V.node_set.size, dtype=bool)
        owned[nodes[:, inside]] = False
        self._owned = _unknowns(np.flatnonzero(owned), width)
        self._count = count = int(owned.sum())
        self._first = V.comm.scan(count) - count
        numbers = np.zeros((len(owned), width))
        numbers[owned] = (self._first + np.arange(count))[:, None]
        by_node = fill(self._work, numbers.ravel()).dat.data_ro_with_halos.reshape(-1, width)[:, 0]
        self._blocks = np.ascontiguousarray(by_node[nodes[:, ~inside]], dtype=PETSc.IntType)
        self._matrix: PETSc.Mat | None = None

    def _allocate(self, one_triangle: bool) -> PETSc.Mat:
        """Return an empty matrix, with the pattern of EᵀE for the incidence E of cells and nodes."""
        comm, (cells, arity), count = self._V.comm, self._blocks.shape, self._count
        csr = arity * np.arange(cells + 1), np.sort(self._blocks, axis=1).ravel(), np.ones(self._blocks.size)
        incidence = matrices.from_csr(((cells, None), (count, None)), csr, comm)
        transpose = matrices.transposed(incidence)
        graph = transpose.matMult(incidence)
        starts, columns, _ = graph.getValuesCSR()
        for mat in incidence, transpose, graph:
            mat.destroy()
        is_local = (columns >= self._first) & (columns < self._first + count)
        kept = columns >= self._first + np.repeat(np.arange(count), np.diff(starts)) if one_triangle else True
        counts = [matrices.row_sums(starts, 1.0 * (part & kept)).astype(PETSc.IntType) for part in (is_local, ~is_local)]
        sizes = ((count * self._width, None),) * 2
        if one_triangle:
            matrix = PETSc.Mat().createSBAIJ(sizes, self._width, nnz=counts, comm=comm)
            matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        else:
            nnz = [np.repeat(self._width * part, self._width) for part in counts]
            matrix = PETSc.Mat().createAIJ(sizes, self._width, nnz=nnz, comm=comm)
        return matrix

    def assemble(self, one_triangle: bool) -> PETSc.Mat:
        """Return the skeleton matrix for the form's present values."""
        if self._matrix is None or ("sbaij" in self._matrix.getType()) != one_triangle:
            self._matrix = self._allocate(one_triangle)
        else:
            self._matrix.zeroEntries()
        elements = element_matrices(self._form, self._parameters)
        I, S, cells = self._I, self._S, len(elements)
        self._inverse = np.empty((cells, len(I), len(I)))  # A_II⁻¹
        self._extend = np.empty((cells, len(I), len(S)))  # A_II⁻¹ A_IS
        self._restrict = self._extend if one_triangle else np.empty_like(self._extend)  # (A_SI A_II⁻¹)ᵀ
        step, is_singular = max(1, CHUNK_ENTRIES // elements.shape[1] ** 2), False
        for first in range(0, cells, step):
            try:
                self._condense(slice(first, first + step), elements[first : first + step])
            except np.linalg.LinAlgError:
                is_singular = True
        fixed = (self._first * self._width + np.flatnonzero(~self._free[self._owned])).astype(PETSc.IntType)[:, None]
        if len(fixed):
            self._matrix.setValuesRCV(fixed, fixed, np.ones(fixed.shape), addv=True)
        self._matrix.assemble()
        if anywhere(self._V.comm, is_singular):
            self._matrix = None
            raise SolveFailure(Reason.DIVERGED_PC_FAILED, "The interior of a cell cannot be condensed.")
        return self._matrix

    def _condense(self, cells: slice, A: Array) -> None:
        assert self._matrix is not None
        I, S = self._I, self._S
        rows_I, rows_S = A.take(I, axis=1), A.take(S, axis=1)
        A_II, A_IS, A_SI, schur = (rows.take(columns, axis=2) for rows in (rows_I, rows_S) for columns in (I, S))
        free = self._free[self._skeleton[cells]]
        edge = np.flatnonzero(~free.all(axis=1))
        A_IS[edge] *= free[edge, None, :]
        A_SI[edge] *= free[edge, :, None]
        schur[edge] *= free[edge, None, :] & free[edge, :, None]
        # A_II is ill-conditioned by ρ, so A_IS is solved for, not multiplied by an inverse.
        identity = np.broadcast_to(np.eye(len(I)), A_II.shape)
        solved = np.linalg.solve(A_II, np.concatenate([A_IS, identity], axis=2))
        self._extend[cells], self._inverse[cells] = solved[:, :, : len(S)], solved[:, :, len(S) :]
        if self._restrict is not self._extend:
            self._restrict[cells] = np.linalg.solve(A_II.transpose(0, 2, 1), A_SI.transpose(0, 2, 1))
        schur -= A_SI @ self._extend[cells]
        self._matrix.setValuesBlockedRCV(self._blocks[cells], self._blocks[cells], schur.reshape(len(A), -1), addv=True)

    def solve(self, b: Array, solve: InnerSolve, transposed: bool) -> Array:
        """Return the solution on all of V, given the solver for the skeleton."""
        extend, restrict = (self._restrict, self._extend) if transposed else (self._extend, self._restrict)
        dat, b_I = self._work.dat, b[self._interior]
        load = np.bincount(self._skeleton.ravel(), _times(restrict, b_I, True).ravel(), len(self._free))
        dat.data_wo_with_halos.reshape(-1)[:] = load
        dat.local_to_global_begin(op2.INC)
        dat.local_to_global_end(op2.INC)
        x = np.zeros(len(b))
        x[self._owned] = solve((b - to_array(self._work))[self._owned])  # b_S − A_SI A_II⁻¹ b_I
        x_S = fill(self._work, x).dat.data_ro_with_halos.ravel()[self._skeleton]
        x[self._interior] = _times(self._inverse, b_I, transposed) - _times(extend, x_S)  # A_II⁻¹ (b_I − A_IS x_S)
        return x

    def context(self) -> AbstractContextManager:
        """Return the context for the inner solver, which sees only a matrix."""
        return nullcontext()
