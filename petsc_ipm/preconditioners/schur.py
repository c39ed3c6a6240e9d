"""What stands for M in the block triangular preconditioner, where ρM⁻¹ should invert the Schur complement."""

import numpy as np
from petsc4py import PETSc

from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import Array, Mask, MatAction, as_vec, inverse, probe, typical, values
from petsc_ipm.linalg.gram import BlockGram
from petsc_ipm.options import overridden

# Three products with a mass matrix give its inverse to a few per cent, with no reduction.
POLYNOMIAL = {"ksp_type": "chebyshev", "ksp_max_it": 4, "ksp_chebyshev_esteig": "1,0,0,1.05", "pc_type": "jacobi"}
CYCLE = {"ksp_type": "preonly", "pc_type": "gamg", "pc_gamg_threshold": 0.0, "mg_levels_pc_type": "jacobi"}
# A mass term's share of A's diagonal, times the root of the number of rows, from which it shows in smooth modes.
NOTABLE_MASS = 1.0
RITZ_STEPS, RITZ_SLACK = 30, 20  # to find A's least eigenvalue, and the factor by which a true mass term may exceed it


def _fixed_solver(mat: PETSc.Mat, prefix: str, settings: dict) -> PETSc.KSP:
    ksp = PETSc.KSP().create(mat.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(mat)
    ksp.setNormType(PETSc.KSP.NormType.NONE)
    with overridden(prefix, settings, keeps_given=True):
        ksp.setFromOptions()
        ksp.setUp()
        ksp.pc.setUpOnBlocks()
    return ksp


class SchurInverse:
    """An approximation to M⁻¹, to which a mass term in A adds one to (ρ B mass⁻¹ Bᵀ)⁻¹, after Cahouet and Chabard.

    `mass` is that term's diagonal, or None, and `scale` the natural size of ρ, which is also its default.
    """

    def __init__(self, M: PETSc.Mat, B: PETSc.Mat, mass: Array | None, scale: float, prefix: str) -> None:
        self._blocks, (self._x, self._y), comm = BlockGram.from_matrix(M), M.createVecs(), M.comm.tompi4py()
        self._solvers = [] if self._blocks else [_fixed_solver(M, prefix + "gram_", POLYNOMIAL)]
        if mass is not None:
            half = matrices.scaled(B, columns=(scale * inverse(mass)) ** 0.5)
            laplacian = half.matMult(matrices.transposed(half))
            shift = (matrices.diagonal(laplacian) == 0) * matrices.diagonal(M)  # for a multiplier that meets no u
            laplacian.axpy(1.0, matrices.diagonal_matrix(shift, comm), matrices.DIFFERENT)
            self._solvers.append(_fixed_solver(laplacian, prefix + "schur_", CYCLE))

    def solve(self, r: Array) -> Array:
        p = self._blocks.solve(r) if self._blocks else np.zeros(len(r))
        self._x.setArray(r)
        for ksp in self._solvers:
            ksp.solve(self._x, self._y)
            p = p + values(self._y)
        return p


def is_notable(share: float, rows: int) -> bool:
    """Return whether a mass term with this share of A's diagonal makes M alone a poor guide to the Schur complement."""
    return share * rows**0.5 > NOTABLE_MASS


def mass_in(A: PETSc.Mat, constant: Array, fixed: Mask) -> Array | None:
    """Return the diagonal of a mass term that shows in the entries of A: its rows do not annul a constant field."""
    comm, diagonal = A.comm.tompi4py(), np.abs(matrices.diagonal(A))
    rows = ~fixed & (constant != 0) & (diagonal > 0)
    image = np.abs(MatAction(A)(constant)[rows] / (constant * diagonal)[rows])
    if not is_notable(share := min(typical(comm, np.maximum(image, 1e-16)), 1.0), A.getSize()[0]):
        return None
    # In another basis or scaling that field is not constant. But a true mass term also bounds the spectrum below.
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(A)
    ksp.pc.setType("jacobi")
    ksp.setTolerances(1e-12, max_it=RITZ_STEPS)
    ksp.setComputeEigenvalues(True)
    ksp.solve(as_vec(probe(comm, len(rows), 14) * diagonal**0.5, comm), A.createVecRight())
    least = np.abs(ksp.computeEigenvalues()).min(initial=1.0)
    ksp.destroy()
    return share * diagonal if RITZ_SLACK * least > share else None
