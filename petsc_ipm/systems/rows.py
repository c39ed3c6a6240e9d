"""Which rows of an AIJ matrix are multipliers, if it has no fields."""

import numpy as np
from petsc4py import PETSc

from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import Mask, MatAction, anywhere, inverse, probe, sums, typical
from petsc_ipm.linalg.pairs import Pairs

SWEEPS = 30  # of a scaling that halves the logarithm of a row's error each time, and of the votes that follow it
TINY = 1e-8  # a diagonal entry below this share of its row may stand for a zero
TIE = 1e-6  # sums that differ by less are equal


def find_multipliers(K: PETSc.Mat) -> Mask:
    """Return the multiplier rows, if there are any."""
    comm, apply, diagonal = K.comm.tompi4py(), MatAction(K), matrices.diagonal(K)
    if not anywhere(comm, rows := _zero_diagonal(K)):
        rows = _opposite_sign(K)
    x = probe(comm, len(rows), 6)
    if anywhere(comm, rows) and not anywhere(comm, (diagonal != 0) & (np.abs(diagonal) < TINY * np.abs(apply(x)))):
        return rows
    # Rounding errors on the diagonal may have hidden some. A row that touches a multiplier is not among them.
    return rows | (_outnumbered(K) & (apply(x * rows) == 0))


def _zero_diagonal(K: PETSc.Mat) -> Mask:
    """Return the rows with no diagonal entry, but for those that touch only such rows, which are primal."""
    comm, apply, empty = K.comm.tompi4py(), MatAction(K), matrices.diagonal(K) == 0
    x = probe(comm, len(empty), 6)
    constrains = empty & (apply(x * ~empty) != 0)
    # A row with no entries at all is a multiplier that constrains nothing.
    return constrains | (empty & (apply(x) == 0) & anywhere(comm, constrains))


def _opposite_sign(K: PETSc.Mat) -> Mask:
    """Return the minority whose diagonal has the other sign, leaving Dirichlet rows aside."""
    comm, diagonal = K.comm.tompi4py(), matrices.diagonal(K)
    starts, _, entries = K.getValuesCSR()
    sign = np.sign(diagonal) * (matrices.row_sums(starts, entries != 0) > 1)
    positive, negative = sums(comm, np.sum(sign > 0), np.sum(sign < 0))
    return sign < 0 if negative <= positive else sign > 0


def _outnumbered(K: PETSc.Mat) -> Mask:
    """Return the smaller side of the pairs of rows that form a saddle, as in [A −Bᵀ; B C] or with a tiny C.

    A pair does so if K_ij K_ji / (K_ii K_jj) is outside [0, 1], which no scaling or sign changes.
    """
    pairs = Pairs(K)
    weights = 1 / np.where(pairs.diagonal == 0, TINY**4 * typical(pairs.comm, np.abs(pairs.entries)), pairs.diagonal)
    strength = pairs.entries * pairs.spread(weights) * pairs.mirrored * pairs.at_columns(weights)
    is_saddle = (strength < 0) | (strength > 1 + TIE)
    saddles, others = (MatAction(pairs.matrix(np.abs(strength) * kind)) for kind in (is_saddle, ~is_saddle))
    # No scaling gives both sides sums of one: those of the smaller side stay above it.
    scaling = np.ones(len(weights))
    for _ in range(SWEEPS):
        scaling = np.sqrt(scaling * inverse(saddles(scaling)))
    total, is_later = scaling * saddles(scaling), pairs.numbers * saddles(scaling) > saddles(pairs.numbers * scaling)
    side = np.where(np.abs(total - 1) > TIE, np.sign(total - 1), np.where(is_later, 1.0, -1.0))
    # Near a boundary the count can mislead. So rows vote: against their partners in a saddle, and with the others.
    for sweep in range(SWEEPS):
        votes = others(side) - saddles(side)
        side = np.where((votes != 0) & (probe(pairs.comm, len(side), 30 + sweep) > 0), np.sign(votes), side)
    pairs.destroy()
    return (side > 0) & (total > 0)
