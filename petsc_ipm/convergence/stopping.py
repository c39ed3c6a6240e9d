"""The stopping test, on the residual norms."""

from dataclasses import dataclass

# A nearly singular constraint hides an error in u behind a constraint residual that is smaller by the inf-sup
# constant. So that residual is taken this far below rtol, which usually costs no step or one.
CONSTRAINT_MARGIN = 1e-3
# Once a small inf-sup constant is known, the error that it implies is held to this multiple of rtol.
ERROR_ALLOWANCE = 100
# If rounding stops the steps short of that by this factor more, the answer is in doubt.
DOUBTFUL_ERROR = 10
HEALTHY = 1e-2  # an inf-sup constant, over its natural size, that causes no trouble: a mesh of fair quality has more
# Multiples of the estimated rounding level: what to aim for, and what to accept once progress stops.
ROUNDING, STALLED_ROUNDING = 4, 300
# The most rounding to accept, relative to the data: an iterate that has blown up raises its own rounding level.
MOST_ROUNDING = 1e-6
# A step that leaves more than this of a residual at rounding level has gained nothing: of the primal one, of the
# constraint's, and of that under the paper's absolute test, whose slow approach must run its course.
PRIMAL_STALL, CONSTRAINT_STALL, ABSOLUTE_STALL = 0.9, 0.5, 0.999
# The backward error to accept, as a multiple of rtol: it is the worst row's, and only an estimate. A smaller rtol than
# the default asks for a smaller residual, which the norms can tell, but rounding may not allow in every row.
WORST_ROW, LEAST_BACKWARD_ERROR = 100, 1e-8


@dataclass(frozen=True)
class Residuals:
    """The residuals of one iterate. All sizes but the last and `constraint_norm` are in the units of sqrt(a(u, u))."""

    primal: float  # ‖f − Au − Bᵀp‖, weighted by diag(A)
    constraint: float  # the constraint residual, in those units
    constraint_norm: float  # ‖Du − g‖ in Q
    data: float  # the size of the right-hand side
    size: float  # the size of u, weighted by diag(A)
    energy: float  # sqrt|a(u, u)|
    primal_noise: float
    constraint_noise: float
    euclidean: float  # ‖b − Kx‖, as a KSP reports it

    @property
    def reference(self) -> float:
        """What rtol is relative to: the data, or u if that is smaller, as under a large gradient force."""
        return min(self.data, self.size) or self.data

    @property
    def relative(self) -> float:
        """The larger of the two residuals, relative to the data."""
        return max(self.primal, self.constraint) / (self.data or 1)


@dataclass
class StoppingTest:
    """Decides when to stop, and keeps what the iteration has shown of the inf-sup constant."""

    scale: float
    rtol: float
    absolute: float | None  # the paper's tol1 or tol2
    inf_sup: float | None = None
    rate: float | None = None
    is_well_scaled: bool = True  # if not, a small inf-sup constant may be the fault of the equilibration
    tightening: float = 1.0  # on rtol, after a backward error that showed these norms to be too lax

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

    def _wanted_primal(self, now: Residuals) -> float:
        return self.tightening * self.rtol * now.reference

    def _wanted_constraint(self, now: Residuals, margin: float) -> float:
        if self.absolute is not None:
            return self.absolute * self.scale**0.5
        return self.tightening * self.rtol * now.reference * min(margin, ERROR_ALLOWANCE * self.relative_inf_sup)

    def primal_target(self, now: Residuals, noise: float = ROUNDING) -> float:
        """Return the primal residual to reach."""
        return max(self._wanted_primal(now), min(noise * now.primal_noise, MOST_ROUNDING * now.data))

    def constraint_target(self, now: Residuals, noise: float = ROUNDING, margin: float = CONSTRAINT_MARGIN) -> float:
        """Return the constraint residual to reach."""
        rounding = min(noise * now.constraint_noise, MOST_ROUNDING * now.data)
        return max(self._wanted_constraint(now, margin), rounding)

    def passes(self, now: Residuals, noise: float = ROUNDING, margin: float = CONSTRAINT_MARGIN) -> bool:
        """Return whether both residuals are at their targets."""
        constraint_target = self.constraint_target(now, noise, margin)
        return now.primal <= self.primal_target(now, noise) and now.constraint <= constraint_target

    def has_reached_rounding(self, before: Residuals, now: Residuals) -> bool:
        """Return whether a step gained nothing, near enough to the rounding level to accept."""
        stall = CONSTRAINT_STALL if self.absolute is None else ABSOLUTE_STALL
        primal_done = now.primal <= self.primal_target(now) or now.primal > PRIMAL_STALL * before.primal
        constraint_done = (
            now.constraint <= self.constraint_target(now) or now.constraint_norm > stall * before.constraint_norm
        )
        return primal_done and constraint_done and self.passes(now, STALLED_ROUNDING)

    def meets_request(self, now: Residuals) -> bool:
        """Return whether the user's own tolerances hold, with no allowance for rounding."""
        is_met = (
            now.constraint <= self.rtol * now.data if self.absolute is None else now.constraint_norm < self.absolute
        )
        return is_met and now.primal <= self.rtol * now.data

    def hides_error(self, now: Residuals) -> bool:
        """Return whether a slow mode may hide an error in u that rtol does not excuse, unless u is only rounding."""
        is_slow = self.absolute is None and self.relative_inf_sup <= HEALTHY
        u_vanishes = now.energy <= STALLED_ROUNDING * now.primal_noise
        return is_slow and not u_vanishes and self.error(now) > DOUBTFUL_ERROR * self.backward_tolerance

    def error(self, now: Residuals) -> float:
        """Estimate the relative error of u in the energy norm, as ‖Du − g‖/β plus the share of the other residual."""
        if now.size == 0:
            return 0.0 if now.data == 0 else 1.0
        from_constraint = now.constraint / self.relative_inf_sup / (now.energy or now.size)
        return from_constraint + now.primal / now.reference
