"""The inner solver: a plain KSP under the prefix ``ipm_``. It knows nothing of the outer iteration."""

from contextlib import nullcontext
from functools import partial
from math import inf

from mpi4py import MPI
from petsc4py import PETSc

from petsc_ipm.errors import PC_FAILED, Reason, SolveFailure, Trouble, reason_name
from petsc_ipm.linalg.arrays import Array, anywhere, as_vec, by_rows, orthonormal, outside, values
from petsc_ipm.options import InnerOptions
from petsc_ipm.system.interface import Operator


class InnerSolver:
    """Solves with one matrix as the user's options say, and turns its troubles into a `SolveFailure`."""

    def __init__(self, matrix: PETSc.Mat, options: InnerOptions, host: Operator | None = None) -> None:
        self.matrix, self.options, self._comm = matrix, options, matrix.comm.tompi4py()
        self._dm: PETSc.DM | None = host and host.dm
        self.context = host.context if host else nullcontext
        self._x, self._b = matrix.createVecs()
        self._symmetric, self._kernel, self.iterations = False, list[Array](), 0
        self._scaling: Array | float = 1.0  # that the rows and columns of the matrix have been given
        self._advice = f" Choose a stronger -{options.prefix}pc_type, or leave -{options.prefix}* unset."
        self.ksp = PETSc.KSP()
        self._renew()

    def is_for(self, matrix: PETSc.Mat, options: InnerOptions, method: str) -> bool:
        """Return whether it can be set up again for these, and so keep its symbolic work."""
        return (self.matrix, self.options) == (matrix, options)

    def _renew(self) -> PETSc.KSP:
        self.ksp.destroy()
        self.ksp = ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(self.options.prefix)
        ksp.incrementTabLevel(1)
        ksp.setOperators(self.matrix)
        if self._dm:
            ksp.setDM(self._dm)
            parts = [PETSc.KSP.DMActive.ALL] if hasattr(PETSc.KSP, "DMActive") else []  # from PETSc 3.25 on
            ksp.setDMActive(*parts, False)
        self._set_defaults()
        with self.context():
            ksp.setFromOptions()
        self._max_it, self._budget = ksp.getTolerances()[3], inf
        return ksp

    def _set_defaults(self) -> None:
        self.ksp.setType("fgmres")

    def _prepare(self, symmetric: bool, kernel: list[Array]) -> None:
        self._symmetric, self._kernel = symmetric, orthonormal(self._comm, kernel)
        if self._kernel:
            self._allow_kernel()
        # Before PETSc 3.26, KSPSetUp would overlook new values, and leave the rebuild and its failures to a solve.
        self.ksp.setOperators(*self.ksp.getOperators())

    def _allow_kernel(self) -> None:
        """Make the matrix solvable although it has null vectors."""
        null_space = PETSc.NullSpace().create(False, [as_vec(z, self._comm) for z in self._kernel], self._comm)
        self.matrix.setNullSpace(null_space)
        if self._symmetric:
            self.matrix.setTransposeNullSpace(null_space)

    def set_up(self, symmetric: bool, kernel: list[Array]) -> None:
        """Set it up for the values that the matrix has just been given, and for these null vectors."""
        self._prepare(symmetric, kernel)
        with self.context():
            self.ksp.setUp()
        if anywhere(self._comm, self.ksp.pc.getFailedReason()):
            raise SolveFailure(PC_FAILED, f"The inner solver (-{self.options.prefix}pc_*) failed in its set-up.")

    def aim(self, rtol: float, budget: float) -> None:
        """Let solves stop at this tolerance, unless the user has set one, and give up after so many iterations."""
        self._budget = budget
        self.ksp.setTolerances(None if self.options.ksp_rtol else rtol, max_it=max(int(min(budget, self._max_it)), 1))

    def solve(self, b: Array, transposed: bool) -> Array:
        """Solve for a right-hand side, or for each row of an array."""
        if b.ndim > 1:
            return self._solve_all(b, transposed)
        ksp = self.ksp
        self._b.setArray(self._scaling * b)
        self._x.zeroEntries()
        with self.context():
            (ksp.solveTranspose if transposed and not self._symmetric else ksp.solve)(self._b, self._x)
        self.iterations += ksp.getIterationNumber()
        if (reason := self._comm.allreduce(ksp.getConvergedReason(), MPI.MIN)) < 0:
            ksp.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
            seen = f"{reason_name(reason)} after {ksp.getIterationNumber()} iterations"
            is_dear = reason == Reason.DIVERGED_MAX_IT and self._budget < self._max_it
            message = f"The inner solver did not converge ({seen}).{self._advice}"
            raise SolveFailure(PC_FAILED, message, Trouble.TOO_DEAR if is_dear else Trouble.BROKEN)
        return self._without_kernel(self._scaling * values(self._x), transposed)

    def _without_kernel(self, x: Array, transposed: bool) -> Array:
        is_conjugate = transposed and not self._symmetric  # as that of a Hermitian matrix is
        return outside(self._comm, [z.conj() if is_conjugate else z for z in self._kernel], x)

    def _solve_all(self, rows: Array, transposed: bool) -> Array:
        ksp = self.ksp
        if ksp.getType() != "preonly":
            return by_rows(partial(self.solve, transposed=transposed), rows)
        B, X = (PETSc.Mat().createDense((self._b.getSizes(), (None, len(rows))), comm=self._comm) for _ in range(2))
        B.getDenseArray()[:] = (self._scaling * rows).T
        with self.context():
            (ksp.matSolveTranspose if transposed and not self._symmetric else ksp.matSolve)(B, X)
        self.iterations += len(rows)
        solutions = by_rows(
            partial(self._without_kernel, transposed=transposed), self._scaling * X.getDenseArray(True).T
        )
        for mat in B, X:
            mat.destroy()
        return solutions

    def destroy(self) -> None:
        self.ksp.destroy()
