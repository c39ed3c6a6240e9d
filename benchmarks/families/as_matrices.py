"""Families that reach the solver as bare matrices. Each takes a size and the solver's options.

It returns a function that solves, and gives the size of the solution. Assembly is not part of that.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import petsctools
import scipy.sparse as sparse
from petsc4py import PETSc

Job = Callable[[], float]


def saddle(A: Any, B: Any) -> Any:
    return sparse.bmat([[A, B.T], [B, None]], "csr")


def job(matrices: list, options: dict, solves: int = 1, mass: Any = None) -> Job:
    """Solve with each matrix in turn. With a mass matrix, each right-hand side is Arnoldi's next."""
    csr = [(K.indptr, K.indices, K.data) for K in (K.sorted_indices() for K in matrices)]
    K = PETSc.Mat().createAIJ(matrices[0].shape, csr=csr[0])
    (x, b), settings = K.createVecs(), petsctools.OptionsManager(options | {"ksp_error_if_not_converged": 1}, None)

    def run() -> float:
        ksp, basis = PETSc.KSP().create(), np.empty((0, K.size[0]))
        ksp.setOperators(K)
        settings.set_from_options(ksp)
        b.setArray(np.random.default_rng(0).normal(size=K.size[0]))
        for entries in csr:
            if csr[1:]:
                K.setValuesCSR(*entries)
                K.assemble()
            for _ in range(solves):
                with settings.inserted_options():
                    ksp.solve(b, x)
                if mass is not None:
                    new = x.array_r - basis.T @ (basis @ x.array_r)
                    basis = np.vstack([basis, new / np.linalg.norm(new)])
                    b.setArray(mass * basis[-1])
        ksp.destroy()
        return x.norm() if mass is None else np.linalg.norm(basis[1] * mass)

    return run


def difference(n: int) -> Any:
    return sparse.diags([1.0, -1], [0, 1], (n, n + 1))


def along(sizes: list[int], axis: int, matrix: Any) -> Any:
    return reduce(sparse.kron, [matrix if i == axis else sparse.eye(n) for i, n in enumerate(sizes)])


def laplacian(sizes: list[int]) -> Any:
    return sum(along(sizes, i, difference(n) @ difference(n).T) for i, n in enumerate(sizes))


def incidence(dimension: int, n: int) -> Any:
    """That of a grid of pipes whose ends are open, which is also the divergence on a staggered grid."""
    return sparse.hstack([along(dimension * [n], axis, difference(n)) for axis in range(dimension)])


def on_grid(dimension: int, cells: int) -> tuple[Any, np.ndarray]:
    """Return the matrix of Stokes flow on a staggered grid, and the rows of u."""
    axes = range(dimension)
    A = sparse.block_diag([laplacian([cells + (i == axis) for i in axes]) for axis in axes])
    return (K := saddle(A, incidence(dimension, cells))), np.arange(K.shape[0]) < A.shape[0]


def staggered(cells: int, options: dict) -> Job:
    return job([on_grid(3, cells)[0]], options)


def staggered_modes(cells: int, options: dict) -> Job:
    """Shift-and-invert where P is sparse, so that the solver factors A + λP."""
    K, is_u = on_grid(2, cells)
    return job([K], options, 40, 1.0 * is_u)


def network(dimension: int) -> Callable[[int, dict], Job]:
    def family(nodes: int, options: dict) -> Job:
        B = incidence(dimension, nodes)
        return job([saddle(sparse.diags(np.random.default_rng(0).uniform(1, 10, B.shape[1])), B)], options)

    return family


chain, pipe_grid = network(1), network(2)


def interior_point(nodes: int, options: dict) -> Job:
    """Six steps for a network flow, as the barrier's terms part from one to 10⁻⁵ and 10⁵."""
    B, rng = incidence(2, nodes), np.random.default_rng(0)
    signs, noise = rng.choice([-1, 1], B.shape[1], p=[0.6, 0.4]), rng.normal(size=B.shape[1]) / 2
    return job([saddle(sparse.diags(10 ** (step * signs + noise)), B) for step in range(6)], options)


def mean_value(nodes: int, options: dict) -> Job:
    return job([saddle(laplacian([nodes, nodes]), sparse.csr_matrix(np.ones((1, nodes**2))))], options)


def least_squares(nodes: int, options: dict) -> Job:
    """A smooth surface fitted to noisy values, in augmented form."""
    design = sparse.vstack([sparse.eye(nodes**2), 10 * laplacian([nodes, nodes])])
    return job([saddle(sparse.eye(design.shape[0]), design.T)], options)


def assembled(dimension: int, cells: int, wind: float = 0.0) -> tuple[Any, np.ndarray]:
    """Return Taylor–Hood's matrix, and the rows of u."""
    import firedrake as fd
    from in_firedrake import box, flow, walls

    w, (u, _), (v, _), rest = flow(box(dimension, cells))
    F = (fd.inner(fd.grad(u), fd.grad(v)) + fd.Constant(wind) * fd.inner(u.dx(0), v)) * fd.dx + rest
    K = fd.assemble(fd.derivative(F, w), bcs=walls(w.function_space().sub(0)), mat_type="aij").petscmat
    return sparse.csr_matrix(K.getValuesCSR()[::-1]), np.arange(K.size[0]) < w.function_space().sub(0).dim()


def taylor_hood_2d(cells: int, options: dict) -> Job:
    return job([assembled(2, cells)[0]], options)


def taylor_hood_3d(cells: int, options: dict) -> Job:
    return job([assembled(3, cells)[0]], options)


def shift_and_invert(cells: int, options: dict) -> Job:
    K, is_u = assembled(2, cells, wind=50.0)
    return job([K], options, 40, 1.0 * is_u)


def many_columns(cells: int, options: dict) -> Job:
    """One ``KSPMatSolve``, as for the adjoints of many observations."""
    K = assembled(2, cells, wind=50.0)[0]
    K, settings = (
        PETSc.Mat().createAIJ(K.shape, csr=(K.indptr, K.indices, K.data)),
        petsctools.OptionsManager(options, None),
    )
    B, X = (PETSc.Mat().createDense((K.size[0], 40)) for _ in range(2))
    B.getDenseArray()[:] = np.random.default_rng(0).normal(size=B.size)

    def run() -> float:
        ksp = PETSc.KSP().create()
        ksp.setOperators(K)
        settings.set_from_options(ksp)
        with settings.inserted_options():
            ksp.matSolve(B, X)
        ksp.destroy()
        return X.norm()

    return run
