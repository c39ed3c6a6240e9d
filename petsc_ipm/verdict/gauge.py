"""How far an iterate is from the solution, in norms that are free of units."""

import numpy as np

from petsc_ipm.linalg.arrays import EPS, Array, sums
from petsc_ipm.systems.saddle import System
from petsc_ipm.verdict.stopping import Residuals


class Gauge:
    """Measures iterates for one right-hand side, with one reduction each. Arrays are in multiples of `unit`."""

    def __init__(self, system: System, b: Array, unit: float = 1.0, transposed: bool = False) -> None:
        self._system, self._b, self._unit = system, b, unit
        self._rows = 1.0 if transposed else system.row_scale
        f, g = system.weights.row * b[system.u], b[system.p]
        self._first_defect = g @ system.gram.solve(g)
        self._data = f @ f + system.scale * self._first_defect

    def __call__(self, x: Array, r: Array, stiffening: float, is_zero: bool = False) -> Residuals:
        """Measure x, whose residual is r. `stiffening`, λ over its natural size, damps the rounding in Du."""
        system = self._system
        u, p, r_p, Kx = x[system.u], x[system.p], r[system.p], self._b - r
        weighted_r, weighted_u, plain = system.weights.row * r[system.u], system.weights.size * u, r / self._rows
        squares = weighted_r @ weighted_r, weighted_u @ weighted_u, plain @ plain, self._data
        in_Q = self._first_defect if is_zero else r_p @ system.gram.solve(r_p), p @ system.gram.mult(p) / system.scale
        totals = sums(system.comm, *squares, *in_Q, u @ Kx[system.u] - p @ Kx[system.p])
        momentum, size, euclidean, data, defect, pressure, energy = (self._unit * np.sqrt(np.abs(totals))).tolist()
        momentum_noise = EPS * (system.momentum_gain * (size + pressure) + data)
        # Under a gradient load u vanishes, and the defect is what the rounding in Bᵀp leaves.
        constraint_noise = EPS * system.constraint_gain * size + momentum_noise / max(stiffening, 1) ** 0.5
        constraint = system.scale**0.5 * defect
        return Residuals(momentum, constraint, defect, data, size, energy, momentum_noise, constraint_noise, euclidean)
