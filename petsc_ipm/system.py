"""What the iteration sees of a saddle point system, whoever supplies it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_ipm.arrays import Array, Indices, Mask, MatAction, anywhere, fill_zeros, largest, norm, probe, sums, typical
from petsc_ipm.errors import Reason, SolveFailure
from petsc_ipm.gram import Gram

InnerSolve = Callable[[Array], Array]

# Below this contrast in the size of A, Q keeps its own inner product, and p its usual normalisation.
WEIGHTING_CONTRAST = 1e3


class Unsuitable(Exception):
    """This route cannot represent the operator as it now is. Raised on every rank."""


def _selection(mask: Mask) -> slice | Indices:
    rows = np.flatnonzero(mask)
    contiguous = len(rows) and rows[-1] - rows[0] == len(rows) - 1
    return slice(rows[0], rows[-1] + 1) if contiguous else rows


def balance(comm: MPI.Comm, compliance: Array, may_weight: bool) -> tuple[float, Array | None]:
    """Turn local sizes of P relative to A into the natural size of ρ and, if they vary widely, weights ≥ 1 for it."""
    stiffness = 1 / fill_zeros(comm, compliance)
    softest = 1 / (largest(comm, 1 / stiffness) or 1)
    if may_weight and largest(comm, stiffness) > WEIGHTING_CONTRAST * softest:
        return softest, stiffness / softest
    return typical(comm, stiffness), None


def sign_of(comm: MPI.Comm, diagonal: Array, fixed: Mask) -> float:
    """Return −1 if the diagonal of A is mostly negative, as when the whole equation has the other sign."""
    negative, rows = sums(comm, np.sum(diagonal[~fixed] < 0), len(diagonal))
    return -1.0 if 2 * negative > rows else 1.0


class PenaltySystem(ABC):
    """K = [A Bᵀ; B −C], with the means to solve with [A Bᵀ; B −(C + M/λ)].

    The rows of K are multiplied by `row_scale`, which undoes a constraint of another sign or
    scale and a negative definite A. All other members refer to the scaled rows.
    """

    route: str  # for -ksp_view
    gram: Gram  # M
    scale: float  # the ρ at which ρP is as large as A
    smooth_scale = 0.0  # the same for the smoothest fields, if known; larger if A is a mass matrix
    definite = False  # whether the inner matrix can be factored without pivoting
    weighted = False  # whether M follows the local size of A
    multiplier_fields: tuple[str, ...] | None = None
    dm: PETSc.DM | None = None  # for the inner solver

    def __init__(self, K: PETSc.Mat) -> None:
        self.K = MatAction(K)
        self.comm: MPI.Comm = K.comm.tompi4py()
        self.size = K.getLocalSize()[0]
        self.row_scale = np.ones(self.size)
        self.symmetric = True

    def split(self, is_multiplier: Mask) -> None:
        """Say which of this rank's rows belong to p."""
        self.u, self.p = _selection(~is_multiplier), _selection(is_multiplier)

    def join(self, u: Array | Mask | float, p: Array | float) -> Array:
        """Return the vector with these two parts."""
        x = np.empty(self.size)
        x[self.u], x[self.p] = u, p
        return x

    def apply(self, x: Array, transposed: bool = False) -> Array:
        """Return K x, or Kᵀ x."""
        return self.K(self.row_scale * x, True) if transposed else self.row_scale * self.K(x)

    @abstractmethod
    def update(self) -> None:
        """Take in the present values of K, ending with `calibrate`."""

    @abstractmethod
    def assemble(self, lam: float) -> PETSc.Mat:
        """Return the matrix for the inner solver: the same Mat as last time where possible."""

    @abstractmethod
    def correct(self, r: Array, solve: InnerSolve, transposed: bool) -> Array:
        """Return [A Bᵀ; B −(C + M/λ)]⁻¹ r, calling `solve` once."""

    @abstractmethod
    def to_inner(self, x: Array) -> Array:
        """Return the entries of x that belong to the inner matrix's unknowns."""

    def inner_context(self) -> AbstractContextManager:
        """Return the context in which the inner solver must be called."""
        return nullcontext()

    def decisions(self) -> dict[str, object]:
        """Return the values taken by options that were left to the solver, for ``-ksp_view``."""
        return {"condense": False, "multiplier_fields": self.multiplier_fields}

    def state(self) -> Array | None:
        """Return the u to which the solution is a correction, if there is one and it is known."""
        return None

    def set_weights(self, stiffness: Array, fixed: Mask | None = None) -> None:
        """Set the norms in which u and its residual are free of units, from the size of A's diagonal.

        `fixed` marks Dirichlet rows, whose diagonal is in units of its own.
        """
        if anywhere(self.comm, ~np.isfinite(stiffness)):
            raise SolveFailure(Reason.DIVERGED_NANORINF, "The operator contains NaN or infinity.")
        self.fixed = np.zeros(len(stiffness), dtype=bool) if fixed is None else fixed
        self.size_weight = np.sqrt(fill_zeros(self.comm, np.where(self.fixed, 0, stiffness)))
        self.row_weight = self.size_weight / np.where(stiffness > 0, stiffness, self.size_weight**2)

    def calibrate(self) -> None:
        """Apply K to random vectors, to learn whether it is symmetric and to recognise it later."""
        self._balanced = self.join(self.row_weight, np.sqrt(self.scale / self.gram.diagonal()))
        unit = self.join(1 / self.size_weight, self._balanced[self.p])
        x, y = (unit * probe(self.comm, self.size, seed) for seed in (1, 2))
        Kx, Ky = self.apply(x), self.apply(y)
        r_u, r_p = self.row_weight * Kx[self.u], Kx[self.p]
        skew, size, momentum, constraint, rows, multipliers = sums(
            self.comm,
            y @ Kx - x @ Ky,
            np.sum((y * Kx) ** 2),
            r_u @ r_u,
            self.scale * r_p @ self.gram.solve(r_p),
            len(r_u),
            len(r_p),
        )
        if not np.isfinite(size):
            raise SolveFailure(Reason.DIVERGED_NANORINF, "The operator contains NaN or infinity.")
        # Once unsymmetric, always so: switching back would repeat the symbolic factorisation.
        self.symmetric = self.symmetric and abs(skew) <= 1e-11 * size**0.5
        # How much each block row amplifies an error in the last digit of x.
        self.momentum_gain = max(1.0, (momentum / rows) ** 0.5)
        self.constraint_gain = max(1.0, (constraint / multipliers) ** 0.5)
        self._fingerprint = x, Kx

    def has_changed(self) -> bool:
        """Return whether K differs from what `update` saw, by more than rounding."""
        x, Kx = self._fingerprint
        change = norm(self.comm, self._balanced * (self.apply(x) - Kx))
        return not change <= 1e-14 * norm(self.comm, self._balanced * Kx)


