"""The smoother of the monolithic cycle: ILU of the shifted system, under restricted additive Schwarz.

PCASM would need one more copy of K to hold the shift, and subdomains that contain each rank's own rows.
"""

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import PC_FAILED, SolveFailure
from petsc_ipm.linalg.arrays import Array, anywhere, as_vec
from petsc_ipm.options import overridden

ILU = {
    "pc_type": "ilu",
    "pc_factor_mat_ordering_type": "rcm",  # In Firedrake's own order it is unstable for rubber.
    "pc_factor_shift_type": "none",  # PETSc's test for a small pivot depends on the units.
    "pc_factor_zeropivot": 0.0,
}
OVERLAP = 1  # layers of the matrix's graph


class Smoother:
    """For one matrix and its pattern. `subdomain` lists the rows that this rank is to correct, if not its own."""

    def __init__(self, matrix: PETSc.Mat, prefix: str, subdomain: PETSc.IS | None) -> None:
        (first, last), self._matrix = matrix.getOwnershipRange(), matrix
        own = subdomain or PETSc.IS().createStride(last - first, first, 1, comm=PETSc.COMM_SELF)
        self._rows, self._blocks = own.duplicate(), list[PETSc.Mat]()
        if matrix.comm.size > 1:
            matrix.increaseOverlap(self._rows, OVERLAP)
            self._rows.sort()
        self._is_own = as_vec(np.isin(self._rows.getIndices(), own.getIndices()), PETSc.COMM_SELF)
        self._b, self._x = self._is_own.duplicate(), self._is_own.duplicate()
        self._scatter = PETSc.Scatter().create(matrix.createVecRight(), self._rows, self._b, None)
        self._pc = PETSc.PC().create(PETSc.COMM_SELF)
        self._pc.setOptionsPrefix(prefix)
        with overridden(prefix, ILU, keeps_given=True):
            self._pc.setFromOptions()

    def set_up(self, shift: Array) -> None:
        """Factor the matrix's present values, with this added to the diagonal."""
        comm = self._matrix.comm.tompi4py()
        (block,) = self._blocks = self._matrix.createSubMatrices(self._rows, self._rows, self._blocks or None)
        self._scatter.scatter(as_vec(shift, comm), self._b)
        block.setDiagonal(self._b, addv=True)
        self._pc.setOperators(block)
        self._pc.setUp()
        if anywhere(comm, self._pc.getFailedReason()):
            raise SolveFailure(PC_FAILED, "The smoother's incomplete factorisation has met a zero pivot.")

    def add(self, r: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> None:
        """Add the correction for a residual to x."""
        self._scatter.scatter(r, self._b)
        (self._pc.applyTranspose if transposed else self._pc.apply)(self._b, self._x)
        self._x.pointwiseMult(self._x, self._is_own)
        self._scatter.scatter(self._x, x, addv=True, mode=True)

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII("smoother, on the first rank's subdomain:\n")
        local = viewer.getSubViewer()
        if self._matrix.comm.rank == 0:
            self._pc.view(local)
        viewer.restoreSubViewer(local)

    def destroy(self) -> None:
        for part in self._pc, self._scatter, *self._blocks:
            part.destroy()
