"""Choosing the route from an operator to a `System`."""

import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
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
from petsc_ipm.survey import Chooser, Method
from petsc_ipm.systems import surveys
from petsc_ipm.systems.algebraic import AlgebraicRoute
from petsc_ipm.systems.blocks import BlockRoute
from petsc_ipm.systems.fields import Field, known_fields, multiplier_fields, multiplier_rows, rows_of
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


def require_real_petsc() -> None:
    """Raise an `IPMError` unless PETSc's numbers are those that the solver works with."""
    if np.issubdtype(PETSc.ScalarType, np.complexfloating) or PETSc.RealType != np.float64:
        raise IPMError("petsc_ipm needs a real, double precision PETSc: complex and other builds are not supported.")


def read_system(
    pc: PETSc.PC,
    options: Options,
    inner: InnerOptions,
    hints: Hints,
    chooser: Chooser | None = None,
    **form_hints: Callable,
) -> System:
    """Return the fastest exact representation of a PC's operator for the chooser's kind. It does not hold the PC."""
    (K, second), dm = pc.getOperators(), pc.getDM()
    require_real_petsc()
    if K.getSize()[0] != K.getSize()[1]:
        raise IPMError(f"The operator is not a saddle point system: its size is {K.getSize()}, which is not square.")
    mat, forms = (K, None) if hints.penalty else _find_forms(K, second, dm, options, form_hints)
    if forms and not (hints.multipliers or hints.gram) and (chosen := _multiplier_fields(mat, options, forms)):
        return _from_forms(mat, options, inner, forms, chosen, chooser)

    # Any PETSc preconditioner takes its entries from the second matrix when the first has none.
    source = next(filter(has_entries, (K, second)), mat if forms else None)
    if source is None and not hints.penalty:
        raise IPMError(
            f"The operator (of type {K.getType()}) can only be applied, so the solver needs your penalty operator: "
            "call setMultiplierIS() and setPenaltyOperator(A, P) on the Python context, or give an assembled "
            "preconditioning matrix."
        )
    entries = partial(_entries, source, forms)
    fields = cache(lambda: _fields(forms) if forms and forms.sizes[1:] else known_fields(source or K, dm))
    if (index_set := hints.multipliers or K.query("ipm_multipliers")) and not options.multiplier_fields:
        rows = rows_of(index_set, K)
    else:
        rows = multiplier_rows(entries() if source else K, fields(), options)
    if hints.penalty:
        iterates = bool(chooser and chooser.iterates(K.getSize()[0], None))
        return SuppliedRoute(K, rows, *hints.penalty, hints.gram, iterates).read()
    given = hints.gram or K.query("ipm_gram")
    is_in_second = not given and second != source and has_entries(second)
    gram = partial(_gram_in, second, rows) if is_in_second else lambda: given
    structure, state = list[Field](), partial(_state, second)
    if chooser and chooser.iterates(K.getSize()[0], lambda: surveys.of_entries(entries(), rows)):
        inner, structure = replace(inner, is_multilevel=True), fields()
    return AlgebraicRoute(MatAction(source), options, inner, rows, entries, gram, (), state, structure=structure).read()


def _find_forms(
    K: PETSc.Mat, second: PETSc.Mat, dm: PETSc.DM | None, options: Options, hints: dict[str, Callable]
) -> tuple[PETSc.Mat, Discretisation | None]:
    """Return the operator with its forms or, if it has neither forms nor entries, the second matrix with its own."""
    for mat, (library, back_end) in product((K,) if has_entries(K) else (K, second), BACK_ENDS.items()):
        find = import_module(back_end).find if library in sys.modules else None
        if forms := find and find(mat, dm, options.prefix, has_entries(mat), **hints):
            return mat, forms
    return K, None


def _entries(K: PETSc.Mat, forms: Discretisation | None) -> PETSc.Mat:
    return to_aij(K if has_entries(K) else forms.form.matrix(), forms.dense_row) if forms else to_aij(K)


def _fields(forms: Discretisation) -> list[Field]:
    field_of_row = np.repeat(range(len(forms.sizes)), forms.sizes)
    return [Field(name, field_of_row == i, forms.block_sizes[i]) for i, name in enumerate(forms.names)]


def _multiplier_fields(K: PETSc.Mat, options: Options, forms: Discretisation) -> Fields:
    if len(numbers := range(len(forms.sizes))) == 1:
        return ()
    # The form shows most zero blocks at no cost; the values show the rest.
    may_couple = np.array([[forms.block((i,), (j,)) is not None for j in numbers] for i in numbers])
    return tuple(multiplier_fields(K, _fields(forms), options, may_couple))


def linearisation_point(second: PETSc.Mat) -> PETSc.Vec | None:
    """Return the point at which a SNES last formed this Jacobian, if one did. It leaves that for PETSc's own PCs."""
    return second.query("__SNES_latest_X")


def _state(second: PETSc.Mat) -> Array | None:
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


def _from_forms(
    K: PETSc.Mat, options: Options, inner: InnerOptions, forms: Discretisation, chosen: Fields, chooser: Chooser | None
) -> System:
    def method(has_penalty: bool) -> Method | None:
        """Return the iterative kind's, or None for the direct kind."""
        best = cache(partial(surveys.method_for, forms, chosen, has_penalty and options.lam != 0))
        survey = partial(surveys.of_forms, forms, chosen, has_penalty, comm=K.comm.tompi4py())
        return best() if chooser and chooser.iterates(K.getSize()[0], lambda: survey(best())) else None

    best = None
    with suppress(Unsuitable):
        route = VariationalRoute(MatAction(K), options, inner, forms, chosen)
        if (best := method(has_penalty=True)) is None:
            return route.read()
        if not best.is_uzawa:
            route.reduce(best)
            return route.read()
    best = best if best and best.is_uzawa else method(has_penalty=False)
    if best is Method.LINEAR and not options.lam:
        with suppress(Unsuitable):
            return BlockRoute(MatAction(K), options, forms, chosen[0]).read()
    if forms.insists_on_penalty and not best:
        warn(K.comm.tompi4py(), "The penalty form given is not BᵀM⁻¹B for the inner product of Q, so it is not used.")
    inner = replace(inner, is_multilevel=best is not None)
    operator = _operator(options, inner, forms, tuple(i for i in range(len(forms.sizes)) if i not in chosen))
    grams = [forms.gram(i) for i in chosen]

    def gram() -> PETSc.Mat:
        blocks = [[M.matrix() if M is N else None for N in grams] for M in grams]
        return PETSc.Mat().createNest(blocks, comm=K.comm) if grams[1:] else blocks[0][0]

    fields, entries = _fields(forms), partial(_entries, K, forms)
    rows = np.any([fields[i].rows for i in chosen], axis=0)
    return AlgebraicRoute(
        MatAction(K), options, inner, rows, entries, gram, chosen, forms.state, operator, fields
    ).read()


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
