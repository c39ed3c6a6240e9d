"""The candidates for an operator: those that the options allow and that fit, cheapest first."""

from math import inf

from petsc_ipm.errors import IPMError
from petsc_ipm.memory import memory_at_hand
from petsc_ipm.options import InnerOptions, Options
from petsc_ipm.preconditioners import TYPES
from petsc_ipm.preconditioners.base import Grade, Plan
from petsc_ipm.preconditioners.costs import UNSURE, Cost, of_flop
from petsc_ipm.preconditioners.inquiries import analysed, has_single_precision
from petsc_ipm.system.saddle import System
from petsc_ipm.system.source import Source

SMALL = 20_000  # unknowns: fewer are factored in a second or two, even in 3D, and need no size estimate
CLEAR_GAIN = 1.2  # that another candidate must promise over the one in use, or over exact factors
FEW_STEPS = 300  # a lower limit on the steps is meant for a factorisation
FOR_FACTORS = "pc_factor_", "pc_precision", "mat_", "ksp_"  # inner options that were set with a factorisation in mind
NO_PACKAGE = "this PETSc has no factorisation for several ranks, such as MUMPS"
MULTIGRID, FACTORS = {Grade.CYCLE, Grade.MONOLITHIC, Grade.MULTIGRID}, {Grade.EXACT, Grade.DIRECT}


def _pin(options: Options, inner: InnerOptions) -> str | None:
    """Return the option that leaves no choice but the user's inner solver, or MUMPS as the user has set it up."""
    if inner.pc_type or options.inner == "iterative":
        return inner.pc_type and f"-{inner.prefix}pc_type"
    given = {
        "rho": options.rho,
        "lambda": options.lam is not None,
        "tol2": options.tol2,
        "tol1": options.tol1,
        "its": options.its,
        "max_it": (options.max_it or inf) < FEW_STEPS,
        "acceleration": options.acceleration not in ("auto", "fgmres"),
        "condense": options.condense is not None,
    }
    given |= {f"-{inner.prefix}{name}": name.startswith(FOR_FACTORS) for name in inner.settings}
    return next(filter(given.__getitem__, given), None)


def allowed(options: Options, inner: InnerOptions, unknowns: int, is_supplied: bool) -> tuple[set[Grade], str | None]:
    """Return the grades that may be used, with the reason if that leaves nothing for costs to decide."""
    if inner.direct and not inner.can_factor:
        if options.inner == "direct" or inner.pc_type:
            raise IPMError(f"A direct solver was asked for, but {NO_PACKAGE}. Use one rank, or multigrid.")
        return MULTIGRID, NO_PACKAGE
    if pin := _pin(options, inner):
        return FACTORS, f"{pin} was given"
    if options.inner == "iterative":
        return MULTIGRID, "it was asked for"
    if unknowns < SMALL or is_supplied:
        unknown = "the penalty operator was given" if is_supplied else "the system is small"
        return FACTORS, "it was asked for" if options.inner == "direct" else unknown
    return FACTORS | {Grade.SINGLE} | (MULTIGRID if options.inner == "auto" else set()), None


