"""The smoother of the monolithic cycle: ILU of the shifted system, under restricted additive Schwarz.

PCASM would need one more copy of K to hold the shift, and subdomains that contain each rank's own rows.
"""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_ipm.errors import PC_FAILED, SolveFailure
from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import Array, anywhere, as_vec, probe, values
from petsc_ipm.options import overridden

ILU = {
    "pc_factor_mat_ordering_type": "rcm",  # In Firedrake's own order it is unstable for rubber.
    "pc_factor_shift_type": "none",  # PETSc's test for a small pivot depends on the units.
    "pc_factor_zeropivot": 0.0,
}
# Shares of the diagonal that are added to it until ILU is stable, after Manteuffel. Each costs a few more steps.
DAMPINGS = 0.0, 0.03, 0.1, 0.3, 1.0
OVERLAP = 1  # layers of the matrix's graph


class Smoother:
    """For one matrix and its pattern. `subdomain` lists the rows that this rank is to correct, if not its own."""

    def __init__(self, matrix: PETSc.Mat, prefix: str, subdomain: PETSc.IS | None) -> None:
        (first, last), self._matrix = matrix.getOwnershipRange(), matrix
        self._comm, self._damping = matrix.comm.tompi4py(), 0.0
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
        with overridden(prefix, ILU, keeps_given=True), overridden(prefix, {"pc_type": "ilu"}):
            self._pc.setFromOptions()

    def set_up(self, shift: Array, units: Array, is_lean: bool) -> None:
        """Factor the matrix's present values, with a shift on the diagonal. `units` are those of its residuals."""
        (block,) = self._blocks = self._matrix.createSubMatrices(self._rows, self._rows, self._blocks or None)
        shift, units = self._local(shift), self._local(units)
        diagonal = matrices.diagonal(block) + shift
        for self._damping in (damping for damping in DAMPINGS if damping >= self._damping):
            block.setDiagonal(as_vec((1 + self._damping) * diagonal, PETSc.COMM_SELF))
            self._pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
            self._pc.setOperators(block)
            self._pc.setUp()
            if is_stable := self._is_stable(block, units):
                break
        if is_lean:  # Only the factors are needed now.
            self._pc.setReusePreconditioner(True)
            self._pc.setOperators(matrices.diagonal_matrix(diagonal, MPI.COMM_SELF))
            self._blocks.pop().destroy()
        if anywhere(self._comm, not is_stable):
            raise SolveFailure(PC_FAILED, "The smoother's incomplete factorisation is unstable.")

    def _local(self, x: Array) -> Array:
        self._scatter.scatter(source := as_vec(x, self._comm), self._b)
        source.destroy()
        return values(self._b)

    def _is_stable(self, block: PETSc.Mat, units: Array) -> bool:
        """Return whether one of two sweeps lowers a random residual. The first may only move it to another field."""
        r = probe(self._comm, len(units), 43)
        for _ in range(2):
            self._b.setArray(units * r)
            self._pc.apply(self._b, self._x)
            with np.errstate(all="ignore"):
                before, r = np.linalg.norm(r), r - values(block * self._x) / units
                if np.linalg.norm(r) <= before < np.inf:
                    return True
        return False

    def add(self, r: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> None:
        """Add the correction for a residual to x."""
        self._scatter.scatter(r, self._b)
        (self._pc.applyTranspose if transposed else self._pc.apply)(self._b, self._x)
        self._x.pointwiseMult(self._x, self._is_own)
        self._scatter.scatter(self._x, x, addv=True, mode=True)

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"smoother on the first rank, with its diagonal raised by {self._damping:.0%}:\n")
        local = viewer.getSubViewer()
        if self._matrix.comm.rank == 0:
            self._pc.view(local)
        viewer.restoreSubViewer(local)

    def destroy(self) -> None:
        for part in self._pc, self._scatter, *self._blocks:
            part.destroy()
