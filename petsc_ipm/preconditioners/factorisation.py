"""An inner solver that factors its matrix, by MUMPS unless the options or the PETSc at hand say otherwise."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import PC_FAILED, SolveFailure, Trouble
from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import IS_COMPLEX, Array, anywhere, fill_zeros
from petsc_ipm.linalg.library import call
from petsc_ipm.memory import memory_at_hand
from petsc_ipm.options import InnerOptions, overridden
from petsc_ipm.preconditioners.inner import InnerSolver
from petsc_ipm.preconditioners.ordering import Ordering, has_room_to_analyse
from petsc_ipm.system.interface import Operator

# MUMPS's numbers: controls, their values, and the errors that more workspace cures.
_ORDERING, _SCALING, _EXTRA_WORKSPACE, _FIND_NULL_PIVOTS, _NULL_PIVOTS = 7, 8, 14, 24, 28
_PIVOT_THRESHOLD, _NULL_PIVOT_THRESHOLD, _NULL_PIVOT_VALUE = 1, 3, 5
_ERROR, _FLOPS, _FACTOR_ENTRIES = 1, 3, 29
_NO_MEMORY = {-5, -7, -13, -19}  # twice in the analysis, in the factorisation, and under the user's ICNTL(23)
_EXPECTED_FLOPS, _EXPECTED_ENTRIES, _EXPECTED_MEGABYTES = 1, 20, 17
_ORDERINGS = {"AMD": 0, "AMF": 2, "PORD": 4, "QAMD": 6, "automatic": 7}
_AS_IT_IS = {_SCALING: 0, 6: 0, 12: 1}  # no scaling, and no matching of pivots before or in the ordering
# Analysis by blocks, of size one. For LDLᵀ on a regular mesh AMF then leaves as little as a third of the flops, and on
# other meshes about as many. LU's ordering does not change.
_BY_BLOCKS = {15: -1}
_WORKSPACE_ERRORS, WORKSPACE_TRIES = {-8, -9, -11, -12, -14, -15, -17, -20}, 7
_ZERO_PIVOTS = PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT, PETSc.PC.FailedReason.FACTOR_STRUCT_ZEROPIVOT
_OUT_OF_MEMORY = PETSc.PC.FailedReason.FACTOR_OUTMEMORY
NULL_PIVOT, HELD_PIVOT = 1e-13, 1e150  # a pivot that rounding explains, and the one that replaces it
STABLE = 0.01  # MUMPS's own threshold for a pivot
DISSECTION_GAIN = 0.7  # nested dissection's flops and entries over AMF's, in 3D at the sizes where multigrid is close
USUAL_FILL = 5  # of factors over their matrix, for a package that does not tell


class Analysis(NamedTuple):
    """The size of factors that have not been made."""

    flops: float
    entries: float
    bytes: float
    triangles: int

    @property
    def dissected(self) -> tuple[float, float]:
        """About the flops and the entries of one triangle under nested dissection, if these are minimum degree's."""
        return DISSECTION_GAIN * self.flops / self.triangles, DISSECTION_GAIN * self.entries / self.triangles


def _count(info: int) -> float:
    return info if info >= 0 else -1e6 * info  # MUMPS's way to count beyond 32 bits


class ZeroPivot(SolveFailure):
    """A factorisation that failed on the values of its matrix, and not for want of memory or the like."""


