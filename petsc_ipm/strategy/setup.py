"""The choices that outlast a solve: λ and ρ, the inner solver, the driver, and when to rebuild."""

from collections.abc import Callable
from enum import Enum
from math import inf
from typing import NamedTuple, TypeVar

from petsc_ipm.errors import PC_FAILED, IPMError, SolveFailure, ZeroPivot
from petsc_ipm.options import InnerOptions, Options
from petsc_ipm.strategy.reuse import Reuse
from petsc_ipm.survey import Method
from petsc_ipm.verdict.causes import HIGHEST_RATIO, singular

# The default ρ over its natural size, and the most that the smoothest fields may raise it to. A step gains this
# factor, and the inner solver loses as many digits.
RATIOS = {
    "a factorisation": (1e6, 1e10),  # three steps, and at least six digits left
    "iteration": (1e4, 1e10),  # a step gains what one inner solve does
    "a reduced system": (1e6, 1e10),  # whose condition does not depend on ρ
    "single precision": (1e3, 1e5),  # at least two digits left
    "one cycle": (1.0, 1.0),  # FGMRES takes the same steps from half to twice that
    "Uzawa's method": (0.5, 0.5),  # which needs ρσ² < 2, where σ² may be three times what the diagonals show
}
SMOOTH_RATIO = 1e4  # the same for the smoothest fields, which take a step more in return for the digits
# Relative errors of a factorisation in the softest modes: the most that a raised ρ should cause, the most at which
# plain steps beat FGMRES and no other ρ is sought, and the most that tells it from a singular one.
COMFORTABLE_ERROR, EXACT_ERROR, USABLE_ERROR = 1e-3, 3e-2, 0.3
# Multiples of ρ to try. An indefinite A is singular at isolated ρ, which a rise avoids; rounding calls for a fall.
RETRIES = 1, 1e-2, 10, 1e-4
LEAST_RISE, MOST_RISE = 10, 1e4  # of ρ: less is not worth a factorisation, and more outruns the estimate of its error
# In a sequence ρ rises until the factors' error, which two steps square and old factors hide, or its ratio is this.
SEQUENCE_ERROR, SEQUENCE_RATIO = 1e-7, 1e10
FIRST_OF_SEQUENCE = 100  # the factor on ρ while that error is unknown, if the options foretell a sequence
ITERATIVE_LIMIT = 1e8  # the ratio at which rounding in A + λP reaches an iterative solver's tightest tolerance
WORTH_CONDENSING = 0.15  # the interior share of a cell's unknowns from which condensing saves more than it costs
# Nested dissection takes a third of AMD's operations on a large mesh. But PORD aborts on a full matrix, and on a
# five-point stencil it takes longer than the factorisation.
DISSECTION_ROWS, DISSECTION_ROW_LENGTH, DISSECTION_DENSITY = 5000, 6, 0.1
METHOD_REASONS = {
    Method.ALGEBRAIC: "only the entries of A are of use",
    Method.LINEAR: "V holds the linear functions",
    Method.HYBRID: "u is in H(div)",
    Method.TWO_WEIGHTS: "the cells are split",
}
LU_ONLY = "umfpack", "klu", "superlu", "superlu_dist"

Choice = TypeVar("Choice")


class Traits(NamedTuple):
    """All that the strategy knows of a system. See `System` for the meanings."""

    scale: float = 1.0
    smooth_scale: float = 0.0
    symmetric: bool = True
    definite: bool = True
    interior_share: float | None = None
    has_entries: bool = False
    has_kernel: bool = False  # whether u has a null space
    method: Method | None = None


class Plan(NamedTuple):
    """How to build the inner solver, and the step on it."""

    lam: float
    rho: float
    symmetric: bool
    factorisation: str | None
    pivot: bool
    condense: bool
    is_whole: bool = False  # whether this is the last resort, a factorisation of K itself


class Retry(Enum):
    """What earlier solves left, and may have made one fail."""

    FACTORS = "the operator has changed"
    RHO = "earlier solves raised rho"
    MEMORY = "the solve built on earlier ones"


