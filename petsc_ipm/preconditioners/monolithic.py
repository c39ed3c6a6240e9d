"""The monolithic cycle: multigrid on velocity and pressure together, with ILU of the shifted system as its smoother."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import Array, MatAction, Mask, anywhere
from petsc_ipm.options import ONLY_SHOWING, InnerOptions
from petsc_ipm.preconditioners import costs
from petsc_ipm.preconditioners.base import Grade, Plan, Preconditioner
from petsc_ipm.preconditioners.levels import Cycle, Level, pivots
from petsc_ipm.preconditioners.transfers import redistributed, transfers
from petsc_ipm.system.algebraic import AlgebraicSystem
from petsc_ipm.system.components import find_components
from petsc_ipm.system.interface import Unsuitable
from petsc_ipm.system.rows import is_pressure
from petsc_ipm.system.saddle import System
from petsc_ipm.system.sizes import Sizes
from petsc_ipm.system.source import Source
from petsc_ipm.system.vertices import find_vertices

STEM = "cycle_"  # of its options
SHIFT_RATIO = 1.0  # of the smoother's ρ to its natural size: from half to twice that hardly matters, and at ten it fails


class Monolithic(Preconditioner):
    """For a velocity or a displacement with nodal values, its pressure, and any further fields."""

    name, grade = "the monolithic cycle", Grade.MONOLITHIC
    system: AlgebraicSystem
    inner: Cycle
    _level: Level | None = None
    _copy: PETSc.Mat | None = None

    @classmethod
    def plans(cls, source: Source) -> list[Plan]:
        options, entries = source.options, source.entries
        is_steered = {options.rho, options.lam, options.its} != {None} or options.acceleration not in ("auto", "fgmres")
        is_tuned = any(not name.startswith(STEM) and not any(w in name for w in ONLY_SHOWING) for name in source.inner.given)
        if source.is_supplied or is_steered or is_tuned:
            return []
        if source.forms:
            return [Plan(cls)] * any(field.block_size > 1 for field in entries.fields)
        return [Plan(cls)] * is_pressure(entries.matrix(), entries.is_multiplier)

    @classmethod
    def estimate(cls, sizes: Sizes, plan: Plan) -> costs.Cost:
        return costs.of_monolithic(sizes)

    @classmethod
    def read(cls, source: Source) -> System:
        return source.read_entries()

    def defaults(self) -> tuple[float | None, float, float]:
        return None, SHIFT_RATIO, SHIFT_RATIO

    def build(self) -> None:
        system, options = self.system, replace(self.inner_options, prefix=self.inner_options.prefix + STEM)
        with PETSc.Log.Event("IPMAssemble"):
            K, is_multiplier = self._with_diagonal(system.matrix()), system.scaled.is_multiplier
            is_free = system.join(~system.weights.fixed, 1) > 0
            if not self._level or anywhere(system.comm, self._rows != is_free + 2 * is_multiplier):
                self._rows, self._level = is_free + 2 * is_multiplier, self._lay_out(K, is_free, options)
            stabilisation = self._stabilisation(K)
        with PETSc.Log.Event("IPMFactor"):
            is_singular = bool(system.kernel) or system.null_constant(False) is not None
            shift, rows = system.join(0, -system.schur_diagonal / SHIFT_RATIO), system.row_scale
            self._level.set_up(K, shift / rows, rows, np.ones(len(rows)), system.symmetric, is_singular, stabilisation)
        self.inner, self._K = Cycle(K, self.inner_options, self._level), MatAction(K)
        self.inner.set_up(False, [system.join(z, 0) for z in system.kernel])
        self.rebuild_steps = costs.MONOLITHIC_REBUILD

    def _with_diagonal(self, K: PETSc.Mat) -> PETSc.Mat:
        """Return K, or a copy if it has no place for the shift."""
        system = self.system
        if anywhere(system.comm, matrices.diagonal(K)[system.u] == 0):
            raise Unsuitable
        if system.stores_diagonal_of_C:
            return K
        copy = system.unscaled()
        copy.axpy(1.0, matrices.diagonal_matrix(np.zeros(system.split.size), system.comm), matrices.DIFFERENT)
        self._copy = matrices.refill(self._copy, copy)
        return self._copy

    def _lay_out(self, K: PETSc.Mat, is_free: Mask, options: InnerOptions) -> Level:
        """Find all that does not depend on the operator's values."""
        labels, count, is_velocity = find_components(self.system, K)
        vertices, subdomain = redistributed(find_vertices(K, labels, is_velocity, self.system.scaled.is_multiplier))
        self._transfers = transfers(vertices, labels, is_free)
        rows = ", ".join(str(each.interpolation.getSize()[1]) for each in self._transfers)
        found = f"the pattern shows {count - 1} components and {vertices.graph.getSize()[0]} vertices"
        self.decide("coarser levels", f"{rows} rows", found)
        return Level(self._transfers, options, subdomain)

    def _stabilisation(self, K: PETSc.Mat) -> PETSc.Mat:
        """Return about the Schur complement of the unknowns that the coarser level leaves out, without which it is unstable."""
        system, transfer = self.system, self._transfers[0]
        compliance = transfer.is_left_out[system.u] / pivots((system.row_scale * matrices.diagonal(K))[system.u], system.scaled.stiffness)
        P = transfer.interpolation.createSubMatrix(matrices.index_set(K, system.scaled.is_multiplier))
        forces = matrices.scale(system.upper.mat.matMult(P), compliance)
        return matrices.transposed(P).matMult(system.lower.mat).matMult(forces)

    def apply(self, r: Array, transposed: bool) -> Array:
        rows = self.system.row_scale
        return self.inner.solve(r, True) / rows if transposed else self.inner.solve(r / rows, False)

    def product(self, x: Array, transposed: bool) -> Array:
        rows = self.system.row_scale
        return self._K(rows * x, True) if transposed else rows * self._K(x)
