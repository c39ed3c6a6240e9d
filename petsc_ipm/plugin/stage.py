"""One stage of the method: the drivers, run in the order that the strategy's course gives."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import Reason, SolveFailure
from petsc_ipm.linalg.arrays import Array, anywhere, norm
from petsc_ipm.method import drivers
from petsc_ipm.method.krylov import Krylov
from petsc_ipm.options import Options
from petsc_ipm.plugin.machine import vectors_at_hand
from petsc_ipm.plugin.memory import Guess
from petsc_ipm.plugin.solver import Solver
from petsc_ipm.strategy.course import Course, Move, Refinement
from petsc_ipm.strategy.reuse import WORTH_RECALLING
from petsc_ipm.verdict.backward import BackwardError
from petsc_ipm.verdict.gauge import Gauge
from petsc_ipm.verdict.inexact import Forcing, InexactTest
from petsc_ipm.verdict.stopping import Residuals, StoppingTest, Verdict

# Called at the start and after each inner solve with the residuals, and the factor
# by which a Krylov method that is still at work on the multiplier expects to lower them.
Observer = Callable[[Residuals, float], None]


class Role(NamedTuple):
    """What a stage is for."""

    is_first: bool  # whether it only projects the data, and so needs no verdict
    transposed: bool
    absolute: float | None  # the paper's tol1 or tol2
    unit: float  # in which b and x are given
    floor: float = 0.0  # a defect that rounding in b explains
    forcing: Forcing | None = None  # if the solve is an inexact one, which needs no verdict either
    recalled: Guess | None = None  # to start from in place of zero, if it proves better


class Stage:
    """Advances x towards the solution of K x = b, in place.

    `make_compatible`, if given, is called when the defect stops falling, to remove from b what no u can meet.
    """

    def __init__(
        self,
        solver: Solver,
        options: Options,
        b: Array,
        x: Array,
        role: Role,
        observe: Observer | None,
        make_compatible: Callable[["Stage"], None] | None,
    ) -> None:
        self._solver, self._system, self._options, self._transposed = solver, solver.system, options, role.transposed
        self._observe, self._make_compatible, self._role = observe, make_compatible, role
        self._gauge = Gauge(solver.system, b, role.unit, role.transposed)
        self.test = (partial(InexactTest, forcing=role.forcing) if role.forcing else StoppingTest)(
            solver.system.scale,
            options.rtol,
            role.absolute,
            is_well_scaled=solver.system.is_well_scaled,
            floor=role.floor,
        )
        course = Refinement if solver.strategy.plan.is_whole else Course
        room = partial(vectors_at_hand, solver.system.K.mat)
        self.course = course(solver.strategy, options, self.test, bool(make_compatible), bool(role.recalled), room)
        self.b, self.x, self.is_first, self.solves, self._move = b, x, role.is_first, 0, Move.STEP
        self._given = b  # whose rounding errors a projection leaves behind
        self.history: list[float] = []  # ‖Du − g‖ after each inner solve
        self._iterates: deque[Array] = deque(maxlen=2)  # the last that steps have led to, if the verdict needs them
        self.verdict: Verdict | None = None  # on x, if it has been asked for
        self._memory = solver.memory(role.transposed)
        self.is_recalled = bool(self._memory and self._memory.can_normalise)  # whether it builds on earlier solves
        self.is_judged = not (role.is_first or role.forcing or options.its)
        self._measure(is_zero=not anywhere(solver.system.comm, x))

    def run(self) -> int:
        """Iterate until the course says stop, and return the converged reason. Raise `SolveFailure` otherwise."""
        if self._observe:
            self._observe(self.now, 1.0)
        if self.now.data == 0 and not self._options.its:
            self.x[:] = 0
            self._measure(is_zero=True)
            return Reason.CONVERGED_ATOL
        if self._role.recalled:
            self._start_from(self._role.recalled)
        while self._move is not Move.STOP:
            drivers.repeat(self._step, self, self.x)
            if self._move is Move.FLEXIBLE and self._solver.strategy.has_cheap_steps:
                self._brief()
            elif self._move is Move.FLEXIBLE:
                self._flexible()
            elif self._move is Move.ON_MULTIPLIER:
                self._on_multiplier()
            elif self._move is Move.BALANCE:
                self.x += self._step(self.r, balanced=True)
            elif self._move is Move.RAISE_RHO:
                self._solver.build(self._solver.strategy.rise)
            elif self._move is Move.PROJECT and self._make_compatible:
                self._given = self.b.copy() if self._given is self.b else self._given
                self._make_compatible(self)
                self._measure()
        if self._options.its:
            return Reason.CONVERGED_ITS
        is_relative = self.test.absolute is None and self.test.meets_request(self.now)
        return Reason.CONVERGED_RTOL if is_relative else Reason.CONVERGED_ATOL

    def _start_from(self, guess: Guess) -> None:
        system = self._system
        # A plain step is followed by a true residual, so it can do with a recalled one. FGMRES would carry its error.
        image = guess.image if self.course.takes_plain_steps else None
        r = self.b - (system.apply(guess.x, self._transposed) if image is None else image)
        left, whole = (norm(system.comm, system.balance * each) for each in (r, self.b))
        if left < WORTH_RECALLING * whole:
            self.x[:], self.is_recalled = guess.x, True
            self._measure(r)
            self.course.decisions.append(f"started from earlier solutions, which leave {left / whole:.0e} of the load")

    def stops_at(self, x: Array) -> bool:
        """Measure x if a step has moved it, and return whether anything but a plain step comes next."""
        its = self._options.its
        if self.solves > len(self.history) and (self.solves != its or self._observe):
            self._measure()
            self._record()
        if its:
            self._move = Move.STEP if self.solves < its else Move.STOP
        else:
            self._move = self.course.next_move(self.now, self.solves, self._judge if self.is_judged else None)
        return self._move is not Move.STEP

    def _step(self, r: Array, balanced: bool = False) -> Array:
        step = self._solver.step(self.course.rho, self._transposed, self.course.inner_tolerance(self.now))
        with PETSc.Log.Event("IPMStep"):
            dx = step.balanced(r) if balanced else step(r)
        self.solves += 1
        return self._memory.normalise(self._system, dx) if self._memory else dx

    def _measure(self, r: Array | None = None, is_zero: bool = False) -> None:
        """Measure x, given its residual if that is known."""
        with PETSc.Log.Event("IPMResidual"):
            if r is None:
                r = self.b.copy() if is_zero else self.b - self._system.apply(self.x, self._transposed)
            self.r, self.now = r, self._gauge(self.x, r, self._solver.strategy.ratio, is_zero)
        self.verdict = None
        if self.solves and not self._system.is_well_scaled:
            self._iterates.append(self.x.copy())
        if not np.isfinite(self.now.momentum + self.now.constraint):
            where = "iterate" if self.solves else "right-hand side or the initial guess"
            raise SolveFailure(Reason.DIVERGED_NANORINF, f"The {where} contains NaN or infinity.")

    def _judge(self) -> Verdict:
        # The constraint's rows answer to an absolute tolerance alone, if there is one.
        r = self.r if self.test.absolute is None else self._system.join(self.r[self._system.u], 0)
        change = self.x - self._iterates[0] if len(self._iterates) == 2 else None
        with PETSc.Log.Event("IPMVerdict"):
            is_as_read = self.course.takes_plain_steps and not self._solver.strategy.inexactness
            measure = BackwardError(self._system, self._transposed, self._solver.reuse.is_repeating, is_as_read)
            self.verdict = measure(self.x, self._given, r, change, self.test.backward_tolerance)
        return self.verdict

    def _record(self, reduction: float = 1.0) -> None:
        self.history.append(reduction * self.now.defect)
        if self._observe:
            self._observe(self.now, reduction)

    def _flexible(self) -> None:
        system, course, solves_before, r = self._system, self.course, self.solves, self.r.copy()

        def stops(reductions: list[float], growth: float) -> bool | None:
            self._measure(r.copy())
            if not course.trusts(self.now):
                self._measure()
            self._record()
            return course.ends_cycle(self.now, reductions, growth)

        K, weights = partial(system.apply, transposed=self._transposed), system.join(1, course.defect_weight(self.now))
        krylov = Krylov(system.comm, course.cycle_length(self.solves), stops)
        course.learn(cycle := drivers.flexible(self._step, K, weights * system.balance, r, self.x, krylov))
        was_taken_back = self.solves - solves_before >= len(cycle.reductions)
        if was_taken_back or (course.trusts(self.now) and not self.test.passes(self.now)):
            self._measure()

    def _brief(self) -> None:
        system, course = self._system, self.course
        length = course.cycle_length(self.solves)
        is_linear = self._solver.strategy.has_linear_step and length == course.cycle_length(self.solves + 1)

        def stops(reductions: list[float], _: float) -> bool | None:
            ends = course.ends_brief_cycle(self.now, reductions)
            if is_linear or not (ends or len(reductions) > length):  # The last step is recorded when x is measured.
                self._record(reductions[-1])
            return ends

        K, weights = self._solver.product(self._transposed), system.join(1, course.defect_weight(self.now))
        weights *= system.balance
        drivers.brief(self._step, is_linear, K, weights, self.r, self.x, Krylov(system.comm, length, stops))

    def _on_multiplier(self) -> None:
        system, course = self._system, self.course

        def S(y: Array) -> Array:
            return system.apply(self._step(system.join(0, y), balanced=True), self._transposed)[system.p]

        def stops(reductions: list[float], growth: float) -> bool | None:
            self._record(reductions[-1])
            return course.ends_cycle(self.now, reductions, growth)

        krylov = Krylov(system.comm, course.cycle_length(self.solves), stops)
        y, cycle = drivers.on_multiplier(course.method, S, system.gram, self.r[system.p], krylov)
        if course.learn(cycle):
            self.x += self._step(system.join(self.r[system.u], y), balanced=True)
