"""Static condensation: the unknowns inside each cell are eliminated before the factorisation."""

import ctypes
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
import ufl
from petsc4py import PETSc
from pyop2 import op2
from pyop2.compilation import load

from firedrake_glue.cells import cell_dofs, cell_nodes, element_matrices, is_cell_local
from firedrake_glue.forms import fill
from petsc_ipm import matrices
from petsc_ipm.arrays import Array, Mask, first_row
from petsc_ipm.errors import IPMError
from petsc_ipm.inner import InnerKind
from petsc_ipm.options import Options
from petsc_ipm.system import InnerSolve

WORTHWHILE_SHARE = 0.15  # of a cell's unknowns that are interior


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
        self._interior_size = width * int(inside.sum())
        self._order = np.argsort(np.repeat(~inside, width), kind="stable").astype(PETSc.IntType)
        self._unknowns = np.ascontiguousarray(cell_dofs(V)[:, self._order], dtype=PETSc.IntType)
        self._work = fd.Function(V)
        self._is_free = self._with_halo(1.0 * ~fixed)

        on_skeleton = np.ones(V.node_set.size, dtype=bool)
        on_skeleton[nodes[:, inside]] = False
        self._skeleton = np.flatnonzero(np.repeat(on_skeleton, width))
        self._count = int(on_skeleton.sum())
        self._first = first_row(V.comm, self._count)
        numbers = self._with_halo(np.repeat(self._first + np.cumsum(on_skeleton) - 1.0, width))[::width]
        self._blocks = np.ascontiguousarray(numbers[nodes[:, ~inside]], dtype=PETSc.IntType)
        self._matrix: PETSc.Mat | None = None

    def _with_halo(self, x: Array) -> Array:
        return fill(self._work, x).dat.data_ro_with_halos.flatten()

    def _allocate(self, one_triangle: bool) -> PETSc.Mat:
        """Return an empty matrix, with the pattern of EᵀE for the incidence E of cells and nodes."""
        comm, (cells, arity), count, first = self._V.comm, self._blocks.shape, self._count, self._first
        csr = arity * np.arange(cells + 1), np.sort(self._blocks, axis=1).ravel(), np.ones(self._blocks.size)
        incidence = matrices.from_csr(((cells, None), (count, None)), csr, comm)
        transpose = matrices.transposed(incidence)
        graph = transpose.matMult(incidence)
        starts, columns = graph.getValuesCSR()[:2]
        for mat in incidence, transpose, graph:
            mat.destroy()
        is_local = (columns >= first) & (columns < first + count)
        rows = np.arange(first, first + count, dtype=columns.dtype)
        kept = columns >= np.repeat(rows, np.diff(starts)) if one_triangle else True
        counts = [matrices.row_sums(starts, part & kept, PETSc.IntType) for part in (is_local, ~is_local)]
        sizes = ((count * self._width, None),) * 2
        if one_triangle:
            matrix = PETSc.Mat().createSBAIJ(sizes, self._width, nnz=counts, comm=comm)
            matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        else:
            nnz = [np.repeat(self._width * part, self._width) for part in counts]
            matrix = PETSc.Mat().createAIJ(sizes, self._width, nnz=nnz, comm=comm)
        # Preallocation sets this only on ranks that have rows, and assembly hangs if the ranks differ.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        return matrix

    def _compile(self, symmetric: bool) -> ctypes.CDLL:
        sizes = {"NI": self._interior_size, "NS": len(self._order) - self._interior_size, "BS": self._width}
        code = "".join(f"#define {name} {int(value)}\n" for name, value in (sizes | {"SYMMETRIC": symmetric}).items())
        libraries = [petsctools.get_petsc_dirs(prefix=flag, subdir="lib") for flag in ("-L", "-Wl,-rpath,")]
        return load(
            code + Path(__file__).with_suffix(".c").read_text(),
            "c",
            cppargs=petsctools.get_petsc_dirs(prefix="-I", subdir="include"),
            ldargs=(*libraries[0], *libraries[1], "-lpetsc"),
            comm=self._V.comm,
        )

    def _call(self, name: str, by_cell: Array, *others: np.ndarray | PETSc.Mat) -> None:
        pointers = [
            ctypes.c_void_p(x.ctypes.data if isinstance(x, np.ndarray) else x.handle) for x in (by_cell, *others)
        ]
        cells = np.ctypeslib.as_ctypes_type(PETSc.IntType)(len(by_cell))
        if error := getattr(self._library, name)(cells, *pointers):
            raise PETSc.Error(error)

    def assemble(self, one_triangle: bool) -> PETSc.Mat:
        """Return the skeleton matrix for the form's present values."""
        if self._matrix is None or ("sbaij" in self._matrix.getType()) != one_triangle:
            self._matrix, self._library = self._allocate(one_triangle), self._compile(one_triangle)
            self._upper = np.empty((len(self._unknowns), self._interior_size, len(self._order)))
            self._lower = self._upper if one_triangle else np.empty_like(self._upper)
        else:
            self._matrix.zeroEntries()
        matrix = self._matrix
        for cells, elements in element_matrices(self._form, self._parameters):
            layout = self._order, self._unknowns[cells], self._is_free, self._blocks[cells]
            self._call("condense", elements, *layout, self._upper[cells], self._lower[cells], matrix)
        fixed = self._first * self._width + np.flatnonzero(self._is_free[self._skeleton] == 0)
        if len(fixed):
            rows = fixed.astype(PETSc.IntType)[:, None]
            matrix.setValuesRCV(rows, rows, np.ones(rows.shape), addv=True)
        matrix.assemble()
        return matrix

    def solve(self, b: Array, solve: InnerSolve, transposed: bool) -> Array:
        """Return the solution on all of V, given the solver for the skeleton."""
        upper, lower = (self._lower, self._upper) if transposed else (self._upper, self._lower)
        dat = self._work.dat
        y = dat.data_wo_with_halos.reshape(-1)
        y[: len(b)], y[len(b) :] = b, 0
        self._call("forward", lower, self._unknowns, y)  # b_S − A_SI A_II⁻¹ b_I
        dat.local_to_global_begin(op2.INC)
        dat.local_to_global_end(op2.INC)
        x = y[: len(b)].copy()
        x[self._skeleton] = solve(x[self._skeleton])
        x = self._with_halo(x)
        self._call("backward", upper, self._unknowns, x)  # A_II⁻¹ (b_I − A_IS x_S)
        return x[: len(b)]

    def context(self) -> AbstractContextManager:
        """Return the context for the inner solver, which sees only a matrix."""
        return nullcontext()
