"""Which rows of an AIJ matrix are multipliers, if it has no fields."""

from functools import partial

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_ipm.linalg import matrices, rowwise
from petsc_ipm.linalg.arrays import (
    Action,
    Array,
    Mask,
    MatAction,
    RealAction,
    anywhere,
    count,
    inverse,
    probe,
    sums,
    typical,
)
from petsc_ipm.linalg.pairs import Pairs

SWEEPS = 30  # of a scaling that halves the logarithm of a row's error each time, and of the votes that follow it
TINY = 1e-8  # a diagonal entry below this share of its row may stand for a zero
NOISE = 1e-24  # the strength of a pair whose entries are what rounding left of a zero, with any signs
ISLAND = 2  # the depth in rows of a group that votes leave on the wrong side
TIE = 1e-6  # sums that differ by less are equal
CANCELLED = 1e-9  # a sum that is this much smaller than its terms is zero but for rounding
STAGGERED = 7  # the most entries that a constraint has on a staggered grid
INSIDE = 0.02  # the share of a pressure's unknowns that are away from the walls, even on a coarse mesh


def find_multipliers(K: PETSc.Mat) -> Mask:
    """Return the multiplier rows, if there are any."""
    comm, apply, diagonal = K.comm.tompi4py(), MatAction(K), matrices.diagonal(K)
    x, is_zero = probe(comm, len(diagonal), 6), diagonal == 0
    from_zeros, from_others = apply(x * is_zero), apply(x * ~is_zero)
    # A row with no diagonal entry that touches only its like is primal. One with no entries constrains nothing.
    empty = is_zero & (from_others != 0)
    empty |= is_zero & (from_zeros == 0) & anywhere(comm, empty)
    touched = ((apply(x * empty) if anywhere(comm, empty != is_zero) else from_zeros) != 0) & ~is_zero
    has_tiny = anywhere(comm, ~is_zero & (np.abs(diagonal) < TINY * np.abs(from_zeros + from_others)))
    touched_rows, rows = sums(comm, touched.sum(), np.count_nonzero(diagonal))
    if 2 * touched_rows > rows and not has_tiny:
        return empty
    opposite = _opposite_sign(K)
    # Under SUPG and PSPG, many a pair of velocity and pressure forms no saddle. A tiny entry's sign tells nothing.
    if not (touched_rows or has_tiny) and is_pressure(K, opposite):
        return opposite
    graph = _SaddleGraph(K)
    found = opposite if graph.is_split_by(opposite) else graph.smaller_side()
    is_a_left = anywhere(comm, graph.partners(found) & ~found & (diagonal != 0))
    graph.pairs.destroy()
    # Rows with no diagonal entry that touch only multipliers are variables which A does not hold.
    if not touched_rows or (is_a_left and not anywhere(comm, touched & ~found)):
        return found
    return empty | (found & ~touched & has_tiny)


def balanced(comm: MPI.Comm, force: Action, rows: Mask) -> Mask:
    """Return the multipliers whose force on these rows adds up to zero, as a pressure's does on each component."""
    return np.abs(force(1.0 * rows)) < CANCELLED * np.abs(force(rows * probe(comm, len(rows), 40)))


def is_pressure(K: PETSc.Mat, rows: Mask) -> bool:
    """Return whether these unknowns have the stencils of finite elements, and exert no net force away from walls."""
    comm, force = K.comm.tompi4py(), partial(MatAction(K), transposed=True)
    entries, total = sums(comm, rowwise.lengths(K)[rows].sum(), rows.sum())
    return entries > STAGGERED * total and count(comm, rows & balanced(comm, force, ~rows)) > INSIDE * total


def _opposite_sign(K: PETSc.Mat) -> Mask:
    """Return the minority whose diagonal has the other sign, leaving Dirichlet rows aside."""
    comm, diagonal = K.comm.tompi4py(), matrices.diagonal(K)
    starts, _, entries = K.getValuesCSR()
    sign = np.sign(diagonal.real) * (matrices.row_sums(starts, entries != 0) > 1)
    positive, negative = sums(comm, np.sum(sign > 0), np.sum(sign < 0))
    return sign < 0 if negative <= positive else sign > 0


