"""A UFL form as the solver's `Form` and `Operator`."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import firedrake as fd
import ufl
from firedrake import dmhooks
from firedrake.assemble import get_assembler
from firedrake.solving_utils import _SNESContext
from petsc4py import PETSc

from firedrake_glue.assembler import Assembler, can_assemble
from firedrake_glue.cells import element_matrices, is_cell_local, precontracted
from firedrake_glue.outline import AssembledForm
from firedrake_glue.transfer import RepairingTransfer
from firedrake_glue.vectors import fill, to_array
from petsc_ipm.system.interface import Array, Operator

FEW_ROWS = 4000  # take Firedrake's assembler a few milliseconds more, and the solver's half a second to compile


class BilinearForm(AssembledForm):
    """Each way to use it is compiled when it is first asked for."""

    def __init__(self, form: ufl.Form, parameters: Any, bcs: Sequence[Any] = (), appctx: Any = None) -> None:
        super().__init__(form, parameters, bcs, appctx)
        self.is_cell_local = is_cell_local(form)
        self.joins_cells = any(integral.integral_type().startswith("interior") for integral in form.integrals())
        self._operator: Operator | None = None

    @cached_property
    def _action(self) -> tuple[fd.Function, fd.Cofunction, Any]:
        test, trial = (argument.function_space() for argument in self.ufl.arguments())
        x, y = fd.Function(trial), fd.Cofunction(test.dual())
        return x, y, get_assembler(fd.action(self.ufl, x), form_compiler_parameters=self.parameters)

    def __call__(self, x: Array) -> Array:
        source, target, assembler = self._action
        fill(source, x)
        return to_array(assembler.assemble(tensor=target))

    @cached_property
    def _diagonal(self) -> Any:
        form = precontracted(self.ufl, self.parameters, diagonal=True)
        return get_assembler(form, diagonal=True, form_compiler_parameters=self.parameters)

    def diagonal(self) -> Array:
        return to_array(self._diagonal.assemble())

    @cached_property
    def _assembly(self) -> tuple[Any, Any]:
        assembler = get_assembler(self.ufl, **self.assembly_options())
        return assembler, assembler.allocate()

    @cached_property
    def is_plain(self) -> bool:
        """Whether the solver's own assembler suits it."""
        return can_assemble(self.ufl, self.bcs)

    @cached_property
    def _assembler(self) -> Assembler:
        return Assembler(self.ufl, self.parameters, self.bcs)

    def matrix(self) -> PETSc.Mat:
        if self.is_plain and self.ufl.arguments()[0].function_space().dim() > FEW_ROWS:
            return self._assembler.assemble()
        assembler, tensor = self._assembly
        return assembler.assemble(tensor=tensor).petscmat

    def current_matrix(self) -> PETSc.Mat:
        return self._assembler.current() if self.is_plain else self.matrix()

    @cached_property
    def _precontracted(self) -> ufl.Form:
        return precontracted(self.ufl, self.parameters)

    def cell_matrices(self) -> Iterator[tuple[slice, Array]]:
        return element_matrices(self._precontracted, self.parameters)

    def operator(self, prefix: str, mat_type: str | None, is_factored: bool) -> Operator:
        if not self._operator:
            is_bare = is_factored and not mat_type
            self._operator = (
                BareOperator(self) if is_bare else FormOperator(self, prefix, mat_type or "aij", is_factored)
            )
        return self._operator


class BareOperator:
    """Only the matrix, which is all that a factorisation looks at."""

    dm = None

    def __init__(self, form: BilinearForm) -> None:
        self._form = BilinearForm(precontracted(form.ufl, form.parameters), form.parameters, form.bcs)

    def assemble(self) -> PETSc.Mat:
        return self._form.matrix()

    def context(self) -> AbstractContextManager:
        return nullcontext()


class FormOperator:
    """An ordinary Firedrake operator, with the DM and the forms that multigrid and patches look for."""

    def __init__(self, form: BilinearForm, prefix: str, mat_type: str, is_factored: bool) -> None:
        a = precontracted(form.ufl, form.parameters) if is_factored else form.ufl
        V = a.arguments()[0].function_space()
        problem = fd.LinearVariationalProblem(a, 0, fd.Function(V), form.bcs, form_compiler_parameters=form.parameters)
        appctx = {key: value for key, value in form.appctx.items() if key != "state"}
        self._ctx = _SNESContext(problem, mat_type, mat_type, appctx=appctx, options_prefix=prefix)
        self.dm = None if is_factored else V.dm
        is_split = len(V) == 1 and V.ufl_element().family() == "Lagrange" and V.finat_element.complex.is_macrocell()
        if self.dm and is_split and not PETSc.Options(prefix).hasName("mg_transfer_manager"):
            self._ctx.transfer_manager = RepairingTransfer()

    def assemble(self) -> PETSc.Mat:
        self._ctx._assemble_jac(self._ctx._jac)
        return self._ctx._jac.petscmat

    def context(self) -> AbstractContextManager:
        return dmhooks.add_hooks(self.dm, self, appctx=self._ctx) if self.dm else nullcontext()
