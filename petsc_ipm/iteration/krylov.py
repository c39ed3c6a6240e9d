"""PETSc's Krylov methods, on functions of arrays."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_ipm.errors import Reason, SolveFailure
from petsc_ipm.linalg.arrays import Action, Array, norm, values
from petsc_ipm.memory import is_shortage
from petsc_ipm.options import overridden


class Cycle(NamedTuple):
    """What one run of a Krylov method showed."""

    reductions: list[float]  # its estimate of the residual after each iteration that was kept, over the first residual
    ritz_values: Sequence[complex] = ()
    earlier_ritz_values: Sequence[complex] = ()  # without the last iteration


class _Callback:
    """A function on arrays as the context of a Python Mat or PC."""

    def __init__(self, function: Action, failures: list[SolveFailure]) -> None:
        self.function, self.failures = function, failures

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            y.setArray(self.function(values(x)))
        except SolveFailure as failure:
            # An exception must not pass through PETSc's solver; NaN ends it in good order.
            self.failures.append(failure)
            y.set(np.nan)

    apply = mult


class Krylov(NamedTuple):
    """A KSP that never restarts."""

    comm: MPI.Comm
    max_it: int
    # Given the reductions so far and the factor by which x has just grown: None to go on, else whether to keep that x.
    stops: Callable[[list[float], float], bool | None]
    is_brief: bool = False  # whether to spare all work but the iteration's own; `stops` then sees no x, nor its growth

    def solve(self, method: str, operator: Action, preconditioner: Action, b: Array, x: Array) -> Cycle:
        """Add the solution to x, which is up to date whenever `stops` is asked."""
        failures, norms, length = list[SolveFailure](), list[float](), norm(self.comm, b)
        start, spectra = x if self.is_brief else x.copy(), list[list[complex]]()
        mat = PETSc.Mat().createPython(((len(b), None),) * 2, _Callback(operator, failures), comm=self.comm)
        ksp, (z, rhs) = PETSc.KSP().create(self.comm), mat.createVecs()
        built = z if self.is_brief else mat.createVecRight()
        rhs.setArray(b / length)
        del b  # Callers pass a temporary, which need not outlive the solve's other vectors.

        def test(ksp: PETSc.KSP, iteration: int, residual: float) -> int:
            is_new, norms[iteration:] = iteration >= max(len(norms), 1), [residual]
            if not is_new:
                return Reason.ITERATING
            before, growth = x, 1.0
            if not self.is_brief:
                before, x[:] = x.copy(), start + length * values(ksp.buildSolution(built))
                growth = norm(self.comm, x) / (norm(self.comm, before) or np.inf)
                spectra[:] = ksp.computeEigenvalues().tolist(), *spectra[:1]
            try:
                keeps = self.stops([each / norms[0] for each in norms], growth)
            except SolveFailure as failure:
                failures.append(failure)
                return Reason.DIVERGED_BREAKDOWN
            if keeps is False:
                x[:], norms[iteration:] = before, []
            return Reason.ITERATING if keeps is None and residual > 0 else Reason.CONVERGED_ITS

        try:
            ksp.setType(method)
            ksp.setOperators(mat)
            ksp.pc.setType("python")
            ksp.pc.setPythonContext(_Callback(preconditioner, failures))
            ksp.setTolerances(max_it=self.max_it)
            ksp.setConvergenceTest(test)
            ksp.setComputeEigenvalues(not self.is_brief)
            if method == "cg":
                ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            elif self.is_brief:
                ksp.setGMRESRestart(self.max_it)
                ksp.setPCSide(PETSc.PC.Side.RIGHT)
            else:
                _configure_gmres(ksp, self.max_it)
            ksp.solve(rhs, z)
            if self.is_brief:
                x += length * values(z)
            if ksp.getConvergedReason() == Reason.DIVERGED_NANORINF:
                failures.append(SolveFailure(Reason.DIVERGED_NANORINF, "The iterate contains NaN or infinity."))
            if failures:
                raise failures.pop(0)
            return Cycle([each / norms[0] for each in norms], *spectra)
        except PETSc.Error as error:
            if is_shortage(error):  # It now holds half a set of vectors, which PETSc would crash on freeing.
                ksp.incRef()
            raise
        finally:
            for petsc_object in ksp, mat, z, rhs, built:
                petsc_object.destroy()


def _configure_gmres(ksp: PETSc.KSP, max_it: int) -> None:
    """Never restart, and orthogonalise twice: the eigenvalues of interest are up to 1e14 times below the rest."""
    ksp.setGMRESRestart(max_it)
    # petsc4py reaches these settings only through the options database.
    owner = "orthogonalization" if PETSc.Sys.getVersion() >= (3, 26) else "gmres"
    settings = {f"ksp_{owner}_cgs_refinement_type": "refine_always", "ksp_gmres_haptol": 1e-60}
    ksp.setOptionsPrefix("ipm_private_")
    with overridden(ksp.getOptionsPrefix(), settings):
        ksp.setFromOptions()
