"""A solver that keeps up with an operator from solve to solve."""

import numpy as np
from petsc4py import PETSc

from petsc_ipm.linalg.arrays import MatAction, anywhere
from petsc_ipm.linalg.entries import has_entries
from petsc_ipm.method.step import Step
from petsc_ipm.options import InnerOptions, Options
from petsc_ipm.plugin.memory import Memory
from petsc_ipm.plugin.solver import Solver, null_vectors
from petsc_ipm.strategy.kinds import Kinds
from petsc_ipm.strategy.reuse import Reuse
from petsc_ipm.systems.fingerprint import Change
from petsc_ipm.systems.interface import Unsuitable
from petsc_ipm.systems.saddle import System


class Follower(Solver):
    """Measures how the operator changes, and rebuilds or keeps the inner solver as the strategy says."""

    def __init__(self, system: System, options: Options, inner: InnerOptions, reuse: Reuse, kinds: Kinds) -> None:
        super().__init__(system, options, inner, reuse)
        self.kinds = kinds
        self._source = system.K  # what the inner solver is built from: the operator, or a matrix that stands for it
        self._seen: tuple[int, int] | None = None
        self._change = Change()  # since the inner solver was built
        self._memories = {False: Memory(), True: Memory()}  # for K and for Kᵀ
        self.solves_stand_in = False  # whether `system.K` is the source, as the operator is too rough to solve with

    def has_seen(self, K: PETSc.Mat) -> bool:
        """Return whether K has not been touched since `adopt`."""
        return self._seen == (K.getId(), K.stateGet())

    def is_outdated(self, K: PETSc.Mat, second: PETSc.Mat) -> bool:
        """Return whether building it anew for a PC's operators would give another inner solver."""
        return not self._is_for(K, second) or self.system.has_changed(self._source)

    def _is_for(self, K: PETSc.Mat, second: PETSc.Mat) -> bool:
        return self._source.mat == K or (self._source.mat == second and not has_entries(K))

    def follow(self, K: PETSc.Mat, second: PETSc.Mat, is_lagged: bool, afresh: bool) -> bool:
        """Bring the inner solver up to date with a PC's operators, and return False if that needs a new one."""
        is_same, strategy = self._is_for(K, second), self.strategy
        source = self._source if is_same else MatAction(K)
        if not self.is_usable or not (is_same or is_lagged or (not afresh and self._may_serve(source))):
            self.kinds.renew(np.inf)
            return False
        # Firedrake marks its operator as new at every solve, so compare the values themselves.
        self._change = change = self.system.change(source)
        self.reuse.note(change.size, change.is_settled, is_lagged)
        if change.size == np.inf and change.in_constraint:
            self.forget()
        for memory in self._memories.values() if change.size else ():
            memory.outdate(change)
        rebuilds = strategy.rebuilds(is_lagged, lambda: self._hindrance(K))
        self.kinds.renew(change.size if rebuilds else 0)
        if is_lagged or not is_same:
            return not rebuilds
        rebuilds = strategy.suit_sequence(rebuilds, lambda: self._null_count() is not None)
        return not self.kinds.is_due(is_built=not rebuilds) and (not rebuilds or self._rebuild())

    def _rebuild(self) -> bool:
        change, self._change = self._change, Change()
        # Forms give their boundary nodes once, when a route is chosen.
        if change.is_refixed and not has_entries(self._source.mat):
            return False
        try:
            self.system = self.system.update()
        except Unsuitable:
            return False
        for transposed, memory in self._memories.items():
            memory.check(self.system, transposed)
        self._drop_last_resort()
        self.build()
        return True

    def _may_serve(self, other: MatAction) -> bool:
        """Return whether the factors may be tried on another Mat."""
        if self.reuse.refusal or anywhere(self.system.comm, other.mat.getSizes() != self._source.mat.getSizes()):
            return False
        return has_entries(other.mat) or self.system.is_linear(other)

    def _hindrance(self, K: PETSc.Mat) -> str | None:
        """Return why old factors might give another answer than new ones, or None."""
        system, kernel = self.system, self._kernel_of(K)
        if not system.is_well_scaled:
            return "a poorly scaled system needs exact steps"
        is_same = len(kernel) == len(self._kernel) and all(map(np.array_equal, kernel, self._kernel))
        if anywhere(system.comm, not is_same):
            return "the null space has changed"
        if not self._change.in_constraint:
            return None
        if system.hold_constraint:
            system.hold_constraint()
            return "the constraint has changed"
        # Old factors would make p orthogonal to the null multipliers in the old M. PETSc removes those it knows of.
        if (count := self._null_count()) is None or count > len(null_vectors(K)) - len(kernel):
            return "the constraint has changed, and p is not unique"
        return None

    def _null_count(self) -> int | None:
        memory = self.memory(False)
        basis = memory.null_multipliers(self.exact_step(False)) if memory else None
        return None if basis is None else len(basis)

    def adopt(self, K: PETSc.Mat) -> None:
        """Take K as the operator to solve with."""
        self._seen, self.system.K, self.solves_stand_in = (K.getId(), K.stateGet()), self._source, False
        if self._source.mat != K:
            action = MatAction(K)
            self.solves_stand_in = not (has_entries(K) or self.system.is_linear(action))
            self.system.K = self._source if self.solves_stand_in else action
            self.strategy.adopts(self.solves_stand_in, self.system.has_changed())

    def memory(self, transposed: bool) -> Memory | None:
        return None if self.reuse.refusal or not self.system.is_well_scaled else self._memories[transposed]

    def forget(self) -> None:
        """Drop all that earlier solves have found."""
        self._memories = {False: Memory(), True: Memory()}

    def exact_step(self, transposed: bool) -> Step | None:
        # The step must have the B that the factors were built on.
        is_intact = not (self._change.in_constraint and self.system.hold_constraint)
        return super().exact_step(transposed) if is_intact else None
