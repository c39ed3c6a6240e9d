"""A rank's part of a matrix, with one layer of overlap, in block storage."""

import numpy as np
from petsc4py import PETSc

from petsc_ipm.linalg import slices
from petsc_ipm.linalg.arrays import Array, as_vec, values
from petsc_ipm.linalg.blocked import Blocked, Nodes
from petsc_ipm.linalg.matrices import listing

OVERLAP = 1  # layers of the matrix's graph


class Subdomain:
    """For one matrix and its pattern. `own` lists the rows that this rank answers for, if not those that it holds."""

    def __init__(self, matrix: PETSc.Mat, nodes: Nodes, own: PETSc.IS | None, is_lean: bool = False) -> None:
        """Copy the matrix's present values. If it `is_lean` it saves memory, and takes others more slowly."""
        self._matrix, self.comm = matrix, matrix.comm.tompi4py()
        own = own or listing(np.arange(*matrix.getOwnershipRange()))
        self._rows = own.duplicate()
        if self.comm.size > 1:
            matrix.increaseOverlap(self._rows, OVERLAP)
            self._rows.sort()
            nodes = nodes._replace(places=slices.fetched(self.comm, nodes.places, self._rows.getIndices()).astype(int))
        self._blocked: Blocked | None = Blocked(part := self._part(), nodes, is_lean)
        self._fill(part)
        self.x, self.y = self.mat.createVecs()  # for work; their padding stays zero
        rows, places, whole = self._rows.getIndices(), self._blocked.nodes.places, matrix.createVecRight()
        self.all, self.own = (
            PETSc.Scatter().create(whole, listing(rows[kept]), self.x, listing(places[kept]))
            for kept in (slice(None), np.isin(rows, own.getIndices()))
        )

    @property
    def mat(self) -> PETSc.Mat:
        """The copy, whose padding has empty rows and columns."""
        assert self._blocked
        return self._blocked.mat

    def _part(self) -> PETSc.Mat:
        return self._matrix if self.comm.size == 1 else self._matrix.createSubMatrices(self._rows, self._rows)[0]

    def _fill(self, part: PETSc.Mat) -> None:
        assert self._blocked
        self._blocked.fill(part)
        if part is not self._matrix:
            part.destroy()

    def refill(self) -> None:
        """Take the matrix's present values."""
        self._fill(self._part())

    def local(self, x: Array) -> Array:
        """Return a distributed vector's entries here."""
        self.all.scatter(source := as_vec(x, self.comm), self.x)
        source.destroy()
        return values(self.x)

    def mult(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the whole matrix. The overlap has all the columns of a rank's own rows."""
        if not self._blocked:
            return self._matrix.mult(x, y)
        self.all.scatter(x, self.x)
        self.mat.mult(self.x, self.y)
        self.own.scatter(self.y, y, mode=True)

    def release(self) -> None:
        """Free the copy. Products then take the matrix itself."""
        if self._blocked:
            self.mat.destroy()
        self._blocked = None

    def destroy(self) -> None:
        self.release()
        for scatter in self.all, self.own:
            scatter.destroy()
