"""How far an iterate is from the solution, in norms that are free of units."""

from dataclasses import dataclass

import numpy as np

from petsc_ipm.arrays import EPS, Array, sums
from petsc_ipm.system import PenaltySystem

# A nearly singular constraint hides an error in u behind a defect that is smaller by the inf-sup
# constant. So the defect is taken this far below rtol, which usually costs no step or one.
DEFECT_MARGIN = 1e-3
# Once a small inf-sup constant is known, the error that it implies is held to this multiple of rtol.
ERROR_ALLOWANCE = 100
# Multiples of the estimated rounding level: what to aim for, and what to accept once progress stops.
ROUNDING, STALLED_ROUNDING = 4, 300


@dataclass(frozen=True)
class Residuals:
    """The residuals of one iterate. All sizes but `defect` are in the units of sqrt(a(u, u))."""

    momentum: float  # ‖f − Au − Bᵀp‖, weighted by diag(A)
    constraint: float  # the defect, in those units
    defect: float  # ‖Du − g‖ in Q
    data: float  # the size of the right-hand side
    size: float  # the size of u, weighted by diag(A)
    energy: float  # sqrt|a(u, u)|
    momentum_noise: float
    constraint_noise: float
    euclidean: float  # ‖b − Kx‖, as a KSP reports it

    @property
    def reference(self) -> float:
        """What rtol is relative to: the data, or u if that is smaller, as under a large gradient load."""
        return min(self.data, self.size) or self.data

    @property
    def relative(self) -> float:
        """The larger of the two residuals, relative to the data."""
        return max(self.momentum, self.constraint) / (self.data or 1)


class Gauge:
    """Measures iterates for one right-hand side, with one reduction each."""

    def __init__(self, system: PenaltySystem, b: Array) -> None:
        self._system, self._b = system, b
        f, g = system.row_weight * b[system.u], b[system.p]
        self._data = f @ f + system.scale * g @ system.gram.solve(g)

    def __call__(self, x: Array, r: Array, ratio: float) -> Residuals:
        system = self._system
        u, p, r_p, Kx = x[system.u], x[system.p], r[system.p], self._b - r
        weighted_r, weighted_u, plain = system.row_weight * r[system.u], system.size_weight * u, r / system.row_scale
        momentum, defect, data, size, pressure, energy, euclidean = np.sqrt(np.abs(sums(
            system.comm,
            weighted_r @ weighted_r,
            r_p @ system.gram.solve(r_p),
            self._data,
            weighted_u @ weighted_u,
            p @ system.gram.mult(p) / system.scale,
            u @ Kx[system.u] - p @ Kx[system.p],
            plain @ plain,
        ))).tolist()  # fmt: skip
        momentum_noise = EPS * (system.momentum_gain * (size + pressure) + data)
        # Under a gradient load u vanishes, and the defect is what the rounding in Bᵀp leaves.
        constraint_noise = EPS * system.constraint_gain * size + momentum_noise / max(ratio, 1) ** 0.5
        constraint = system.scale**0.5 * defect
        return Residuals(momentum, constraint, defect, data, size, energy, momentum_noise, constraint_noise, euclidean)


@dataclass
class StoppingTest:
    """Decides when to stop, and keeps what the iteration has shown of the inf-sup constant."""

    scale: float
    rtol: float
    absolute: float | None  # the paper's tol1 or tol2
    inf_sup: float | None = None
    rate: float | None = None

    def observe_rate(self, rate: float, rho: float, lam: float) -> None:
        """Learn from one plain step, which multiplies each mode by 1 − ρσ²/(1 + λσ²)."""
        self.rate = max(rate, self.rate or 0)
        self.observe_eigenvalue((1 - rate) * lam / rho, lam)

    def observe_eigenvalue(self, theta: float, lam: float) -> None:
        """Learn from an eigenvalue θ = λσ²/(1 + λσ²) of the Schur complement of A + λP."""
        if theta not in (0, 1):
            sigma = abs(theta / (lam * (1 - theta))) ** 0.5
            self.inf_sup = min(sigma, self.inf_sup or sigma)

    @property
    def relative_inf_sup(self) -> float:
        """The inf-sup constant over its natural size; one if it is unknown."""
        return self.inf_sup * self.scale**0.5 if self.inf_sup else 1.0

    def momentum_target(self, now: Residuals, noise: float = ROUNDING) -> float:
        """Return the momentum residual to reach."""
        return max(self.rtol * now.reference, self._floor(now, noise * now.momentum_noise))

    def constraint_target(self, now: Residuals, noise: float = ROUNDING, margin: float = DEFECT_MARGIN) -> float:
        """Return the constraint residual to reach."""
        if self.absolute is not None:
            wanted = self.absolute * self.scale**0.5
        else:
            wanted = self.rtol * now.reference * min(margin, ERROR_ALLOWANCE * self.relative_inf_sup)
        return max(wanted, self._floor(now, noise * now.constraint_noise))

    @staticmethod
    def _floor(now: Residuals, noise: float) -> float:
        # An iterate that has blown up must not pass by raising its own rounding level.
        return min(noise, 1e-6 * now.data)

    def passes(self, now: Residuals, noise: float = ROUNDING, margin: float = DEFECT_MARGIN) -> bool:
        """Return whether both residuals are at their targets."""
        constraint_target = self.constraint_target(now, noise, margin)
        return now.momentum <= self.momentum_target(now, noise) and now.constraint <= constraint_target

    def meets_request(self, now: Residuals) -> bool:
        """Return whether the user's own tolerances hold, with no allowance for rounding."""
        defect_ok = now.constraint <= self.rtol * now.data if self.absolute is None else now.defect < self.absolute
        return defect_ok and now.momentum <= self.rtol * now.data

    def error(self, now: Residuals) -> float:
        """Estimate the relative error of u in the energy norm, as ‖Du − g‖/β plus the share of the other residual."""
        if now.size == 0:
            return 0.0 if now.data == 0 else 1.0
        from_defect = now.constraint / self.relative_inf_sup / (now.energy or now.size)
        return from_defect + now.momentum / now.reference
