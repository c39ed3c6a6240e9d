"""The matrix of a form, from Firedrake's element kernels.

Firedrake's own assembler takes as long to lay a matrix out as MUMPS does to factor it in 2D, as it inserts each
entry of each element twice over. Here the pattern is one sparse product.
"""

import ctypes
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc
from pyop2 import op2
from pyop2.types.set import SetPartition
from scipy import sparse

from firedrake_glue.compiling import compiled
from firedrake_glue.conditions import marked
from firedrake_glue.loops import LoopBuilder, loop_builders
from firedrake_glue.outline import is_real
from firedrake_glue.vectors import with_halos
from petsc_ipm.system.interface import Array, Indices, Mask

RUN_ENTRIES = 100_000  # of element matrices computed at a time, which then stay in the cache
_INT = np.ctypeslib.as_ctypes_type(PETSc.IntType)


def can_assemble(form: ufl.BaseForm, bcs: Sequence[Any]) -> bool:
    """Return whether an `Assembler` can: on one unextruded mesh, with all nodes as unknowns and plain conditions."""
    return (
        isinstance(form, ufl.Form)
        and not (form.empty() or form.base_form_operators())
        and len(meshes := ufl.domain.extract_domains(form)) == 1
        and not meshes[0].extruded
        and not any(is_real(V) or V.boundary_set for argument in form.arguments() for V in argument.function_space())
        and all(isinstance(bc, fd.DirichletBC) for bc in bcs)
    )


class _Field(NamedTuple):
    """One field of the test or the trial space."""

    space: fd.FunctionSpace
    numbers: Indices  # the global ones of its local unknowns, with a row for each node

    @classmethod
    def all_of(cls, W: fd.FunctionSpace) -> list["_Field"]:
        parts = with_halos(W, np.arange(*W.dof_dset.layout_vec.getOwnershipRange()))
        return [cls(V, x.astype(PETSc.IntType).reshape(-1, V.block_size)) for V, x in zip(W, parts, strict=True)]

    @property
    def owned(self) -> Indices:
        return self.numbers[: self.space.node_set.size]


class _Side(ctypes.Structure):
    """The `Side` of assembler.c."""

    _fields_ = [("arity", _INT), ("width", _INT), *((name, ctypes.c_void_p) for name in ("nodes", "numbers", "free"))]


