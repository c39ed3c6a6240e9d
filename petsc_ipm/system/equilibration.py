"""The size of each unknown and equation of a matrix, whatever units it came in."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import IPMError
from petsc_ipm.linalg import matrices, rowwise
from petsc_ipm.linalg.arrays import (
    IS_COMPLEX,
    Array,
    Mask,
    MatAction,
    anywhere,
    inverse,
    phase,
    power_of_two,
    probe,
    spread,
    squared,
)
from petsc_ipm.linalg.pairs import Pairs
from petsc_ipm.linalg.views import have_one_pattern
from petsc_ipm.system.pivots import PINNED, pivots, row_factors
from petsc_ipm.system.saddle import FAIR_SPREAD, FAIR_SPREAD_OF_GUESS, Split
from petsc_ipm.system.scaling import Weights, sign_of

PLAIN_SPREAD = FAIR_SPREAD_OF_GUESS**2  # rows of A that differ less in size are well scaled, whatever the reason
ROUGH_SPREAD = 1e10  # the same for rows that their diagonal bears out, short of a scaling that counts as poor
ROW_OVER_DIAGONAL = 10  # more than diffusion gives a row of any element
# Cosines between a row of B and its column of Bᵀ: the least for a fit, and for a true multiple.
ALIGNED, PARALLEL = 0.1, 1 - 1e-9


class Rows(NamedTuple):
    """What is known of the rows of K, before the constraint's are matched to their columns."""

    is_multiplier: Mask
    blocks: list[PETSc.Mat]  # Bᵀ, B and −C
    size: Array  # of the pivot, for each row of A
    fixed: Mask  # those that hold nothing but their diagonal entry
    pinned: Mask  # those, and any that their diagonal entry outweighs
    factors: Array | float  # that bring them to the units of their columns
    fair_spread: float  # see `System`


class Equilibrated(NamedTuple):
    """A matrix whose rows are scaled to match its columns, with the sizes that its unknowns then have."""

    is_multiplier: Mask
    split: Split
    blocks: list[PETSc.Mat]  # Bᵀ, B and −C
    row_scale: Array
    stiffness: Array  # the size of A's diagonal
    schur: Array  # that of the Schur complement, or zero for a multiplier that constrains nothing
    weights: Weights
    sign: float  # of A
    definite: bool
    fair_spread: float
    method: str  # for -ksp_view


class _Uncoupled(Exception):
    """An off-diagonal block is zero, so the candidates constrain nothing, as in contact before anything touches."""


def equilibrate(K: PETSc.Mat, candidates: Mask) -> Equilibrated:
    """Return scaled copies of the blocks of K, for these multipliers: by its diagonal if that will do."""
    if not anywhere(K.comm.tompi4py(), ~candidates):
        raise IPMError("The operator is not a saddle point system: all of its rows were named as multipliers.")
    try:
        return _equilibrated(K, candidates)
    except _Uncoupled:
        return _equilibrated(K, candidates & False)


def _equilibrated(K: PETSc.Mat, candidates: Mask) -> Equilibrated:
    if plain := _by_diagonal(K, candidates):
        found, is_mirrored = _matched(K, plain, "its diagonal")
        if is_mirrored:  # or else the rows of A may be in other units than their columns
            return found
        _destroy(plain.blocks)
    return _matched(K, _by_pairs(K, candidates), "its entries in pairs")[0]


def _matched(K: PETSc.Mat, rows: Rows, method: str) -> tuple[Equilibrated, bool]:
    """Scale the blocks, and return with them whether B is then the transpose of Bᵀ."""
    comm, diagonal, split = K.comm.tompi4py(), matrices.diagonal(K), Split(rows.is_multiplier)
    (Bt, B, minus_C), (sign, definite) = rows.blocks, sign_of(comm, diagonal[split.u], rows.fixed)
    upper, stiffness = (
        rows.factors * np.where(rows.fixed, phase(diagonal[split.u]).conj(), sign),
        rows.factors * rows.size,
    )
    weights = ~rows.fixed * stiffness**-0.5
    lower, schur, is_mirrored = _match_rows(B, matrices.scale(Bt, upper), diagonal[split.p], weights)
    for block in B, minus_C:
        matrices.scale(block, lower)
    row_scale, sizes = split.join(upper, lower), split.join(~rows.pinned * stiffness, schur)
    felt = _felt(K, np.abs(row_scale) * inverse(sizes) ** 0.5, split.join(rows.pinned, 0))[split.u]
    norms = Weights.of(comm, stiffness, rows.pinned, felt)
    figures = row_scale, stiffness, schur, norms, sign, definite, rows.fair_spread, method
    return Equilibrated(rows.is_multiplier, split, rows.blocks, *figures), is_mirrored


def _destroy(blocks: list[PETSc.Mat]) -> None:
    for block in blocks:
        block.destroy()


def _blocks(K: PETSc.Mat, is_multiplier: Mask) -> list[PETSc.Mat]:
    u, p = ~is_multiplier, is_multiplier
    blocks = [matrices.block(K, rows, columns) for rows, columns in ((u, p), (p, u), (p, p))]
    if blocks[2].getSize()[0] and not all(block.norm(PETSc.NormType.INFINITY) for block in blocks[:2]):
        _destroy(blocks)
        raise _Uncoupled
    return blocks


