"""PETSc's Krylov methods, on functions of arrays."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_ipm.errors import Reason, SolveFailure
from petsc_ipm.linalg.arrays import Action, Array, norm, values
from petsc_ipm.options import overridden


class Cycle(NamedTuple):
    """What one run of a Krylov method showed."""

    reductions: list[float]  # its estimate of the residual after each iteration, over the first residual
    ritz_values: list[complex]


class _Callback:
    """A function on arrays as the context of a Python Mat or PC."""

    def __init__(self, function: Action, failures: list[SolveFailure]) -> None:
        self._function, self._failures = function, failures

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            y.setArray(self._function(values(x)))
        except SolveFailure as failure:
            # An exception must not pass through PETSc's solver; NaN ends it in good order.
            self._failures.append(failure)
            y.set(np.nan)

    apply = mult


class Krylov(NamedTuple):
    """A KSP that starts from zero and never restarts."""

    comm: MPI.Comm
    max_it: int
    stops: Callable[[list[float]], bool]  # asked after each iteration, with the reductions so far

    def solve(
        self, method: str, operator: Action, preconditioner: Action, b: Array, show: Callable | None = None
    ) -> tuple[Array, Cycle]:
        """Return the solution. `show`, if given, is called with each iterate."""
        failures: list[SolveFailure] = []
        mat = PETSc.Mat().createPython(((len(b), None),) * 2, _Callback(operator, failures), comm=self.comm)
        ksp, (z, rhs), built = PETSc.KSP().create(self.comm), mat.createVecs(), mat.createVecRight()
        length, norms = norm(self.comm, b), list[float]()
        rhs.setArray(b / length)

        def test(ksp: PETSc.KSP, iteration: int, residual: float) -> int:
            if iteration < len(norms):
                return Reason.ITERATING
            norms.append(residual)
            if iteration and show:
                show(length * values(ksp.buildSolution(built)))
            try:
                is_done = iteration and self.stops([each / norms[0] for each in norms])
            except SolveFailure as failure:
                failures.append(failure)
            return Reason.CONVERGED_ITS if failures or is_done or residual == 0 else Reason.ITERATING

        try:
            ksp.setType(method)
            ksp.setOperators(mat)
            ksp.pc.setType("python")
            ksp.pc.setPythonContext(_Callback(preconditioner, failures))
            ksp.setTolerances(max_it=self.max_it)
            ksp.setConvergenceTest(test)
            ksp.setComputeEigenvalues(True)
            if method == "cg":
                ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            else:
                _configure_gmres(ksp, self.max_it)
            ksp.solve(rhs, z)
            if failures:
                raise failures.pop(0)
            ritz_values = ksp.computeEigenvalues().tolist() if norms[1:] and np.isfinite(norms[-1]) else []
            return length * values(z), Cycle([each / norms[0] for each in norms], ritz_values)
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
