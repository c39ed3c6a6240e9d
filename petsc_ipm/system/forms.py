"""The blocks of a mixed form, which both routes from forms start with."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property

import numpy as np

from petsc_ipm.linalg.arrays import Array, MatAction, norm, probe
from petsc_ipm.system.assembly import averaged
from petsc_ipm.system.interface import Cells, Discretisation, Fields, Form, LinearSpace, Unsuitable
from petsc_ipm.system.saddle import Split
from petsc_ipm.system.scaling import ROUNDING_MISMATCH, Weights, sign_of


class FormBlocks:
    """A, Bᵀ and B as forms, for these multiplier fields. Raises `Unsuitable` if forms cannot give them."""

    def __init__(self, forms: Discretisation, fields: Fields) -> None:
        numbers = range(len(forms.sizes))
        self.forms, self.fields, self.primal = forms, fields, tuple(i for i in numbers if i not in fields)
        self.split, primal = Split(np.repeat([i in fields for i in numbers], forms.sizes)), self.primal
        A, Bt, B = forms.block(primal, primal), forms.block(primal, fields), forms.block(fields, primal)
        if not (A and Bt and B):
            raise Unsuitable
        self.A, self.Bt, self.B, self.fixed = A, Bt, B, forms.fixed(primal)
        self.is_pair = len(numbers) == 2  # of one primal field and one multiplier

    @cached_property
    def cells(self) -> Cells:
        """The layout of the first primal field."""
        return self.forms.cells(self.primal[0])

    @cached_property
    def multiplier_cells(self) -> Cells:
        return self.forms.cells(self.fields[0])

    @cached_property
    def linear_space(self) -> LinearSpace | None:
        """The linear functions under the u of a pair, if A is a sum of element matrices."""
        with suppress(Unsuitable):
            if self.is_pair and self.A.is_cell_local and not self.cells.is_restricted:
                return self.forms.linear_space(self.primal[0])
        return None

    @cached_property
    def unit(self) -> Array | None:
        """The coefficients on a cell of a pair's multiplier 1."""
        return self.forms.unit(self.fields[0]) if self.is_pair else None

    @cached_property
    def constant(self) -> Array | None:
        """That multiplier on the whole mesh."""
        return None if self.unit is None else averaged(self.multiplier_cells, self.unit)

    @cached_property
    def mass_and_corner(self) -> tuple[Form, Form | None]:
        """The forms of a pair's M and −C; the latter may be None."""
        return self.forms.gram(self.fields[0]), self.forms.block(self.fields, self.fields)

    def nearest_singular(self, fields: Iterable[int]) -> float:
        """Return the angle by which the mesh misses a vertex that is singular for one of these multipliers."""
        return min((self.forms.nearest_singular(self.primal, i, self.fixed) for i in fields), default=np.inf)

    def read(self, K: MatAction) -> tuple[float, bool, Array, Weights]:
        """Return the sign of A, whether it seems definite, the size of its diagonal, and the norms from that.

        Raise `Unsuitable` if an assembled K has been edited since it left its form.
        """
        comm, diagonal, parts = K.mat.comm.tompi4py(), self.A.diagonal(), (self.split.u, self.split.p)
        weights = Weights.of(comm, np.where(self.fixed, 1.0, np.abs(diagonal)), self.fixed)
        free = self.split.join(~self.fixed, 1)
        for part in parts if K.mat.getType() != "python" else ():
            x = np.zeros(len(free))
            x[part] = probe(comm, len(free), 10)[part]
            error = free * self.forms.form(free * x) + (1 - free) * x - (Kx := K(x))
            if not all(norm(comm, error[i]) <= ROUNDING_MISMATCH * norm(comm, Kx[i]) for i in parts):
                raise Unsuitable
        return *sign_of(comm, diagonal, self.fixed), np.abs(diagonal), weights