def _by_diagonal(K: PETSc.Mat, candidates: Mask) -> Rows | None:
    """Take the norms of A's rows for their sizes, in one pass. Return None unless the diagonal bears them out."""
    comm, diagonal, x = K.comm.tompi4py(), matrices.diagonal(K), probe(K.comm.tompi4py(), len(candidates), 16)
    is_alone = (MatAction(K)(x) == diagonal * x) & (diagonal != 0)
    u, diagonal = ~candidates | is_alone, np.abs(diagonal)
    free = diagonal[u & ~is_alone]
    if anywhere(comm, free == 0) or not anywhere(comm, free) or spread(comm, free) > ROUGH_SPREAD:
        return None
    _, B, _ = blocks = _blocks(K, ~u)
    # Under strong convection a row is far larger than its diagonal entry.
    (size, counts), fixed = _row_norms(K, u, diagonal), is_alone[u]
    is_loose = counts == 1
    # Rounding makes a huge diagonal entry seem alone, and a huge one of C pins its multiplier.
    has_huge = anywhere(comm, fixed & ~is_loose) or _has_pinned(B, ~fixed / size**0.5, diagonal[~u])
    # Under a rough coefficient the rows differ more, but each is about as large as its diagonal entry.
    excess = size[~fixed] / free
    most = PLAIN_SPREAD if anywhere(comm, (excess < 1 + PINNED) | (excess > ROW_OVER_DIAGONAL)) else ROUGH_SPREAD
    if has_huge or max(spread(comm, size[~fixed]), spread(comm, free)) > most:
        _destroy(blocks)
        return None
    fair = FAIR_SPREAD_OF_GUESS if anywhere(comm, is_loose & ~fixed) else FAIR_SPREAD
    return Rows(~u, blocks, size, fixed, fixed, 1.0, fair)


def _row_norms(K: PETSc.Mat, u: Mask, rough: Array) -> tuple[Array, Array]:
    """Return those of A, given their rough size in K, with each row's count of entries that are not zero."""
    units = power_of_two(rough)
    with np.errstate(over="ignore"):
        squares, counts = rowwise.totals(lambda x: (square := squared(x), np.sign(square)), [K], 1.0 * u, u / units)
    return (units * squares**0.5)[u], counts[u]


def _has_pinned(B: PETSc.Mat, weights: Array, corner: Array) -> bool:
    """Return whether some diagonal entry of C outweighs its row of B, given the inverse roots of the size of A's."""
    comm = B.comm.tompi4py()
    return anywhere(comm, corner) and anywhere(comm, rowwise.squared_norms(B, weights) < PINNED * corner)


def _by_pairs(K: PETSc.Mat, candidates: Mask) -> Rows:
    pairs, comm = Pairs(K), K.comm.tompi4py()
    fixed = pairs.is_alone()
    size, pinned, fair = pivots(pairs, candidates & ~fixed, fixed)
    # A Dirichlet row needs no penalty, whichever field it is in.
    u = ~candidates | (pinned if anywhere(comm, candidates & ~pinned) else fixed)
    factors = row_factors(pairs, size, ~u)[u]
    pairs.destroy()
    fair = min(fair, FAIR_SPREAD_OF_GUESS) if anywhere(comm, factors != 1) else fair
    return Rows(~u, _blocks(K, ~u), size[u], fixed[u], pinned[u], factors, fair)


def _felt(K: PETSc.Mat, weights: Array, pinned: Array) -> Array:
    """Return how stiff the rows with these weights find each pinned unknown, if its column has not been cleared."""
    comm = K.comm.tompi4py()
    if not (anywhere(comm, pinned) and anywhere(comm, weights * MatAction(K)(pinned * probe(comm, len(pinned), 17)))):
        return np.zeros(len(pinned))
    felt = rowwise.squared_norms(transpose := matrices.transposed(K), weights)
    transpose.destroy()
    return felt


def _match_rows(B: PETSc.Mat, Bt: PETSc.Mat, corner: Array, weights: Array) -> tuple[Array, Array, bool]:
    """Return the factors that bring B's rows nearest to Bᵀ, the Schur complement's diagonal, and whether they meet.

    `corner` is the diagonal of the (2,2) block, and `weights` are the inverse roots of the size of A's.
    """
    comm, mirror = B.comm.tompi4py(), matrices.transposed(Bt)
    pair = (B, mirror) if have_one_pattern(B, mirror) else matrices.merged(B, mirror)
    lower, upper, mixed, *conjugated = rowwise.totals(
        lambda x, y: [squared(x), squared(y), x * y, *([x * y.conj()] if IS_COMPLEX else [])], pair, weights
    )
    _destroy([mirror, *(mat for mat in pair if mat is not B)])
    with np.errstate(divide="ignore", invalid="ignore"):
        cosine, *other = (np.abs(each) / np.sqrt(lower) / np.sqrt(upper) for each in (mixed, *conjugated))
        # Complex blocks may be each other's transposes and not adjoints, as in a perfectly matched layer.
        if IS_COMPLEX and anywhere(comm, cosine <= PARALLEL) and not anywhere(comm, other[0] <= PARALLEL):
            mixed, cosine = conjugated[0], other[0]
        factors = np.where(cosine > ALIGNED, upper / np.abs(mixed), np.sqrt(upper) / np.sqrt(lower))
    # Where no sign gives symmetry, the Schur complement's lets the penalty add to it.
    signs = phase(np.where(cosine > PARALLEL, mixed, mixed - corner)).conj()
    factors = signs * np.where((lower > 0) & (upper > 0), factors, 1.0)
    return factors, np.maximum(upper, np.abs(factors * corner)), not anywhere(comm, cosine <= PARALLEL)
