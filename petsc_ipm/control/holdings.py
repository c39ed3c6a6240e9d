"""All that has been read, built and found for an operator, and whether it still serves."""

import gc
from collections.abc import Callable
from math import inf
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from petsc_ipm.control.lagging import LARGEST_CHANGE, Lagging
from petsc_ipm.iteration.guess import History
from petsc_ipm.linalg.arrays import MatAction, anywhere
from petsc_ipm.linalg.entries import has_entries
from petsc_ipm.preconditioners.base import Grade, Plan, Preconditioner
from petsc_ipm.system.fingerprint import Change
from petsc_ipm.system.saddle import System, null_vectors
from petsc_ipm.system.source import Source

BEFORE_SEARCH = 24  # steps: the most that a search for a few null multipliers usually takes


class Operators(NamedTuple):
    """What a PC has now. It is passed along and never kept, as `open` holds the PC."""

    K: PETSc.Mat
    second: PETSc.Mat
    is_lagged: bool  # whether PETSc was told to reuse the preconditioner
    open: Callable[[], Source]


class Holdings:
    """One preconditioner, with LU beside it if that has been needed, and what earlier solves have found."""

    def __init__(self, lagging: Lagging) -> None:
        self._lagging, self.change, self.decisions = lagging, Change(), dict[str, str]()
        self.source: Source | None = None
        self.main: Preconditioner | None = None
        self.fallback: Preconditioner | None = None
        self.is_ready = False  # whether `main` is set up; if not, it still has its symbolic work
        self.is_outdated = False  # whether a new reading of the operator would differ
        self.solves_stand_in = False  # whether the second matrix is solved with, as K is too rough for that
        self._adopted: System | None = None
        self._differs, self._layout = False, tuple[object, ...]()
        self._drift = 0.0  # of the operator since it was last scaled
        self.forget()

    def forget(self) -> None:
        """Drop all that earlier solves have found."""
        self._histories = History(False), History(True)

    def built(self, plan: Plan) -> Preconditioner | None:
        """Return the preconditioner that is set up for a plan, if there is one."""
        pc = self.fallback if plan.grade is Grade.DIRECT else self.main if self.is_ready else None
        return pc if pc and pc.plan == plan else None

    @property
    def current(self) -> Preconditioner | None:
        return self.main if self.is_ready else self.fallback

    def measure(self, operators: Operators) -> None:
        """Find how far the operator has moved. Firedrake marks it as new at every solve, so compare the values."""
        pc, is_same, self.change, self._adopted = self.current, self._is_for(operators), Change(inf), None
        if pc and self.source:
            action = self.action(operators)
            if is_same or operators.is_lagged or self._may_serve(pc.system, action):
                self.change = pc.system.change(action)
        self.is_outdated = self.change.size > 0 or not is_same
        self._lagging.note(self.change.size, operators.is_lagged)
        if self._lagging.has_jumped:
            self.forget()
        for history in self._histories if self.change.size else ():
            history.outdate(self.change)

    def _is_for(self, operators: Operators) -> bool:
        return self.source is not None and self.source.is_for(operators.K, operators.second)

    def action(self, operators: Operators) -> MatAction:
        """Return the product with the operator as it is now."""
        return self.source.K if self.source and self._is_for(operators) else MatAction(operators.K)

    def _may_serve(self, system: System, other: MatAction) -> bool:
        """Return whether the factors may be tried on another Mat."""
        if self._lagging.refusal or anywhere(system.comm, other.mat.getSizes() != system.K.mat.getSizes()):
            return False
        return has_entries(other.mat) or system.is_linear(other)

    def hindrance(self, system: System, K: PETSc.Mat) -> str | None:
        """Return why old factors might give another answer than new ones, or None."""
        if not system.is_well_scaled:
            return "a poorly scaled system needs exact steps"
        kernel = system.kernel_of(K)
        if anywhere(system.comm, not np.array_equal(kernel, system.kernel)):
            return "the null space has changed"
        if not self.change.in_constraint:
            return None
        if not system.holds_constraint:
            system.hold_constraint()
            return "the constraint has changed"
        # Old factors would make p orthogonal to the null multipliers in the old M. PETSc removes those it knows of.
        if (count := self.null_count()) is None or count > len(null_vectors(K)) - len(kernel):
            return "the constraint has changed, and p is not unique"
        return None

    def history(self, pc: Preconditioner, transposed: bool, must_search: bool = False) -> History | None:
        """Return what earlier solves have found, if this one may lean on it. In time that has the null multipliers."""
        if self._lagging.refusal or pc is not self.main:
            return None
        history, traits = self._histories[transposed], pc.traits
        is_exact = not traits.inexactness and traits.rho == traits.lam
        has_own_B = pc.system.holds_constraint or not self.change.in_constraint
        # A larger ρ magnifies rounding in the null multipliers.
        if is_exact and has_own_B and (must_search or pc.plan.sequence > 1 or history.steps >= BEFORE_SEARCH):
            history.search(pc)
        return history

    def null_count(self) -> int | None:
        """Return the number of null multipliers, if it is known or to be had in a few steps."""
        if self.main and self.main.grade.is_one_cycle:  # New ones would normalise p by the constant alone, too.
            return int(self.main.system.null_constant(False) is not None)
        history = self.history(self.main, False, must_search=True) if self.main and self.is_ready else None
        return None if history is None or history.null is None else len(history.null)

    def has_moved(self, pc: Preconditioner) -> bool:
        """Return whether the operator has changed since it was read, even if PETSc has not been told."""
        if self.source and not self.is_outdated and pc.system.has_changed(self.source.K):
            self.change, self.is_outdated = pc.system.change(self.source.K), True
        return self.is_outdated

    def outdate(self, operators: Operators, is_large: bool) -> None:
        """Have the operator read again. Its multipliers and boundary nodes are found anew if those may have moved."""
        self.drop(Grade.DIRECT)
        is_same = self._is_for(operators) and not self.change.is_refixed
        if self.source and is_same and not self.source.has_other_multipliers():
            self.source.outdate(self._keeps_scaling())
            if self.main:
                self.main.outdate()
        else:
            self.source = None
            self.drop(Grade.EXACT, is_large)
        self.is_ready, self.is_outdated, self.change = False, False, Change()

    def _keeps_scaling(self) -> bool:
        """Return whether the last scaling may serve again: as for old factors, but with the changes added up."""
        pc, drift = self.main if self.is_ready else None, self._drift + self.change.size
        may = pc and pc.system.is_well_scaled and not (self._lagging.refusal or self.change.in_constraint)
        self._drift = drift if (keeps := bool(may) and drift <= LARGEST_CHANGE) else 0.0
        return keeps

    def drop(self, grade: Grade, is_large: bool = False) -> None:
        """Free the preconditioner that one of this grade would replace."""
        pc = self.fallback if grade is Grade.DIRECT else self.main
        if grade is Grade.DIRECT:
            self.fallback = None
        else:
            self.main, self.is_ready, self._adopted = None, False, None
        if pc:
            pc.destroy()
            comm = pc.system.K.mat.comm
            del pc
            if is_large:  # A library's objects may refer to each other, and the next set-up counts the memory.
                gc.collect()
            PETSc.garbage_cleanup(comm)

    def set_up(self, pc: Preconditioner, system: System, plan: Plan) -> None:
        """Set a preconditioner up, and keep it even if that fails."""
        if plan.grade is Grade.DIRECT:
            self.fallback = pc
        else:
            self.main, self.is_ready, self._adopted = pc, False, None
            self._carry_over(system)
        pc.set_up(system, plan)
        self.is_ready |= pc is self.main
        PETSc.garbage_cleanup(system.K.mat.comm)

    def _carry_over(self, system: System) -> None:
        """Keep what earlier solves have found if the system has the same route and split as theirs."""
        layout = type(system), system.split.join(0, 1).astype(bool).tobytes()
        if anywhere(system.comm, layout != self._layout):
            self.forget()
        self._layout = layout
        for history in self._histories:
            history.check(system)

    def adopt(self, system: System, K: PETSc.Mat) -> bool:
        """Take K as the operator to solve with, and return whether the system was read from another."""
        if self.source and system is not self._adopted:
            self._adopted, system.K, self.solves_stand_in = system, self.source.K, False
            self._differs = self.change.size > 0
            if system.K.mat != K:
                action = MatAction(K)
                self.solves_stand_in = is_rough = not (has_entries(K) or system.is_linear(action))
                system.K = system.K if is_rough else action
                self._differs = system.has_changed()
                solved = "the preconditioning matrix" if is_rough else "the operator"
                self.decisions["system solved"] = (
                    f"{solved}, as the operator is {'not ' * is_rough}linear to working precision"
                )
        return self._differs
