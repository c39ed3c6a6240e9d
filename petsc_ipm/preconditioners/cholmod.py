"""Factors by CHOLMOD, for a definite matrix on one rank. Its solves are two to four times as fast as MUMPS's."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from petsc4py import PETSc

from petsc_ipm.errors import quiet_errors
from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import IS_COMPLEX
from petsc_ipm.linalg.library import LIBRARY
from petsc_ipm.memory import is_shortage
from petsc_ipm.options import InnerOptions, has_package, overridden
from petsc_ipm.preconditioners.factorisation import Factorisation

TEAM = 4  # the threads that SuiteSparse 5 starts for each small loop, whatever OMP_NUM_THREADS says
_OUT_OF_MEMORY = "status -2"  # in PETSc's message
_SILENT = {"mat_cholmod_print": 0}  # or it writes of each indefinite matrix to the user's output


def for_definite(options: InnerOptions, ranks: int) -> InnerOptions:
    """Return the options for a matrix that is symmetric and needs no pivoting: with CHOLMOD, if they leave a choice."""
    suits = ranks == 1 and not IS_COMPLEX and options.by_mumps and not options.settings and has_package("cholmod")
    return replace(options, pc_factor_mat_solver_type="cholmod") if suits else options


@contextmanager
def _without_crowding() -> Iterator[None]:
    """Keep OpenMP to one thread if it may not have that team, which would then take several times as long."""
    if not hasattr(LIBRARY, "omp_set_max_active_levels") or (threads := LIBRARY.omp_get_max_threads()) >= TEAM:
        yield
        return
    levels = LIBRARY.omp_get_max_active_levels()
    LIBRARY.omp_set_num_threads(1)  # or a threaded BLAS would wait for threads that never start
    LIBRARY.omp_set_max_active_levels(0)
    try:
        yield
    finally:
        LIBRARY.omp_set_max_active_levels(levels)
        LIBRARY.omp_set_num_threads(threads)


class Cholmod(Factorisation):
    """It orders by AMD, and also tries METIS if that leaves much fill."""

    _triangle: PETSc.Mat | None = None

    def _attempt(self) -> int:
        if self.matrix.getType() == "seqaij" and not IS_COMPLEX:  # PETSc's own copy would leak on a bad pivot.
            self._triangle = matrices.upper_triangle(self.matrix, self._triangle)
            self.ksp.setOperators(self.matrix, self._triangle)
        before = PETSc.Log.getFlops()
        try:
            with _without_crowding(), quiet_errors(), overridden(self.options.prefix, _SILENT, keeps_given=True):
                self.ksp.setUp()
        except PETSc.Error as error:  # Pivoting takes MUMPS, which also bears factors beyond 32-bit indices.
            reasons, is_short = PETSc.PC.FailedReason, is_shortage(error) or _OUT_OF_MEMORY in str(error)
            return reasons.FACTOR_OUTMEMORY if is_short else reasons.FACTOR_NUMERIC_ZEROPIVOT
        self._flops = PETSc.Log.getFlops() - before
        return PETSc.PC.FailedReason.NOERROR

    def size(self) -> tuple[float, float]:
        with self._factors() as factors:
            return self._flops, 2 * factors.getInfo()["nz_used"]
