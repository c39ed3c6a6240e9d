"""The signs, weights and scales that free a system of its units."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from petsc_ipm.errors import Reason, SolveFailure, Trouble
from petsc_ipm.linalg.arrays import (
    Action,
    Array,
    Mask,
    anywhere,
    fill_zeros,
    largest,
    norm,
    probe,
    scalar_sums,
    sums,
    typical,
    zeros,
)
from petsc_ipm.linalg.gram import Gram

# Below this contrast in the size of A, Q keeps its own inner product, and p its usual normalisation.
WEIGHTING_CONTRAST = 1e3
# Two ways to apply one operator agree to this: rounding in a long sum, with room to spare.
ROUNDING_MISMATCH = 1e-11


def require_finite(comm: MPI.Comm, numbers: Array | float) -> None:
    if anywhere(comm, ~np.isfinite(numbers)):
        raise SolveFailure(Reason.DIVERGED_NANORINF, "The operator contains NaN or infinity.", Trouble.BAD_DATA)


class Weights(NamedTuple):
    """The norms in which u and its residual are free of units."""

    size: Array  # for u
    row: Array  # for the residual of the first equation
    fixed: Mask  # Dirichlet rows, whose diagonal is in units of its own

    @classmethod
    def of(cls, comm: MPI.Comm, stiffness: Array, fixed: Mask, felt: Array | float = 0.0) -> "Weights":
        """Return the weights for this size of A's diagonal. A fixed unknown has the size `felt`, or the typical one."""
        require_finite(comm, stiffness)
        size = np.sqrt(fill_zeros(comm, np.where(fixed, felt, stiffness)))
        return cls(size, size / np.where(stiffness > 0, stiffness, size**2), fixed)


def natural_scale(comm: MPI.Comm, compliance: Array, may_weight: bool) -> tuple[float, Array | None]:
    """Turn local sizes of P relative to A into the natural size of ρ and, if they vary widely, weights ≥ 1 for it."""
    stiffness = 1 / fill_zeros(comm, compliance)
    softest = 1 / (largest(comm, 1 / stiffness) or 1)
    if may_weight and largest(comm, stiffness) > WEIGHTING_CONTRAST * softest:
        return softest, stiffness / softest
    return typical(comm, stiffness), None


def sign_of(comm: MPI.Comm, diagonal: Array, fixed: Mask) -> tuple[float, bool]:
    """Return −1 if the real part of A's diagonal is mostly negative, else 1, and whether all of it has that sign."""
    diagonal = diagonal.real
    negative, rows = sums(comm, np.sum(diagonal[~fixed] < 0), len(diagonal))
    sign = -1.0 if 2 * negative > rows else 1.0
    return sign, not anywhere(comm, sign * diagonal[~fixed] <= 0)


def constraint_scale(
    comm: MPI.Comm, weights: Weights, B: Action, Bt: Action, P: Action, gram: Gram, fields: list[slice]
) -> Array | None:
    """Return the factors, one a field, that make B the adjoint of Bᵀ; or None unless then P = BᵀM⁻¹B."""
    x = probe(comm, len(weights.size), 3) / weights.size
    Bx = B(x)
    q, factors, Px = gram.solve(Bx), 1 + zeros(len(Bx)), zeros(len(x))
    for field in fields:
        part = zeros(len(q))
        part[field] = q[field]
        force = Bt(part)
        upper, lower = scalar_sums(comm, x @ force, np.vdot(Bx, part))
        if upper == 0 or lower == 0:
            return None
        factors[field] = factor = (upper / lower).conjugate()
        Px += factor * force
    mismatch = norm(comm, weights.row * (P(x) - Px))
    return factors if mismatch <= ROUNDING_MISMATCH * norm(comm, weights.row * Px) else None
