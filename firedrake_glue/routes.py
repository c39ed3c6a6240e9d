"""From a Firedrake operator to a `PenaltySystem`. This is where `petsc_ipm` enters the glue."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake import dmhooks
from firedrake.formmanipulation import ExtractSubBlock
from firedrake.matrix import MatrixBase
from firedrake.matrix_free.operators import ImplicitMatrixContext

from firedrake_glue.assembled import AssembledSystem
from firedrake_glue.forms import MixedForm
from firedrake_glue.penalty import l2_product
from firedrake_glue.system import FormSystem
from petsc_ipm import matrices
from petsc_ipm.errors import IPMError, warn
from petsc_ipm.fields import named_multipliers, not_a_saddle, perturbed_multipliers, zero_block_multipliers
from petsc_ipm.request import Request
from petsc_ipm.system import PenaltySystem, Unsuitable


def system_from_forms(request: Request) -> PenaltySystem | None:
    """Return the updated system, or None if the operator has no forms behind it."""
    mixed = _mixed_form(request)
    if mixed is None:
        return None
    # Firedrake obeys the presets' -mat_type without telling PETSc, which would then report it as unused.
    fd.PETSc.Options(request.options.prefix).hasName("mat_type")
    multipliers = _multiplier_fields(request, mixed)
    product = request.hints.inner_product or mixed.appctx.get("ipm_inner_product")
    penalty = _penalty_form(request.hints.penalty_form or mixed.appctx.get("ipm_penalty"), mixed, multipliers)
    system: PenaltySystem
    try:
        system = FormSystem(request, mixed, multipliers, penalty, product)
        system.update()
    except Unsuitable:
        if penalty is not None and not mixed.appctx.get("ipm_penalty_is_tentative"):
            warn(
                mixed.space.comm, "The penalty form given is not BᵀM⁻¹B for the inner product of Q, so it is not used."
            )
        _refuse_options_that_need_a_form(request)
        system = AssembledSystem(request, mixed, multipliers, product or l2_product)
        system.update()
    return system


def _refuse_options_that_need_a_form(request: Request) -> None:
    options, inner = request.options, request.inner
    is_geometric = inner.pc_type in ("mg", "patch") or (inner.python_type or "").startswith("firedrake.")
    asked = {
        options.flag("condense"): options.condense,
        f"-{options.inner_prefix}mat_type matfree": inner.mat_type == "matfree",
        f"-{options.inner_prefix}pc_type {inner.pc_type}": is_geometric,
    }
    for option in filter(asked.get, asked):
        raise IPMError(
            f"{option} needs the penalty as a form, and so a discontinuous multiplier space that holds DV, as in "
            "Scott–Vogelius or RT–DG. This problem has none: use a factorisation or an algebraic preconditioner."
        ) from None


def _mixed_form(request: Request) -> MixedForm | None:
    K = request.K
    ctx = dmhooks.get_appctx(request.dm) if request.dm else None
    state = ctx._x if ctx else None
    if K.getType() == "python" and isinstance(context := K.getPythonContext(), ImplicitMatrixContext):
        form, bcs, parameters, appctx = context.a, context.bcs, context.fc_params, context.appctx
    elif ctx and matrices.has_entries(K):
        is_second = ctx.Jp is not None and "_pjac" in vars(ctx) and ctx._pjac.petscmat == K
        form, bcs = (ctx.Jp, ctx.bcs_Jp) if is_second else (ctx.J, ctx.bcs_J)
        parameters, appctx = ctx.fcp, ctx.appctx
        if isinstance(form, MatrixBase):
            form, bcs = form.a, form.bcs
    else:
        return None
    if (
        not isinstance(form, ufl.Form)
        or form.arguments()[0].function_space().dof_dset.layout_vec.size != K.getSize()[0]
    ):
        return None
    return MixedForm(form, tuple(bcs), parameters, appctx, state)


def _multiplier_fields(request: Request, mixed: MixedForm) -> list[int]:
    if request.options.multiplier_fields:
        return named_multipliers(request.options, mixed.fields)
    numbers = range(len(mixed.space))
    if len(numbers) == 1:
        raise not_a_saddle(request.options, "its function space is not mixed")
    coupled = np.array([[mixed.block([i], [j]) is not None for j in numbers] for i in numbers])
    fields = zero_block_multipliers(coupled) or perturbed_multipliers(request.K, mixed.fields)
    if not fields:
        raise not_a_saddle(request.options, "no diagonal block is zero or of the opposite sign")
    return fields


def _penalty_form(given: Any, mixed: MixedForm, multipliers: Sequence[int]) -> ufl.Form | None:
    """Return the user's penalty, given as a function of (u, v) or as a form on V or on the mixed space."""
    primal = tuple(i for i in range(len(mixed.space)) if i not in multipliers)
    V = mixed.subspace(primal)
    if given is None:
        return None
    if not isinstance(given, ufl.Form):
        return given(fd.TrialFunction(V), fd.TestFunction(V))
    if len(given.arguments()[0].function_space()) == len(mixed.space):
        return ExtractSubBlock().split(given, (primal, primal))
    return ufl.replace(given, dict(zip(given.arguments(), (fd.TestFunction(V), fd.TrialFunction(V)), strict=True)))
