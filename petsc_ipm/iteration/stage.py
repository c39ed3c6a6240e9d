"""One stage of the method: the drivers, run in the order that the steering gives."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from petsc_ipm.convergence.backward import BackwardError, BackwardErrorTest
from petsc_ipm.convergence.inexact import Forcing, InexactTest
from petsc_ipm.convergence.norms import Norms
from petsc_ipm.convergence.stopping import Residuals, StoppingTest
from petsc_ipm.errors import LARGER_RHO, Reason, SolveFailure
from petsc_ipm.iteration import drivers
from petsc_ipm.iteration.guess import Guess
from petsc_ipm.iteration.krylov import Krylov
from petsc_ipm.iteration.result import Terms
from petsc_ipm.iteration.steering import Move, Refinement, Steering
from petsc_ipm.linalg.arrays import Array, anywhere
from petsc_ipm.memory import vectors_at_hand
from petsc_ipm.options import Options
from petsc_ipm.preconditioners.base import Grade, Preconditioner

# Called at the start and after each inner solve with the residuals, and the factor
# by which a Krylov method that is still at work expects to lower them.
Observer = Callable[[Residuals, float], None]


class Role(NamedTuple):
    """What a stage is for."""

    is_first: bool  # whether it only projects the data, and so needs no backward error
    transposed: bool
    absolute: float | None  # the paper's tol1 or tol2
    unit: float  # in which b and x are given
    forcing: Forcing | None = None  # if the solve is an inexact one, which needs no backward error either
    observe: Observer | None = None
    # Called when the constraint residual stops falling, to remove from b what no u can meet.
    make_compatible: Callable[["Stage"], None] | None = None


class Stage:
    """Advances x towards the solution of K x = b, in place."""

    def __init__(self, pc: Preconditioner, options: Options, terms: Terms, role: Role, b: Array, x: Array) -> None:
        system, traits = pc.system, pc.traits
        self._pc, self._system, self._options, self._terms, self._role = pc, system, options, terms, role
        if terms.is_lagged:
            traits = traits._replace(inexactness="was built for an earlier operator", is_accurate=False, speed_ups=())
        self._traits = traits._replace(headroom=0.0) if pc.plan.has(LARGER_RHO) else traits
        self._norms, self._transposed = Norms(system, b, role.unit, role.transposed), role.transposed
        self.test = (partial(InexactTest, forcing=role.forcing) if role.forcing else StoppingTest)(
            system.scale, options.rtol, role.absolute, is_well_scaled=system.is_well_scaled
        )
        kind, room = Refinement if traits.grade is Grade.DIRECT else Steering, partial(vectors_at_hand, system.K.mat)
        self.steering = kind(self._traits, options, self.test, bool(role.make_compatible), terms.budget, room)
        self.b, self.x, self.is_first, self.solves = b, x, role.is_first, 0
        self._given = b  # whose rounding errors a projection leaves behind
        self.history: list[float] = []  # ‖Du − g‖ after each inner solve
        self._iterates: deque[Array] = deque(maxlen=2)  # the last that steps have led to, if the test needs them
        self.found: BackwardError | None = None  # that of x, if it has been asked for
        self.ahead: Iterator[Array] = iter(())  # the first plain steps, if they are taken for several stages at once
        self.is_judged = not (role.is_first or role.forcing or options.its)
        self._measure(is_zero=not anywhere(system.comm, x))

    def run(self, guess: Guess | None = None) -> int:
        """Iterate, from the guess if there is one, and return the converged reason. Or raise `SolveFailure`."""
        if self._role.observe:
            self._role.observe(self.now, 1.0)
        if self.now.data == 0 and not self._options.its:
            self.x[:] = 0
            self._measure(is_zero=True)
            return Reason.CONVERGED_ATOL
        if guess:
            self._start_from(guess)
        while (move := self._next_move()) is not Move.STOP:
            self.ahead = self.ahead if move is Move.STEP else iter(())
            if move in (Move.STEP, Move.BALANCE):
                self.x += self._step(self.r, move is Move.BALANCE)
            elif move is Move.FLEXIBLE:
                self._brief() if self.steering.is_cheap else self._flexible()
            elif move is Move.ON_MULTIPLIER:
                self._on_multiplier()
            elif self._role.make_compatible:
                self.b = self.b.copy()
                self._role.make_compatible(self)
                self._measure()
        if self._options.its:
            return Reason.CONVERGED_ITS
        is_relative = self.test.absolute is None and self.test.meets_request(self.now)
        return Reason.CONVERGED_RTOL if is_relative else Reason.CONVERGED_ATOL

    def _start_from(self, guess: Guess) -> None:
        self.steering.must_step = True
        # A plain step is followed by a true residual, so it can do with a stored one. FGMRES would carry its error.
        image = guess.image if self.steering.takes_plain_steps else None
        self.x[:] = guess.x
        self._measure(None if image is None else self.b - image)
        self.steering.decisions.append(f"started from earlier solutions, at a residual of {self.now.relative:.0e}")

    def _next_move(self) -> Move:
        """Measure x if a step has moved it, and return what comes next."""
        its = self._options.its
        if self.solves > len(self.history) and (self.solves != its or self._role.observe):
            self._measure()
            self._record()
        if its:
            return Move.STEP if self.solves < its else Move.STOP
        return self.steering.next_move(self.now, self.solves, self.judge if self.is_judged else None)

    def _step(self, r: Array, balanced: bool = False) -> Array:
        pc, history = self._pc, self._terms.history
        if pc.inner:
            pc.inner.aim(*self.steering.inner_terms(self.now))
        step = pc.balanced if balanced or (self.steering.is_balanced and pc.lam) else pc.apply
        with PETSc.Log.Event("IPMStep"):
            dx = step(r, self._transposed) if (ahead := next(self.ahead, None)) is None else ahead
        self.solves += 1
        return history.normalise(self._system, dx) if history else dx

    def _measure(self, r: Array | None = None, is_zero: bool = False) -> None:
        """Measure x, given its residual if that is known."""
        with PETSc.Log.Event("IPMResidual"):
            if r is None:
                r = self.b.copy() if is_zero else self.b - self._system.apply(self.x, self._transposed)
            self.r, self.now, self.found = r, self._norms(self.x, r, self._traits.ratio, is_zero), None
        if self.solves and not self._system.is_well_scaled:
            self._iterates.append(self.x.copy())
        if not np.isfinite(self.now.primal + self.now.constraint):
            raise SolveFailure(Reason.DIVERGED_NANORINF, "The iterate contains NaN or infinity.")

    def judge(self) -> BackwardError:
        """Measure the backward error of the last iterate whose residual is known."""
        # The constraint's rows answer to an absolute tolerance alone, if there is one.
        r = self.r if self.test.absolute is None else self._system.join(self.r[self._system.u], 0)
        change = self.x - self._iterates[0] if len(self._iterates) == 2 else None
        with PETSc.Log.Event("IPMVerdict"):
            test = BackwardErrorTest(
                self._system, self._transposed, self._terms.is_repeating, not self._terms.is_lagged
            )
            self.found = test(self.x, self._given, r, change, self.test.backward_tolerance)
        return self.found

    def backward_error(self, is_accepted: bool) -> float:
        """Return the figure by which x was accepted, or for which it was not or would not be."""
        if self.found:
            return self.found.error if is_accepted else self.steering.acceptance.objection(self.found)
        with np.errstate(all="ignore"):
            r = self.b - self._system.apply(self.x, self._transposed)
            return BackwardErrorTest(self._system, self._transposed)(self.x, self._given, r).error

    def _record(self, reduction: float = 1.0) -> None:
        self.history.append(reduction * self.now.constraint_norm)
        if self._role.observe:
            self._role.observe(self.now, reduction)

    def _weights(self) -> Array:
        return self._system.balance * self._system.join(1, self.steering.constraint_weight(self.now))

    def _flexible(self) -> None:
        system, steering, solves_before, r = self._system, self.steering, self.solves, self.r.copy()

        def stops(reductions: list[float], growth: float) -> bool | None:
            self._measure(r.copy())
            if not steering.trusts(self.now):
                self._measure()
            self._record()
            return steering.ends_cycle(self.now, reductions, growth)

        K = partial(system.apply, transposed=self._transposed)
        krylov = Krylov(system.comm, steering.cycle_length(self.solves), stops)
        steering.learn(cycle := drivers.flexible(self._step, K, self._weights(), r, self.x, krylov))
        was_taken_back = self.solves - solves_before >= len(cycle.reductions)
        if was_taken_back or (steering.trusts(self.now) and not self.test.passes(self.now)):
            self._measure()

    def _brief(self) -> None:
        steering, length = self.steering, self.steering.cycle_length(self.solves)
        is_linear = self._traits.is_linear and length == steering.cycle_length(self.solves + 1)

        def stops(reductions: list[float], _: float) -> bool | None:
            ends = steering.ends_brief_cycle(self.now, reductions)
            if is_linear or not (ends or len(reductions) > length):  # The last step is recorded when x is measured.
                self._record(reductions[-1])
            return ends

        K = partial(self._system.apply if self._terms.is_lagged else self._pc.product, transposed=self._transposed)
        drivers.brief(
            self._step, is_linear, K, self._weights(), self.r, self.x, Krylov(self._system.comm, length, stops)
        )

    def _on_multiplier(self) -> None:
        system, steering, method = self._system, self.steering, "cg" if self._options.acceleration == "cg" else "gmres"

        def S(y: Array) -> Array:
            return system.apply(self._step(system.join(0, y), balanced=True), self._transposed)[system.p]

        def stops(reductions: list[float], growth: float) -> bool | None:
            self._record(reductions[-1])
            return steering.ends_cycle(self.now, reductions, growth)

        krylov = Krylov(system.comm, steering.cycle_length(self.solves), stops)
        y, cycle = drivers.on_multiplier(method, S, system.gram, self.r[system.p], krylov)
        steering.learn(cycle)
        self.x += self._step(system.join(self.r[system.u], y), balanced=True)
