"""The cell-by-cell structure of a discontinuous multiplier field."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from firedrake_glue.cells import all_element_matrices, cell_dofs, cell_nodes, cell_space, is_cell_local
from firedrake_glue.forms import MixedForm, fill
from petsc_ipm.arrays import Array, anywhere
from petsc_ipm.gram import Blocks
from petsc_ipm.system import Unsuitable


def _multiples(blocks: Array, of: Array) -> Array | None:
    """Return the factor by which each block is a multiple of its counterpart, or None if some block is none."""
    blocks, of = (x.reshape(len(x), x.shape[1] ** 2) for x in (blocks, of))
    factors = blocks[:, 0] / of[:, 0]
    # Every entry shows in the product with a generic vector, which saves a temporary of the blocks' size.
    generic = np.random.default_rng(0).uniform(1, 2, blocks.shape[1])
    misfit = np.abs(blocks @ generic - factors * (of @ generic))
    return factors if np.all(misfit <= 1e-13 * np.abs(factors) * (np.abs(of) @ generic)) else None


class MultiplierField:
    """One multiplier: its Gram blocks, its part of C, and the coefficient of its penalty."""

    def __init__(self, mixed: MixedForm, field: int, first_row: int, product: Callable[..., ufl.Form]) -> None:
        self.space = Q = mixed.subspace([field])
        self.comm: MPI.Comm = Q.comm
        self.rows = slice(first_row, first_row + Q.dof_dset.layout_vec.local_size)
        self._cell_rows = first_row + cell_dofs(Q)
        self._parameters = mixed.parameters
        self._gram_form = product(fd.TrialFunction(Q), fd.TestFunction(Q))
        self._minus_C = mixed.block([field], [field])
        if not all(is_cell_local(form) for form in (self._gram_form, self._minus_C) if form is not None):
            raise Unsuitable
        self.coefficient: fd.Constant | fd.Function = fd.Constant(1.0)

    def update_gram(self) -> Blocks:
        """Assemble and invert the blocks of M."""
        self._matrices = matrices = all_element_matrices(self._gram_form, self._parameters)
        with np.errstate(divide="ignore", invalid="ignore"):
            factors = _multiples(matrices, matrices[:1]) if len(matrices) else None
        if factors is not None and np.all(factors > 0):
            self.blocks = Blocks.invert(self._cell_rows, matrices[:1].copy(), factors)
        else:
            self.blocks = Blocks.invert(self._cell_rows, matrices)
        return self.blocks

    def update_compliance(self, row_scale: Array) -> None:
        """Find c such that C = c M on each cell, as for a nearly incompressible material."""
        matrices, self._matrices = self._matrices, np.empty(0)
        self.compliance = np.zeros(len(matrices))
        if self._minus_C is not None:
            factors = _multiples(all_element_matrices(self._minus_C, self._parameters), matrices)
            if anywhere(self.comm, factors is None) or factors is None:
                raise Unsuitable
            self.compliance = -factors * row_scale[self._cell_rows[:, 0]]
            if anywhere(self.comm, self.compliance < 0):
                raise Unsuitable

    def set_penalty(self, penalties: Array) -> bool:
        """Give the penalty form its coefficient on each cell; return whether that took a new UFL object."""
        low = self.comm.allreduce(float(penalties.min(initial=np.inf)), MPI.MIN)
        high = self.comm.allreduce(float(penalties.max(initial=0)), MPI.MAX)
        is_constant = isinstance(self.coefficient, fd.Constant)
        if is_constant and high <= low * (1 + 1e-12):
            self.coefficient.assign(high)
            return False
        cells = cell_space(self.space)
        if is_constant:
            self.coefficient = fd.Function(cells)
        entries = np.empty(len(penalties))
        entries[cell_nodes(cells)[:, 0]] = penalties
        fill(self.coefficient, entries)
        return is_constant
