"""The inner solver: a plain KSP under the prefix ``ipm_``."""

from contextlib import nullcontext

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import PC_FAILED, OutOfMemory, SolveFailure, ZeroPivot, reason_name
from petsc_ipm.inner import multilevel
from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import Array, anywhere, as_vec, orthonormal, outside, values
from petsc_ipm.options import InnerOptions, overridden
from petsc_ipm.systems.interface import Operator
from petsc_ipm.systems.saddle import Levels

# MUMPS's numbers: controls, their values, and the errors that more workspace cures.
_ORDERING, _SCALING, _EXTRA_WORKSPACE, _FIND_NULL_PIVOTS, _NULL_PIVOTS = 7, 8, 14, 24, 28
_PIVOT_THRESHOLD, _NULL_PIVOT_THRESHOLD, _NULL_PIVOT_VALUE = 1, 3, 5
_FLOPS, _FACTOR_ENTRIES, _MOST_MEGABYTES, _EXPECTED_MEGABYTES, _NO_MEMORY = 3, 29, 23, 17, -13
_ORDERINGS = {"AMD": 0, "PORD": 4, "automatic": 7}
_WORKSPACE_ERRORS = {-8, -9, -11, -12, -14, -15, -17, -20}
_ZERO_PIVOTS = PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT, PETSc.PC.FailedReason.FACTOR_STRUCT_ZEROPIVOT
NULL_PIVOT, HELD_PIVOT = 1e-13, 1e150  # a pivot that rounding explains, and the one that replaces it
USUAL_FILL = 5  # of factors over their matrix, for a package that does not tell


