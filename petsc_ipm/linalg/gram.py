"""The Gram matrix M of the inner product of Q, and its inverse. M is real, though what it acts on need not be."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike
from petsc4py import PETSc

from petsc_ipm.errors import IPMError
from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import IS_COMPLEX, Array, Indices, MatAction, anywhere, first_row, probe, values

LARGEST_BLOCK = 512  # rows; more than a cell of degree 12 in 3D has
_NEGATIVE_PIVOTS, _ROOT_ON_ONE_RANK = 12, 13  # MUMPS's INFOG, and the ICNTL without which that omits ScaLAPACK's root
# The rows up to which PETSc's own factorisation is no burden, and solves far sooner than MUMPS or conjugate gradients:
# in space, and for rows as short as on a plane mesh. In space, 15,000 rows would take it as long as 300 such solves.
SMALL, SMALL_IN_PLANE, PLANE_ROW = 1000, 20_000, 12
NOT_DEFINITE = "The inner product of Q must be symmetric and positive definite, and the one given is not."
# Conjugate gradients on a mass matrix: the tolerance of an exact solve, and many times the iterations that it needs.
EXACT_SOLVE, MOST_ITERATIONS = 1e-13, 1000
FEW_ITERATIONS = 60  # twice what one of low degree takes; a larger M that needs more is factored


class Inverse(Protocol):
    """All that a step needs of M."""

    def solve(self, r: Array, /) -> Array: ...


class Blocks(NamedTuple):
    """Diagonal blocks of one size: block i is ``factors[i] * matrices[i]``, on ``rows[i]``.

    A single matrix serves all the blocks, as it does on a mesh of affine cells.
    """

    rows: Indices
    factors: Array
    matrices: Array
    inverses: Array

    @classmethod
    def invert(cls, rows: Indices, blocks: Array, factors: Array | None = None) -> "Blocks":
        """Store blocks with their inverses, which are NaN unless all are symmetric positive definite."""
        factors = np.ones(len(rows)) if factors is None else factors
        if blocks.shape[1] == 1:  # One matrix serves them all, which spares a call of LAPACK for each.
            unit = np.full((1, 1, 1), 1.0 if np.all(blocks > 0) and np.isfinite(blocks).all() else np.nan)
            return cls(rows, factors * blocks[:, 0, 0], unit, unit)
        try:
            np.linalg.cholesky(blocks)
            inverses = np.linalg.inv(blocks)
        except np.linalg.LinAlgError:
            inverses = np.full_like(blocks, np.nan)
        if np.any(np.abs(blocks - blocks.transpose(0, 2, 1)) > 1e-10 * np.abs(blocks).max((1, 2), keepdims=True)):
            inverses[:] = np.nan
        return cls(rows, factors, blocks, inverses)

    def divided(self, divisors: Array) -> "Blocks":
        """Return the blocks divided by one number each."""
        return Blocks(self.rows, self.factors / divisors, self.matrices, self.inverses)


def _times(blocks: Array, x: Array) -> Array:
    if blocks.shape[1] == 1:
        return blocks[:, 0] * x
    return x @ blocks[0] if len(blocks) == 1 else (blocks @ x[..., None])[..., 0]


class BlockGram:
    """A block diagonal Gram matrix, none of whose blocks is shared between ranks."""

    def __init__(self, groups: list[Blocks], comm: MPI.Comm) -> None:
        self.groups, self.comm, self.size = groups, comm, sum(group.rows.size for group in groups)
        # One discontinuous field has its rows cell by cell, which spares each product a gather and a scatter.
        self._is_in_order = len(groups) == 1 and np.array_equal(groups[0].rows.ravel(), np.arange(self.size))

    @classmethod
    def from_matrix(cls, mat: PETSc.Mat) -> "BlockGram | None":
        """Find the blocks of an AIJ matrix; return None unless they are small, real and positive definite."""
        comm = mat.comm.tompi4py()
        starts, columns, entries = mat.getValuesCSR()
        size = len(starts) - 1
        nonzero = entries != 0
        rows = np.repeat(np.arange(size), np.diff(starts))[nonzero]
        columns, entries = columns[nonzero] - mat.getOwnershipRange()[0], entries[nonzero]
        if anywhere(comm, (columns < 0) | (columns >= size) | np.iscomplex(entries)):
            return None
        entries = entries.real
        if not anywhere(comm, len(rows) != size or np.any(rows != columns)):
            gram = cls([Blocks.invert(rows[:, None], entries[:, None, None])], comm)
            return gram if gram.is_definite() else None
        # Name each block after its first row. A few sweeps join blocks that have zeros inside.
        label = np.arange(size)
        for _ in range(4):
            np.minimum.at(label, rows, label[columns])
            label = label[label]
        widths = np.bincount(label, minlength=size)[label]
        if anywhere(comm, [np.any(label[rows] != label[columns]), np.any(widths > LARGEST_BLOCK)]):
            return None
        order = np.argsort(label, kind="stable")
        place = np.empty(size, dtype=int)
        groups = []
        for width in np.unique(widths):
            members = order[widths[order] == width]
            place[members] = np.arange(len(members))
            inside = widths[rows] == width
            blocks = np.zeros((len(members), width))
            blocks[place[rows[inside]], place[columns[inside]] % width] = entries[inside]
            groups.append(Blocks.invert(members.reshape(-1, width), blocks.reshape(-1, width, width)))
        gram = cls(groups, comm)
        return gram if gram.is_definite() else None

    def is_definite(self) -> bool:
        """Return whether every block on every rank could be inverted."""
        return not anywhere(self.comm, [not np.isfinite(group.inverses).all() for group in self.groups])

    def is_diagonal(self) -> bool:
        return not anywhere(self.comm, [group.rows.shape[1] > 1 for group in self.groups])

    def _by_group(self, part: Callable[[Blocks], Array], dtype: DTypeLike = float) -> Array:
        result = np.empty(self.size, dtype)
        for group in self.groups:
            result[group.rows] = part(group)
        return result

    @cached_property
    def _factors(self) -> Array:
        return self._by_group(lambda group: group.factors[:, None])

    def _unscaled(self, x: Array, blocks: Callable[[Blocks], Array]) -> Array:
        if self._is_in_order:
            return _times(blocks(self.groups[0]), x.reshape(self.groups[0].rows.shape)).ravel()
        return self._by_group(lambda group: _times(blocks(group), x[group.rows]), x.dtype)

    def mult(self, p: Array) -> Array:
        return self._unscaled(p, lambda group: group.matrices) * self._factors

    def solve(self, r: Array) -> Array:
        return self._unscaled(r, lambda group: group.inverses) / self._factors

    def diagonal(self) -> Array:
        return self._by_group(lambda group: np.einsum("kii->ki", group.matrices)) * self._factors

    def inverse_times(self, B: PETSc.Mat) -> PETSc.Mat:
        """Return M⁻¹B as a new matrix."""
        return matrices.scaled(B, 1 / self.diagonal()) if self.is_diagonal() else self.inverse_matrix().matMult(B)

    def inverse_matrix(self) -> PETSc.Mat:
        """Return M⁻¹ as an AIJ matrix."""
        widths = self._by_group(lambda group: np.full(1, group.rows.shape[1])).astype(int)
        starts = np.concatenate([[0], np.cumsum(widths)])
        columns, entries = np.empty(starts[-1], dtype=int), np.empty(starts[-1])
        first = first_row(self.comm, self.size)
        for group in self.groups:
            slots = starts[group.rows][..., None] + np.arange(group.rows.shape[1])
            columns[slots] = first + group.rows[:, None, :]
            entries[slots] = group.inverses / group.factors[:, None, None]
        return matrices.from_csr(((self.size, None),) * 2, (starts, columns, entries), self.comm)


def _is_small(mat: PETSc.Mat) -> bool:
    rows = mat.getSize()[0]
    return rows <= (SMALL_IN_PLANE if mat.getInfo()["nz_used"] <= PLANE_ROW * rows else SMALL)


class _SparseGram:
    """A Gram matrix that is not block diagonal, and so is only solved with."""

    def __init__(self, mat: PETSc.Mat, ksp_type: str, pc_type: str) -> None:
        self.mult, (self._x, self._y), self._ksp = MatAction(mat), mat.createVecs(), PETSc.KSP().create(mat.comm)
        self._ksp.setOptionsPrefix("ipm_gram_")
        self._ksp.setOperators(mat)
        self._ksp.setType(ksp_type)
        self._ksp.pc.setType(pc_type)

    def solve(self, r: Array) -> Array:
        self._x.setArray(r)
        self._ksp.solve(self._x, self._y)
        if self._ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT:
            raise IPMError(NOT_DEFINITE)
        return values(self._y)

    def diagonal(self) -> Array:
        return matrices.diagonal(self.mult.mat).real


class FactoredGram(_SparseGram):
    """Solves by a Cholesky factorisation."""

    def __init__(self, mat: PETSc.Mat) -> None:
        super().__init__(mat, "preonly", "cholesky")
        pc = self._ksp.pc
        is_native = mat.comm.size == 1 and (_is_small(mat) or not PETSc.Sys.hasExternalPackage("mumps"))
        pc.setFactorSolverType("petsc" if is_native else "mumps")
        if is_native:
            pc.setFactorOrdering("nd")
            pc.setFactorPivot(zeropivot=0.0)  # The default is in no units but PETSc's own.
        else:
            pc.setFactorSetUpSolverType()
            pc.getFactorMatrix().setMumpsIcntl(_ROOT_ON_ONE_RANK, 1)
        pc.setUp()
        if anywhere(mat.comm.tompi4py(), pc.getFailedReason()):
            raise IPMError(NOT_DEFINITE)
        if IS_COMPLEX and not is_native:  # MUMPS then counts no negative pivots, but conjugate gradients meet them.
            IteratedGram(mat).is_quick()
        elif (
            pc.getFactorMatrix().getInertia()[0] if is_native else pc.getFactorMatrix().getMumpsInfog(_NEGATIVE_PIVOTS)
        ):
            raise IPMError(NOT_DEFINITE)


class IteratedGram(_SparseGram):
    """Solves by conjugate gradients."""

    def __init__(self, mat: PETSc.Mat) -> None:
        super().__init__(mat, "cg", "jacobi")
        self._ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        self._ksp.setTolerances(EXACT_SOLVE, 0.0, max_it=MOST_ITERATIONS)

    def is_quick(self) -> bool:
        """Return whether a solve with a random right-hand side takes few iterations."""
        self.solve(probe(self._ksp.comm.tompi4py(), len(diagonal := self.diagonal()), 15) * np.abs(diagonal) ** 0.5)
        return self._ksp.is_converged and self._ksp.getIterationNumber() <= FEW_ITERATIONS


Gram = BlockGram | FactoredGram | IteratedGram  # symmetric and positive definite, with `mult`, `solve` and `diagonal`


def gram_from_matrix(mat: PETSc.Mat) -> Gram:
    """Return the cheapest exact representation of an AIJ Gram matrix."""
    if blocks := BlockGram.from_matrix(mat):
        return blocks
    if IS_COMPLEX and anywhere(mat.comm.tompi4py(), np.iscomplex(mat.getValuesCSR()[2])):
        raise IPMError("The inner product of Q must be given by a real matrix.")
    if mat.comm.size > 1 and not PETSc.Sys.hasExternalPackage("mumps"):
        return IteratedGram(mat)
    return iterated if not _is_small(mat) and (iterated := IteratedGram(mat)).is_quick() else FactoredGram(mat)