class _Integral:
    """One kernel, on the cells or facets that this rank owns. It couples one field to another."""

    def __init__(self, builder: LoopBuilder, test: list[_Field], trial: list[_Field], scratch: Array) -> None:
        self.block, entities = builder.block, builder.entities
        self._fields, self._count = (test[self.block[0]], trial[self.block[1]]), entities.size
        maps = [builder.to_nodes(field.space) for field in self._fields]
        chosen = entities.owned_indices if isinstance(entities, op2.Subset) else slice(self._count)
        self._nodes = [np.ascontiguousarray(each.values_with_halo[chosen], PETSc.IntType) for each in maps]
        size = maps[0].arity * maps[1].arity * self._fields[0].space.block_size * self._fields[1].space.block_size
        self._length = max(1, min(self._count, len(scratch) // size))
        room = scratch[: self._length * size] if size <= len(scratch) else None
        self._elements = op2.Dat(op2.Set(self._length, comm=entities.comm) ** size, room)
        self._hints = np.zeros((self._count, maps[0].arity * maps[1].arity), np.uint16)
        slots = np.zeros(maps[0].iterset.total_size, PETSc.IntType)
        slots[chosen] = np.arange(self._count) % self._length
        self.loop = builder.into(self._elements, op2.Map(maps[0].iterset, self._elements.dataset.set, 1, slots))

    def incidences(self) -> tuple[Indices, Indices]:
        """Return for each element the first row of each node, and all the columns."""
        (test, trial), (rows, columns) = self._fields, self._nodes
        return test.numbers[rows, 0], trial.numbers[columns].reshape(-1, columns.shape[1] * trial.space.block_size)

    def add_to(self, matrix: PETSc.Mat, is_free: Sequence[list[Array]], library: ctypes.CDLL) -> None:
        """Add the element matrices, but for the rows and columns that are not free."""
        self.loop.global_to_local_begin()
        self.loop.global_to_local_end()
        sides = [
            _Side(nodes.shape[1], field.space.block_size, None, field.numbers.ctypes.data, masks[i].ctypes.data)
            for nodes, field, masks, i in zip(self._nodes, self._fields, is_free, self.block, strict=True)
        ]
        for start in range(0, self._count or 1, self._length):  # All ranks take part in compiling the kernel.
            count = min(self._length, self._count - start)
            self.loop._compute(SetPartition(self.loop.iterset, start, count))
            for side, nodes in zip(sides, self._nodes, strict=True):
                side.nodes = nodes[start:].ctypes.data
            arrays = (ctypes.c_void_p(each.ctypes.data) for each in (self._elements.data, self._hints[start:]))
            arguments = ctypes.c_void_p(matrix.handle), ctypes.c_size_t(count), *arrays
            if error := library.add_elements(*arguments, *map(ctypes.byref, sides)):
                raise PETSc.Error(error)


def _incidence(rows: Sequence[Indices], space: fd.FunctionSpace) -> PETSc.Mat:
    """Return a matrix that stores the columns which each row of these arrays lists."""
    starts = np.cumsum(np.concatenate([[0], *(np.full(len(part), part.shape[1]) for part in rows)]))
    columns, owned = np.concatenate([part.ravel() for part in rows]), space.dof_dset.layout_vec.getSizes()
    pattern = sparse.csr_array((np.ones(len(columns), bool), columns, starts), (len(starts) - 1, owned[1]))
    pattern.sum_duplicates()
    return _on_pattern(pattern, ((len(starts) - 1, None), owned), space.comm)


def _on_pattern(pattern: sparse.csr_array, sizes: tuple, comm: MPI.Comm, widths: Sequence[int] = (1, 1)) -> PETSc.Mat:
    csr = tuple(part.astype(PETSc.IntType, copy=False) for part in (pattern.indptr, pattern.indices))
    if comm.size == 1:  # PETSc would insert the entries one by one.
        return PETSc.Mat().createAIJWithArrays(sizes, (*csr, np.zeros(pattern.nnz)), widths, comm)
    return PETSc.Mat().createAIJ(sizes, widths, csr=csr, comm=comm)


class Assembler:
    """Gives a Dirichlet unknown the row and the column of the identity, if its owner names it, as `matfree` does."""

    def __init__(self, form: ufl.Form, parameters: Any, bcs: Sequence[fd.DirichletBC]) -> None:
        self._spaces, self._bcs = [argument.function_space() for argument in form.arguments()], bcs
        (test, trial), self._comm = self._spaces, self._spaces[0].comm
        rows = _Field.all_of(test)
        columns = rows if test == trial else _Field.all_of(trial)
        scratch = np.zeros(RUN_ENTRIES)  # Each run adds to it, and leaves zeros again.
        self._integrals = [_Integral(builder, rows, columns, scratch) for builder in loop_builders(form, parameters)]
        self._library = compiled(Path(__file__).with_suffix(".c").read_text("utf-8"), self._comm)
        self._matrix = self._allocate(rows, columns is rows)
        arguments = (argument.data for each in self._integrals for argument in each.loop.arguments[1:])
        self._inputs, self._seen = list({id(data): data for data in arguments}.values()), list[object]()
        self._held: list[bytes] | None = None  # the nodes of each condition
        self._fixed: Mask = np.zeros(0, dtype=bool)
        self._is_free = [[np.ones(field.numbers.size) for field in fields] for fields in (rows, columns)]

    def _allocate(self, rows: list[_Field], is_square: bool) -> PETSc.Mat:
        """Return a matrix of zeros. All the rows of a node have the pattern of its first."""
        (test, trial), pairs = self._spaces, [integral.incidences() for integral in self._integrals]
        pairs += [(field.owned[:, :1], field.owned) for field in rows] * is_square
        left, right = (
            _incidence(parts, space) for parts, space in zip(zip(*pairs, strict=True), self._spaces, strict=True)
        )
        graph = (transpose := left.transpose(PETSc.Mat())).matMult(right)
        sizes, first, (starts, columns, _) = graph.getSizes(), graph.getOwnershipRange()[0], graph.getValuesCSR()
        for mat in left, right, transpose, graph:
            mat.destroy()
        firsts = np.concatenate([np.repeat(field.owned[:, 0], field.space.block_size) for field in rows]) - first
        pattern = sparse.csr_array((np.ones(len(columns), bool), columns, starts), (sizes[0][0], sizes[1][1]))[firsts]
        widths = [space.dof_dset.layout_vec.getBlockSize() for space in (test, trial)]
        matrix = _on_pattern(pattern, sizes, self._comm, widths)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, True)
        return matrix

    def _held_nodes(self) -> list[bytes]:
        return [bc.node_set.indices.tobytes() for bc in self._bcs]

    def _state(self) -> list[object]:
        """Return all that the entries depend on. PyOP2's versions miss a change through an array that was kept."""
        return [self._matrix.stateGet(), self._held_nodes(), *(data.data_ro.tobytes() for data in self._inputs)]

    def assemble(self) -> PETSc.Mat:
        """Return the matrix for the present coefficients, always the same Mat."""
        matrix, W = self._matrix, self._spaces[0]
        if self._bcs and self._comm.allreduce(self._held != self._held_nodes(), MPI.LOR):
            self._held, self._fixed = self._held_nodes(), marked(W, self._bcs)
            self._is_free = [with_halos(W, 1.0 * ~self._fixed)] * 2
        matrix.zeroEntries()
        for integral in self._integrals:
            integral.add_to(matrix, self._is_free, self._library)
        if self._fixed.any():
            fixed = (matrix.getOwnershipRange()[0] + np.flatnonzero(self._fixed)[:, None]).astype(PETSc.IntType)
            matrix.setValuesRCV(fixed, fixed, np.ones(fixed.shape), addv=True)
        matrix.assemble()
        self._seen = self._state()
        return matrix

    def current(self) -> PETSc.Mat:
        """Return the same, but assemble it only if anything has changed."""
        return self.assemble() if self._comm.allreduce(self._seen != self._state(), MPI.LOR) else self._matrix
