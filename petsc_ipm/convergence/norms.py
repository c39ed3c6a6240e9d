"""How far an iterate is from the solution, in norms that are free of units."""

import numpy as np

from petsc_ipm.convergence.stopping import Residuals
from petsc_ipm.linalg.arrays import EPS, Array, inner, scalar_sums
from petsc_ipm.system.saddle import System


class Norms:
    """Measures iterates for one right-hand side, with one reduction each. Arrays are in multiples of `unit`."""

    def __init__(self, system: System, b: Array, unit: float = 1.0, transposed: bool = False) -> None:
        self._system, self._b, self._unit = system, b, unit
        self._rows = 1.0 if transposed else system.row_scale
        f, g = system.weights.row * b[system.u], b[system.p]
        self._first_square = inner(g, system.gram.solve(g))
        self._data = inner(f, f) + system.scale * self._first_square

    def __call__(self, x: Array, r: Array, stiffening: float, is_zero: bool = False) -> Residuals:
        """Measure x, whose residual is r. `stiffening`, λ over its natural size, damps the rounding in Du."""
        system = self._system
        u, p, r_p, Kx = x[system.u], x[system.p], r[system.p], self._b - r
        weighted_r, weighted_u, plain = system.weights.row * r[system.u], system.weights.size * u, r / self._rows
        squares = *(inner(each, each) for each in (weighted_r, weighted_u, plain)), self._data
        products = (
            self._first_square if is_zero else inner(r_p, system.gram.solve(r_p)),
            inner(p, system.gram.mult(p)) / system.scale,
        )
        totals = scalar_sums(system.comm, *squares, *products, np.vdot(u, Kx[system.u]) - np.vdot(Kx[system.p], p))
        primal, size, euclidean, data, in_Q, pressure, energy = (self._unit * np.sqrt(np.abs(totals))).tolist()
        primal_noise = EPS * (system.primal_gain * (size + pressure) + data)
        # Under a gradient force u vanishes, and the constraint residual is what the rounding in Bᵀp leaves.
        constraint_noise = EPS * system.constraint_gain * size + primal_noise / max(stiffening, 1) ** 0.5
        constraint = system.scale**0.5 * in_Q
        return Residuals(primal, constraint, in_Q, data, size, energy, primal_noise, constraint_noise, euclidean)
