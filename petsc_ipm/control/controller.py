"""Carries the rule out: builds what it names, runs the attempt, and keeps the best answer."""

from dataclasses import dataclass, replace
from math import inf
from time import perf_counter

import numpy as np
from petsc4py import PETSc

from petsc_ipm.control.answer import Outcomes
from petsc_ipm.control.holdings import Holdings, Operators
from petsc_ipm.control.lagging import Lagging
from petsc_ipm.control.ranking import Ranking
from petsc_ipm.control.rule import Attempt, Choice, Legacy, next_plan
from petsc_ipm.convergence.causes import ONE_OF_MANY
from petsc_ipm.errors import PC_FAILED, IPMError, Reason, SolveFailure, Trouble
from petsc_ipm.iteration.result import Request, Result, Terms
from petsc_ipm.iteration.solve import attempt
from petsc_ipm.linalg.arrays import Array, anywhere, zeros
from petsc_ipm.linalg.library import identity
from petsc_ipm.memory import heeding_memory
from petsc_ipm.options import InnerOptions, Options
from petsc_ipm.preconditioners.base import Grade, Plan, Preconditioner
from petsc_ipm.preconditioners.factorisation import Underestimated
from petsc_ipm.system.interface import Unsuitable


@dataclass
class Totals:
    """Counts over a solver's life."""

    solves: int = 0
    steps: int = 0
    factorisations: int = 0


