"""Static condensation: the unknowns inside each cell are eliminated before the factorisation."""

import ctypes
from collections.abc import Callable
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import Action, Array, Indices, Mask, first_row
from petsc_ipm.systems.interface import Cells, Form


def cell_unknowns(cells: Cells) -> Indices:
    """Return the local numbers of the unknowns of each cell."""
    (count, arity), width = cells.nodes.shape, cells.block_size
    return (width * cells.nodes[:, :, None] + np.arange(width)).reshape(count, arity * width)


class Condensation:
    """The Schur complement of a form on the skeleton of the mesh, and the cell solves around it.

    With I for a cell's interior and S for its skeleton, each cell adds A_SS − A_SI A_II⁻¹ A_IS.
    """

    def __init__(self, cells: Cells, fixed: Mask, compile: Callable[[str], ctypes.CDLL], comm: MPI.Comm) -> None:
        self._cells, self._compile, self._comm, self._width = cells, compile, comm, cells.block_size
        nodes, inside, width = cells.nodes, cells.is_interior, cells.block_size
        self._interior_size = width * int(inside.sum())
        self._order = np.argsort(np.repeat(~inside, width), kind="stable").astype(PETSc.IntType)
        self._unknowns = np.ascontiguousarray(cell_unknowns(cells)[:, self._order], dtype=PETSc.IntType)
        self._is_free = cells.with_halo(1.0 * ~fixed)

        on_skeleton = np.ones(len(fixed) // width, dtype=bool)
        on_skeleton[nodes[:, inside]] = False
        self._skeleton = np.flatnonzero(np.repeat(on_skeleton, width))
        self._count = int(on_skeleton.sum())
        self._first = first_row(comm, self._count)
        numbers = cells.with_halo(np.repeat(self._first + np.cumsum(on_skeleton) - 1.0, width))[::width]
        self._blocks = np.ascontiguousarray(numbers[nodes[:, ~inside]], dtype=PETSc.IntType)
        self._matrix: PETSc.Mat | None = None

    def _allocate(self, one_triangle: bool) -> PETSc.Mat:
        """Return an empty matrix, with the pattern of EᵀE for the incidence E of cells and nodes."""
        comm, (cells, arity), count, first = self._comm, self._blocks.shape, self._count, self._first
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

    def _call(self, name: str, by_cell: Array, *others: np.ndarray | PETSc.Mat) -> None:
        addresses = (x.ctypes.data if isinstance(x, np.ndarray) else x.handle for x in (by_cell, *others))
        cells = np.ctypeslib.as_ctypes_type(PETSc.IntType)(len(by_cell))
        if error := getattr(self._library, name)(cells, *map(ctypes.c_void_p, addresses)):
            raise PETSc.Error(error)

    def assemble(self, form: Form, one_triangle: bool) -> PETSc.Mat:
        """Return the skeleton matrix for the form's present values."""
        if self._matrix is None or ("sbaij" in self._matrix.getType()) != one_triangle:
            inside, skeleton = self._interior_size, len(self._order) - self._interior_size
            sizes = {"NI": inside, "NS": skeleton, "BS": self._width, "SYMMETRIC": one_triangle}
            code = "".join(f"#define {name} {int(value)}\n" for name, value in sizes.items())
            self._library = self._compile(code + Path(__file__).with_suffix(".c").read_text())
            self._matrix = self._allocate(one_triangle)
            self._upper = np.empty((len(self._unknowns), inside, inside + skeleton))
            self._lower = self._upper if one_triangle else np.empty_like(self._upper)
        else:
            self._matrix.zeroEntries()
        matrix = self._matrix
        for cells, elements in form.cell_matrices():
            layout = self._order, self._unknowns[cells], self._is_free, self._blocks[cells]
            self._call("condense", elements, *layout, self._upper[cells], self._lower[cells], matrix)
        fixed = self._first * self._width + np.flatnonzero(self._is_free[self._skeleton] == 0)
        if len(fixed):
            rows = fixed.astype(PETSc.IntType)[:, None]
            matrix.setValuesRCV(rows, rows, np.ones(rows.shape), addv=True)
        matrix.assemble()
        return matrix

    def solve(self, b: Array, solve: Action, transposed: bool) -> Array:
        """Return the solution on all of V, given the solver for the skeleton."""
        upper, lower = (self._lower, self._upper) if transposed else (self._upper, self._lower)
        y = np.concatenate([b, np.zeros(len(self._is_free) - len(b))])
        self._call("forward", lower, self._unknowns, y)  # b_S − A_SI A_II⁻¹ b_I
        x = self._cells.add_halo(y)
        x[self._skeleton] = solve(x[self._skeleton])
        x = self._cells.with_halo(x)
        self._call("backward", upper, self._unknowns, x)  # A_II⁻¹ (b_I − A_IS x_S)
        return x[: len(b)]
