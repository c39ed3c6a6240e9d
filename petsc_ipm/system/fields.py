"""Which unknowns are multipliers."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import IPMError
from petsc_ipm.linalg.arrays import SCALAR, Array, Mask, MatAction, anywhere, largest, probe, scalar_sums, sums, values
from petsc_ipm.linalg.entries import has_entries
from petsc_ipm.options import Options
from petsc_ipm.system.rows import find_multipliers

UNEQUAL = 1e-6  # a misfit of two mirrored blocks that rounding does not explain


class Field(NamedTuple):
    """One of the unknown functions of a system."""

    name: str | None
    rows: Mask
    block_size: int = 1
    near_null_space: PETSc.NullSpace | None = None  # of its diagonal block


def rows_of(index_set: PETSc.IS, K: PETSc.Mat) -> Mask:
    """Return which of this rank's rows are in an index set, on whatever rank it lists them."""
    indices = index_set.getIndices()
    if anywhere(K.comm.tompi4py(), (indices < 0) | (indices >= K.getSize()[0])):
        raise IPMError(f"The index set of the multipliers lists rows outside the operator's {K.getSize()[0]}.")
    marks = PETSc.Vec().createMPI(K.getSizes()[0], comm=K.comm)
    marks.setValues(indices, np.ones(len(indices)))
    marks.assemble()
    return values(marks) != 0


def _field(name: str | None, index_set: PETSc.IS, K: PETSc.Mat, block: PETSc.Mat | None = None) -> Field:
    """Return a field with what is attached to its diagonal block or, as for PCFIELDSPLIT, to its index set."""
    attached = index_set.query("nearnullspace") or (block and block.getNearNullSpace()) or None
    return Field(
        name, rows_of(index_set, K), max(index_set.getBlockSize(), block.getBlockSize() if block else 1), attached
    )


def known_fields(K: PETSc.Mat, dm: PETSc.DM | None) -> list[Field]:
    """Return the fields of a MatNest, of the DM or of a block size; none if they are unknown."""
    if K.getType() == "nest":
        index_sets = K.getNestISs()[0]
        return [_field(None, index_set, K, K.getNestSubMatrix(i, i)) for i, index_set in enumerate(index_sets)]
    # createFieldDecomposition crashes on a null DM, and Firedrake's needs a running solver.
    if dm and dm.getType() != "shell":
        names, index_sets, _ = dm.createFieldDecomposition()
        if len(index_sets) > 1 and sum(index_set.getSize() for index_set in index_sets) == K.getSize()[0]:
            return [_field(name, index_set, K) for name, index_set in zip(names, index_sets, strict=True)]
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


def _zero_blocks(K: MatAction, fields: list[Field], may_couple: Mask) -> list[int]:
    """Return the fields that have no diagonal block and constrain one that has.

    A field that only constrains a multiplier, such as a number that fixes the mean pressure, is primal.
    """
    comm, coupled = K.mat.comm.tompi4py(), may_couple.copy()
    # With one diagonal block at most, the values could only show that nothing is primal.
    for j, column in enumerate(fields if np.trace(may_couple) > 1 else []):
        response = K(probe(comm, len(column.rows), 5) * column.rows) != 0
        coupled[:, j] = sums(comm, *(np.sum(response & field.rows) for field in fields))
        # A few Dirichlet rows do not make a diagonal block.
        filled, rows = sums(comm, np.sum(response & column.rows), column.rows.sum())
        coupled[j, j] = may_couple[j, j] and 2 * filled > rows
    has_diagonal = np.diagonal(coupled)
    return [i for i in range(len(coupled)) if not has_diagonal[i] and coupled[i, has_diagonal].any()]


def _couplings(K: MatAction, fields: list[Field], field: Field) -> Array:
    """Return K as [a upper; lower c] on a random x in this field and the part of Kx in each other field."""
    comm, entries = K.mat.comm.tompi4py(), np.zeros((len(fields), 4), SCALAR)
    x = probe(comm, len(field.rows), 4) * field.rows
    # Rows that K leaves alone are Dirichlet rows, and say nothing about the sign of A.
    x[K(x) == x] = 0
    Kx = K(x)
    for i, other in enumerate(fields):
        if other is not field:
            Ky = K(y := Kx * other.rows / (largest(comm, Kx[other.rows]) or 1))
            entries[i] = scalar_sums(comm, x @ Kx, x @ Ky, np.vdot(y, Kx), np.vdot(y, Ky))
    return entries


def _saddles(K: MatAction, fields: list[Field]) -> Mask:
    """Return the pairs of fields that form a saddle, although both have a diagonal block."""
    a, upper, lower, c = np.array([_couplings(K, fields, field) for field in fields]).transpose(2, 0, 1)
    with np.errstate(all="ignore"):
        strength, mirror = (upper / a * (lower / c)).real, upper / lower
        # No scaling or sign of the fields changes the strength, which is between 0 and 1 for a definite matrix.
        saddles = (strength < 0) | (strength > 1)
        # Streamline diffusion can outweigh the gradient, but then the blocks are no multiples of each other.
        unequal = (upper != 0) & (np.abs(mirror * mirror.T - 1) > UNEQUAL)
    # A constraint mirrors its gradient. Buoyancy and the convection of heat do not, whatever their signs.
    saddles, unequal = saddles | saddles.T, unequal & unequal.T
    return next((pairs for pairs in (saddles & ~unequal, saddles) if pairs.any()), unequal)


def _perturbed(K: MatAction, fields: list[Field]) -> list[int]:
    """Return the fields that form a saddle with more unknowns than they have, the most outnumbered first."""
    sizes, saddles = np.array(sums(K.mat.comm.tompi4py(), *(field.rows.sum() for field in fields))), _saddles(K, fields)
    is_chosen, is_primal = np.zeros((2, len(fields)), dtype=bool)
    for i in np.argsort(saddles @ sizes / np.maximum(sizes, 1), kind="stable")[::-1]:
        opposite = sizes @ (saddles[i] & ~is_chosen)
        if not is_primal[i] and (opposite > sizes[i] or (opposite == sizes[i] > 0 and not is_chosen.any())):
            is_chosen[i] = True
            is_primal |= saddles[i] & (sizes > sizes[i])
    return np.flatnonzero(is_chosen).tolist()


def how_to_name(options: Options, fields: list[Field]) -> str:
    """Return the advice for an operator in which no multiplier was found."""
    how = options.flag("multiplier_fields") if fields[1:] else "setMultiplierIS()"
    return f"If it is a saddle point system, name its multipliers with {how}."


def multiplier_fields(K: MatAction, fields: list[Field], options: Options, may_couple: Mask | None = None) -> list[int]:
    """Return the numbers of the multiplier fields, if any. `may_couple` is false for blocks known to be zero."""
    if options.multiplier_fields:
        return _named(options, fields)
    if len(fields) < 2:
        return []
    known = np.ones((len(fields),) * 2, dtype=bool) if may_couple is None else may_couple
    return _zero_blocks(K, fields, known) or _perturbed(K, fields)


def multiplier_rows(K: PETSc.Mat, fields: list[Field], options: Options) -> Mask:
    """Return the multiplier rows, if any, of a matrix that is in AIJ format or can only be applied."""
    if chosen := multiplier_fields(MatAction(K), fields, options):
        return np.any([fields[i].rows for i in chosen], axis=0)
    if not has_entries(K):
        seen = "The operator can only be applied, and shows no multiplier field."
        raise IPMError(f"{seen} {how_to_name(options, fields)}")
    return find_multipliers(K)
