"""The levels of the monolithic cycle. Each corrects from the next coarser one, and then smooths.

That takes a third of a product with the matrix. PCMG's V-cycle takes two, and its Kaskade cycle ignores a transpose.
"""

from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from petsc_ipm.linalg import matrices, rowwise
from petsc_ipm.linalg.arrays import Array, Mask, anywhere, fill_zeros
from petsc_ipm.linalg.library import call, identity
from petsc_ipm.linalg.subdomain import Subdomain
from petsc_ipm.memory import memory_at_hand
from petsc_ipm.options import InnerOptions, overridden
from petsc_ipm.preconditioners.factorisation import Factorisation
from petsc_ipm.preconditioners.inner import InnerSolver
from petsc_ipm.preconditioners.ordering import ordering
from petsc_ipm.preconditioners.smoother import Smoother
from petsc_ipm.preconditioners.transfers import COARSEST, Transfer

STEM = "cycle_"  # of its options, after the inner solver's prefix
# On each coarser level. With a single step, the counts grow with the levels of plain aggregates.
COARSE = {"ksp_type": "fgmres", "ksp_rtol": 0.25, "ksp_min_it": 2, "ksp_max_it": 4}
CONVECTIVE_PIVOT = 0.3  # of its row's norm: what a pivot comes to where convection outweighs the diagonal
# Added to a scaled coarse matrix: if a null vector is known, and if not. More would hide a nearly null one.
SINGULAR, REGULAR = 1e-8, 1e-14
LEAST_PIVOT = 1e-4  # of its column, in the factors of the coarsest


class Values(NamedTuple):
    """A level's matrix. Times the factors on its rows and columns, it is [A Bᵀ; B −C] on the nodal basis."""

    matrix: PETSc.Mat
    rows: Array
    columns: Array
    is_multiplier: Mask
    sizes: Array  # on that basis: the norms of A's rows, and the diagonal of the Schur complement
    symmetric: bool
    is_singular: bool  # whether a null vector is known


def is_meant_for_another(options: InnerOptions) -> bool:
    """Return whether the user has set options for an inner solver that is not this cycle."""
    return any(not name.startswith(STEM) for name in options.settings)


def _pivots(diagonal: Array, row_norms: Array) -> Array:
    return np.maximum(np.abs(diagonal), CONVECTIVE_PIVOT * row_norms)


def sizes_of(matrix: PETSc.Mat, is_multiplier: Mask) -> Array:
    """Return them for a matrix as it is, with zero for an empty row."""
    diagonal, norms = matrices.diagonal(matrix), rowwise.squared_norms(matrix, 1.0 * ~is_multiplier) ** 0.5
    weights = ~is_multiplier * fill_zeros(matrix.comm.tompi4py(), _pivots(diagonal, norms)) ** -0.5
    return np.where(is_multiplier, rowwise.squared_norms(matrix, weights) + np.abs(diagonal), norms)


