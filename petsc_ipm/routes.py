"""Choosing the route from an operator to a `PenaltySystem`."""

import sys

import numpy as np
from petsc4py import PETSc

from petsc_ipm import matrices
from petsc_ipm.algebraic import AlgebraicSystem
from petsc_ipm.arrays import Mask, anywhere
from petsc_ipm.errors import IPMError
from petsc_ipm.fields import detect_multipliers, known_fields, rows_of
from petsc_ipm.gram import BlockGram
from petsc_ipm.request import Request
from petsc_ipm.supplied import SuppliedSystem
from petsc_ipm.system import PenaltySystem


def build_system(request: Request) -> PenaltySystem:
    """Return the fastest exact representation of the operator, updated and ready to assemble."""
    K, hints = request.K, request.hints
    if np.issubdtype(PETSc.ScalarType, np.complexfloating) or PETSc.RealType != np.float64:
        raise IPMError("petsc_ipm needs a real, double precision PETSc: complex and other builds are not supported.")
    if K.getSize()[0] != K.getSize()[1]:
        raise IPMError(f"The operator is not a saddle point system: its size is {K.getSize()}, which is not square.")

    if "firedrake" in sys.modules and not (hints.multipliers or hints.gram or hints.penalty):
        from firedrake_glue.routes import system_from_forms

        if system := system_from_forms(request):
            return system

    # Any PETSc preconditioner takes its entries from the second matrix when the first has none.
    source = next((mat for mat in (K, request.preconditioning) if matrices.has_entries(mat)), None)
    if hints.penalty:
        system = SuppliedSystem(request, _multiplier_rows(request, source), *hints.penalty)
    elif source is None:
        raise IPMError(
            f"The operator (of type {K.getType()}) can only be applied, so the solver needs your penalty operator: "
            "call setPenaltyOperator(A, P) on the Python context, or give an assembled preconditioning matrix."
        )
    else:
        rows, given, second = (
            _multiplier_rows(request, source),
            hints.gram or K.query("ipm_gram"),
            request.preconditioning,
        )
        if given or second == source or not matrices.has_entries(second):
            system = AlgebraicSystem(request, rows, lambda: matrices.to_aij(source), lambda: given)
        else:
            system = AlgebraicSystem(request, rows, lambda: matrices.to_aij(source), lambda: _gram_in(second, rows))
    system.update()
    return system


def _multiplier_rows(request: Request, source: PETSc.Mat | None) -> Mask:
    K = request.K
    index_set = request.hints.multipliers or K.query("ipm_multipliers")
    if index_set and not request.options.multiplier_fields:
        return rows_of(index_set, K)
    if source is None:
        return detect_multipliers(K, None, known_fields(K, request.dm), request.options)
    entries = matrices.to_aij(source)
    return detect_multipliers(entries, matrices.diagonal(entries), known_fields(source, request.dm), request.options)


def _gram_in(preconditioning: PETSc.Mat, rows: Mask) -> PETSc.Mat | None:
    """Return M from the (2,2) block of the preconditioning matrix, if that has a full diagonal."""
    comm = preconditioning.comm.tompi4py()
    indices = preconditioning.getOwnershipRange()[0] + np.flatnonzero(rows)
    index_set = PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=comm)
    block = matrices.to_aij(preconditioning).createSubMatrix(index_set, index_set)
    diagonal = matrices.diagonal(block)
    if anywhere(comm, (diagonal == 0) | ~np.isfinite(diagonal)):
        return None
    block = matrices.scaled(block, np.sign(diagonal))
    # A sparse block may be a singular approximation to the Schur complement; its diagonal is safe.
    return block if BlockGram.from_matrix(block) else matrices.diagonal_matrix(np.abs(diagonal), comm)
