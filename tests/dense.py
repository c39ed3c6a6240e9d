"""Dense linear algebra for reference values, and dense systems as distributed PETSc ones."""

import re
import warnings
from contextlib import contextmanager
from dataclasses import dataclass

import mpi4py.MPI  # noqa: F401 (a petsc4py from a wheel finds the MPI library only once this has loaded it)
import numpy as np
import petsctools
import pytest
import scipy.linalg
from petsc4py import PETSc

from petsc_ipm import IPMError, IPMWarning
from petsc_ipm.convergence.stopping import Residuals
from petsc_ipm.linalg.library import Database
from petsc_ipm.options import InnerOptions, Options
from petsc_ipm.system.source import Hints, Source

PC = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "petsc_ipm.IPMPC"}
KSP = {"ksp_type": "python", "ksp_python_type": "petsc_ipm.IPMKSP"}
MUMPS = {"ipm_pc_factor_mat_solver_type": "mumps"}  # where one rank would take CHOLMOD


@contextmanager
def warnings_given():
    """Yield a list that afterwards holds the solver's warnings on the first rank."""
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IPMWarning)
        yield messages
    messages += PETSc.COMM_WORLD.tompi4py().bcast([str(w.message) for w in caught if w.category is IPMWarning])


@contextmanager
def warns(pattern, once=True):
    """Expect one of the solver's warnings, on the first rank, and no other."""
    with warnings_given() as messages:
        yield
    assert len(messages) == 1 if once else messages, messages
    assert all(re.search(pattern, message) for message in messages), messages


@contextmanager
def refuses(pattern):
    """Expect an IPMError on this rank, as the exception or its cause."""
    with pytest.raises((IPMError, PETSc.Error)) as caught:
        yield
    error = caught.value.__cause__ if isinstance(caught.value, PETSc.Error) else caught.value
    assert isinstance(error, IPMError), repr(error)
    assert re.search(pattern, str(error)), error


def relative(x, reference):
    return np.linalg.norm(x - reference) / np.linalg.norm(reference)


def backward_error(K, x, b):
    """Oettli and Prager's."""
    return np.max(np.abs(b - K @ x) / (np.abs(K) @ np.abs(x) + np.abs(b)))


def _real_if_it_is(x):
    return x if np.iscomplex(x).any() else x.real


def gathered(x):
    """A Vec or an AIJ Mat as a numpy array, on every rank."""
    comm = x.comm.tompi4py()
    if isinstance(x, PETSc.Vec):
        return _real_if_it_is(np.concatenate(comm.allgather(x.array_r.copy())))
    starts, columns, entries = x.getValuesCSR()
    rows = np.zeros((len(starts) - 1, x.getSize()[1]), entries.dtype)
    rows[np.repeat(np.arange(len(rows)), np.diff(starts)), columns] = entries
    return _real_if_it_is(np.concatenate(comm.allgather(rows)))


def whole(part):
    """Join the ranks' parts of an array."""
    return np.concatenate(PETSc.COMM_WORLD.tompi4py().allgather(np.array(part)))


def local(array, mat):
    """This rank's rows of an array."""
    return array[slice(*mat.getOwnershipRange())]


def residuals(primal, constraint, noise=1e-17):
    """The residuals of an iterate, on a problem whose data and scale are of size one."""
    return Residuals(primal, constraint, constraint, 1.0, 1.0, 1.0, noise, noise, primal + constraint)


def as_mat(array, sizes=(None, None), comm=PETSc.COMM_WORLD):
    mat = PETSc.Mat().createAIJ(list(zip(sizes, array.shape, strict=True)), comm=comm)
    for i in range(*mat.getOwnershipRange()):
        columns = np.flatnonzero(array[i]).astype(PETSc.IntType)
        mat.setValues([i], columns, array[i, columns])
    mat.assemble()
    return mat


def nest(blocks):
    """Return a MatNest of arrays or Mats, and the order in which its vectors hold the rows of the block matrix."""
    K = PETSc.Mat().createNest([[as_mat(x) if isinstance(x, np.ndarray) else x for x in row] for row in blocks])
    return K, np.argsort(np.concatenate([whole(rows.indices) for rows in K.getNestISs()[0]]))


def as_vec(array, like):
    vec = like.duplicate()
    vec.setArray(array[slice(*vec.getOwnershipRange())])
    return vec


def plugin_of(ksp):
    return (ksp if ksp.getType() == "python" else ksp.pc).getPythonContext()


def in_use(solver):
    return solver.plugin._controller.held.current


def attempts_of(plugin):
    """The plans that the last solve tried, each with its trouble."""
    tried = plugin._controller.attempts[1] if plugin._controller else []
    return [(str(attempt.plan), attempt.trouble and attempt.trouble.value) for attempt in tried]


def view_of(ksp, path):
    """What -ksp_view prints."""
    comm = ksp.comm.tompi4py()
    path = comm.bcast(str(path / "view.txt"))
    viewer = PETSc.Viewer().createASCII(path, comm=comm)
    ksp.view(viewer)
    viewer.destroy()
    comm.barrier()
    with open(path) as file:
        return file.read()


class ApplyOnly:
    def __init__(self, mat):
        self.mat = mat

    def mult(self, _, x, y):
        self.mat.mult(x, y)


def apply_only(mat):
    return PETSc.Mat().createPython(mat.getSizes(), ApplyOnly(mat))


