"""The three ways to drive the step: plain repetition, and PETSc's Krylov methods on all of x or on the multiplier."""

from typing import Protocol

from petsc_ipm.linalg.arrays import Action, Array
from petsc_ipm.linalg.gram import Gram
from petsc_ipm.method.krylov import Cycle, Krylov


class Watch(Protocol):
    """Looks at each iterate, and says when a driver should return."""

    r: Array  # the residual of the last iterate that it saw

    def stops_at(self, x: Array) -> bool: ...


def repeat(step: Action, watch: Watch, x: Array) -> None:
    """Repeat the penalty step: the paper's iteration."""
    while not watch.stops_at(x):
        x += step(watch.r)


def flexible(step: Action, K: Action, weights: Array, r: Array, x: Array, krylov: Krylov) -> Cycle:
    """Advance x, whose residual is r, by FGMRES in the norm ‖weights · r‖. The step may be inexact, and vary."""
    return krylov.solve("fgmres", lambda z: weights * K(z), lambda v: step(v / weights), weights * r, x)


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
