"""The penalty step, from a residual to a correction. Every kind of problem runs this one."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from petsc_ipm.linalg.arrays import Action, Array, anywhere, by_rows, probe, scalar_sums
from petsc_ipm.linalg.gram import Inverse
from petsc_ipm.preconditioners.base import Preconditioner
from petsc_ipm.preconditioners.inner import InnerSolver
from petsc_ipm.system.saddle import System

OVERSIZED = 1e28  # about 1/ε²: a response to a unit force of this squared size came through a pivot of rounding size


@dataclass(frozen=True)
class Step:
    """One step of the paper's two-parameter method. With a (2,2) block −C, its M is M + λC."""

    system: System
    M: Inverse | None  # None if `solve` is for [A Bᵀ; B −M/λ], whose block elimination the two lines are
    solve: Action  # approximates (A + λP)⁻¹
    lam: float
    rho: float
    transposed: bool = False

    def __call__(self, r: Array) -> Array:
        """Return the correction for a residual. Several, as the rows of an array, share one call of `solve`."""
        system, M, lam, rho, transposed = self.system, self.M, self.lam, self.rho, self.transposed
        if M is None:
            return self.solve(r) * system.join(1, 1 if rho == lam else rho / lam)

        def force(r: Array) -> Array:
            r_u, r_p = r[system.u], r[system.p]
            return r_u + lam * system.Bt(M.solve(r_p), transposed) if lam and anywhere(system.comm, r_p) else r_u

        def correction(du: Array, r: Array) -> Array:
            return system.join(du, rho * M.solve(system.B(du, transposed) - r[system.p]))  # δp = ρM⁻¹(Bδu − r_p)

        return by_rows(correction, self.solve(by_rows(force, r)), r)  # δu = (A + λP)⁻¹ (r_u + λBᵀM⁻¹r_p)

    def balanced(self, r: Array) -> Array:
        """Return a correction that leaves the first equation satisfied: ρ = λ or, for λ = 0, δp before δu."""
        if self.lam or self.M is None:
            return replace(self, rho=self.lam)(r)
        dp = -self.rho * self.M.solve(r[self.system.p])
        return self.system.join(self.solve(r[self.system.u] - self.system.Bt(dp, self.transposed)), dp)

    def test(self, g: Array | None = None) -> tuple[float, Array]:
        """Return the inner solver's relative error in the energy of the response to a random force, and its p.

        The response is mostly the softest modes. If one is a null vector, which a factorisation hides behind a pivot
        of rounding size, the error is of order one. `g` is a right-hand side for the constraint.
        """
        system, weights = self.system, self.system.weights
        force: Array = probe(system.comm, len(weights.row), 8) / weights.row
        if system.kernel:
            force = system.apply(system.join(force * weights.row**2, 0))[system.u]
        x = self.balanced(system.join(force, 0 if g is None else g))
        u, weighted = x[system.u], x[system.u] * weights.size
        pairs = (u, force), (u, system.product(x, False)[system.u]), (weighted, weighted)
        work, energy, size = scalar_sums(system.comm, *(np.vdot(*pair) for pair in pairs))
        is_sound = np.isfinite(energy) and work != 0 and size.real <= OVERSIZED
        return abs(energy / work - 1) if is_sound else np.inf, x[system.p]


class Stepping(Preconditioner):
    """A preconditioner that is the step, on an inner solver."""

    inner: InnerSolver
    gram: Inverse | None = None  # the step's M

    def solve(self, b: Array, transposed: bool) -> Array:
        """Return the step's `solve`."""
        return self.inner.solve(b, transposed)

    def step(self, transposed: bool) -> Step:
        solve = partial(self.solve, transposed=transposed)
        return Step(self.system, self.gram, solve, self.lam, self.rho, transposed)

    def apply(self, r: Array, transposed: bool) -> Array:
        return self.step(transposed)(r)

    def balanced(self, r: Array, transposed: bool) -> Array:
        return self.step(transposed).balanced(r)