class EliminatedSystem(PenaltySystem):
    """A system whose multiplier is eliminated, so that the inner matrix is A + Bᵀ(C + M/λ)⁻¹B."""

    shift: Gram  # C + M/λ, set by `assemble`

    @abstractmethod
    def B(self, u: Array, transposed: bool = False) -> Array:
        """Apply the lower left block of K, or of Kᵀ."""

    @abstractmethod
    def Bt(self, p: Array, transposed: bool = False) -> Array:
        """Apply the upper right block of K, or of Kᵀ."""

    def correct(self, r: Array, solve: InnerSolve, transposed: bool) -> Array:
        r_u, r_p = r[self.u], r[self.p]
        du = solve(r_u + self.Bt(self.shift.solve(r_p), transposed))  # (A + λP) δu = r_u + λBᵀM⁻¹r_p
        dp = self.shift.solve(self.B(du, transposed) - r_p)  # δp = λM⁻¹(Bδu − r_p)
        return self.join(du, dp)

    def to_inner(self, x: Array) -> Array:
        return x[self.u]

    def match_penalty(self, apply_penalty: Callable[[Array], Array], gram: Gram, fields: list[slice]) -> bool:
        """Scale each field's constraint to be the adjoint of Bᵀ, and return whether P = BᵀM⁻¹B."""
        x = probe(self.comm, len(self.size_weight), 3) / self.size_weight
        self.row_scale[self.p] = 1
        Bx = self.B(x)
        q = gram.solve(Bx)
        factors = np.ones(len(q))
        Px = np.zeros(len(x))
        for field in fields:
            part = np.zeros(len(q))
            part[field] = q[field]
            load = self.Bt(part)
            upper, lower = sums(self.comm, x @ load, part @ Bx)
            if upper == 0 or lower == 0:
                return False
            factors[field] = upper / lower
            Px += upper / lower * load
        self.row_scale[self.p] = factors
        mismatch = norm(self.comm, self.row_weight * (apply_penalty(x) - Px))
        return mismatch <= 1e-11 * norm(self.comm, self.row_weight * Px)
