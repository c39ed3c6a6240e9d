"""The penalty ρ, and the factorisation that goes with it."""

import numpy as np

from petsc_ipm.arrays import Array, dot, norm, probe, sums
from petsc_ipm.errors import PC_FAILED, SolveFailure
from petsc_ipm.events import event
from petsc_ipm.inner import InnerKind, InnerSolver
from petsc_ipm.options import Options
from petsc_ipm.system import PenaltySystem

# The default ρ over its natural size. A step gains this factor, and a factorisation loses as many digits.
DIRECT_RATIO = 1e6
ITERATIVE_RATIO = 1e4
# Relative errors of one solve in the softest modes: the most that a raised ρ should cause, and the most to accept.
COMFORTABLE_ERROR = 1e-3
USABLE_ERROR = 0.3


class PenalisedSolver:
    """Applies [A Bᵀ; B −(C + M/λ)]⁻¹, and chooses λ where the user has not."""

    def __init__(self, system: PenaltySystem, options: Options, kind: InnerKind) -> None:
        self.system, self.options, self.kind = system, options, kind
        self.inner: InnerSolver | None = None
        self.lam = self.rho = 0.0
        self.factorisations = self.inner_iterations = 0
        self._boost = 1.0  # on the default ρ; it carries over to the next operator
        self.is_ready = False  # whether there is a factorisation to solve with
        self._pivot = False
        self._headroom = 1.0
        self._kernel: list[Array] = []

    @property
    def ratio(self) -> float:
        """λ over its natural size."""
        return self.lam / self.system.scale

    def set_up(self, null_vectors: list[Array]) -> None:
        """Factor for the system's present values, given the user's null space of K."""
        self._kernel = self._primal_kernel(null_vectors)
        self._settle(self._boost)

    def raise_rho(self) -> None:
        """Factor again with as much larger a ρ as accuracy permits."""
        before = self._boost
        self._settle(before * self._headroom)
        if self._boost <= before:
            self._headroom = 1.0

    @property
    def can_raise_rho(self) -> bool:
        """Whether ρ is the solver's to raise, and there is accuracy to spare."""
        return self.options.chooses_rho and self._headroom >= 10

    def __call__(self, r: Array, transposed: bool = False, rtol: float = 1e-8) -> Array:
        inner = self.inner
        assert inner is not None
        dx = self.system.correct(r, lambda b: inner.solve(b, transposed, rtol), transposed)
        self.inner_iterations += inner.ksp.getIterationNumber()
        for z in self._kernel:
            dx -= dot(self.system.comm, z, dx) * z
        return dx

    def _primal_kernel(self, null_vectors: list[Array]) -> list[Array]:
        """Return an orthonormal basis for the parts of the null vectors that lie in u."""
        system = self.system
        basis: list[Array] = []
        for vector in null_vectors:
            z = system.join(vector[system.u], 0)
            for other in basis:
                z -= dot(system.comm, other, z) * other
            if (length := norm(system.comm, z)) > 1e-8:
                basis.append(z / length)
        return basis

    def _settle(self, boost: float) -> None:
        """Find a ρ near boost times the default whose factorisation works."""
        options, self.is_ready = self.options, False
        # An indefinite A is singular at isolated ρ, which a small rise avoids; rounding calls for a fall.
        candidates = [1, 1e-2, 10, 1e-4] if options.chooses_rho and self.kind.direct else [1]
        failure = None
        for factor in candidates:
            self._boost = boost * factor
            self.lam = options.lam or options.rho or self._boost * self._default_rho()
            self.rho = options.rho or self.lam
            try:
                error = self._factor()
            except SolveFailure as caught:
                failure = failure or caught
                continue
            if error <= (USABLE_ERROR if factor != 1 or len(candidates) == 1 else 30 * COMFORTABLE_ERROR):
                self._headroom = min(1e4, COMFORTABLE_ERROR / (error + 1e-300), 1e13 / self.ratio)
                self.is_ready = True
                return
        self._boost = 1.0
        if failure and not self.kind.direct:
            raise failure
        advice = (
            ""
            if options.chooses_rho
            else f", or {options.flag('rho')} is far too large or, for an indefinite A, unlucky"
        )
        raise SolveFailure(
            PC_FAILED,
            (f"{failure} " if failure else "") + f"A + λP is singular to working precision. Either the problem has no "
            f"unique u (add boundary conditions, or attach the null space){advice}.",
        )

    def _default_rho(self) -> float:
        system = self.system
        ratio = DIRECT_RATIO if self.kind.direct else ITERATIVE_RATIO
        return max(ratio * system.scale, min(ITERATIVE_RATIO * system.smooth_scale, 1e10 * system.scale))

    def _factor(self) -> float:
        """Assemble and factor, with pivoting only if it proves necessary. Return the error of a solve."""
        system = self.system
        with event("Assemble"):
            matrix = system.assemble(self.lam)
        if self.inner is None or self.inner.matrix != matrix or self.inner.symmetric != system.symmetric:
            self.destroy()
            prefix = self.options.inner_prefix
            self.inner = InnerSolver(matrix, prefix, self.kind, system.symmetric, system.dm, system.inner_context)
        if self._kernel:
            self.inner.allow_null_space([system.to_inner(z) for z in self._kernel])
        self._pivot = self._pivot or not (system.definite and system.symmetric)
        try:
            with event("Factor"):
                self.factorisations += 1
                self.inner.set_up(self._pivot)
            # An iterative solver is spared the test: it would cost as much as the solve.
            error = self._solve_error() if self.kind.direct else COMFORTABLE_ERROR * self.ratio / 1e8
        except SolveFailure:
            if self._pivot or not self.kind.direct:
                raise
            error = np.inf
        if error > USABLE_ERROR and not self._pivot and self.kind.direct:
            self._pivot = True
            return self._factor()
        return min(error, USABLE_ERROR) if not self.kind.direct else error

    def _solve_error(self) -> float:
        """Return the relative error in the energy of the response to a random load.

        The response is mostly the softest modes. If one is a null vector, which a factorisation
        hides behind a pivot of rounding size, the error is of order one.
        """
        system = self.system
        with event("Verify"):
            r = system.join(probe(system.comm, len(system.row_weight), 8) / system.row_weight, 0)
            if self._kernel:
                r = system.join(system.apply(system.join(r[system.u] * system.row_weight**2, 0))[system.u], 0)
            x = self(r)
            u, weighted = x[system.u], x[system.u] * system.size_weight
            work, energy, size = sums(system.comm, u @ r[system.u], u @ system.apply(x)[system.u], weighted @ weighted)
        if not np.isfinite(size + energy) or work == 0 or size > 1e28:
            return np.inf
        return abs(energy / work - 1)

    def destroy(self) -> None:
        """Free the inner solver."""
        if self.inner:
            self.inner.destroy()
        self.inner = None
