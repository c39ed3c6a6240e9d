"""Static condensation: the unknowns inside each cell are eliminated before the inner solver sees the matrix."""

import ctypes
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from petsc_ipm.linalg import slices
from petsc_ipm.linalg.arrays import Action, Array, Mask, by_rows
from petsc_ipm.preconditioners.linear import Levels, LinearLevel
from petsc_ipm.system.assembly import Numbering, cell_unknowns
from petsc_ipm.system.interface import Cells, LinearSpace


class Condensation:
    """The Schur complement of a form on the skeleton of the mesh, and the cell solves around it.

    With I for a cell's interior and S for its skeleton, each cell adds A_SS − A_SI A_II⁻¹ A_IS. Given `linear`, it
    also assembles that on the linear functions. With `keeps_interior`, the skeleton is everything.
    """

    def __init__(
        self,
        cells: Cells,
        fixed: Mask,
        compile: Callable[[str], ctypes.CDLL],
        comm: MPI.Comm,
        linear: LinearSpace | None = None,
        keeps_interior: bool = False,
    ) -> None:
        self._cells, self._compile, self._comm, self._width = cells, compile, comm, cells.block_size
        nodes, inside, width = cells.nodes, cells.is_interior & (not keeps_interior), cells.block_size
        self._interior_size = width * int(inside.sum())
        self._order = np.argsort(np.repeat(~inside, width), kind="stable").astype(PETSc.IntType)
        self._unknowns = np.ascontiguousarray(cell_unknowns(cells)[:, self._order], dtype=PETSc.IntType)
        self._is_free = cells.with_halo(1.0 * ~fixed)

        on_skeleton = np.ones(len(fixed) // width, dtype=bool)
        on_skeleton[nodes[:, inside]] = False
        self._skeleton = np.flatnonzero(np.repeat(on_skeleton, width))
        self.is_free = ~fixed[self._skeleton]  # of this rank's unknowns there
        self._numbering = Numbering.of(cells, on_skeleton, ~inside, comm)
        self._matrix: PETSc.Mat | None = None
        self._linear: LinearLevel | None = None
        if linear:
            is_free = self._is_free.reshape(-1, width)
            self._linear = LinearLevel(linear, linear.embedding[~inside], nodes[:, ~inside], is_free, comm)

    def _call(self, name: str, by_cell: Array, *others: np.ndarray | PETSc.Mat | None) -> None:
        addresses = (x.ctypes.data if isinstance(x, np.ndarray) else x and x.handle for x in (by_cell, *others))
        cells = np.ctypeslib.as_ctypes_type(PETSc.IntType)(len(by_cell))
        if error := getattr(self._library, name)(cells, *map(ctypes.c_void_p, addresses)):
            raise PETSc.Error(error)

    def _allocate(self, one_triangle: bool, block: int) -> PETSc.Mat:
        inside, skeleton, linear = self._interior_size, len(self._order) - self._interior_size, self._linear
        sizes = {"NI": inside, "NS": skeleton, "BS": self._width, "NB": skeleton // block, "SYMMETRIC": one_triangle}
        sizes["NV"] = linear.embedding.shape[1] if linear else 0
        code = "".join(f"#define {name} {int(value)}\n" for name, value in sizes.items())
        self._library = self._compile(code + Path(__file__).with_suffix(".c").read_text("utf-8"))
        self._upper = np.empty((len(self._unknowns), inside * (inside + 1) // 2 + inside * skeleton))
        self._lower = self._upper if one_triangle else np.empty_like(self._upper)
        # Blocks make products faster, but not every package can factor them.
        storage = "sbaij" if one_triangle else "baij" if linear else "aij"
        self._blocks = self._numbering.blocks if block > 1 else self._numbering.unknowns(self._width)
        return self._numbering.allocate(self._width, storage, self._comm, block)

    def assemble(
        self, runs: Iterable[tuple[slice, Array]], one_triangle: bool, has_blocks: bool = True
    ) -> tuple[PETSc.Mat, Levels | None]:
        """Return the skeleton matrix for these element matrices, with its linear level if there is one."""
        matrix, linear, width, block = self._matrix, self._linear, self._width, self._width if has_blocks else 1
        if matrix is None or ("sbaij" in matrix.getType(), matrix.getBlockSize()) != (one_triangle, block):
            self._matrix = matrix = self._allocate(one_triangle, block)
        else:
            matrix.zeroEntries()
        if linear and linear.matrix.isAssembled():
            linear.matrix.zeroEntries()
        for cells, elements in runs:
            layout = self._order, self._unknowns[cells], self._is_free, self._blocks[cells]
            level = (linear.embedding, linear.numbering.blocks[cells], linear.matrix) if linear else (None,) * 3
            self._call("condense", elements, *layout, self._upper[cells], self._lower[cells], matrix, *level)
        fixed = self._numbering.first * width + np.flatnonzero(~self.is_free)
        if len(fixed):
            rows = fixed.astype(PETSc.IntType)[:, None]
            matrix.setValuesRCV(rows, rows, np.ones(rows.shape), addv=True)
        matrix.assemble()
        return matrix, linear.finish(self._skeleton[::width] // width) if linear else None

    def rows(self, functionals: Array) -> PETSc.Mat:
        """Return the matrix with a row for each cell: a functional of its free unknowns on the skeleton."""
        columns, outside = self._numbering.unknowns(self._width), slice(self._interior_size, None)
        entries = functionals[:, self._order[outside]] * self._is_free[self._unknowns[:, outside]]
        csr = entries.ravel(), columns.ravel(), columns.shape[1] * np.arange(len(columns) + 1)
        shape = len(columns), self._comm.allreduce(len(self._skeleton))
        return slices.whole(sparse.csr_array(csr, shape), len(self._skeleton), self._comm)

    def solve(self, b: Array, solve: Action, transposed: bool) -> Array:
        """Return the solution on all of V, for b or each of its rows, given the solver for the skeleton."""
        upper, lower = (self._lower, self._upper) if transposed else (self._upper, self._lower)

        def forward(b: Array) -> Array:
            y = np.concatenate([b, np.zeros(len(self._is_free) - len(b))])
            self._call("forward", lower, self._unknowns, y)  # b_S − A_SI A_II⁻¹ b_I
            return self._cells.add_halo(y)

        def backward(x: Array) -> Array:
            self._call("backward", upper, self._unknowns, y := self._cells.with_halo(x))  # A_II⁻¹ (b_I − A_IS x_S)
            return y[: len(x)]

        x = by_rows(forward, b)
        x[..., self._skeleton] = solve(x[..., self._skeleton])
        return by_rows(backward, x)
