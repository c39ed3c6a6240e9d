"""The stopping test, on the numbers that the gauge takes."""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple

# A nearly singular constraint hides an error in u behind a defect that is smaller by the inf-sup
# constant. So the defect is taken this far below rtol, which usually costs no step or one.
DEFECT_MARGIN = 1e-3
# Once a small inf-sup constant is known, the error that it implies is held to this multiple of rtol.
ERROR_ALLOWANCE = 100
# Multiples of the estimated rounding level: what to aim for, and what to accept once progress stops.
ROUNDING, STALLED_ROUNDING = 4, 300
# The most rounding to accept, relative to the data: an iterate that has blown up raises its own rounding level.
MOST_ROUNDING = 1e-6
# A step that leaves more than this of a residual at rounding level has gained nothing: of the momentum residual,
# of the defect, and of the defect under the paper's absolute test, whose slow approach must run its course.
MOMENTUM_STALL, DEFECT_STALL, ABSOLUTE_STALL = 0.9, 0.5, 0.999
# The backward error to accept, as a multiple of rtol: it is the worst row's, and only an estimate. A smaller rtol than
# the default asks for a smaller residual, which the norms can tell, but rounding may not allow in every row.
WORST_ROW, LEAST_BACKWARD_ERROR = 100, 1e-8


class Verdict(NamedTuple):
    """The backward error of an iterate."""

    error: float
    plain: float  # the same, with no allowance for rows whose terms vanish
    excess: float = 0.0  # `error` in the rows that fail without that allowance
    unsettled: float = inf  # the largest residual in those rows, over what the last step changed in their terms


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


@dataclass
class StoppingTest:
    """Decides when to stop, and keeps what the iteration has shown of the inf-sup constant."""

    scale: float
    rtol: float
    absolute: float | None  # the paper's tol1 or tol2
    inf_sup: float | None = None
    rate: float | None = None
    is_well_scaled: bool = True  # if not, a small inf-sup constant may be the fault of the equilibration
    floor: float = 0.0  # a defect that rounding in the data explains
    tightening: float = 1.0  # on rtol, after a verdict that found these norms too lax

    @property
    def backward_tolerance(self) -> float:
        return max(WORST_ROW * self.rtol, LEAST_BACKWARD_ERROR)

    def observe(self, theta: complex, lam: float, rho: float) -> None:
        """Learn from the share θ = ρσ²/(1 + λσ²) of a mode that one step removes."""
        if theta != 0 and rho != lam * theta:
            sigma = abs(theta / (rho - lam * theta)) ** 0.5
            self.inf_sup = min(sigma, self.inf_sup or sigma)
        self.rate = max(abs(1 - theta), self.rate or 0)

    @property
    def relative_inf_sup(self) -> float:
        """The inf-sup constant over its natural size; one if it is unknown."""
        return self.inf_sup * self.scale**0.5 if self.inf_sup else 1.0

    def _wanted_momentum(self, now: Residuals) -> float:
        return self.tightening * self.rtol * now.reference

    def _wanted_constraint(self, now: Residuals, margin: float) -> float:
        if self.absolute is not None:
            return self.absolute * self.scale**0.5
        return self.tightening * self.rtol * now.reference * min(margin, ERROR_ALLOWANCE * self.relative_inf_sup)

    def momentum_target(self, now: Residuals, noise: float = ROUNDING) -> float:
        """Return the momentum residual to reach."""
        return max(self._wanted_momentum(now), min(noise * now.momentum_noise, MOST_ROUNDING * now.data))

    def constraint_target(self, now: Residuals, noise: float = ROUNDING, margin: float = DEFECT_MARGIN) -> float:
        """Return the constraint residual to reach."""
        rounding = max(self.floor * self.scale**0.5, min(noise * now.constraint_noise, MOST_ROUNDING * now.data))
        return max(self._wanted_constraint(now, margin), rounding)

    def passes(self, now: Residuals, noise: float = ROUNDING, margin: float = DEFECT_MARGIN) -> bool:
        """Return whether both residuals are at their targets."""
        constraint_target = self.constraint_target(now, noise, margin)
        return now.momentum <= self.momentum_target(now, noise) and now.constraint <= constraint_target

    def has_reached_rounding(self, before: Residuals, now: Residuals) -> bool:
        """Return whether a step gained nothing, near enough to the rounding level to accept."""
        stall = DEFECT_STALL if self.absolute is None else ABSOLUTE_STALL
        momentum_done = now.momentum <= self.momentum_target(now) or now.momentum > MOMENTUM_STALL * before.momentum
        constraint_done = now.constraint <= self.constraint_target(now) or now.defect > stall * before.defect
        return momentum_done and constraint_done and self.passes(now, STALLED_ROUNDING)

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
