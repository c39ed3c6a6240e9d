"""The inner solver: a plain KSP under the prefix ``ipm_``."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from petsc_ipm.arrays import Array, anywhere, as_vec, values
from petsc_ipm.errors import PC_FAILED, IPMError, SolveFailure, reason_name
from petsc_ipm.options import overridden

# MUMPS's numbers: controls, and the errors that more workspace cures.
_ORDERING, _SCALING, _EXTRA_WORKSPACE = 7, 8, 14
_AMD, _PORD = 0, 4
_PIVOT_THRESHOLD = 1
_WORKSPACE_ERRORS = {-8, -9, -11, -12, -14, -15, -17, -20}


@dataclass(frozen=True)
class InnerKind:
    """What the options say of the inner solver, as far as it affects the matrix that it needs."""

    pc_type: str | None
    python_type: str | None
    package: str
    mat_type: str | None
    fixed_tolerance: bool

    @classmethod
    def read(cls, prefix: str) -> "InnerKind":
        """Look up the options under the inner solver's prefix."""
        database = PETSc.Options(prefix)
        return cls(
            database.getString("pc_type", "") or None,
            database.getString("pc_python_type", "") or None,
            database.getString("pc_factor_mat_solver_type", "mumps"),
            database.getString("mat_type", "") or None,
            database.hasName("ksp_rtol"),
        )

    @property
    def direct(self) -> bool:
        """Whether the inner matrix is factored."""
        return self.pc_type in (None, "lu", "cholesky")

    @property
    def pivoting(self) -> bool:
        """Whether the factorisation is known to cope with an indefinite matrix."""
        return self.direct and self.package in ("mumps", "umfpack", "superlu", "superlu_dist")

    def cholesky(self, symmetric: bool) -> bool:
        """Return whether only one triangle of the matrix is read."""
        lu_only = self.package in ("umfpack", "klu", "superlu", "superlu_dist")
        return self.pc_type == "cholesky" or (self.pc_type is None and symmetric and not lu_only)


