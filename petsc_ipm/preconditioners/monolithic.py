"""The monolithic cycle: multigrid on velocity and pressure together, with ILU of the shifted system as its smoother."""

from math import inf

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import NO_AGGREGATES
from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import Array, Indices, Mask, MatAction, anywhere, largest, norm, probe
from petsc_ipm.preconditioners import costs
from petsc_ipm.preconditioners.base import Grade, Plan, Preconditioner, Traits
from petsc_ipm.preconditioners.levels import CycleSolver, Level, Values, is_meant_for_another
from petsc_ipm.preconditioners.transfers import redistributed, transfers, without_bubbles
from petsc_ipm.system.algebraic import AlgebraicSystem
from petsc_ipm.system.components import find_components
from petsc_ipm.system.interface import Unsuitable
from petsc_ipm.system.saddle import System
from petsc_ipm.system.sizes import Sizes
from petsc_ipm.system.source import Source
from petsc_ipm.system.vertices import FACET_CELLS, find_vertices

# That a change of the operator may add to a cycle's, in a smooth field. Twice as much can nearly double the steps.
LARGEST_ERROR = 0.1


def _lacks_vertices(source: Source) -> bool:
    """Return whether the cells show that, which spares an assembly of K."""
    if not (source.blocks and source.blocks.linear_space):
        return False
    return largest(source.comm, np.bincount(source.blocks.cells.nodes.ravel())) <= FACET_CELLS


class Monolithic(Preconditioner):
    """For a velocity or a displacement with nodal values, its pressure, and any further fields."""

    name, grade = "the monolithic cycle", Grade.MONOLITHIC
    system: AlgebraicSystem
    inner: CycleSolver
    _level: Level | None = None
    _copy: PETSc.Mat | None = None
    _has_aggregates = False  # under a level of linear functions that could be factored instead
    _kinds: Indices  # of the rows that the levels were found for: fixed, free or multiplier

    @classmethod
    def plans(cls, source: Source) -> list[Plan]:
        options, entries = source.options, source.entries
        is_steered = {options.rho, options.lam, options.its} != {None} or options.acceleration not in ("auto", "fgmres")
        if source.is_supplied or is_steered or is_meant_for_another(source.inner):
            return []
        if source.forms:
            return [Plan(cls)] * (any(field.block_size > 1 for field in entries.fields) and not _lacks_vertices(source))
        return [Plan(cls)] * source.has_pressure

    @classmethod
    def estimate(cls, sizes: Sizes, plan: Plan) -> costs.Cost:
        return costs.of_monolithic(sizes)

    @classmethod
    def read(cls, source: Source) -> System:
        return source.read_entries()

    def defaults(self) -> tuple[float | None, float, float]:
        return None, 1.0, 1.0  # The smoother's: from half to twice that hardly matters, and at ten it fails.

    def build(self) -> None:
        system, is_multiplier = self.system, self.system.scaled.is_multiplier
        with PETSc.Log.Event("IPMAssemble"):
            K, is_free = self._with_diagonal(system.matrix()), system.join(~system.weights.fixed, 1) > 0
            if not self._level or anywhere(system.comm, self._kinds != is_free + 2 * is_multiplier):
                self.destroy()
                self._kinds, self._level = is_free + 2 * is_multiplier, self._lay_out(K, is_free)
            if self._has_aggregates and self.plan.has(NO_AGGREGATES):
                self._has_aggregates = False
                self._level.drop_coarser()
                self.decide("coarser levels", "one, which is factored", "aggregates were too slow")
        with PETSc.Log.Event("IPMFactor"):
            is_singular = bool(system.kernel) or system.null_constant(False) is not None
            rows, columns, sizes = system.row_scale, np.ones(len(is_free)), system.constraint.units**-2
            values = Values(K, rows, columns, is_multiplier, sizes, system.symmetric, is_singular)
            PETSc.garbage_cleanup(system.comm)
            self._level.set_up(values, self.most_bytes < inf)
        self.inner, self._K = CycleSolver(K, self.inner_options, self._level, {}), MatAction(K)
        self.inner.set_up(False, [system.join(z, 0) for z in system.kernel])
        self.rebuild_steps = costs.MONOLITHIC_REBUILD
        force = ~system.weights.fixed * probe(system.comm, len(system.weights.row), 44) / system.weights.row
        self._smooth = self.apply(system.join(force, 0), False)
        self._image = self.product(self._smooth, False)

    @property
    def traits(self) -> Traits:
        """Constants on aggregates cannot rotate, as a stiff inclusion does at almost no cost."""
        may_help = self._has_aggregates and self.inner_options.can_factor
        return super().traits._replace(speed_ups=(NO_AGGREGATES,) * may_help)

    def objection(self, K: MatAction) -> str | None:
        """Convection changes the smooth fields most, and a random vector shows ever less of that on a finer mesh."""
        system = self.system
        error = self.apply(system.row_scale * K(self._smooth) - self._image, False)
        size, whole = (norm(system.comm, system.weights.size * x[system.u]) for x in (error, self._smooth))
        return None if size <= LARGEST_ERROR * whole else f"the change moves a smooth field by {size / whole:.0%}"

    def outdate(self) -> None:
        if self._level and self.most_bytes < inf:
            self._level.release()

    def destroy(self) -> None:
        super().destroy()
        if self._level:
            self._level.release()

    def _with_diagonal(self, K: PETSc.Mat) -> PETSc.Mat:
        """Return K, or a copy if it has no place for the shift."""
        system = self.system
        if anywhere(system.comm, matrices.diagonal(K)[system.u] == 0):
            raise Unsuitable
        if system.constraint.stores_diagonal_of_C:
            return K
        copy = system.unscaled()
        copy.axpy(1.0, matrices.diagonal_matrix(np.zeros(system.split.size), system.comm), matrices.DIFFERENT)
        self._copy = matrices.refill(self._copy, copy)
        return self._copy

    def _lay_out(self, K: PETSc.Mat, is_free: Mask) -> Level:
        """Find all that does not depend on the operator's values."""
        components = find_components(self.system, K)
        vertices, subdomain = redistributed(find_vertices(K, components))
        found = transfers(without_bubbles(K, vertices, components.labels, is_free), components.labels, is_free)
        self._has_aggregates = vertices.is_coarser and len(found) > 1
        rows = ", ".join(str(transfer.interpolation.getSize()[1]) for transfer in found)
        seen = f"the matrix shows {components.width - 1} primal components and {vertices.graph.getSize()[0]} vertices"
        self.decide("coarser levels", f"{rows} rows", seen)
        return Level(found, self.inner_options, subdomain)

    def apply(self, r: Array, transposed: bool) -> Array:
        rows = self.system.row_scale
        return self.inner.solve(r, True) / rows if transposed else self.inner.solve(r / rows, False)

    def product(self, x: Array, transposed: bool) -> Array:
        rows = self.system.row_scale
        assert self._level
        return self._K(rows * x, True) if transposed else rows * self._K.of(self._level.subdomain, x, False)