class InnerSolver:
    """Solves with one matrix, and turns its troubles into a `SolveFailure`.

    `factorisation` is "cholesky", "lu", or None to leave an iterative solver to the options. `ordering` is for MUMPS.
    """

    def __init__(
        self, matrix: PETSc.Mat, options: InnerOptions, factorisation: str | None, ordering: str, host: Operator | None
    ) -> None:
        self.matrix, self._options, self.factorisation, self._ordering = matrix, options, factorisation, ordering
        self._dm: PETSc.DM | None = host and host.dm
        self.context = host.context if host else nullcontext
        self._comm, self._symmetric = matrix.comm.tompi4py(), False
        self._x, self._b = matrix.createVecs()
        self._settings: dict[str, object] = {"pc_precision": "single"} if options.single else {}
        self._kernel: list[Array] = []
        self._scaling: Array | float = 1.0
        self._must_fit = options.most_bytes is not None
        self.ksp = self._new_ksp()

    def _new_ksp(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(self._options.prefix)
        ksp.incrementTabLevel(1)
        ksp.setOperators(self.matrix)
        if self._dm:
            ksp.setDM(self._dm)
            ksp.setDMActive(PETSc.KSP.DMActive.ALL, False)
        ksp.setType("preonly" if self.factorisation else "fgmres")
        if self.factorisation:
            ksp.pc.setType(self.factorisation)
            ksp.pc.setFactorSolverType(self._options.pc_factor_mat_solver_type)
        with self.context():
            ksp.setFromOptions()
        if self._options.by_mumps:
            ksp.pc.setFactorSetUpSolverType()
            self._tune(ksp, {_ORDERING: _ORDERINGS[self._ordering]}, {})
        return ksp

    @staticmethod
    def _tune(ksp: PETSc.KSP, controls: dict[int, int], thresholds: dict[int, float]) -> None:
        factors = ksp.pc.getFactorMatrix()
        for number, value in controls.items():
            factors.setMumpsIcntl(number, value)
        for number, threshold in thresholds.items():
            factors.setMumpsCntl(number, threshold)
        factors.destroy()  # only this reference, which would keep the factors alive

    def _renew(self) -> None:
        self.ksp.destroy()
        self.ksp = self._new_ksp()

    def require_memory(self) -> None:
        """Raise `OutOfMemory` unless MUMPS's analysis expects the factors to fit. With no room it stops after that."""
        with overridden(self._options.prefix, self._settings | {f"mat_mumps_icntl_{_MOST_MEGABYTES}": 1}):
            self.ksp.setUp()
        factors = self.ksp.pc.getFactorMatrix()
        needed, at_hand = 1e6 * factors.getMumpsInfog(_EXPECTED_MEGABYTES), self._options.most_bytes or 0
        factors.destroy()
        self._renew()
        self._must_fit = False
        if needed > at_hand:
            seen = f"MUMPS needs {needed / 1e9:.2g} GB for the factors, and {at_hand / 1e9:.2g} GB is at hand."
            raise OutOfMemory(PC_FAILED, seen)

    def _set_up_multilevel(self, levels: Levels | None, is_one_cycle: bool) -> None:
        most = self._options.most_iterations
        settings = multilevel.defaults(self.matrix, levels, self._symmetric, is_one_cycle, most)
        with overridden(self._options.prefix, settings, keeps_given=True):
            self._renew()
            multilevel.set_up(self.ksp, levels)

    def set_up(
        self,
        symmetric: bool,
        pivot: bool | None,
        null_vectors: list[Array],
        scaling: Array | None = None,
        levels: Levels | None = None,
        is_one_cycle: bool = False,
    ) -> None:
        """Factor the matrix, or set up the preconditioner, for the values that it has just been given.

        With None for `pivot`, MUMPS scales and pivots as it sees fit, and holds the unknown of a null pivot at zero.
        """
        self._symmetric, self._scaling = symmetric, 1.0 if scaling is None else scaling
        self._allow_kernel(null_vectors)
        if scaling is not None:
            matrices.scale(self.matrix, scaling, scaling)
        if self._options.is_multilevel:
            return self._set_up_multilevel(levels, is_one_cycle)
        if self._must_fit:
            self.require_memory()
        prefix, by_mumps, error = self._options.prefix, self._options.by_mumps, 0
        is_tuned = any(map(PETSc.Options(prefix).hasName, ["mat_mumps_cntl_1", "mat_mumps_icntl_8"]))
        for _ in range(7):
            if by_mumps and pivot is None:
                self._tune(
                    self.ksp, {_FIND_NULL_PIVOTS: 1}, {_NULL_PIVOT_THRESHOLD: NULL_PIVOT, _NULL_PIVOT_VALUE: HELD_PIVOT}
                )
            elif by_mumps and not is_tuned:
                self._tune(self.ksp, {_SCALING: 7 if pivot else 0}, {_PIVOT_THRESHOLD: 0.01 if pivot else 0.0})
            with self.context(), overridden(prefix, self._settings):
                self.ksp.setUp()
            if not anywhere(self._comm, reason := self.ksp.pc.getFailedReason()):
                return
            if by_mumps:
                factors = self.ksp.pc.getFactorMatrix()
                error, extra = factors.getMumpsInfog(1), factors.getMumpsIcntl(_EXTRA_WORKSPACE)
                factors.destroy()
            # Once MUMPS has failed, PETSc never calls it again for that factorisation.
            self._renew()
            if error not in _WORKSPACE_ERRORS:
                break
            self._settings[f"mat_mumps_icntl_{_EXTRA_WORKSPACE}"] = min(3 * max(extra, 0) + 40, 100_000)
        detail = f" (MUMPS error {error})" if error else ""
        kind = ZeroPivot if self.factorisation and anywhere(self._comm, reason in _ZERO_PIVOTS) else SolveFailure
        kind = OutOfMemory if error == _NO_MEMORY else kind
        raise kind(PC_FAILED, f"The inner solver (-{prefix}pc_*) failed in its set-up{detail}.")

    def null_pivots(self) -> int:
        """Return how many MUMPS has found, if it was asked to look."""
        if not self._options.by_mumps:
            return 0
        factors = self.ksp.pc.getFactorMatrix()
        count = factors.getMumpsInfog(_NULL_PIVOTS)
        factors.destroy()
        return count

    def work(self) -> tuple[float, float]:
        """Return the flops of the factorisation and of a solve, over all ranks."""
        factors, rows = self.ksp.pc.getFactorMatrix(), self.matrix.getSize()[0]
        if self._options.by_mumps:
            flops, entries = factors.getMumpsRinfog(_FLOPS), factors.getMumpsInfog(_FACTOR_ENTRIES)
            entries = entries if entries >= 0 else -1e6 * entries  # its way to count beyond 32 bits
        else:
            is_native = self._options.pc_factor_mat_solver_type == "petsc"
            entries = factors.getInfo()["nz_used"] if is_native else USUAL_FILL * self.matrix.getInfo()["nz_used"]
            flops = entries**2 / rows  # as if all rows were equally long
        factors.destroy()
        return flops, (4 if self.factorisation == "cholesky" else 2) * max(entries, rows)

    def solve(self, b: Array, transposed: bool, rtol: float) -> Array:
        """Return the solution; an iterative solver stops at `rtol` unless the user has set its tolerance."""
        ksp, prefix = self.ksp, self._options.prefix
        if not (self.factorisation or self._options.ksp_rtol):
            ksp.setTolerances(rtol=rtol)
        self._b.setArray(self._scaling * b)
        self._x.zeroEntries()
        with self.context():
            (ksp.solveTranspose if transposed and not self._symmetric else ksp.solve)(self._b, self._x)
        if ksp.getConvergedReason() < 0:
            ksp.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
            seen = f"{reason_name(ksp.getConvergedReason())} after {ksp.getIterationNumber()} iterations"
            remedy = f" Choose a stronger -{prefix}pc_type, or leave -{prefix}* unset."
            advice = "" if self._options.is_multilevel else remedy
            raise SolveFailure(PC_FAILED, f"The inner solver did not converge ({seen}).{advice}")
        return outside(self._comm, self._kernel, self._scaling * values(self._x))

    def _allow_kernel(self, null_vectors: list[Array]) -> None:
        """Make the matrix solvable although these vectors are in its kernel."""
        self._kernel = orthonormal(self._comm, null_vectors)
        if not self._kernel:
            return
        if not self.factorisation:
            null_space = PETSc.NullSpace().create(False, [as_vec(z, self._comm) for z in self._kernel], self._comm)
            self.matrix.setNullSpace(null_space)
            if self._symmetric:
                self.matrix.setTransposeNullSpace(null_space)
            return
        # Doubling one diagonal entry for each vector pins that unknown to zero and, for a
        # consistent right-hand side, changes nothing else. Elimination picks independent rows.
        vectors, springs = np.array(self._kernel), np.zeros(len(self._kernel[0]))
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