class Strategy:
    """Makes the plan for one operator, and keeps each decision with its reason for ``-ksp_view``."""

    def __init__(self, options: Options, inner: InnerOptions, reuse: Reuse | None = None) -> None:
        self._options, self._inner, self.reuse = options, inner, reuse or Reuse(options)
        self.decisions: dict[str, str] = {}
        self.traits, self.plan = Traits(), Plan(0, 0, True, None, False, False)  # until `settle`
        self._boost, self._rise = 1.0, 1.0  # on the default ρ, which carries over to the next operator; the room above
        self._error, self._is_stale = 0.0, False
        self._was_slow, self._for_sequence = False, 1.0  # whether slow steps have raised ρ; a further factor on it
        is_free = options.rho is None and options.lam is None and inner.direct and not inner.single
        if is_free and self.reuse.is_announced and not self.reuse.factorisations:
            self._for_sequence = FIRST_OF_SEQUENCE

    def _decide(self, topic: str, choice: Choice, reason: str) -> Choice:
        shown = ("yes" if choice else "no") if isinstance(choice, bool) else choice
        self.decisions[topic] = f"{shown:g}, as {reason}" if isinstance(shown, float) else f"{shown}, as {reason}"
        return choice

    def rebuilds(self, is_lagged: bool, hindrance: Callable[[], str | None] = lambda: None) -> bool:
        """Return whether to build the inner solver again for the operator that `reuse` has noted.

        `hindrance` says why the system rules old factors out, if it does. It may take steps, and so is asked last.
        """
        self._is_stale = self.reuse.change > 0
        if not self._is_stale or is_lagged:
            reason = "PETSc was told to reuse it" if self._is_stale else "nothing changed"
            return self._decide("rebuild", False, reason)
        objection = self.reuse.objection() or hindrance()
        cheaper = f"the operator changed by {self.reuse.change:.0e} and a rebuild costs {self.reuse.cost:.0f} steps"
        return self._decide("rebuild", bool(objection), objection or cheaper)

    def suit_sequence(self, rebuilds: bool, can_normalise: Callable[[], bool]) -> bool:
        """Choose the factor on ρ for the next build, and return whether there is to be one.

        A larger ρ magnifies rounding in the null multipliers, so `can_normalise` must say that those are known,
        unless the solves are inexact anyway.
        """
        if not (rebuilds or self.reuse.wants_larger_rho):
            return False
        room = min(SEQUENCE_ERROR / (self._error or 1e-300), SEQUENCE_RATIO / (self.ratio or inf))
        factor = max(self._for_sequence * room, 1)
        may_rise = self.reuse.is_sequence and self._options.chooses_rho and self.has_exact_step
        is_worthwhile = factor >= LEAST_RISE * (1 if rebuilds else self._for_sequence)
        if not (may_rise and is_worthwhile and (self.reuse.is_announced or can_normalise())):
            self._for_sequence = 1.0 if rebuilds else self._for_sequence
            self.reuse.keep_rho()
            return rebuilds
        self._for_sequence = factor
        return rebuilds or self._decide("rebuild", True, "a larger rho spares steps in every solve")

    @property
    def suits_sequence(self) -> bool:
        """Whether ρ has been raised for a sequence."""
        return self._for_sequence > 1

    @property
    def has_risen(self) -> bool:
        """Whether ρ has been raised, after slow steps or for a sequence."""
        return self._was_slow or self.suits_sequence

    def adopts(self, is_rough: bool, differs: bool) -> None:
        """Take note of an operator that is another Mat than the inner solver's."""
        self._is_stale = differs
        solved = "the preconditioning matrix" if is_rough else "the operator"
        self._decide("system solved", solved, f"the operator is {'not ' * is_rough}linear to working precision")

    def retries(self, has_changed: bool, had_risen: bool, was_recalled: bool) -> Retry | None:
        """Return what to renew after a failed solve, before another attempt."""
        due = {Retry.FACTORS: has_changed, Retry.RHO: had_risen, Retry.MEMORY: was_recalled}
        retry = next(filter(due.__getitem__, due), None)
        self._decide("retry", bool(retry), retry.value if retry else "the solve owed nothing to earlier ones")
        return retry

    def has_last_resort(self, is_refining: bool) -> bool:
        """Return whether to factor K itself. That may refine any answer, but not replace the user's own iteration."""
        options, inner = self._options, self._inner
        given = options.rho, options.lam, options.its, options.max_it
        is_free = all(value is None for value in given) and options.acceleration == "auto"
        can_factor = self.traits.has_entries and inner.pivots and not (inner.single or inner.pc_type == "cholesky")
        return can_factor and (is_free or is_refining)

    def settle(self, traits: Traits, attempt: Callable[[Plan], float | None], rise: float = 1.0) -> None:
        """Find a plan that works, or raise `SolveFailure`.

        `attempt` builds an inner solver and returns its error, or None if it is iterative and so goes untested.
        """
        options, direct, boost = self._options, self._inner.direct, self._boost * rise
        self.traits, self._is_stale, self._was_slow = traits, False, self._was_slow or rise > 1
        self._choose_inner(traits)
        factors = RETRIES if options.chooses_rho and options.lam is None and direct and not self._is_tentative else (1,)
        for factor in factors:
            self._choose_penalty(boost * factor)
            self._error = self._try(attempt)
            is_final = factor != 1 or (len(factors) == 1 and options.lam != 0) or self._inner.single
            if self._error <= (USABLE_ERROR if is_final else EXACT_ERROR):
                ratio = self.ratio or inf
                room = COMFORTABLE_ERROR / (self._error or 1e-300) if direct else ITERATIVE_LIMIT / ratio
                has_risen = rise == 1 or boost * factor > self._boost
                self._boost, self._rise = boost * factor, has_risen * min(MOST_RISE, room, HIGHEST_RATIO / ratio)
                return
        raise SolveFailure(PC_FAILED, singular(options))

    @property
    def _is_tentative(self) -> bool:
        """Whether a surer kind follows a failure, which is then not worth a second attempt."""
        return self._inner.most_iterations is not None

    def _try(self, attempt: Callable[[Plan], float | None]) -> float:
        """Return the error of the present plan, with pivoting if that proves necessary."""
        may_pivot = self._inner.direct and not (self.plan.pivot or self._is_tentative)
        try:
            error = attempt(self.plan) or 0.0
        except ZeroPivot:
            error = inf
        if error <= USABLE_ERROR or not may_pivot:
            return error
        self.plan = self.plan._replace(pivot=self._decide("pivoting", True, "the factorisation failed without it"))
        return self._try(attempt)

    def _choose_inner(self, traits: Traits) -> None:
        # Once unsymmetric or pivoted, always so: switching back would repeat the symbolic factorisation.
        inner, symmetric, share = self._inner, self.plan.symmetric and traits.symmetric, traits.interior_share
        if inner.pc_type == "cholesky" and not symmetric:
            raise IPMError(f"-{inner.prefix}pc_type cholesky needs a symmetric operator, and this one is not. Use lu.")
        has_cholesky = inner.pc_factor_mat_solver_type not in LU_ONLY
        method = inner.pc_type or ("cholesky" if symmetric and has_cholesky else "lu")
        reason = "the package has no other" if not has_cholesky else f"A is {'' if symmetric else 'not '}symmetric"
        if traits.method:
            self._decide("inner solver", traits.method.value, METHOD_REASONS[traits.method])
            self.plan = Plan(0, 0, symmetric, None, False, not traits.method.is_uzawa)
            return
        self._decide("inner solver", method, "it was given" if inner.pc_type else reason)
        pivot = self.plan.pivot or not (traits.definite and symmetric)
        if inner.by_mumps and not self.plan.pivot:
            self._decide("pivoting", pivot, f"the matrix {'may be indefinite' if pivot else 'seems definite'}")
        if share is None or traits.has_kernel:
            condense, reason = False, "this route has no cells" if share is None else "u has a null space"
        elif self._options.condense is not None:
            condense, reason = self._options.condense, "it was given"
        else:
            condense = inner.direct and share >= WORTH_CONDENSING
            reason = f"{share:.0%} of a cell's unknowns can go" if inner.direct else "the inner solver is iterative"
        self._decide("condensation", condense, reason)
        self.plan = Plan(0, 0, symmetric, method if inner.direct else None, pivot, condense)

    def _choose_penalty(self, boost: float) -> None:
        options, scale = self._options, self.traits.scale
        kind = "single precision" if self._inner.single else "a factorisation" if self._inner.direct else "iteration"
        method, lam = self.traits.method, options.lam
        if method and method.is_uzawa:
            lam = lam or 0.0
        suits = "Uzawa's method" if lam == 0 else "a reduced system" if method and not method.is_uzawa else kind
        if lam == 0 and method and options.acceleration in ("auto", "fgmres") and options.its in (None, 1):
            suits = "one cycle"
        ratio, limit = RATIOS[suits]
        default = max(ratio * scale, min(SMOOTH_RATIO * self.traits.smooth_scale, limit * scale))
        suits += " and the smoothest fields" * (default > ratio * scale)
        if boost != 1:
            suits += f", times {boost:g} after {'slow steps or ' * (boost > 1)}a poor factorisation"
        if self._for_sequence != 1:
            suits += f", times {self._for_sequence:.2g} for a sequence of solves"
        rho = options.rho or options.lam or boost * self._for_sequence * default
        self.plan = self.plan._replace(lam=rho if lam is None else lam, rho=rho)
        chosen = f"{default / scale:.2g} times its natural size suits {suits}"
        self._decide("rho", rho, "it was given" if options.rho else "it follows lambda" if options.lam else chosen)
        chosen = "it follows rho" if lam is None else "a penalty would spoil the cycle"
        self._decide("lambda", self.plan.lam, chosen if options.lam is None else "it was given")

    def ordering(self, rows: int, entries: float) -> str:
        """Return MUMPS's ordering for a matrix of this size."""
        is_mesh = rows > DISSECTION_ROWS and DISSECTION_ROW_LENGTH < entries / rows < DISSECTION_DENSITY * rows
        reason = f"the matrix has {rows} rows of {entries / rows:.0f} entries"
        return self._decide("default ordering", "PORD" if is_mesh else "AMD", reason)

    @property
    def ratio(self) -> float:
        """λ over its natural size."""
        return self.plan.lam / self.traits.scale

    @property
    def inexactness(self) -> str | None:
        """Why the inner solver is only approximate, or None if it is exact."""
        reasons = {
            "was built for an earlier operator": self._is_stale,
            "is iterative": not self._inner.direct,
            "is in single precision": self._inner.single,
            f"has a relative error of {self._error:.0e}": self._error > EXACT_ERROR,
        }
        return next(filter(reasons.__getitem__, reasons), None)

    @property
    def has_exact_step(self) -> bool:
        """Whether the step is the paper's with ρ = λ, at least for the operator that was factored."""
        is_exact = self._inner.direct and not self._inner.single and self._error <= EXACT_ERROR
        return is_exact and self.plan.rho == self.plan.lam and not self.plan.is_whole

    @property
    def has_cheap_steps(self) -> bool:
        """Whether a step is one cycle of the iterative kind, so that a solve takes dozens."""
        return bool(self.traits.method and self.traits.method.is_uzawa)

    @property
    def has_linear_step(self) -> bool:
        """Whether such a cycle is known to hold no Krylov method."""
        return self.plan.symmetric and not any(name.endswith("ksp_type") for name in self._inner.given)

    @property
    def most_iterations(self) -> float:
        """The inner iterations of a solve that cost as much as the kind to which it could fall back."""
        return self._inner.most_iterations or inf

    @property
    def is_accurate(self) -> bool:
        """Whether inner solves are exact or meet a tolerance, so that slow convergence is the constraint's doing."""
        is_one_cycle = self._inner.ksp_type == "preonly" or self.has_cheap_steps
        return not self.inexactness or not (self._inner.direct or self._is_stale or is_one_cycle)

    @property
    def is_current(self) -> bool:
        """Whether the inner solver was built for the present operator."""
        return not self._is_stale

    @property
    def rise(self) -> float:
        """The factor by which ρ may be raised, if it is the solver's to raise and there is accuracy to spare, or 0."""
        is_free = self._options.chooses_rho and not (self._is_stale or self.has_cheap_steps)
        return self._rise if is_free and self._rise >= LEAST_RISE else 0


class LastResort(Strategy):
    """Factors K itself, as a direct solver would. That needs no equilibration, but a unique p."""

    def settle(self, traits: Traits, attempt: Callable[[Plan], float | None], rise: float = 1.0) -> None:
        self.traits, self.plan = traits, Plan(inf, inf, False, "lu", True, False, is_whole=True)
        self._error = attempt(self.plan) or 0.0
        if not self._error <= EXACT_ERROR:
            raise SolveFailure(PC_FAILED, "The whole system is singular to working precision.")