class InnerSolver:
    """Solves with the inner matrix, and turns its troubles into a `SolveFailure`."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        prefix: str,
        kind: InnerKind,
        symmetric: bool,
        dm: PETSc.DM | None,
        context: Callable[[], AbstractContextManager],
    ) -> None:
        if kind.pc_type == "cholesky" and not symmetric:
            raise IPMError(f"-{prefix}pc_type cholesky needs a symmetric operator, and this one is not. Use lu.")
        self.matrix, self.kind, self.symmetric, self._context = matrix, kind, symmetric, context
        self._comm = matrix.comm.tompi4py()
        self._x, self._b = matrix.createVecs()
        self._prefix, self._dm = prefix, dm
        self._by_mumps = kind.direct and kind.package == "mumps"
        self._workspace: dict[str, int] = {}
        self.ksp = self._new_ksp()

    def _new_ksp(self) -> PETSc.KSP:
        matrix, kind = self.matrix, self.kind
        ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOptionsPrefix(self._prefix)
        ksp.incrementTabLevel(1)
        ksp.setOperators(matrix)
        if self._dm:
            ksp.setDM(self._dm)
            ksp.setDMActive(PETSc.KSP.DMActive.ALL, False)
        if kind.direct:
            ksp.setType("preonly")
            ksp.pc.setType("cholesky" if kind.cholesky(self.symmetric) else "lu")
            ksp.pc.setFactorSolverType(kind.package)
        else:
            ksp.setType("fgmres")
        with self._context():
            ksp.setFromOptions()
        if self._by_mumps:
            ksp.pc.setFactorSetUpSolverType()
            # Nested dissection takes a third of AMD's operations on a large mesh. But PORD aborts on a full
            # matrix, and on a five-point stencil it takes longer than the factorisation.
            rows, entries = matrix.getSize()[0], matrix.getInfo()["nz_used"]
            self._tune(ksp, {_ORDERING: _PORD if rows > 5000 and 6 < entries / rows < 0.1 * rows else _AMD})
        return ksp

    @staticmethod
    def _tune(ksp: PETSc.KSP, controls: dict[int, int], pivot_threshold: float | None = None) -> None:
        factors = ksp.pc.getFactorMatrix()
        for number, value in controls.items():
            factors.setMumpsIcntl(number, value)
        if pivot_threshold is not None:
            factors.setMumpsCntl(_PIVOT_THRESHOLD, pivot_threshold)
        factors.destroy()  # only this reference, which would keep the factors alive

    def set_up(self, pivot: bool) -> None:
        """Factor the matrix, or set up the preconditioner, for the values that it now has."""
        prefix, error = self._prefix, 0
        is_tuned = any(map(PETSc.Options(prefix).hasName, ["mat_mumps_cntl_1", "mat_mumps_icntl_8"]))
        for _ in range(7):
            if self._by_mumps and not is_tuned:
                self._tune(self.ksp, {_SCALING: 7 if pivot else 0}, 0.01 if pivot else 0.0)
            with self._context(), overridden(prefix, self._workspace):
                self.ksp.setUp()
            if not anywhere(self._comm, self.ksp.pc.getFailedReason()):
                return
            if self._by_mumps:
                factors = self.ksp.pc.getFactorMatrix()
                error, extra = factors.getMumpsInfog(1), factors.getMumpsIcntl(_EXTRA_WORKSPACE)
                factors.destroy()
            # Once MUMPS has failed, PETSc never calls it again for that factorisation.
            self.ksp.destroy()
            self.ksp = self._new_ksp()
            if error not in _WORKSPACE_ERRORS:
                break
            self._workspace = {f"mat_mumps_icntl_{_EXTRA_WORKSPACE}": min(3 * max(extra, 0) + 40, 100_000)}
        detail = f" (MUMPS error {error})" if error else ""
        raise SolveFailure(PC_FAILED, f"The inner solver (-{prefix}pc_*) failed in its set-up{detail}.")

    def solve(self, b: Array, transposed: bool, rtol: float) -> Array:
        """Return the solution; an iterative solver stops at `rtol` unless the user has set its tolerance."""
        ksp = self.ksp
        if not (self.kind.direct or self.kind.fixed_tolerance):
            ksp.setTolerances(rtol=rtol)
        self._b.setArray(b)
        self._x.zeroEntries()
        with self._context():
            (ksp.solveTranspose if transposed and not self.symmetric else ksp.solve)(self._b, self._x)
        if ksp.getConvergedReason() < 0:
            ksp.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
            prefix = ksp.getOptionsPrefix()
            raise SolveFailure(
                PC_FAILED,
                f"The inner solver did not converge ({reason_name(ksp.getConvergedReason())} after "
                f"{ksp.getIterationNumber()} iterations). Try a stronger -{prefix}pc_type, a larger "
                f"-{prefix}ksp_max_it or a smaller rho.",
            )
        return values(self._x)

    def allow_null_space(self, basis: list[Array]) -> None:
        """Make the matrix solvable although these orthonormal vectors are in its kernel."""
        if not self.kind.direct:
            null_space = PETSc.NullSpace().create(vectors=[as_vec(z, self._comm) for z in basis], comm=self._comm)
            self.matrix.setNullSpace(null_space)
            if self.symmetric:
                self.matrix.setTransposeNullSpace(null_space)
            return
        # Doubling one diagonal entry for each vector pins that unknown to zero and, for a
        # consistent right-hand side, changes nothing else. Elimination picks independent rows.
        vectors, springs = np.array(basis), np.zeros(len(basis[0]))
        for i, vector in enumerate(vectors):
            self._x.setArray(np.abs(vector))
            row = self._x.max()[0] - self._x.getOwnershipRange()[0]
            owned = 0 <= row < len(vector)
            column = self._comm.allreduce(vectors[:, row].copy() if owned else np.zeros(len(vectors)))
            vectors[i + 1 :] -= np.outer(column[i + 1 :] / column[i], vector)
            if owned:
                springs[row] = 1
        self._x.setArray(springs * values(self.matrix.getDiagonal(self._b)))
        self.matrix.setDiagonal(self._x, addv=True)

    def destroy(self) -> None:
        """Free the factors now, which petsc4py would put off in parallel."""
        self.ksp.destroy()