class Level:
    """The context of a Python PC for one level. It owns the coarser ones, and keeps its symbolic work if it can."""

    _solver: InnerSolver  # of the coarser level

    def __init__(self, transfers: list[Transfer], options: InnerOptions, own: PETSc.IS | None = None) -> None:
        (self._transfer, *coarser), self._own = transfers, own
        self._options = replace(options, prefix=options.prefix + STEM)
        self._coarser = Level(coarser, options) if coarser else None
        self._interpolation = self._transfer.interpolation.duplicate()
        self._pattern: tuple[int, int] | None = None
        self._coarse: PETSc.Mat | None = None
        self._is_lean = False

    def set_up(self, values: Values, is_lean: bool = False) -> None:
        """Take the present values of its matrix. If it `is_lean` it saves memory, and keeps no symbolic work."""
        matrix, transfer, P = values.matrix, self._transfer, self._interpolation
        comm, pattern = matrix.comm.tompi4py(), (identity(matrix), call("MatGetNonzeroState", matrix.handle))
        if is_new := self._is_lean or anywhere(comm, pattern != self._pattern):
            self.release()
            self.subdomain = Subdomain(matrix, transfer.nodes, self._own, is_lean)
            self._smoother = Smoother(self.subdomain, self._options.prefix)
            self._matrix, self._r, self._image, self._pattern = matrix, matrix.createVecLeft(), PETSc.Mat(), pattern
        else:
            self.subdomain.refill()
        # This gives the smoother the diagonal of the Schur complement in place of C's.
        shift = values.is_multiplier * (-values.sizes / (values.rows * values.columns) - matrices.diagonal(matrix))
        self._smoother.set_up(shift, values.sizes**0.5 / np.abs(values.rows), is_lean)
        self._is_lean = is_lean
        transfer.interpolation.copy(P, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._image = matrix.matMult(matrices.scale(P, values.columns), None if is_new else self._image)
        self._restriction = matrices.scale(matrices.transposed(transfer.interpolation), columns=values.rows)
        coarse = matrices.product(self._restriction, self._image)
        if anywhere(comm, transfer.is_left_out):
            coarse.axpy(-1.0, self._stabilisation(values), matrices.DIFFERENT)
        PETSc.garbage_cleanup(comm)
        self._set_up_coarser(coarse, values)

    def _stabilisation(self, values: Values) -> PETSc.Mat:
        """Return about the Schur complement of the unknowns that are left out, without which P1–P1 is unstable."""
        matrix, factors, transfer = values.matrix, values.rows * values.columns, self._transfer
        compliance = transfer.is_left_out * factors / _pivots(factors * matrices.diagonal(matrix), values.sizes)
        P = matrices.without_zeros(matrices.scaled(transfer.interpolation, columns=1.0 * transfer.is_multiplier))
        rows = matrices.index_set(matrix, values.is_multiplier)
        means = matrices.transposed(matrices.scaled(P, values.rows).createSubMatrix(rows))
        forces = matrices.product(matrix, matrices.scale(P, values.columns))
        divergence = matrices.product(means, matrix.createSubMatrix(rows))
        return matrices.product(divergence, matrices.scale(forces, compliance))

    def _set_up_coarser(self, matrix: PETSc.Mat, finer: Values) -> None:
        """Bring its matrix to pivots of about one, which its Krylov method needs for a norm, and set its solver up."""
        is_multiplier, options, comm = self._transfer.is_multiplier, self._options, matrix.comm.tompi4py()
        is_used = (sizes := sizes_of(matrix, is_multiplier)) > 0
        roots = np.where(is_used, sizes, 1) ** 0.5
        for mat in self._interpolation, self._image, matrix:
            matrices.scale(mat, columns=1 / roots)
        for mat in self._restriction, matrix:
            matrices.scale(mat, 1 / roots)
        springs = np.where(is_multiplier, -1, 1) * np.where(is_used, SINGULAR if finer.is_singular else REGULAR, 1)
        matrix.axpy(1.0, matrices.diagonal_matrix(springs, comm), matrices.DIFFERENT)
        is_kept, self._coarse = (matrix := matrices.refill(self._coarse, matrix)) is self._coarse, matrix
        self._x, self._b = matrix.createVecs()
        for mat in self._image, matrix:
            matrices.without_inodes(mat)
        if self._coarser:
            self._coarser.set_up(Values(matrix, roots, roots, is_multiplier, roots**2, *finer[-2:]))
        is_direct = options.can_factor and not self._coarser
        options = replace(options, prefix=options.prefix + ("direct_" if is_direct else "coarse_"))
        if not is_direct:
            self._solver = CycleSolver(matrix, options, self._coarser, COARSE)
            return
        method = "cholesky" if finer.symmetric and options.by_mumps else "lu"
        if not (is_kept and isinstance(solver := self._solver, Factorisation) and solver.method == method):
            solver = Factorisation(matrix, options, method, ordering(matrix))
        self._solver = solver
        most_bytes = memory_at_hand(comm) if matrix.getSize()[0] > COARSEST else inf  # No estimate counts these.
        solver.factor(finer.symmetric, [], LEAST_PIVOT, most_bytes=most_bytes)

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._restriction.mult(b, self._b)
        self._solver.ksp.solve(self._b, self._x)
        self._interpolation.mult(self._x, x)
        self._image.mult(self._x, self._r)
        self._r.aypx(-1.0, b)
        self._smoother.add(self._r, x)

    def applyTranspose(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._interpolation.multTranspose(b, self._b)
        self._solver.ksp.solveTranspose(self._b, self._x)
        self._restriction.multTranspose(self._x, x)
        self._matrix.multTranspose(x, self._r)
        self._r.aypx(-1.0, b)
        self._smoother.add(self._r, x, transposed=True)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self._smoother.view(viewer)
        viewer.printfASCII("coarser level:\n")
        self._solver.ksp.view(viewer)

    def release(self) -> None:
        """Free the two large parts of each level, with their symbolic work."""
        if self._pattern:
            for part in self._smoother, self.subdomain, self._image:
                part.destroy()
        self._release_coarser()
        self._pattern = None

    def _release_coarser(self) -> None:
        if self._coarser:
            self._coarser.release()
            if hasattr(self, "_solver"):  # Its KSP must let go of that level now: one freed in a clean-up leaks.
                self._solver.destroy()

    def drop_coarser(self) -> None:
        """Have the next set-up factor the coarser matrix, and keep all else."""
        self._release_coarser()
        self._coarser = self._coarse = None


class CycleSolver(InnerSolver):
    """One cycle from a level down, or the Krylov method of these settings around it.

    With no level, each rank factors the matrix by itself, which is for a PETSc that has no better way.
    """

    def __init__(self, matrix: PETSc.Mat, options: InnerOptions, level: Level | None, settings: dict) -> None:
        self._level = level
        with overridden(options.prefix, settings, keeps_given=True):
            super().__init__(matrix, options)
        self._advice = ""

    def _set_defaults(self) -> None:
        self.ksp.setType("preonly")
        self.ksp.pc.setType("python" if self._level else "redundant")
        if self._level:
            self.ksp.pc.setPythonContext(self._level)

    def _allow_kernel(self) -> None:
        """Leave the matrix alone, which may be the user's."""
