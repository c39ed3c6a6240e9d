"""A user's mixed form, cut into blocks that act on arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.formmanipulation import ExtractSubBlock, subspace
from ufl.algorithms import expand_derivatives

from petsc_ipm.arrays import Array, Mask, values
from petsc_ipm.fields import Field


def to_array(function: fd.Function | fd.Cofunction) -> Array:
    """Return the entries that this rank owns, in the order of PETSc's vectors."""
    with function.dat.vec_ro as vec:
        return values(vec)


def fill(function: fd.Function, entries: Array) -> fd.Function:
    """Set the entries that this rank owns."""
    with function.dat.vec_wo as vec:
        vec.setArray(entries)
    return function


def constrained(V: fd.FunctionSpace, bcs: Sequence[fd.DirichletBC]) -> Mask:
    """Return which of this rank's unknowns have a Dirichlet condition."""
    marks = fd.Function(V)
    for bc in bcs:
        bc.set(marks, 1)
    return to_array(marks) != 0


class FormAction:
    """A bilinear form that is applied to arrays, without a matrix and without boundary conditions."""

    def __init__(self, form: ufl.Form, parameters: dict[str, Any] | None) -> None:
        test, trial = form.arguments()
        self._x, self._y = fd.Function(trial.function_space()), fd.Cofunction(test.function_space().dual())
        self._assemble = get_assembler(fd.action(form, self._x), form_compiler_parameters=parameters).assemble

    def __call__(self, x: Array) -> Array:
        fill(self._x, x)
        return to_array(self._assemble(tensor=self._y))


@dataclass(frozen=True)
class MixedForm:
    """The form behind a Firedrake operator, with what is needed to assemble it."""

    form: ufl.Form
    bcs: tuple[Any, ...]
    parameters: dict[str, Any] | None
    appctx: dict[str, Any]
    state: fd.Function | None

    @property
    def space(self) -> fd.FunctionSpace:
        """The mixed space."""
        return self.form.arguments()[1].function_space()

    @cached_property
    def fields(self) -> list[Field]:
        """The fields, which each rank stores one after the other."""
        number = np.repeat(np.arange(len(self.space)), [V.dof_dset.layout_vec.local_size for V in self.space])
        return [Field(V.name, number == i) for i, V in enumerate(self.space)]

    def rows(self, fields: Sequence[int]) -> Mask:
        """Return which of this rank's rows are in these fields."""
        return np.any([self.fields[i].rows for i in fields], axis=0)

    def subspace(self, fields: Sequence[int]) -> fd.FunctionSpace:
        """Return the space of these fields alone."""
        return subspace(self.space, fields)

    @cached_property
    def _expanded(self) -> ufl.Form:
        return expand_derivatives(self.form)

    @cached_property
    def _blocks(self) -> dict[tuple, ufl.BaseForm]:
        return {}

    def block(self, rows: Sequence[int], columns: Sequence[int]) -> ufl.Form | None:
        """Return a block as a form on its own spaces, or None if it is zero."""
        key = tuple(rows), tuple(columns)
        if key not in self._blocks:
            self._blocks[key] = ExtractSubBlock().split(self._expanded, key)
        return None if isinstance(self._blocks[key], ufl.ZeroBaseForm) else self._blocks[key]

    def bcs_on(self, fields: Sequence[int]) -> list[fd.DirichletBC]:
        """Return the homogeneous Dirichlet conditions on the space of these fields."""
        V = self.subspace(fields)
        spaces = [bc.as_subspace(fields, V, use_split=False) for bc in self.bcs]
        return [
            fd.DirichletBC(space, 0, bc.sub_domain)
            for bc, space in zip(self.bcs, spaces, strict=True)
            if space is not None
        ]
