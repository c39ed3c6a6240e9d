"""The block triangular preconditioner from forms, whose cycle goes through P1. It never assembles K."""

import numpy as np
from petsc4py import PETSc

from petsc_ipm.linalg.arrays import Array, MatAction, inverse, sums
from petsc_ipm.preconditioners import costs
from petsc_ipm.preconditioners.base import Plan
from petsc_ipm.preconditioners.condensation import Condensation
from petsc_ipm.preconditioners.schur import SchurInverse, is_notable
from petsc_ipm.preconditioners.triangular import Triangular
from petsc_ipm.system.assembly import averaged, cell_means, shares
from petsc_ipm.system.blocks import BlockSystem
from petsc_ipm.system.sizes import Sizes
from petsc_ipm.system.source import Source

CYCLES, WEIGHTED_CYCLES = 65, 100  # that a solve usually takes, and under a large contrast in viscosity
LEAST_MASS = 1e-3  # of its mean share of the diagonal, for cells that have none


class LinearCycle(Triangular):
    """For one primal field that holds the linear functions, and one multiplier field of any kind."""

    name = "multigrid on A through P1"
    system: BlockSystem
    _assembly: Condensation | None = None

    @classmethod
    def plans(cls, source: Source) -> list[Plan]:
        space = len(source.entries.fields) == 2 and source.blocks and source.blocks.linear_space
        return [Plan(cls)] if space and space.outward is None and not source.options.lam else []

    @classmethod
    def estimate(cls, sizes: Sizes, plan: Plan) -> costs.Cost:
        return costs.of_linear_cycle(sizes, WEIGHTED_CYCLES if sizes.is_weighted else CYCLES)

    @classmethod
    def read(cls, source: Source) -> BlockSystem:
        return source.read_blocks()

    def build(self) -> None:
        system, blocks, prefix = self.system, self.system.blocks, self.inner_options.prefix
        with PETSc.Log.Event("IPMAssemble"):
            layout = blocks.cells, blocks.fixed, blocks.forms.compile, system.comm, blocks.linear_space
            self._assembly = self._assembly or Condensation(*layout, keeps_interior=True)
            runs = ((cells, part if system.sign > 0 else -part) for cells, part in blocks.A.cell_matrices())
            matrix, levels = self._assembly.assemble(runs, system.symmetric)
            self._A = MatAction(matrix)
            self.gram = SchurInverse(system.schur(), system.lower.mat, self._mass(), system.scale, prefix)
        self._set_up_cycle(matrix, levels)

    def product(self, x: Array, transposed: bool) -> Array:
        system, u, p = self.system, x[self.system.u], x[self.system.p]
        force = self._A(u, transposed and not system.symmetric) + system.Bt(p, transposed)
        return system.join(force, system.B(u, transposed) + system.minus_C(p, transposed))

    def _mass(self) -> Array | None:
        """Return about the diagonal of a mass term, if A has one that counts. It is what acts on a translation."""
        system, blocks, cells, diagonal = (
            self.system,
            self.system.blocks,
            self.system.blocks.cells,
            self.system.stiffness,
        )
        if not (blocks.linear_space and blocks.forms.has_mass_term(blocks.primal)):
            return None
        translation = averaged(cells, np.repeat(blocks.linear_space.embedding.sum(axis=1), cells.block_size))
        lumped = system.sign * translation * blocks.A(translation)
        mass, trace, rows = sums(system.comm, lumped.sum(), diagonal.sum(), len(diagonal))
        if not is_notable(mass / trace, int(rows)):
            return None
        mass_of, trace_of = (cell_means(cells, x * shares(cells)) for x in (lumped, diagonal))
        return diagonal * averaged(cells, np.maximum(mass_of * inverse(trace_of), LEAST_MASS * mass / trace)[:, None])
