"""Which unknowns are multipliers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import IPMError
from petsc_ipm.linalg.arrays import Array, Mask, MatAction, anywhere, probe, sums, values
from petsc_ipm.options import Options


class Field(NamedTuple):
    """One of the unknown functions of a system."""

    name: str | None
    rows: Mask


def rows_of(index_set: PETSc.IS, K: PETSc.Mat) -> Mask:
    """Return which of this rank's rows are in an index set, on whatever rank it lists them."""
    indices = index_set.getIndices()
    if anywhere(K.comm.tompi4py(), (indices < 0) | (indices >= K.getSize()[0])):
        raise IPMError(f"The index set of the multipliers lists rows outside the operator's {K.getSize()[0]}.")
    marks = PETSc.Vec().createMPI(K.getSizes()[0], comm=K.comm)
    marks.setValues(indices, np.ones(len(indices)))
    marks.assemble()
    return values(marks) != 0


def known_fields(K: PETSc.Mat, dm: PETSc.DM | None) -> list[Field]:
    """Return the fields of a MatNest, of the DM or of a block size; none if they are unknown."""
    if K.getType() == "nest":
        return [Field(None, rows_of(index_set, K)) for index_set in K.getNestISs()[0]]
    # createFieldDecomposition crashes on a null DM, and Firedrake's needs a running solver.
    if dm and dm.getType() != "shell":
        names, index_sets, _ = dm.createFieldDecomposition()
        if len(index_sets) > 1 and sum(index_set.getSize() for index_set in index_sets) == K.getSize()[0]:
            return [Field(name, rows_of(index_set, K)) for name, index_set in zip(names, index_sets, strict=True)]
    width = K.getBlockSize()
    return [Field(None, np.arange(K.getLocalSize()[0]) % width == i) for i in range(width)] if width > 1 else []


def _named(options: Options, fields: list[Field]) -> list[int]:
    """Return the numbers of the fields that the user listed."""
    flag = options.flag("multiplier_fields")
    if not fields:
        raise IPMError(f"{flag} is set, but the operator has no fields: it is no MatNest and has no DM with fields.")
    numbers = {field.name: i for i, field in enumerate(fields)} | {str(i): i for i in range(len(fields))}
    for name in options.multiplier_fields or ():
        if name not in numbers:
            known = ", ".join(f"{i} ({field.name})" if field.name else str(i) for i, field in enumerate(fields))
            raise IPMError(f"{flag} names field '{name}', which does not exist. The fields are {known}.")
    chosen = sorted({numbers[name] for name in options.multiplier_fields or ()})
    if len(chosen) == len(fields):
        raise IPMError(f"{flag} names every field, which leaves no primal unknowns.")
    return chosen


def _zero_blocks(coupled: np.ndarray) -> list[int]:
    """Return the fields that have no diagonal block and constrain one that has.

    A field that only constrains a multiplier, such as a number that fixes the mean pressure, is primal.
    """
    has_diagonal = np.diagonal(coupled)
    return [i for i in range(len(coupled)) if not has_diagonal[i] and coupled[i, has_diagonal].any()]


def _perturbed(K: PETSc.Mat, fields: list[Field]) -> list[int]:
    """Return the fields that form a saddle with the largest one although they have a diagonal block."""
    comm, apply = K.comm.tompi4py(), MatAction(K)
    primal = fields[int(np.argmax(sums(comm, *(field.rows.sum() for field in fields))))]
    x = probe(comm, len(primal.rows), 4) * primal.rows
    Kx = apply(x)
    # Rows that K leaves alone are Dirichlet rows, and say nothing about the sign of A.
    x[Kx == x] = 0
    Kx = apply(x)
    chosen = []
    for i, field in enumerate(fields):
        if field is not primal:
            y = Kx * field.rows
            Ky = apply(y)
            a, upper, lower, c = sums(comm, x @ Kx, x @ Ky, y @ y, y @ Ky)
            # K on the span of x and y is [a upper; lower c]. Is that indefinite, with either sign of its last row?
            if upper != 0 and (a * c <= 0 or upper < 0 or a / upper * c < lower):
                chosen.append(i)
    return chosen


def not_a_saddle(options: Options, detail: str) -> IPMError:
    """Return the error for an operator in which no multiplier was found."""
    return IPMError(
        f"The operator is not a saddle point system: {detail}. If it is one, name its multipliers with "
        f"{options.flag('multiplier_fields')} or setMultiplierIS()."
    )


def multiplier_fields(K: PETSc.Mat, fields: list[Field], coupled: Callable[[], Mask], options: Options) -> list[int]:
    """Return the numbers of the multiplier fields, if any. `coupled` tells which blocks are not zero."""
    if options.multiplier_fields:
        return _named(options, fields)
    return (_zero_blocks(coupled()) or _perturbed(K, fields)) if len(fields) > 1 else []


def multiplier_rows(K: PETSc.Mat, diagonal: Array | None, fields: list[Field], options: Options) -> Mask:
    """Return the multiplier rows of a PETSc matrix, given its diagonal if it has entries."""
    comm, apply = K.comm.tompi4py(), MatAction(K)

    def coupled() -> Mask:
        blocks = np.empty((len(fields), len(fields)), dtype=bool)
        for j, column in enumerate(fields):
            response = apply(probe(comm, len(column.rows), 5) * column.rows) != 0
            blocks[:, j] = sums(comm, *(np.sum(response & field.rows) for field in fields))
            # A few Dirichlet rows do not make a diagonal block.
            filled, rows = sums(comm, np.sum(response & column.rows), column.rows.sum())
            blocks[j, j] = 2 * filled > rows
        return blocks

    if chosen := multiplier_fields(K, fields, coupled, options):
        return np.any([fields[i].rows for i in chosen], axis=0)
    if diagonal is None:
        raise not_a_saddle(options, "it can only be applied, and shows no multiplier field")

    empty = diagonal == 0
    constrains = empty & (apply(probe(comm, len(empty), 6) * ~empty) != 0)
    if anywhere(comm, constrains):
        # An empty row is a multiplier that constrains nothing; a row that touches only multipliers is primal.
        return constrains | (empty & (apply(probe(comm, len(empty), 6)) == 0))
    # With a (2,2) block, the multipliers are the minority whose diagonal has the other sign.
    x = probe(comm, len(empty), 6)
    sign = np.sign(diagonal) * (apply(x) != diagonal * x)
    positive, negative = sums(comm, np.sum(sign > 0), np.sum(sign < 0))
    if positive and negative:
        return sign < 0 if negative <= positive else sign > 0
    raise not_a_saddle(options, "no diagonal block is zero or of the opposite sign")
