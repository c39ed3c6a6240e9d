"""The one account that says when to rebuild: once the extra steps since the last build have cost as much as another."""

from math import inf

from petsc_ipm.options import InnerOptions, Options

LARGEST_CHANGE = 0.7  # beyond this, as after a fall in viscosity to a third, the old norms no longer fit
ONE_STEP_RATIO = 1e14  # of ρ to its natural size; only factors that pivot keep their digits under it
# In a sequence ρ rises until the factors' error, which two steps square and old factors hide, or its ratio is this.
SEQUENCE_ERROR, SEQUENCE_RATIO = 1e-7, 1e10
WORTHWHILE_RISE = 10
SIMILAR = 0.5  # a change above this share of another takes about as many steps
FIRST_OF_SEQUENCE = 100  # the factor on ρ while that error is unknown, if the options foretell a sequence
ANNOUNCED_SOLVES = 4  # that one factorisation should then serve
# An operator that stays as it is should have this many times the solves that it has had. Multigrid then yields to
# factors once it has cost half their set-up, and not all of it, by which a run of time steps would lose to LU.
STILL_TO_COME = 2


class Lagging:
    """Counts steps, as all ranks do alike. Extra ones are those that new factors, or a larger ρ, would have saved."""

    def __init__(self, options: Options, inner: InnerOptions) -> None:
        refusals = {
            f"{options.flag('reuse')} is never": options.reuse == "never",
            "the number of steps is fixed": options.its is not None,
            f"the driver is {options.acceleration}": options.acceleration not in ("auto", "fgmres"),
            "the constraint has an absolute tolerance": options.tol2 is not None,
        }
        self.refusal = next(filter(refusals.__getitem__, refusals), None)  # why solves must not lean on each other
        self.is_announced = options.inexact and not self.refusal  # An inexact solve is never the only one.
        self.is_nonlinear = self.has_drifted = False  # whether the operator is to change, and whether it has
        self._may_raise = options.chooses_rho and options.lam is None and inner.direct and not inner.single
        self.rho_factor: float = FIRST_OF_SEQUENCE if self.is_announced and self._may_raise else 1
        self._usual = 0  # the steps of the last solve on new factors
        # The solves that the present factors have served, or would have; those to expect; the operator's drift.
        self._served, self._expected, self._drift = 0, 0, 0.0
        self._too_far = inf  # the least change for which one solve on old factors has cost more than new ones
        self.start(0.0)

    def start(
        self,
        cost: float,
        error: float = inf,
        ratio: float = inf,
        bears_any_rho: bool = False,
        has_successor: bool = False,
    ) -> None:
        """Open the account of a preconditioner that costs so many steps to rebuild; or none, if it is never lagged."""
        self.cost, self.change, self._extra, self._was_forced, self._is_fragile = cost, 0.0, 0, False, False
        self._room = min(SEQUENCE_ERROR / (error or 1e-300), SEQUENCE_RATIO / (ratio or inf))
        # What other factors could do while the operator stays as it is.
        self._fewest_steps = 1 if bears_any_rho or has_successor else 2
        self._room_at_rest = ONE_STEP_RATIO / ratio if bears_any_rho else self._room

    def note(self, change: float, is_forced: bool) -> None:
        """Take note of how far the operator is from the one that was read, and of whether PETSc forbids a rebuild."""
        self.has_drifted |= 0 < change < inf
        self._extra *= bool(change) == bool(self.change)
        self.change, self._was_forced = change, self._was_forced or (is_forced and change > 0)

    def record(self, steps: int, is_nearly_singular: bool = False) -> None:
        """Count a solve that converged."""
        if not self.change:
            self._usual = 1 if self.is_announced else steps  # One step meets nearly any of Newton's tolerances.
        if steps > self.budget:
            self.give_up()
        self._extra += max(steps - (self._usual if self.change else self._fewest_steps), 0)
        self._served, self._is_fragile = self._served + 1, self._is_fragile or is_nearly_singular
        self._expected = max(self._expected, self._served)

    def give_up(self) -> None:
        """Take note that old factors are too dear for an operator which has changed this much."""
        self._too_far = min(self._too_far, self.change or inf)

    @property
    def has_jumped(self) -> bool:
        return not self.change <= LARGEST_CHANGE

    def objection(self) -> str | None:
        """Return why the preconditioner should not serve the operator that has changed, or None if it should."""
        extra = self._extra
        objections = {
            self.refusal: self.refusal,
            "only the penalty's factors are lagged": not self.cost,
            "the constraint is nearly singular": self._is_fragile,
            "PETSc's lag has run out": self._was_forced,
            "the operator has jumped": self.has_jumped,
            "old factors were too dear for such a change": self.change > SIMILAR * self._too_far,
            f"old factors have cost {extra} extra steps, and new ones cost {self.cost:.0f}": extra >= self.cost,
        }
        return next(filter(objections.__getitem__, objections), None)

    @property
    def budget(self) -> float:
        """The steps that a solve would cost if it began with a rebuild; infinite unless that is a choice to make."""
        return self.cost + self._usual if self.change and not self._was_forced else inf

    @property
    def is_due_at_rest(self) -> bool:
        """Whether the operator is as it was, and better factors for it would have paid by now."""
        return not (self.change or self.refusal) and self._extra >= self.cost > 0

    def larger_rho(self) -> float | None:
        """Return the factor on ρ that the next factors could bear, if they are due and likely to serve many solves."""
        is_due = self.change > 0 or self.is_due_at_rest
        is_sequence = self.is_announced or (not self.refusal and self.cost > 0 and not self.has_jumped)
        room, least = (self._room, 1.0) if self.change else (self._room_at_rest, self.rho_factor)
        factor, least = self.rho_factor * room, WORTHWHILE_RISE * least
        return factor if self._may_raise and is_due and is_sequence and factor >= least else None

    def close(self) -> None:
        """Take note that the preconditioner is to be built again, for an operator that has changed."""
        self._drift += inf if self.refusal else self.change
        if self._served and self.change and (self.cost or self._drift > LARGEST_CHANGE):
            self._served, self._expected, self._drift = 0, self._served, 0.0
        self.start(0.0)

    @property
    def horizon(self) -> int:
        """The solves that one factorisation is expected to serve."""
        is_foretold = self.is_announced or (self.is_nonlinear and not self.refusal)
        at_rest = 0 if self.has_drifted else STILL_TO_COME * self._served
        return max(self._expected, at_rest, ANNOUNCED_SOLVES if is_foretold else 1)