class Solver:
    """A KSP with this solver and options of its own, for numpy arrays."""

    def __init__(self, K, options=None, base=PC, second=None):
        self.K = as_mat(K) if isinstance(K, np.ndarray) else K
        self.options = petsctools.OptionsManager(base | (options or {}), None)
        self.options.options_object = Database()
        self.ksp = PETSc.KSP().create(self.K.comm)
        self.ksp.setOperators(self.K, second)
        self.options.set_from_options(self.ksp)

    @property
    def plugin(self):
        return plugin_of(self.ksp)

    @property
    def reason(self):
        return self.ksp.getConvergedReason()

    def __call__(self, b, guess=None, transposed=False):
        x = self.K.createVecRight()
        if guess is not None:
            x = as_vec(guess, x)
        self.ksp.setInitialGuessNonzero(guess is not None)
        rhs = as_vec(b, x)
        with self.options.inserted_options():
            (self.ksp.solveTranspose if transposed else self.ksp.solve)(rhs, x)
        np.testing.assert_array_equal(gathered(rhs), b)
        return gathered(x)


@dataclass
class Saddle:
    """A u + Bᵀp = f and B u = G, with M the Gram matrix of Q."""

    A: np.ndarray
    B: np.ndarray
    M: np.ndarray
    f: np.ndarray
    G: np.ndarray

    @classmethod
    def random(cls, seed, kind="definite", n=14, m=5, rank=None):
        """`kind` is definite (A3), semidefinite (A1), coercive (A2) or indefinite."""
        rng = np.random.default_rng(seed)
        Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
        spectrum = rng.uniform(0.5, 3, n)
        if kind == "semidefinite":
            spectrum[: min(2, rank or m)] = 0
        elif kind == "indefinite":
            spectrum[: n // 3] *= -1
        A = Q * spectrum @ Q.T
        if kind == "coercive":
            skew = rng.normal(size=(n, n))
            A = A + 0.3 * (skew - skew.T)
        B = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n)) if rank else rng.normal(size=(m, n))
        root = np.eye(m) + 0.1 * rng.normal(size=(m, m))
        return cls(A, B, root @ root.T, rng.normal(size=n), B @ rng.normal(size=n))

    @property
    def K(self):
        return np.block([[self.A, self.B.T], [self.B, np.zeros_like(self.M)]])

    @property
    def b(self):
        return np.concatenate([self.f, self.G])

    def split(self, x):
        return x[: len(self.f)], x[len(self.f) :]

    def solve(self, cutoff=1e-13):
        """Return u and the p in DV by the null space method, projecting G onto DV."""
        scale = np.abs(np.diag(self.A))
        scale = 1 / np.sqrt(np.maximum(scale, 1e-30)) if np.all(scale > 1e-14 * scale.max()) else np.ones(len(scale))
        root = np.linalg.cholesky(self.M)
        A, f = scale[:, None] * self.A * scale, scale * self.f
        left, sigma, right = np.linalg.svd(scipy.linalg.solve_triangular(root, self.B * scale, lower=True))
        rank = int(np.sum(sigma > cutoff * sigma[0]))
        left, sigma, normal, Z = left[:, :rank], sigma[:rank], right[:rank].T, right[rank:].T
        u = normal @ (left.T @ np.linalg.solve(root, self.G) / sigma)
        u += Z @ np.linalg.solve(Z.T @ A @ Z, Z.T @ (f - A @ u))
        return scale * u, np.linalg.solve(root.T, left @ (normal.T @ (f - A @ u) / sigma))

    def penalised(self, lam):
        return self.A + lam * self.B.T @ np.linalg.solve(self.M, self.B)

    def iterates(self, rho, lam, count):
        """The paper's iteration (4.1), as it is written there."""
        D, g = np.linalg.solve(self.M, self.B), np.linalg.solve(self.M, self.G)
        p = np.zeros(len(g))
        for _ in range(count):
            u = np.linalg.solve(self.A + lam * self.B.T @ D, self.f + lam * self.B.T @ g - self.B.T @ p)
            p = p + rho * (D @ u - g)
            yield u, p

    def singular_values(self):
        """The nonzero σ of the paper's section 6, ascending, for a definite A."""
        D = np.linalg.solve(np.linalg.cholesky(self.M), self.B)
        sigma = np.linalg.svd(np.linalg.solve(np.linalg.cholesky(self.A), D.T), compute_uv=False)
        return sigma[sigma > 1e-13 * sigma[0]][::-1]

    def hints(self, K):
        rows = np.arange(*K.getOwnershipRange())
        rows = rows[rows >= len(self.f)].astype(PETSc.IntType)
        return Hints(PETSc.IS().createGeneral(rows), as_mat(self.M, (len(rows), len(rows))))

    def solver(self, options=None, base=PC):
        """Return this solver on K, with M as its inner product."""
        solver = Solver(self.K, options, base)
        hints = self.hints(solver.K)
        solver.plugin.setMultiplierIS(hints.multipliers)
        solver.plugin.setGramMatrix(hints.gram)
        return solver

    def source(self, options=None, inner=None, K=None):
        """Return the operator alone, with M as its inner product."""
        pc, K = PETSc.PC().create(), as_mat(self.K if K is None else K)
        pc.setOperators(K)
        return Source(pc, options or Options(), inner or InnerOptions(), self.hints(K))

    def system(self, K=None):
        return self.source(K=K).read()


def solved_often(solver, K, count):
    """Return the steps and the plan of each solve, having checked its answer."""
    rng, outcomes = np.random.default_rng(0), []
    for _ in range(count):
        x = solver(b := K @ rng.normal(size=K.shape[0]))
        assert solver.reason > 0 and backward_error(K, x, b) < 1e-8
        outcomes.append((solver.plugin.iterations, attempts_of(solver.plugin)[-1][0]))
    return outcomes