class Underestimated(Exception):
    """Raised on every rank if the analysis finds more flops than the factors are worth."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis


class Factorisation(InnerSolver):
    """`method` is "cholesky" or "lu", and `ordering` is for MUMPS."""

    scales_itself = False  # whether MUMPS is to, even if it does not pivot

    def __init__(
        self, matrix: PETSc.Mat, options: InnerOptions, method: str, ordering: Ordering, host: Operator | None = None
    ) -> None:
        self.method, self.ordering, self.null_pivot = method, ordering, NULL_PIVOT
        self._settings: dict[str, object] = {"pc_precision": "single"} if options.single else {}
        super().__init__(matrix, options, host)

    def is_for(self, matrix: PETSc.Mat, options: InnerOptions, method: str) -> bool:
        return super().is_for(matrix, options, method) and method == self.method

    def _set_defaults(self) -> None:
        self.ksp.setType("preonly")
        self.ksp.pc.setType(self.method)
        self.ksp.pc.setFactorSolverType(self.options.pc_factor_mat_solver_type)

    def _renew(self) -> PETSc.KSP:
        ksp, self._has_factors = super()._renew(), False
        if self.options.by_mumps:
            ksp.pc.setFactorSetUpSolverType()
            self._tune({_ORDERING: _ORDERINGS[self.ordering.name]}, {})
        return ksp

    @contextmanager
    def _factors(self) -> Iterator[PETSc.Mat]:
        factors = self.ksp.pc.getFactorMatrix()
        yield factors
        factors.destroy()  # only this reference, which would keep the factors alive

    def _tune(self, controls: dict[int, int], thresholds: dict[int, float]) -> None:
        with self._factors() as factors:
            for number, value in controls.items():
                factors.setMumpsIcntl(number, value)
            for number, threshold in thresholds.items():
                factors.setMumpsCntl(number, threshold)

    def _info(self, number: int) -> int:
        with self._factors() as factors:
            return factors.getMumpsInfog(number) if self.options.by_mumps else 0

    def analyse(self) -> Analysis:
        """Return what MUMPS's analysis expects of the factors. A later factorisation does not repeat it."""
        name, triangles = ("MatLUFactorSymbolic", 2) if self.method == "lu" else ("MatCholeskyFactorSymbolic", 1)
        with self._factors() as factors:
            factors.setOptionsPrefix(self.options.prefix)
            call(name, factors.handle, self.matrix.handle, *[None] * triangles, None)
            flops = factors.getMumpsRinfog(_EXPECTED_FLOPS)
        if (error := self._info(_ERROR)) in _NO_MEMORY:
            self._renew()
            seen = f"MUMPS ran out of memory in its analysis (error {error})."
            raise SolveFailure(PC_FAILED, seen, Trouble.NO_MEMORY)
        return Analysis(flops, _count(self._info(_EXPECTED_ENTRIES)), 1e6 * self._info(_EXPECTED_MEGABYTES), triangles)

    def _plan(self, threshold: float | None, most_bytes: float, most_flops: float = inf) -> None:
        """Settle MUMPS's pivoting and ordering, and raise unless it expects the factors to keep within both bounds."""
        given = PETSc.Options(self.options.prefix).hasName
        if threshold is None:
            thresholds = {_NULL_PIVOT_THRESHOLD: self.null_pivot, _NULL_PIVOT_VALUE: HELD_PIVOT}
            self._tune({_FIND_NULL_PIVOTS: int(self.null_pivot > 0)}, thresholds)
            if self.null_pivot > NULL_PIVOT:  # A scaling from a matching can make a null pivot as large as any.
                self._tune(_AS_IT_IS | {_SCALING: 8}, {})
        elif not (given("mat_mumps_cntl_1") or given("mat_mumps_icntl_8")):
            plain = _AS_IT_IS | (_BY_BLOCKS if (self.method, self.ordering.name) == ("cholesky", "AMF") else {})
            scaling = {_SCALING: 7} if threshold == STABLE or self.scales_itself else {}
            self._tune(({} if threshold == STABLE else plain) | scaling, {_PIVOT_THRESHOLD: threshold})
        if self.ordering.most_flops == most_bytes == most_flops == inf:
            return None
        if most_bytes < inf and not (self._has_factors or has_room_to_analyse(self.matrix)):
            raise SolveFailure(PC_FAILED, "Too little memory is at hand for MUMPS's analysis.", Trouble.NO_MEMORY)
        found = self.analyse()
        if DISSECTION_GAIN * found.flops > most_flops:
            raise Underestimated(found)
        would_dissect = found.flops > self.ordering.most_flops and not given(f"mat_mumps_icntl_{_ORDERING}")
        if would_dissect and has_room_to_analyse(self.matrix):
            self.ordering = Ordering("PORD", f"minimum degree leaves {found.flops:.0e} flops")
            self._renew()
            return self._plan(threshold, most_bytes)
        if most_bytes < inf and not self._has_factors:  # MUMPS aborts if one of its lesser allocations fails.
            most_bytes = min(most_bytes, memory_at_hand(self._comm))
        if found.bytes > most_bytes:
            seen = f"MUMPS needs {found.bytes / 1e9:.2g} GB for the factors, and {most_bytes / 1e9:.2g} GB is at hand."
            raise SolveFailure(PC_FAILED, seen, Trouble.NO_MEMORY)

    def factor(
        self,
        symmetric: bool,
        kernel: list[Array],
        threshold: float | None,
        scaling: Array | None = None,
        most_bytes: float = inf,
        most_flops: float = inf,
    ) -> None:
        """Factor the matrix for the values that it has just been given, after scaling its rows and columns.

        A pivot below `threshold` times its column is put off. With None, MUMPS scales and pivots as it sees fit, and
        holds the unknown of one below `null_pivot` at zero.
        """
        self._prepare(symmetric, kernel)
        self._scaling, prefix = 1.0 if scaling is None else scaling, self.options.prefix
        if scaling is not None:
            matrices.scale(self.matrix, scaling, scaling)
        if IS_COMPLEX and self.method == "cholesky":  # PETSc refuses one that is only known to be Hermitian.
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        for _ in range(WORKSPACE_TRIES):
            with self.context(), overridden(prefix, self._settings):
                if self.options.by_mumps:
                    self._plan(threshold, most_bytes, most_flops)
                reason = self._attempt()
            self._has_factors = not anywhere(self._comm, reason)
            if self._has_factors:
                return
            if (error := self._info(_ERROR)) in _WORKSPACE_ERRORS:
                with self._factors() as factors:
                    extra = max(factors.getMumpsIcntl(_EXTRA_WORKSPACE), 0)
                self._settings[f"mat_mumps_icntl_{_EXTRA_WORKSPACE}"] = min(3 * extra + 40, 100_000)
            self._renew()  # Once MUMPS has failed, PETSc never calls it again for that factorisation.
            if error not in _WORKSPACE_ERRORS:
                break
        message = f"The inner solver (-{prefix}pc_*) failed in its set-up" + f" (MUMPS error {error})" * bool(error)
        is_short = error in _NO_MEMORY if error else anywhere(self._comm, reason == _OUT_OF_MEMORY)
        if is_short:
            raise SolveFailure(PC_FAILED, f"{message}, for want of memory.", Trouble.NO_MEMORY)
        raise (ZeroPivot if anywhere(self._comm, reason in _ZERO_PIVOTS) else SolveFailure)(PC_FAILED, message + ".")

    def _attempt(self) -> int:
        """Factor, and return PETSc's failed reason."""
        self.ksp.setUp()
        return self.ksp.pc.getFailedReason()

    def _allow_kernel(self) -> None:
        # Adding to one diagonal entry for each vector pins that unknown to zero and, for a
        # consistent right-hand side, changes nothing else. Elimination picks independent rows.
        vectors, diagonal = np.array(self._kernel), matrices.diagonal(self.matrix)
        springs = np.where(diagonal == 0, fill_zeros(self._comm, np.abs(diagonal)), diagonal)
        self.matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)  # The entry may not be stored.
        for i, vector in enumerate(vectors):
            self._x.setArray(np.abs(vector))
            row = (number := self._x.max()[0]) - self._x.getOwnershipRange()[0]
            if owned := 0 <= row < len(vector):
                self.matrix.setValue(number, number, springs[row], addv=True)
            column = self._comm.allreduce(vectors[:, row].copy() if owned else np.zeros(len(vectors)))
            vectors[i + 1 :] -= np.outer(column[i + 1 :] / column[i], vector)
        self.matrix.assemble()

    def aim(self, rtol: float, budget: float) -> None:
        """Do nothing: a Krylov method that the user has put around the factors keeps its own tolerance."""

    @property
    def is_singular(self) -> bool:
        """Whether MUMPS has found a null pivot, if it was asked to look."""
        return self._info(_NULL_PIVOTS) > 0

    def size(self) -> tuple[float, float]:
        """Return the flops of the factorisation, and the entries of both its triangles."""
        rows, package = self.matrix.getSize()[0], self.options.pc_factor_mat_solver_type
        with self._factors() as factors:
            if package == "mumps":
                flops, entries = factors.getMumpsRinfog(_FLOPS), _count(factors.getMumpsInfog(_FACTOR_ENTRIES))
            else:
                counted, fill = (factors, 1) if package == "petsc" else (self.matrix, USUAL_FILL)
                entries = fill * counted.getInfo()["nz_used"]
                flops = entries**2 / rows  # as if all rows were equally long
        return flops, entries * (2 if self.method == "cholesky" else 1)
