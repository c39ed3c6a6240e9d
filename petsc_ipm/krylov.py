"""Acceleration: one of PETSc's Krylov methods on the multiplier.

A step on the residual (0, y) lowers the constraint residual by S y, where S = λB(A + λP)⁻¹BᵀM⁻¹,
and leaves the other equation satisfied. The plain iteration takes y = r; a Krylov method solves S y = r.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from petsc_ipm.arrays import Array, norm, values
from petsc_ipm.errors import Reason, SolveFailure
from petsc_ipm.options import overridden
from petsc_ipm.system import PenaltySystem


@dataclass(frozen=True)
class KrylovResult:
    """The outcome of solving S y = r."""

    y: Array
    reduction: float
    converged: bool
    flat: bool  # whether it was stopped at an iteration that gained nothing
    ritz_values: np.ndarray


class _Callback:
    """A function on arrays as the context of a Python Mat or PC."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function
        self.failure: SolveFailure | None = None

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            y.setArray(self._function(values(x)))
        except SolveFailure as failure:
            # An exception must not pass through PETSc's solver; NaN ends it in good order.
            self.failure = failure
            y.set(np.nan)

    apply = mult


def solve_schur(
    system: PenaltySystem,
    apply_S: Callable[[Array], Array],
    r: Array,
    method: str,
    rtol: float,
    max_it: int,
    stop_if_flat: bool,
    report: Callable[[float], None],
) -> KrylovResult:
    """Solve S y = r, calling `report` with the reduction so far after each application of S."""
    gram, comm = system.gram, system.comm
    weights: Array
    to_y: Callable[[Array], Array]
    precondition: Callable[[Array], Array]
    if method == "cg":
        # S M is symmetric, and with M⁻¹ as the preconditioner the natural norm is that of Q.
        weights, to_y, precondition = np.ones(len(r)), gram.mult, gram.solve
    else:
        weights = gram.diagonal() ** -0.5
        to_y, precondition = (lambda z: z / weights), (lambda z: z)
    operator = _Callback(lambda z: weights * apply_S(to_y(z)))
    mat = PETSc.Mat().createPython(((len(r), None),) * 2, operator, comm=comm)
    z, b = mat.createVecs()
    length = norm(comm, weights * r)
    b.setArray(weights * r / length)

    history: list[float] = []

    def test(_: PETSc.KSP, iteration: int, residual: float) -> int:
        del history[iteration:]
        history.append(residual)
        if iteration:
            report(residual / history[0])
        if residual <= rtol * history[0]:
            return Reason.CONVERGED_RTOL
        if stop_if_flat and iteration and residual > 0.99 * history[-2]:
            return Reason.DIVERGED_NULL
        return Reason.ITERATING

    ksp = PETSc.KSP().create(comm)
    try:
        ksp.setType(method)
        ksp.setOperators(mat)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(_Callback(precondition))
        ksp.setTolerances(max_it=max_it)
        ksp.setConvergenceTest(test)
        ksp.setComputeEigenvalues(True)
        if method == "cg":
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        else:
            _configure_gmres(ksp, max_it)
        ksp.solve(b, z)
        if operator.failure:
            raise operator.failure
        reason = ksp.getConvergedReason()
        ritz_values = ksp.computeEigenvalues() if len(history) > 1 and np.isfinite(history[-1]) else np.empty(0)
        return KrylovResult(
            length * to_y(values(z)), history[-1] / history[0], reason > 0, reason == Reason.DIVERGED_NULL, ritz_values
        )
    finally:
        for petsc_object in ksp, mat, z, b:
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
