"""The iterated penalty loop, in residual-correction form. There is no other."""

from collections.abc import Callable

import numpy as np

from petsc_ipm.arrays import Array
from petsc_ipm.errors import IPMError, Reason, SolveFailure
from petsc_ipm.events import event
from petsc_ipm.krylov import solve_schur
from petsc_ipm.penalty import PenalisedSolver
from petsc_ipm.progress import ROUNDING, STALLED_ROUNDING, Gauge, Residuals, StoppingTest

# Called after each inner solve with the iterate, its residuals, and the factor by
# which a Krylov method that is still at work expects to lower them.
Observer = Callable[[Array, Residuals, float], None]

SLOW_RATE = 0.05  # above this, `auto` accelerates
KRYLOV_PATIENCE = 12  # iterations before a larger ρ is the cheaper way on


class Iteration:
    """One stage of the method: advances x towards the solution of K x = b, in place.

    `make_compatible`, if given, is called with this stage at most once, when the defect stops falling.
    It may remove from b the part that no u can meet.
    """

    def __init__(
        self,
        solver: PenalisedSolver,
        b: Array,
        x: Array,
        transposed: bool,
        absolute: float | None,
        observe: Observer,
        make_compatible: Callable[["Iteration"], None] | None = None,
    ) -> None:
        self.solver, self.system, self.options = solver, solver.system, solver.options
        self.b, self.x, self.transposed = b, x, transposed
        self.test = StoppingTest(self.system.scale, self.options.rtol, absolute)
        self.solves = 0
        self.history: list[float] = []  # ‖Du − g‖ after each inner solve
        self._observe, self._make_compatible = observe, make_compatible
        self._gauge = Gauge(self.system, b)
        self._relaxation = solver.rho / solver.lam
        self._krylov_failures = 0
        if self.options.acceleration == "cg" and not self.system.symmetric:
            raise IPMError(f"{self.options.flag('acceleration')} cg needs a symmetric operator. Use gmres or auto.")

    def step(self, r: Array, rtol: float) -> None:
        """Advance (u, p) by one iterated penalty step on the residual r."""
        with event("Step"):
            dx = self.solver(r, self.transposed, rtol)  # (A + λP) δu = r_u + λBᵀM⁻¹r_p
            dx[self.system.p] *= self._relaxation  # δp = ρM⁻¹(Bδu − r_p)
            self.x += dx
        self.solves += 1

    def measure(self, is_zero: bool = False) -> None:
        """Compute the residual r of the present iterate, and its norms."""
        with event("Residual"):
            self.r = self.b.copy() if is_zero else self.b - self.system.apply(self.x, self.transposed)
            self.now = self._gauge(self.x, self.r, self.solver.ratio)
        if not np.isfinite(self.now.momentum + self.now.constraint):
            where = "iterate" if self.solves else "right-hand side or the initial guess"
            raise SolveFailure(Reason.DIVERGED_NANORINF, f"The {where} contains NaN or infinity.")

    def run_fixed(self, steps: int, is_zero: bool, watched: bool) -> int:
        """Take a fixed number of plain steps: a linear operator if the inner solver is one."""
        self.measure(is_zero)
        self._observe(self.x, self.now, 1.0)
        for remaining in reversed(range(steps)):
            self.step(self.r, 1e-8)
            if remaining or watched:
                self.measure()
                self._record()
        return Reason.CONVERGED_ITS

    def run(self, is_zero: bool) -> int:
        """Iterate until the test passes, and return the converged reason. Raise `SolveFailure` otherwise."""
        test, limit = self.test, self.options.step_limit
        self.measure(is_zero)
        self._observe(self.x, self.now, 1.0)
        if self.now.data == 0:
            self.x[:] = 0
            self.measure(True)
            return Reason.CONVERGED_ATOL
        start = max(self.now.relative, 1.0)
        before: Residuals | None = None  # the last iterate, if a plain step on the same problem led from it
        while not (test.passes(self.now) and (self.solves or not is_zero)):
            rate = self._rate(before)
            if before and self._stopped_at_rounding(before):
                break
            if self.solves >= limit:
                if test.passes(self.now, margin=1.0):
                    break
                raise SolveFailure(Reason.DIVERGED_MAX_IT, f"No convergence in {self.solves} steps.")
            if self.now.constraint > 1e8 * start * self.now.data or self.now.momentum > 1e16 * start * self.now.data:
                raise SolveFailure(Reason.DIVERGED_DTOL, "The iteration diverges.")
            if self._needs_help(rate) and self._help(rate):
                before = None
            else:
                before = self.now if self.solves else None
                self._advance(self.r, self._inner_tolerance())
        else:
            self._rate(before)
        return (
            Reason.CONVERGED_RTOL if test.absolute is None and test.meets_request(self.now) else Reason.CONVERGED_ATOL
        )

    def _advance(self, r: Array, rtol: float) -> None:
        self.step(r, rtol)
        self.measure()
        self._record()

    def _record(self, reduction: float = 1.0) -> None:
        self.history.append(reduction * self.now.defect)
        self._observe(self.x, self.now, reduction)

    def is_defect_driven(self, momentum: float) -> bool:
        """Return whether the defect is too large to come from an inner solve that left this residual."""
        return self._relaxation != 1 or momentum <= 0.03 * max(self.solver.ratio, 1) * self.now.constraint

    def _rate(self, before: Residuals | None) -> float | None:
        """Return the factor by which the last plain step lowered the defect, unless other errors hide it."""
        now = self.now
        if before is None or before.defect == 0 or not self.is_defect_driven(max(before.momentum, now.momentum)):
            return None
        rate = now.defect / before.defect
        noise = ROUNDING * now.constraint_noise
        # Near one, the rate says something only if the change in the defect stands out from rounding.
        if now.constraint > noise and abs(before.constraint - now.constraint) > STALLED_ROUNDING * now.constraint_noise:
            self.test.observe_rate(rate, self._relaxation * self.solver.lam, self.solver.lam)
        elif now.constraint > STALLED_ROUNDING * now.constraint_noise:
            self.test.rate = 1.0
        return rate

    def _stopped_at_rounding(self, before: Residuals) -> bool:
        now, test = self.now, self.test
        momentum_done = now.momentum <= test.momentum_target(now) or now.momentum > 0.9 * before.momentum
        constraint_done = now.constraint <= test.constraint_target(now) or now.constraint > 0.5 * before.constraint
        if test.absolute is not None and now.defect < 0.999 * before.defect:
            constraint_done = now.constraint <= test.constraint_target(now)
        return momentum_done and constraint_done and test.passes(now, STALLED_ROUNDING)

    def _inner_tolerance(self) -> float:
        """The inner residual is the next momentum residual: reduce it by a step's worth, or by what is left to do."""
        now = self.now
        load = now.momentum + self.solver.ratio * now.constraint
        return float(np.clip(0.3 * self.test.momentum_target(now) / load, 1e-4, 1e-2))

    def _needs_help(self, rate: float | None) -> bool:
        if self.now.constraint <= self.test.constraint_target(self.now):
            return False
        if self.options.acceleration in ("cg", "gmres"):
            return self.solves > 0 and self.is_defect_driven(self.now.momentum)
        return rate is not None and rate > SLOW_RATE

    def _help(self, rate: float | None) -> bool:
        """Apply the first remedy that fits a slow iteration, and return whether there was one."""
        if rate is not None and abs(rate - 1) < 0.01 and self._make_compatible:
            return self._project()
        if self.options.acceleration == "none":
            return rate is not None and rate > 0.5 and self._raise_rho()
        if self._relaxation != 1:
            # A Krylov method chooses its own step lengths, from an iterate that satisfies the first equation.
            self._relaxation = 1.0
            self._advance(self.r, self._inner_tolerance())
            return True
        return self._accelerate()

    def _project(self) -> bool:
        make_compatible, self._make_compatible = self._make_compatible, None
        assert make_compatible is not None
        make_compatible(self)
        self.test.inf_sup = self.test.rate = None
        self.measure()
        return True

    def _raise_rho(self) -> bool:
        if not self.solver.can_raise_rho:
            return False
        self.solver.raise_rho()
        self.test.rate = None
        return True

    def _accelerate(self) -> bool:
        system, solver, test, now = self.system, self.solver, self.test, self.now
        budget = self.options.step_limit - self.solves - 2
        if budget < 2 or self._krylov_failures >= 2:
            return False

        def apply_S(y: Array) -> Array:
            with event("Step"):
                dx = solver(system.join(0, y), self.transposed)
            self.solves += 1
            return system.apply(dx, self.transposed)[system.p]

        result = solve_schur(
            system,
            apply_S,
            self.r[system.p],
            "cg" if self.options.acceleration == "cg" else "gmres",
            rtol=float(np.clip(0.5 * test.constraint_target(now) / now.constraint, 1e-12, 1e-3)),
            max_it=min(budget, KRYLOV_PATIENCE if solver.can_raise_rho else 200),
            # On incompatible data a Krylov method levels off, and then fits rounding errors with a huge p.
            stop_if_flat=self._make_compatible is not None,
            report=self._record,
        )
        if result.flat:
            return self._project()
        if result.reduction < 0.9:
            for theta in result.ritz_values:
                test.observe_eigenvalue(theta, solver.lam)
                test.rate = max(abs(1 - theta), test.rate or 0)
            self._advance(system.join(self.r[system.u], result.y), 1e-8)
        if result.converged or not self._raise_rho():
            self._krylov_failures += self.now.defect > 0.9 * now.defect
        return True