class Ranking:
    """Estimates each candidate's cost, and corrects that by what readings and solves have shown."""

    def __init__(self) -> None:
        self._symmetric = self._is_plain = True  # as far as is known; plain is well scaled, and seemingly definite
        self._roughness, self._is_weighted = 1.0, False
        self.is_drifting = False  # whether the solves that one set-up serves are for other operators
        self._slowness: dict[Grade, float] = {}  # cycles over those expected: what slows one slows its like
        self._unsuitable: set[tuple[Plan, bool]] = set()  # each with whether P then seemed to be a form
        self._successors: dict[Plan, Plan | None] = {}  # each goes before its key; None if it has failed
        self._costs: dict[Plan, Cost] = {}
        self.is_sized, self.is_spatial, self._memory = False, False, inf

    def open(self, source: Source) -> None:
        """Start on an operator."""
        self._source, self._unsuitable = source, set()
        self._grades, self._reason = allowed(
            source.options, source.inner, source.K.mat.getSize()[0], source.is_supplied
        )
        self.is_sized = self._reason is None
        self._memory = memory_at_hand(source.comm) if self.is_sized else inf
        self._analysis: tuple[float, float] | None = None
        self._estimate()

    def _estimate(self) -> None:
        source, self._has_form = self._source, bool(self._source.penalty)
        plans = [plan for kind in TYPES if kind.grade in self._grades for plan in kind.plans(source)]
        plans = [
            plan for plan in plans if plan.grade in self._grades and (plan, self._has_form) not in self._unsuitable
        ]
        self._costs = dict.fromkeys([plan for plan in plans if not plan.single or has_single_precision()], Cost())
        if self.is_sized:
            is_native = source.inner.pc_factor_mat_solver_type == "petsc"
            sizes = source.sizes()._replace(symmetric=self._symmetric, is_native=is_native, analysis=self._analysis)
            sizes = sizes._replace(roughness=self._roughness, is_weighted=self._is_weighted)
            self._costs = {plan: plan.type.estimate(sizes, plan) for plan in self._costs}
            self.is_spatial = sizes.dimension > 2
            if sizes.is_guess and self.is_spatial and self._is_close() and (found := analysed(source.entries.matrix())):
                self.correct(found)

    def correct(self, analysis: tuple[float, float]) -> None:
        """Take note of the flops and the entries of a triangular factor."""
        self._analysis = analysis
        self._estimate()

    def _is_close(self) -> bool:
        """Return whether the choice between multigrid and MUMPS's factors is within the error of their estimates."""
        cycles, factors = (
            min((cost.of(1) for plan, cost in self._costs.items() if plan.grade in grades), default=inf)
            for grades in (MULTIGRID, FACTORS)
        )
        return self._source.inner.by_mumps and 1 / UNSURE**2 < cycles / factors < UNSURE**2

    def exclude(self, plan: Plan) -> None:
        """Take note that a candidate has proved not to apply, or that the penalty form which it relied on has."""
        self._unsuitable.add((plan.candidate, self._has_form))
        self._estimate()

    def promote(self, successor: Plan, plan: Plan) -> bool:
        """Put one candidate before another, and return whether that is new."""
        if is_new := plan not in self._successors and successor in self._costs and self._fits(successor):
            self._successors[plan] = successor
        return is_new

    def withdraw(self, successor: Plan) -> bool:
        """Take such a promotion back for good, and return whether there was one."""
        replaced = [plan for plan, each in self._successors.items() if each == successor]
        self._successors |= dict.fromkeys(replaced)
        return bool(replaced)

    @property
    def _learnt(self) -> tuple[bool, bool, float, bool]:
        return self._symmetric, self._is_plain, self._roughness, self._is_weighted

    def learn(self, system: System) -> bool:
        """Take note of a reading, and return whether that may change the ranking."""
        known = self._learnt
        self._is_weighted |= system.weighted
        self._roughness = max(self._roughness, system.roughness)
        self._symmetric &= system.symmetric
        self._is_plain &= system.definite and system.is_well_scaled
        if has_news := known != self._learnt and (self.is_sized or self._is_convective):
            self._estimate()
        return has_news

    def record(self, plan: Plan, iterations: int) -> None:
        """Take note of the inner iterations of a solve that converged."""
        if self.is_sized and plan.grade in MULTIGRID and iterations:
            self._slowness[plan.grade] = iterations / self._costs[plan.candidate].iterations

    @property
    def _is_convective(self) -> bool:
        """Whether a cycle on A alone should yield to one on all of K, although nothing has been estimated."""
        return not (self.is_sized or self._symmetric) and any(plan.grade is Grade.MONOLITHIC for plan in self._costs)

    def _is_forced(self, plan: Plan) -> bool:
        return self._source.options.inner == "direct" and plan.grade is not Grade.DIRECT

    def _fits(self, plan: Plan) -> bool:
        return self._is_forced(plan) or self._costs[plan].least_bytes <= self._memory

    def _need_of_exact_steps(self) -> str | None:
        if self._source.remark:
            return "no multipliers were found"
        return None if self._is_plain else "an indefinite or poorly scaled system needs exact steps"

    def _work(self, plan: Plan, solves: float) -> float:
        if plan.grade < Grade.EXACT and self._need_of_exact_steps():
            return inf
        lagged = self.is_drifting * max(solves - 1, 0)
        return self._costs[plan].of(solves * self._slowness.get(plan.grade, 1), lagged)

    def candidates(self, solves: float, in_use: Plan | None, is_built: bool) -> dict[Plan, Cost]:
        """Return them for a set-up that is to serve so many solves. That of the one in use may be paid for."""

        def key(plan: Plan) -> tuple[bool, float]:
            is_paid = plan == in_use and is_built and self.is_sized
            work = self._work(plan, solves) - (self._costs[plan].set_up if is_paid else 0)
            is_last = plan.grade is Grade.DIRECT or (plan.grade is Grade.CYCLE and self._is_convective)
            return is_last, work / (CLEAR_GAIN if plan == in_use or plan.grade is Grade.EXACT else 1)

        ranked = sorted(filter(self._fits, self._costs), key=key)
        order = (each for plan in ranked for each in (self._successors.get(plan), plan))
        return {plan: self._costs[plan] for plan in order if plan in ranked}

    def most_bytes(self, plan: Plan) -> float:
        """Return the memory at hand if a plan may need more, and otherwise infinity."""
        if not self.is_sized or self._is_forced(plan):
            return inf
        at_hand = memory_at_hand(self._source.comm)
        return at_hand if UNSURE * self._costs[plan.candidate].bytes > at_hand else inf

    def most_flops(self, plan: Plan, solves: float) -> float:
        """Return those beyond which its factors would fall behind a cycle that they now go before."""
        cycles = (self._work(other, solves) for other in self._costs if other.grade in MULTIGRID and self._fits(other))
        leads = (CLEAR_GAIN * work - self._work(plan.candidate, solves) for work in cycles)
        lead = min((lead for lead in leads if lead > 0), default=inf)
        return self._costs[plan.candidate].guessed_flops + lead / of_flop(plan.single)

    def _shortage(self) -> str | None:
        """Return why no exact factors are a candidate, if that is for want of memory."""
        exact = [plan for plan in self._costs if plan.grade is Grade.EXACT]
        if not exact or any(map(self._fits, exact)):
            return None
        needed = self._costs[exact[0]].bytes
        return f"a factorisation needs about {needed / 1e9:.3g} GB, and {self._memory / 1e9:.3g} GB is at hand"

    def reason(self, plan: Plan, solves: float) -> str:
        """Return why this candidate comes first."""
        if plan in self._successors.values():
            return "one operator has had many right-hand sides"
        others = [other for other in self._costs if other.grade != plan.grade and other.grade is not Grade.DIRECT]
        others = [other for other in others if plan.grade is Grade.EXACT or other.grade is Grade.EXACT]
        if reason := self._reason or self._shortage() or ("" if others else "it was asked for"):
            return reason
        if need := self._need_of_exact_steps():
            return need
        other = min(others, key=lambda other: self._work(other, solves))
        ratio, span = self._work(other, solves) / self._work(plan, solves), f" over {solves} solves" * (solves > 1)
        return f"{other} should cost {ratio:.1f} times as much{span}"

    def advice(self) -> str:
        """Return what to add to the message of a failure, if no factorisation could follow it."""
        if self._grades == MULTIGRID and self._reason != NO_PACKAGE:
            return f" Try {self._source.options.flag('inner')} auto, which falls back to a factorisation."
        obstacle = NO_PACKAGE if self._grades == MULTIGRID else self._shortage()
        return f" A direct solver is no way out: {obstacle}." if obstacle else ""

    def refusal(self) -> str:
        """Return why there is no candidate at all."""
        if not self._costs or any(map(self._fits, self._costs)):
            return "No preconditioner applies to this operator with these options."
        least, flag = min(cost.least_bytes for cost in self._costs.values()), self._source.options.flag("inner")
        return (
            f"Out of memory: the smallest preconditioner needs {least / 1e9:.3g} GB or more, and "
            f"{self._memory / 1e9:.3g} GB is at hand. Use more nodes, or {flag} direct to try regardless."
        )
