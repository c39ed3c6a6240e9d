"""The levels of the monolithic cycle. Each corrects from the next coarser one, and then smooths by ILU.

PCMG would spend two products with the matrix on that, where this takes a third of one. Its Kaskade cycle, which spends
one, ignores a transpose.
"""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import PC_FAILED, SolveFailure
from petsc_ipm.linalg import matrices, slices
from petsc_ipm.linalg.arrays import Array, Mask, anywhere, as_vec, fill_zeros
from petsc_ipm.linalg.library import call
from petsc_ipm.options import InnerOptions, overridden
from petsc_ipm.preconditioners.factorisation import Factorisation
from petsc_ipm.preconditioners.inner import InnerSolver
from petsc_ipm.preconditioners.ordering import ordering
from petsc_ipm.preconditioners.smoother import Smoother
from petsc_ipm.preconditioners.transfers import Transfer

COARSE_TOLERANCE, FEWEST_STEPS, COARSE_STEPS = 0.25, 2, 4  # of FGMRES on each coarser level: with fewer, the counts grow with the levels of plain aggregates
CONVECTIVE_PIVOT = 0.3  # of its row's norm: what a pivot comes to where convection outweighs the diagonal
SINGULAR, REGULAR = 1e-8, 1e-14  # of the scaled coarse matrices, for the null vectors of an enclosed flow or a floating body
LEAST_PIVOT = 1e-4  # of its column, in the factors of the coarsest


def pivots(diagonal: Array, row_norms: Array) -> Array:
    """Return their likely size in the elimination of A."""
    return np.maximum(np.abs(diagonal), CONVECTIVE_PIVOT * row_norms)


class Level:
    """The context of a Python PC for one level, which owns the coarser ones."""

    def __init__(self, transfers: list[Transfer], options: InnerOptions, subdomain: PETSc.IS | None = None) -> None:
        (self._transfer, *coarser), self._options, self._subdomain = transfers, options, subdomain
        self._coarser = Level(coarser, options) if coarser else None
        self._interpolation = self._transfer.interpolation.duplicate()
        self._pattern: tuple[int, int] | None = None
        self._solver: InnerSolver | None = None

    def set_up(
        self, matrix: PETSc.Mat, shift: Array, rows: Array, columns: Array, symmetric: bool, is_singular: bool, less: PETSc.Mat | None = None
    ) -> None:
        """Take a matrix's values, whose `rows` and `columns` times these factors are the functions' own.

        `shift` is added to the smoother's diagonal, and `less` taken from the coarser matrix.
        """
        transfer, P, pattern = self._transfer, self._interpolation, (matrix.getId(), call("MatGetNonzeroState", matrix.handle))
        transfer.interpolation.copy(P, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        matrices.scale(P, columns)
        if anywhere(matrix.comm.tompi4py(), pattern != self._pattern):
            self._release()
            self._matrix, self._pattern, self._image = matrix, pattern, matrix.matMult(P)
            self._smoother = Smoother(matrix, self._options.prefix, self._subdomain)
            self._r, self._coarse = matrix.createVecLeft(), None
        else:
            matrix.matMult(P, self._image)
        self._restriction = R = matrices.scale(matrices.transposed(transfer.interpolation), columns=rows)
        coarse = R.matMult(self._image)
        if less:
            coarse.axpy(-1.0, less, matrices.DIFFERENT)
        units, coarse_shift = _scale(coarse, transfer.is_multiplier, transfer.is_used, SINGULAR if is_singular else REGULAR)
        for mat in P, self._image:
            matrices.scale(mat, columns=units)
        matrices.scale(R, units)
        self._coarse = matrices.refill(self._coarse, coarse)
        self._smoother.set_up(shift)
        if self._coarser:
            self._coarser.set_up(self._coarse, coarse_shift, 1 / units, 1 / units, symmetric, is_singular)
        self._set_up_solver(symmetric)

    def _set_up_solver(self, symmetric: bool) -> None:
        matrix, options, solver = self._coarse, self._options, self._solver
        if self._coarser or not options.can_factor:
            options = replace(options, prefix=options.prefix + "coarse_")
            self._solver = solver if solver and solver.matrix == matrix else Cycle(matrix, options, self._coarser, COARSE_STEPS)
        else:
            method = "cholesky" if symmetric and options.by_mumps else "lu"
            if not (isinstance(solver, Factorisation) and (solver.matrix, solver.method) == (matrix, method)):
                solver = Factorisation(matrix, replace(options, prefix=options.prefix + "direct_"), method, ordering(matrix))
            solver.factor(symmetric, [], LEAST_PIVOT)
            self._solver = solver
        self._x, self._b = matrix.createVecs()

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._restriction.mult(b, self._b)
        self._solver.ksp.solve(self._b, self._x)
        self._image.mult(self._x, self._r)
        self._r.aypx(-1.0, b)
        self._interpolation.mult(self._x, x)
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
        viewer.pushASCIITab()
        self._solver.ksp.view(viewer)
        viewer.popASCIITab()

    def _release(self) -> None:
        """Free the two large parts now, which petsc4py would put off in parallel."""
        if self._pattern:
            self._smoother.destroy()
            self._image.destroy()
        self._pattern = None


def _scale(matrix: PETSc.Mat, is_multiplier: Mask, is_used: Mask, regularisation: float) -> tuple[Array, Array]:
    """Bring a coarse matrix to pivots of about one, and return the factors with the shift for its smoother."""
    comm, diagonal = matrix.comm.tompi4py(), matrices.diagonal(matrix)
    norms = matrices.squared_norms(matrix, 1.0 * ~is_multiplier) ** 0.5
    schur = matrices.squared_norms(matrix, ~is_multiplier * fill_zeros(comm, pivots(diagonal, norms)) ** -0.5)
    sizes = np.where(is_multiplier, schur + np.abs(diagonal), norms)
    is_used = is_used & (sizes > 0)
    units, sign = np.where(is_used, sizes, 1) ** -0.5, np.where(is_multiplier, -1.0, 1.0)
    matrices.scale(matrix, units, units)
    matrix.axpy(1.0, matrices.diagonal_matrix(sign * np.where(is_used, regularisation, 1), comm), matrices.DIFFERENT)
    return units, -1.0 * is_multiplier * schur * units**2


class Cycle(InnerSolver):
    """One cycle from a level down, or a few steps of FGMRES around it. With no level, each rank factors the matrix."""

    def __init__(self, matrix: PETSc.Mat, options: InnerOptions, level: Level | None, steps: int = 1) -> None:
        self._level, self._steps = level, steps if level else 1
        super().__init__(matrix, options)
        self._advice = ""

    def _renew(self) -> PETSc.KSP:
        with overridden(self.options.prefix, {"ksp_min_it": FEWEST_STEPS} if self._steps > 1 else {}, keeps_given=True):
            return super()._renew()

    def _set_defaults(self) -> None:
        ksp = self.ksp
        ksp.setType("fgmres" if self._steps > 1 else "preonly")
        ksp.setTolerances(COARSE_TOLERANCE, 0.0, max_it=self._steps)
        ksp.pc.setType("python" if self._level else "redundant")
        if self._level:
            ksp.pc.setPythonContext(self._level)

    def _allow_kernel(self) -> None:
        """Leave the matrix alone, which may be the user's."""
