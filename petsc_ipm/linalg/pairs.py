"""The entries of a square matrix, each beside its mirror image."""

import numpy as np
from petsc4py import PETSc

from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import SCALAR, Action, Array, Mask, RealAction, largest


class Pairs:
    """K_ij and K_ji for i ≠ j.

    Their product changes under a scaling of rows and columns just as K_ii K_jj does, and their ratio shows how the
    scaling of the rows differs from that of the columns.
    """

    def __init__(self, K: PETSc.Mat) -> None:
        self.comm, self._sizes, self.diagonal = K.comm.tompi4py(), K.getSizes(), matrices.diagonal(K)
        mirror = matrices.transposed(K)
        self.starts, self._columns, self.entries, self.mirrored = matrices.side_by_side(K, mirror)
        mirror.destroy()
        self.numbers = np.arange(*K.getOwnershipRange(), dtype=self._columns.dtype)
        on_diagonal = self._columns == self.spread(self.numbers)
        self.entries[on_diagonal] = self.mirrored[on_diagonal] = 0
        self._unit = (
            max(largest(self.comm, x) for x in (self.entries, self.diagonal)) or 1.0
        )  # keeps the products from overflowing
        self._mats: list[PETSc.Mat] = []

    def spread(self, by_row: np.ndarray) -> np.ndarray:
        """Return each row's value at each of its entries."""
        return np.repeat(by_row, np.diff(self.starts))

    def is_alone(self) -> Mask:
        """Return the rows that hold nothing but their diagonal entry."""
        return (matrices.row_sums(self.starts, self.entries != 0) == 0) & (self.diagonal != 0)

    def matrix(self, entries: Array) -> PETSc.Mat:
        """Return a matrix with this pattern, which may take over the entries and lasts until `destroy`.

        Never change its pattern: PETSc would swap its header, and lose petsc4py's reference to the arrays for good.
        """
        csr = self.starts, self._columns, entries.astype(SCALAR, copy=False)
        if self.comm.size == 1:  # Only there can PETSc use the arrays as they are, and not insert row by row.
            self._mats.append(PETSc.Mat().createAIJWithArrays(self._sizes, csr, comm=self.comm))
        else:
            self._mats.append(matrices.from_csr(self._sizes, csr, self.comm))
        return self._mats[-1]

    def products(self, left: Array, right: Array) -> Action:
        """Return the action of the matrix whose entries are |left · right|."""
        action = RealAction(self.matrix(np.abs(left / self._unit * right)))
        return lambda x: self._unit * action(x)

    def at_columns(self, by_row: Array) -> Array:
        """Return each column's value at each of its entries."""
        entries = matrices.scale(self.matrix(np.ones(len(self._columns))), columns=by_row).getValuesCSR()[2]
        return entries if np.iscomplexobj(by_row) else entries.real

    def destroy(self) -> None:
        """Free the matrices now, which petsc4py would put off in parallel."""
        while self._mats:
            self._mats.pop().destroy()
