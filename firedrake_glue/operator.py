"""A + λP as an ordinary Firedrake operator, with the DM and forms that multigrid and patches look for."""

from contextlib import AbstractContextManager, nullcontext

import firedrake as fd
import ufl
from firedrake import dmhooks
from firedrake.solving_utils import _SNESContext
from petsc4py import PETSc

from firedrake_glue.cells import precontracted
from firedrake_glue.forms import MixedForm
from firedrake_glue.transfer import RepairingTransfer, needs_repair
from petsc_ipm.arrays import Array
from petsc_ipm.inner import InnerKind
from petsc_ipm.system import InnerSolve


class FormOperator:
    """The form assembled by Firedrake, or matrix-free, as ``-ipm_mat_type`` says."""

    def __init__(
        self, form: ufl.Form, bcs: list[fd.DirichletBC], mixed: MixedForm, prefix: str, kind: InnerKind
    ) -> None:
        if kind.direct:
            form = precontracted(form, mixed.parameters)
        V = form.arguments()[0].function_space()
        problem = fd.LinearVariationalProblem(
            form, 0, fd.Function(V), bcs=bcs, form_compiler_parameters=mixed.parameters
        )
        mat_type = kind.mat_type or "aij"
        appctx = {key: value for key, value in mixed.appctx.items() if key != "state"}
        self._ctx = _SNESContext(problem, mat_type, mat_type, appctx=appctx, options_prefix=prefix)
        self.dm = V.dm if not kind.direct else None
        if self.dm and needs_repair(V) and not PETSc.Options(prefix).hasName("mg_transfer_manager"):
            self._ctx.transfer_manager = RepairingTransfer()

    def assemble(self, one_triangle: bool) -> PETSc.Mat:
        """Return the matrix with the form's present values."""
        self._ctx._assemble_jac(self._ctx._jac)
        return self._ctx._jac.petscmat

    def solve(self, b: Array, solve: InnerSolve, transposed: bool) -> Array:
        """Return the solution, given the solver for the assembled matrix."""
        return solve(b)

    def context(self) -> AbstractContextManager:
        """Return the context in which the DM carries this form."""
        return dmhooks.add_hooks(self.dm, self, appctx=self._ctx) if self.dm else nullcontext()