class _SaddleGraph:
    """Which pairs of rows form a saddle, as in [A −Bᵀ; B C] or with rounding errors for C.

    A pair does so if its strength K_ij K_ji / (K_ii K_jj) is outside [0, 1]. No scaling or sign changes that.
    """

    def __init__(self, K: PETSc.Mat) -> None:
        self.pairs = pairs = Pairs(K)
        self._comm, zero = pairs.comm, TINY**4 * typical(pairs.comm, np.abs(pairs.entries))
        weights = 1 / np.where(pairs.diagonal == 0, zero, pairs.diagonal)
        strength = pairs.entries * pairs.spread(weights) * pairs.mirrored * pairs.at_columns(weights)
        strength[np.abs(strength) < NOISE] = 0
        is_saddle, strength = (strength.real < 0) | (strength.real > 1 + TIE), np.abs(strength)
        self._saddles, self._others = (RealAction(pairs.matrix(strength * kind)) for kind in (is_saddle, ~is_saddle))
        # A pair is very strong if one of its diagonal entries stands for a zero, which leaves that row no usual pair.
        self._is_strained = matrices.row_sums(pairs.starts, strength > 1 / TINY) > 0
        self._is_anchored = matrices.row_sums(pairs.starts, (strength > TINY) & (strength <= 1 / TINY)) > 0

    def partners(self, rows: Mask) -> Mask:
        """Return the rows that form a saddle with one of these."""
        return self._saddles(1.0 * rows) > 0

    def is_split_by(self, rows: Mask) -> bool:
        """Return whether these rows meet the others only in saddles, and leave out no zero."""
        crosses, is_left_out = rows & (self._others(1.0 * ~rows) > 0), self._is_strained & ~rows & ~self.partners(rows)
        return anywhere(self._comm, rows & self.partners(~rows)) and not anywhere(self._comm, crosses | is_left_out)

    def _dissent(self, side: Array) -> Mask:
        """Return the rows that are on the side of one of their partners in a saddle, or against one of the others."""
        plus, minus = (
            (self._saddles(1.0 * rows) + self._others(1.0 * ~rows) > 0) & rows for rows in (side > 0, side < 0)
        )
        return plus | minus

    def _without_islands(self, side: Array) -> Array:
        """Return sides with no dissent, if clearing the rows near it and filling them in from outside gives such.

        A few rows in a corner can all be on the wrong side, and keep each other there in any vote.
        """
        cleared = self._dissent(side)
        if not anywhere(self._comm, cleared):
            return side
        for _ in range(ISLAND):
            cleared |= self._saddles(1.0 * cleared) + self._others(1.0 * cleared) > 0
        filled = side * ~cleared
        for _ in range(3 * ISLAND):
            filled = np.where(filled == 0, np.sign(self._others(filled) - self._saddles(filled)), filled)
        return side if anywhere(self._comm, (filled == 0) | self._dissent(filled)) else filled

    def smaller_side(self) -> Mask:
        """Return the side of the saddles that has fewer rows."""
        saddles, numbers, scaling = self._saddles, self.pairs.numbers, np.ones(len(self.pairs.numbers))
        # No scaling gives both sides sums of one: those of the smaller side stay above it.
        for _ in range(SWEEPS):
            scaling = np.sqrt(scaling * inverse(saddles(scaling)))
        total, is_later = scaling * saddles(scaling), numbers * saddles(scaling) > saddles(numbers * scaling)
        side = np.where(np.abs(total - 1) > TIE, np.sign(total - 1), np.where(is_later, 1.0, -1.0))
        # That count is slow to decide between sides of nearly one size. A row that stands for a zero needs none.
        is_zero = self._is_strained & ~self._is_anchored & self.partners(self._is_anchored)
        side = np.where(is_zero, 1, np.where(self.partners(is_zero), -1, side))
        # Near a boundary the count can mislead. So rows vote: against their partners in a saddle, and with the others.
        for sweep in range(SWEEPS):
            votes = self._others(side) - saddles(side)
            side = np.where((votes != 0) & (probe(self._comm, len(side), 30 + sweep) > 0), np.sign(votes), side)
        side = self._without_islands(side)
        found = (side * (-1 if sums(self._comm, side[total > 0].sum())[0] > 0 else 1) > 0) & (total > 0)
        # A stabilised pressure in a corner, where all velocities are fixed, is in no saddle. It meets only its like.
        meets_found, meets_rest = (self._others(1.0 * rows) > 0 for rows in (found, ~found & (total > 0)))
        return found | (meets_found & ~meets_rest & (total == 0))
