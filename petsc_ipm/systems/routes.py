"""Choosing the route from an operator to a `System`."""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from itertools import product
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import IPMError, warn
from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import Array, Mask, MatAction, anywhere, values
from petsc_ipm.linalg.entries import has_entries, to_aij
from petsc_ipm.linalg.gram import BlockGram
from petsc_ipm.options import InnerOptions, Options
from petsc_ipm.systems.algebraic import AlgebraicRoute
from petsc_ipm.systems.fields import Field, known_fields, multiplier_fields, multiplier_rows, not_a_saddle, rows_of
from petsc_ipm.systems.interface import Discretisation, Fields, Operator, Unsuitable
from petsc_ipm.systems.saddle import System
from petsc_ipm.systems.supplied import SuppliedRoute
from petsc_ipm.systems.variational import VariationalRoute

# A back end is loaded only if the program has imported its library. Its `find(K, dm, prefix, has_entries, **hints)`
# returns the `Discretisation` behind K, or None.
BACK_ENDS = {"firedrake": "firedrake_glue.discretisation"}


class Hints(NamedTuple):
    """What the user has said in code."""

    multipliers: PETSc.IS | None = None
    gram: PETSc.Mat | None = None
    penalty: tuple[PETSc.Mat, PETSc.Mat] | None = None  # A and P


def read_system(pc: PETSc.PC, options: Options, inner: InnerOptions, hints: Hints, **form_hints: Callable) -> System:
    """Return the fastest exact representation of a PC's operator. It does not hold the PC."""
    (K, second), dm = pc.getOperators(), pc.getDM()
    if np.issubdtype(PETSc.ScalarType, np.complexfloating) or PETSc.RealType != np.float64:
        raise IPMError("petsc_ipm needs a real, double precision PETSc: complex and other builds are not supported.")
    if K.getSize()[0] != K.getSize()[1]:
        raise IPMError(f"The operator is not a saddle point system: its size is {K.getSize()}, which is not square.")
    # Any PETSc preconditioner is built from the second matrix when the first can only be applied.
    for mat, (library, back_end) in product((K,) if has_entries(K) else (K, second), BACK_ENDS.items()):
        if library in sys.modules and not (hints.multipliers or hints.gram or hints.penalty):
            forms = import_module(back_end).find(mat, dm, options.prefix, has_entries(mat), **form_hints)
            if forms:
                return _from_forms(mat, options, inner, forms)

    source = next(filter(has_entries, (K, second)), None)
    if source is None and not hints.penalty:
        raise IPMError(
            f"The operator (of type {K.getType()}) can only be applied, so the solver needs your penalty operator: "
            "call setPenaltyOperator(A, P) on the Python context, or give an assembled preconditioning matrix."
        )
    if (index_set := hints.multipliers or K.query("ipm_multipliers")) and not options.multiplier_fields:
        rows = rows_of(index_set, K)
    else:
        rows = multiplier_rows(to_aij(source) if source else K, known_fields(source or K, dm), options)
    if hints.penalty:
        return SuppliedRoute(K, rows, *hints.penalty, hints.gram).read()
    given = hints.gram or K.query("ipm_gram")
    is_in_second = not given and second != source and has_entries(second)
    gram = partial(_gram_in, second, rows) if is_in_second else lambda: given
    state = partial(_newton_state, second)
    return AlgebraicRoute(MatAction(source), options, inner, rows, partial(to_aij, source), gram, state=state).read()


def linearisation_point(second: PETSc.Mat) -> PETSc.Vec | None:
    """Return the point at which a SNES last formed this Jacobian, if one did. It leaves that for PETSc's own PCs."""
    return second.query("__SNES_latest_X")


def _newton_state(second: PETSc.Mat) -> Array | None:
    state = linearisation_point(second)
    return values(state) if state and state.getSize() == second.getSize()[1] else None


def _gram_in(preconditioning: PETSc.Mat, rows: Mask) -> PETSc.Mat | None:
    """Return M from the (2,2) block of the preconditioning matrix, if that has a full diagonal."""
    comm, index_set = preconditioning.comm.tompi4py(), matrices.index_set(preconditioning, rows)
    block = to_aij(preconditioning).createSubMatrix(index_set, index_set)
    diagonal = matrices.diagonal(block)
    if anywhere(comm, (diagonal == 0) | ~np.isfinite(diagonal)):
        return None
    matrices.scale(block, np.sign(diagonal))
    # A sparse block may be a singular approximation to the Schur complement; its diagonal is safe.
    return block if BlockGram.from_matrix(block) else matrices.diagonal_matrix(np.abs(diagonal), comm)


def _from_forms(K: PETSc.Mat, options: Options, inner: InnerOptions, forms: Discretisation) -> System:
    numbers = range(len(forms.sizes))
    field_of_row = np.repeat(numbers, forms.sizes)
    fields = [Field(name, field_of_row == i) for i, name in enumerate(forms.names)]

    # The form shows most zero blocks at no cost; the values show the rest.
    may_couple = np.array([[forms.block((i,), (j,)) is not None for j in numbers] for i in numbers])
    if not (chosen := tuple(multiplier_fields(K, fields, options, may_couple))):
        seen = "no field forms a saddle with the others" if fields[1:] else "its function space is not mixed"
        raise not_a_saddle(options, seen, fields)
    with suppress(Unsuitable):
        return VariationalRoute(MatAction(K), options, inner, forms, chosen).read()
    if forms.insists_on_penalty:
        warn(K.comm.tompi4py(), "The penalty form given is not BᵀM⁻¹B for the inner product of Q, so it is not used.")
    operator = _operator(options, inner, forms, tuple(i for i in numbers if i not in chosen))
    grams = [forms.gram(i) for i in chosen]

    def entries() -> PETSc.Mat:
        return to_aij(K if has_entries(K) else forms.form.matrix(), forms.dense_row)

    def gram() -> PETSc.Mat:
        blocks = [[M.matrix() if M is N else None for N in grams] for M in grams]
        return PETSc.Mat().createNest(blocks, comm=K.comm) if grams[1:] else blocks[0][0]

    rows = np.isin(field_of_row, chosen)
    return AlgebraicRoute(MatAction(K), options, inner, rows, entries, gram, chosen, forms.state, operator).read()


def _operator(
    options: Options, inner: InnerOptions, forms: Discretisation, primal: Fields
) -> Callable[[float], Operator] | None:
    """Return ±A from its form if the inner solver needs one, which without the variational route takes λ = 0."""
    is_geometric = inner.pc_type in ("mg", "patch") or inner.pc_python_type.partition(".")[0] in BACK_ENDS
    asked = {
        options.flag("condense"): options.condense,
        f"-{inner.prefix}mat_type matfree": inner.mat_type == "matfree",
        f"-{inner.prefix}pc_type {inner.pc_type}": is_geometric,
    }
    if not any(asked.values()):
        return None
    advice = "use a factorisation or an algebraic preconditioner"
    with suppress(Unsuitable):
        if not options.condense and forms.block(primal, primal) and forms.fixed(primal) is not None:
            if options.lam == 0:
                return lambda sign: forms.penalised(primal, sign, {}).operator(inner.prefix, inner.mat_type, False)
            advice += f", or {options.flag('lambda')} 0"
    raise IPMError(
        f"{next(filter(asked.get, asked))} needs the penalty as a form, and so a discontinuous multiplier space that "
        f"holds DV, as in Scott–Vogelius or RT–DG. This problem has none: {advice}."
    )
