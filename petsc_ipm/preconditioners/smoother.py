"""The smoother of the monolithic cycle: ILU of the shifted system, under restricted additive Schwarz.

PCASM would need one more copy of K to hold the shift, and subdomains that contain each rank's own rows.
"""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_ipm.errors import PC_FAILED, SolveFailure
from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import Array, anywhere, as_vec, inverse, probe, values
from petsc_ipm.linalg.subdomain import Subdomain
from petsc_ipm.options import overridden

ILU = {
    "pc_factor_mat_ordering_type": "rcm",  # In Firedrake's own order it is unstable for rubber.
    "pc_factor_shift_type": "none",  # PETSc's test for a small pivot depends on the units.
    "pc_factor_zeropivot": 0.0,
}
# Shares of the diagonal that are added to it until ILU is stable, after Manteuffel. Each costs a few more steps.
DAMPINGS = 0.0, 0.03, 0.1, 0.3, 1.0


class Smoother:
    """For one subdomain, whose copy of the matrix it borrows."""

    def __init__(self, subdomain: Subdomain, prefix: str) -> None:
        self._subdomain, self._comm, self._damping = subdomain, subdomain.comm, 0.0
        self._pc = PETSc.PC().create(PETSc.COMM_SELF)
        self._pc.setOptionsPrefix(prefix)
        with overridden(prefix, ILU, keeps_given=True), overridden(prefix, {"pc_type": "ilu"}):
            self._pc.setFromOptions()

    def set_up(self, shift: Array, units: Array, is_lean: bool) -> None:
        """Factor the copy's present values, with a shift on the diagonal. `units` are those of its residuals."""
        block, shift, units = self._subdomain.mat, self._subdomain.local(shift), self._subdomain.local(units).real
        diagonal = matrices.diagonal(block)
        self._pc.setReusePreconditioner(False)
        for self._damping in (damping for damping in DAMPINGS if damping >= self._damping):
            block.setDiagonal(as_vec((1 + self._damping) * (diagonal + shift) + (units == 0), PETSc.COMM_SELF))
            self._pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
            self._pc.setOperators(block)
            self._pc.setUp()
            if is_stable := self._is_stable(block, units):
                break
        self._pc.setReusePreconditioner(True)
        block.setDiagonal(as_vec(diagonal, PETSc.COMM_SELF))
        if is_lean:  # Only the factors are needed now.
            self._pc.setOperators(matrices.diagonal_matrix(diagonal, MPI.COMM_SELF))
            self._subdomain.release()
        if anywhere(self._comm, not is_stable):
            raise SolveFailure(PC_FAILED, "The smoother's incomplete factorisation is unstable.")

    def _is_stable(self, block: PETSc.Mat, units: Array) -> bool:
        """Return whether one of two sweeps lowers a random residual. The first may only move it to another field."""
        r, (x, b) = probe(self._comm, len(units), 43) * (units > 0), block.createVecs()
        for _ in range(2):
            b.setArray(units * r)
            self._pc.apply(b, x)
            with np.errstate(all="ignore"):
                before, r = np.linalg.norm(r), r - values(block * x) * inverse(units)
                if np.linalg.norm(r) <= before < np.inf:
                    return True
        return False

    def add(self, r: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> None:
        """Add the correction for a residual to x."""
        subdomain = self._subdomain
        subdomain.all.scatter(r, subdomain.x)
        (self._pc.applyTranspose if transposed else self._pc.apply)(subdomain.x, subdomain.y)
        subdomain.own.scatter(subdomain.y, x, addv=True, mode=True)

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"smoother on the first rank, with its diagonal raised by {self._damping:.0%}:\n")
        local = viewer.getSubViewer()
        if self._comm.rank == 0:
            self._pc.view(local)
        viewer.restoreSubViewer(local)

    def destroy(self) -> None:
        self._pc.destroy()
