"""The fields and the entries of a Firedrake operator, through public names alone. The algebraic route needs no more."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import firedrake as fd
import ufl
from firedrake import dmhooks
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from firedrake_glue.conditions import as_applied
from firedrake_glue.coupling import couplings
from firedrake_glue.penalty import l2_product
from firedrake_glue.vectors import to_array
from petsc_ipm import IPMError
from petsc_ipm.system.interface import Array, Assembled


def is_real(V: fd.FunctionSpace) -> bool:
    return V.ufl_element().family() == "Real"


class AssembledForm:
    """A bilinear form with its boundary conditions."""

    def __init__(self, form: ufl.Form, parameters: Any, bcs: Sequence[Any] = (), appctx: Any = None) -> None:
        self.ufl, self.parameters, self.bcs, self.appctx = form, parameters, bcs, appctx or {}
        self._tensor: Any = None

    def assembly_options(self) -> dict[str, Any]:
        W = self.ufl.arguments()[0].function_space()
        mat_type = "nest" if len(W) > 1 and any(map(is_real, W)) else "aij"
        bcs = [as_applied(bc) for bc in self.bcs]
        return {"bcs": bcs, "form_compiler_parameters": self.parameters, "mat_type": mat_type, "sub_mat_type": "aij"}

    def matrix(self) -> PETSc.Mat:
        self._tensor = fd.assemble(self.ufl, tensor=self._tensor, **self.assembly_options())
        return self._tensor.petscmat


def _checked(hook: Callable, name: str, *arguments: Any) -> ufl.Form:
    """Call a function of the user's, whose failure must not pass for one of Firedrake's."""
    try:
        return hook(*arguments)
    except Exception as error:
        raise IPMError(f"The {name} that was given raised {error!r}.") from error


class MixedOutline:
    """The `Outline` of a user's mixed form."""

    form_type = AssembledForm
    insists_on_penalty = False

    def __init__(self, form: Any, state: fd.Function | None, penalty_form: Any = None, inner_product: Any = None):
        self.form, self._W = form, form.ufl.arguments()[1].function_space()
        self._expanded = expand_derivatives(form.ufl)
        self.couplings = couplings(self._expanded)
        self.names, self.sizes = [V.name for V in self._W], [V.dof_dset.layout_vec.local_size for V in self._W]
        self.block_sizes = [V.block_size for V in self._W]
        self._state = state if state is not None and state.function_space() == self._W else None
        self.is_nonlinear = self._state in self._expanded.coefficients()
        product = inner_product or form.appctx.get("ipm_inner_product") or l2_product
        self._product = product if product is l2_product else partial(_checked, product, "inner product")
        given = penalty_form or form.appctx.get("ipm_penalty")
        self._given = given if given is None or isinstance(given, ufl.Form) else partial(_checked, given, "penalty")

    @classmethod
    def find(cls, K: PETSc.Mat, dm: PETSc.DM | None, prefix: str, has_entries: bool, **hints: Any) -> Any:
        """Return that of the form behind K, or None if it has none."""
        ctx = dmhooks.get_appctx(dm) if dm else None
        if K.getType() == "python" and hasattr(context := K.getPythonContext(), "fc_params"):
            form, bcs, parameters, appctx = context.a, context.bcs, context.fc_params, context.appctx
        elif ctx and has_entries:
            is_second = ctx.Jp is not None and "_pjac" in vars(ctx) and vars(ctx)["_pjac"].petscmat == K
            form, bcs = (ctx.Jp, ctx.bcs_Jp) if is_second else (ctx.J, ctx.bcs_J)
            parameters, appctx = ctx.fcp, ctx.appctx
            if isinstance(form, ufl.Matrix):
                form, bcs = form.a, form.bcs
        else:
            return None
        if not isinstance(form, ufl.Form) or form.arguments()[0].function_space().dof_dset.layout_vec.size != K.size[0]:
            return None
        if form.base_form_operators() and not _has_blocks(expand_derivatives(form)):
            return None
        # Firedrake obeys the presets' -mat_type without telling PETSc, which would then report it as unused.
        PETSc.Options(prefix).hasName("mat_type")
        return cls(cls.form_type(form, parameters, tuple(bcs), appctx), cls.state_in(ctx) if ctx else None, **hints)

    @staticmethod
    def state_in(ctx: Any) -> fd.Function | None:
        return ctx.appctx.get("state")

    def gram(self, field: int) -> Assembled:
        Q = self._W[field].collapse()
        p, q = fd.TrialFunction(Q), fd.TestFunction(Q)
        if self._product is l2_product and Q.ufl_element().family() == "HDiv Trace":
            inside, boundary = (fd.dS_h + fd.dS_v, fd.ds_tb + fd.ds_v) if Q.mesh().extruded else (fd.dS, fd.ds)
            return self.form_type(fd.inner(p("+"), q("+")) * inside + fd.inner(p, q) * boundary, self.form.parameters)
        return self.form_type(self._product(p, q), self.form.parameters)

    def state(self) -> Array | None:
        return None if self._state is None else to_array(self._state)

    def dense_row(self, block: PETSc.Mat) -> Array | None:
        # PyOP2's product with the transpose of a Real field's row is wrong in parallel.
        is_row = block.getType() == "python" and block.size[0] == 1 < block.size[1]
        return block.getPythonContext().dat.data_ro.ravel() if is_row else None


def _has_blocks(form: ufl.BaseForm) -> bool:
    """Return whether Firedrake can cut a form into blocks, which it cannot if that interpolates an argument."""
    return isinstance(form, ufl.Form) and all(len(each.arguments()) < 2 for each in form.base_form_operators())


find = MixedOutline.find