class Controller:
    """Owns all that outlives a solve. Every method is collective."""

    def __init__(self, options: Options, inner: InnerOptions, totals: Totals) -> None:
        self.options, self.inner, self._totals = options, inner, totals
        self._ranking, self._lagging = Ranking(), Lagging(options, inner)
        self.held = Holdings(self._lagging)
        self._seen: tuple[int, int] | None = None  # the operator and its state, when it was last measured
        self._is_reviewed = False  # whether a set-up has decided on the rebuild for the next solve
        self._left: list[Attempt] = []  # that ended a candidate in earlier solves
        self._outcomes = Outcomes()  # of the solve at hand
        self.attempts: tuple[list[Attempt], list[Attempt]] = [], []  # of both kinds, at the end of the last solve

    def destroy(self) -> None:
        for grade in Grade.DIRECT, Grade.EXACT:
            self.held.drop(grade)

    def set_up(self, operators: Operators) -> None:
        """Bring the preconditioner up to date with the operator. A failure is kept for the next solve to report."""
        self._close()
        with PETSc.Log.Event("IPMSetUp"):
            self.held.measure(operators)
            self._review(operators)
            self._seen, self._is_reviewed = (identity(operators.K), operators.K.stateGet()), True
            self._advance(operators)

    def _review(self, operators: Operators) -> None:
        """Decide whether the preconditioner is to be rebuilt."""
        held, lagging, pc = self.held, self._lagging, self.held.current
        if pc is None:
            held.source, self._left = None, []
            return self._outdate(operators)
        rebuilds, reason = False, "PETSc was told to reuse it" if lagging.change else "nothing changed"
        if lagging.change and not operators.is_lagged:
            objection = "LU has taken over" if held.fallback and self._may_resume else lagging.objection()
            objection = objection or held.hindrance(pc.system, operators.K) or pc.objection(held.action(operators))
            cheaper = f"the operator changed by {lagging.change:.0e} and a rebuild costs {lagging.cost:.0f} steps"
            rebuilds, reason = bool(objection), objection or cheaper
        elif not operators.is_lagged and self._promotes_successor(pc):
            rebuilds, reason = True, f"{pc.successor} spares steps in every solve"
        elif not operators.is_lagged and (factor := self._larger_rho()):
            lagging.rho_factor, rebuilds, reason = factor, True, "a larger rho spares steps in every solve"
        held.decisions["rebuild"] = f"{'yes' if rebuilds else 'no'}, as {reason}"
        if rebuilds and lagging.change:
            self._outdate(operators)

    def _promotes_successor(self, pc: Preconditioner) -> bool:
        if not (pc.successor and self._lagging.is_due_at_rest) or self.held.null_count():
            return False
        return self._ranking.promote(pc.successor, pc.plan.candidate)

    def _larger_rho(self) -> float | None:
        """It magnifies rounding in the null multipliers, so those must be known unless solves are inexact anyway."""
        if not (factor := self._lagging.larger_rho()) or self._lagging.is_announced:
            return factor
        count = self.held.null_count()
        may_have_moved = count and self.held.change.in_constraint
        return None if count is None or may_have_moved else factor

    def _outdate(self, operators: Operators) -> None:
        if self._totals.factorisations:
            self._lagging.rho_factor = self._larger_rho() or 1
        self._lagging.close()
        stays_with_lu = bool(self.held.fallback) and not self._lagging.refusal
        self.held.outdate(operators, self._ranking.is_sized)
        self._left = [each for each in self._left if each.outlasts_operator or (each.is_left_for_lu and stays_with_lu)]

    def _choose(self, operators: Operators) -> Choice | None:
        """Ask the rule, and give its plan what the last one of that candidate has learnt."""
        held, tried = self.held, self._outcomes.tried
        if held.source is None:
            held.source = operators.open()
            self._ranking.open(held.source)
            self._lagging.is_nonlinear = bool(held.source.forms and held.source.forms.is_nonlinear)
        self._ranking.is_drifting = self._lagging.is_nonlinear or self._lagging.has_drifted
        in_use = held.main.plan.candidate if held.main else None
        # While PETSc lags a preconditioner, no later solve may count against it.
        solves = 0 if operators.is_lagged and held.is_ready else self._lagging.horizon
        candidates = self._ranking.candidates(solves, in_use, held.is_ready)
        # LU may confirm any answer, but not replace an iteration that the user has specified.
        if self.options.specifies_iteration and not (tried and tried[-1].trouble is Trouble.DOUBTFUL):
            candidates = {plan: cost for plan, cost in candidates.items() if plan.grade is not Grade.DIRECT}
        if not (choice := next_plan(candidates, self._left + tried)) and not tried:
            self._left = []  # Earlier solves have left them all, so each may try again.
            if not (choice := next_plan(candidates, [])):
                raise IPMError(self._ranking.refusal())
        if not choice:
            return None
        plan, sequence = choice.plan, self._lagging.rho_factor if choice.plan.grade is Grade.EXACT else 1
        if held.main and plan == in_use and not tried and (held.is_ready or not self._lagging.refusal):
            plan = held.main.plan
        elif held.fallback and plan == held.fallback.plan.candidate:
            plan = held.fallback.plan
        return choice._replace(plan=replace(plan, sequence=sequence))

    def _advance(self, operators: Operators) -> tuple[Preconditioner, float] | None:
        """Return the next preconditioner that can be set up, with its budget."""
        while choice := self._choose(operators):
            if pc := self.held.built(plan := choice.plan):
                return pc, choice.budget
            if self.held.is_outdated:
                self._outdate(operators)
                continue
            start = perf_counter()
            try:
                with PETSc.Log.Event("IPMSetUp"), heeding_memory(operators.K.comm.tompi4py()):
                    self._build(plan)
                self._outcomes.charge(start)
            except Unsuitable:
                self._ranking.exclude(plan)
                self.held.drop(plan.grade)
            except Underestimated as error:
                self._ranking.correct(error.analysis.dissected)
                self.held.drop(plan.grade)
            except SolveFailure as failure:
                if self._ranking.withdraw(plan.candidate):
                    self.held.drop(plan.grade)
                    continue
                if plan.grade is Grade.DIRECT and self._may_resume:
                    failure.repairs = ()
                self._record(plan, None, Result().fail(failure), start)
                if not failure.repairs:
                    self.held.drop(plan.grade, self._ranking.is_sized)
        return None

    @property
    def _may_resume(self) -> bool:
        """Whether sound factors wait in case LU is no better."""
        return any(each.is_left_for_lu for each in self._left + self._outcomes.tried)

    def _build(self, plan: Plan) -> None:
        """Set a plan up, unless the reading of the system for it shows that the candidates must be ranked again."""
        held, tried, is_fallback = self.held, self._outcomes.tried, plan.grade is Grade.DIRECT
        assert held.source
        pc = held.fallback if is_fallback else held.main
        if pc and pc.plan.candidate != plan.candidate:
            pc = None
            held.drop(plan.grade, self._ranking.is_sized)
        if self._ranking.learn(system := plan.type.read(held.source)):
            return
        if pc is None:
            pc, left = plan.type(self.options, self.inner), self._left + tried
            pc.most_bytes, pc.is_spatial = self._ranking.most_bytes(plan), self._ranking.is_spatial
            pc.most_flops = self._ranking.most_flops(plan, self._lagging.horizon)
            why = f"{left[-1].plan} was left" if left else self._ranking.reason(plan.candidate, self._lagging.horizon)
            pc.decide("preconditioner", str(plan.candidate), why)
        self._totals.factorisations += 1
        held.set_up(pc, system, plan)
        pc.caveat = None
        # Only the penalty's set-up can show that u is unique. Its failure shows the opposite only for a plain system.
        has_shown = held.is_ready or any(each.steps and each.plan.grade is Grade.EXACT for each in tried)
        if pc.is_singular and not has_shown and system.split_is_sure:
            if system.is_well_scaled and system.has_multipliers and system.definite:
                raise SolveFailure(PC_FAILED, "The whole system is singular.")
            pc.caveat = ONE_OF_MANY
        if pc.is_singular and self._may_resume:
            raise SolveFailure(PC_FAILED, "The multiplier is not unique, and only the penalty keeps it in DV.")
        if not is_fallback:
            error, bears_any_rho = (inf, False) if pc.traits.inexactness else (pc.error, pc.bears_any_rho)
            self._lagging.start(pc.rebuild_steps, error, pc.traits.ratio, bears_any_rho, bool(pc.successor))

    def _record(self, plan: Plan, x: Array | None, result: Result, start: float, has_moved: bool = False) -> None:
        """Keep an outcome, with what earlier solves may have added to its trouble."""
        legacy, is_broken = Legacy.FACTORS if has_moved else None, result.trouble is Trouble.BROKEN
        is_raised = plan.sequence > 1 or (plan.rho_factor > 1 and not self._outcomes)
        if is_broken and is_raised and not legacy and (x is None or not result.repairs):
            legacy, self._lagging.rho_factor = Legacy.RHO, 1
        self._outcomes.charge(start)
        self._outcomes.add(plan, x, result, legacy)
        # A start from such an answer would leave a slow mode too little residual to show itself.
        if is_broken or result.trouble is Trouble.DOUBTFUL or result.is_nearly_singular:
            self.held.forget()

    def solve(self, operators: Operators, b: Array, request: Request) -> tuple[Array, Result]:
        """Return the best answer of all attempts, or the best iterate, with the outcome."""
        start = zeros(len(b)) if request.guess is None else request.guess
        self._totals.solves += 1
        if anywhere(operators.K.comm.tompi4py(), ~(np.isfinite(b) & np.isfinite(start))):
            message, self.attempts = "The right-hand side or the initial guess contains NaN or infinity.", ([], [])
            return start, Result(Reason.DIVERGED_NANORINF, message, Trouble.BAD_DATA)
        # PETSc sets a PC up only when the second matrix changes, and not even then if it was told to reuse the PC.
        if self._seen != (identity(operators.K), operators.K.stateGet()) or not (self.held.current or self._outcomes):
            self.set_up(operators)
        elif not (self._is_reviewed or (request.block and request.block.is_ahead)):
            self._review(operators)
        try:
            while found := self._advance(operators):
                self._attempt(*found, operators, b, request)
            x, result = self._outcomes.best(self._ranking.advice())
        finally:
            self.attempts, self._is_reviewed = (self._left, self._outcomes.tried), False
            self._close()
        self._totals.steps += result.iterations
        if remark := self.held.source and self.held.source.remark:
            result.warnings.append(remark)
            result.message += f" {remark}" * (result.reason < 0)
        return start if x is None else x, result

    def _attempt(self, pc: Preconditioner, budget: float, operators: Operators, b: Array, request: Request) -> None:
        held, lagging, start = self.held, self._lagging, perf_counter()
        terms = Terms(
            budget=min(budget, lagging.budget),
            is_lagged=held.adopt(pc.system, operators.K),
            is_repeating=self._totals.solves > 2 and not lagging.refusal,
            history=held.history(pc, request.transposed),
            start=self._outcomes.start_for(pc.plan),
            earlier_steps=sum(each.steps for each in self._outcomes.tried),
        )
        try:
            with PETSc.Log.Event("IPMSolve"), heeding_memory(pc.system.comm):
                x, result = attempt(pc, self.options, request, terms, b)
        except SolveFailure as shortage:
            self._record(pc.plan, None, Result().fail(shortage), start)
            return held.drop(pc.plan.grade, self._ranking.is_sized)
        if terms.history:
            terms.history.steps += result.iterations
        if result.reason > 0 and pc is held.main:
            lagging.record(result.iterations, result.is_nearly_singular)
            self._ranking.record(pc.plan, result.inner_iterations)
        has_moved = result.trouble not in (None, Trouble.BAD_DATA) and held.has_moved(pc)
        self._record(pc.plan, x, result, start, has_moved)
        if terms.is_lagged and result.trouble is Trouble.TOO_DEAR:
            lagging.give_up()
        if has_moved:
            self._outdate(operators)

    @property
    def _has_lu_sufficed(self) -> bool:
        """Whether it gave the last answer, and found that to be the only one."""
        lu, tried = self.held.fallback, self._outcomes.tried
        if lu is None or lu.is_singular or not tried:
            return False
        return tried[-1].plan == lu.plan and tried[-1].trouble is None

    def _close(self) -> None:
        """Remember the candidates that have been left, so that later solves pass over them or resume them at once."""
        kept = [pc.plan.candidate for pc in (self.held.current, self.held.fallback) if pc]
        left = [each for each in self._left + self._outcomes.tried if each.trouble not in (None, Trouble.BAD_DATA)]
        ends = {each.plan.candidate: each._replace(repairs=()) for each in left if not each.legacy}
        for plan, each in ends.items():
            if plan in kept and plan.grade is Grade.EXACT and each.trouble is Trouble.BROKEN and self._has_lu_sufficed:
                ends[plan] = each._replace(trouble=Trouble.TOO_DEAR)  # LU alone costs less than both.
        self._left = [each for plan, each in ends.items() if plan not in kept or each.trouble is Trouble.TOO_DEAR]
        self._outcomes = Outcomes()
