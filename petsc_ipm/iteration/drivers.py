"""PETSc's Krylov methods around a preconditioner: on all of x, or on the multiplier."""

import numpy as np

from petsc_ipm.iteration.krylov import Cycle, Krylov
from petsc_ipm.linalg.arrays import Action, Array
from petsc_ipm.linalg.gram import Gram

LABEL = 2.0**-400  # too small to show in the norm of x


def flexible(step: Action, K: Action, weights: Array, r: Array, x: Array, krylov: Krylov) -> Cycle:
    """Advance x and its residual r, in place, by FGMRES in the norm ‖weights · r‖. The step may be inexact, and vary.

    FGMRES gives no residual but by another product with K. So each correction carries a label, in entries past its end
    that nothing else touches. Those of the solution then say how to combine the images that FGMRES has asked for.
    """
    size, labels, start, images = len(x), np.eye(krylov.max_it), r.copy(), list[Array]()

    def padded(v: Array) -> Array:
        return np.concatenate([v, 0 * labels[0]])

    def operator(z: Array) -> Array:
        images.append(K(z[:size]))
        return padded(weights * images[-1])

    def correction(v: Array) -> Array:
        return np.concatenate([step(v[:size] / weights), LABEL * labels[len(images)]])

    def stops(reductions: list[float], growth: float) -> bool | None:
        x[:], r[:] = labelled[:size], start
        for coefficient, image in zip(labelled[size:] / LABEL, images, strict=False):
            r[:] -= coefficient * image
        return krylov.stops(reductions, growth)

    labelled = padded(x)
    try:
        return krylov._replace(stops=stops).solve("fgmres", operator, correction, padded(weights * r), labelled)
    finally:
        x[:] = labelled[:size]


def brief(step: Action, is_linear: bool, K: Action, weights: Array, r: Array, x: Array, krylov: Krylov) -> Cycle:
    """Advance x by the same method, for steps so cheap that to form and measure each iterate would cost more.

    If the step is linear, GMRES finds the same x in half the memory, with one step more.
    """
    krylov, method = krylov._replace(is_brief=True), "gmres" if is_linear else "fgmres"
    return krylov.solve(method, lambda z: weights * K(z), lambda v: step(v / weights), weights * r, x)


def on_multiplier(method: str, S: Action, M: Gram, r: Array, krylov: Krylov) -> tuple[Array, Cycle]:
    """Solve S y = r by "cg" or "gmres".

    A balanced step on the residual (0, y) lowers the constraint's residual by S y. The plain iteration takes y = r.
    """
    z, weights = 0 * r, M.diagonal() ** -0.5
    if method == "cg":
        # S M is symmetric, and with M⁻¹ as the preconditioner the natural norm is that of Q.
        cycle = krylov.solve(method, lambda q: S(M.mult(q)), M.solve, r, z)
        return M.mult(z), cycle
    cycle = krylov.solve(method, lambda q: weights * S(q / weights), lambda q: q, weights * r, z)
    return z / weights, cycle
