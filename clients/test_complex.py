"""Complex systems, against dense solves."""

import sys

import numpy as np
import pytest
import scipy.linalg
from awkward import Awkward
from dense import (
    KSP,
    PC,
    Saddle,
    Solver,
    as_mat,
    as_vec,
    attempts_of,
    backward_error,
    gathered,
    refuses,
    relative,
    warns,
)
from grids import distributed, grid
from petsc4py import PETSc
from programs import number, run
from scipy import sparse
from scipy.io import mmread, mmwrite
from scipy.sparse.linalg import spsolve

from petsc_ipm import BasisFreeSolver

ON_ALL = pytest.mark.parallel([1, 2, 3])
KINDS = pytest.mark.parametrize("kind", ["symmetric", "absorbing", "Hermitian", "general"])
RNG = np.random.default_rng(0)
LOAD = RNG.normal(size=(19, 2)) @ [1, 1j]


def matrix(kind, frequency=2.0, rank=None):
    """A time-harmonic system; one with a complex constraint too; a Bloch-periodic one; or one with no symmetry."""
    real, imaginary = Saddle.random(0, rank=rank), Saddle.random(1, "coercive")
    A, B = real.A + 1j * frequency * np.eye(14), real.B * np.exp(1j * np.arange(14) * (kind != "symmetric"))
    if kind == "Hermitian":
        A = real.A + frequency * np.eye(14) + 0.3j * (imaginary.A - imaginary.A.T)
    elif kind == "general":
        A = A + 1j * imaginary.A
    return np.block([[A, B.T if kind == "absorbing" else B.conj().T], [B, np.zeros((5, 5))]])


@ON_ALL
@KINDS
@pytest.mark.parametrize("base", [PC, KSP], ids=["PC", "KSP"])
def test_solve_and_its_transposes_share_one_factorisation(base, kind):
    solver = Solver(K := matrix(kind), base=base)
    assert relative(x := solver(LOAD), np.linalg.solve(K, LOAD)) < 1e-10
    assert backward_error(K, x, LOAD) / 10 <= solver.plugin.backward_error + 1e-16 < 1e-10
    assert relative(solver(LOAD, transposed=True), np.linalg.solve(K.T, LOAD)) < 1e-10
    assert relative(solver(LOAD.conj(), transposed=True).conj(), np.linalg.solve(K.conj().T, LOAD)) < 1e-10
    assert solver.plugin.factorisations == 1 and solver.plugin.iterations <= 3
    inner_solver = solver.plugin._controller.held.current.inner
    assert inner_solver.method == ("cholesky" if kind in ("symmetric", "absorbing") else "lu")


@ON_ALL
@KINDS
@pytest.mark.parametrize("options", [{"pc_ipm_lambda": 0}, {"pc_ipm_rho": 5}, {"ipm_pc_precision": "single"}], ids=str)
def test_krylov_methods_converge(options, kind):
    solver = Solver(K := matrix(kind), options)
    assert relative(solver(LOAD), np.linalg.solve(K, LOAD)) < 1e-8 and solver.plugin.iterations <= 15


@ON_ALL
def test_conjugate_gradients_are_for_a_hermitian_operator():
    options = {"pc_ipm_acceleration": "cg", "pc_ipm_rho": 5}
    assert relative(Solver(K := matrix("Hermitian"), options)(LOAD), np.linalg.solve(K, LOAD)) < 1e-9
    with refuses("or a Hermitian one"):
        Solver(matrix("symmetric"), options)(LOAD)


@ON_ALL
@pytest.mark.parametrize("shift", [0, 1j])
def test_lazy_adjoint_is_solved_as_it_acts(shift):
    adjoint = PETSc.Mat().createHermitianTranspose(as_mat(K := matrix("general")))
    diagonal = shift * (np.arange(19) < 14)
    if shift:
        adjoint.setDiagonal(as_vec(diagonal, adjoint.createVecLeft()), addv=True)
    assert relative(Solver(adjoint)(LOAD), np.linalg.solve(K.conj().T + np.diag(diagonal), LOAD)) < 1e-10


@ON_ALL
@pytest.mark.parametrize("flag", ["HERMITIAN", "SYMMETRIC"])
def test_flag_for_symmetry_on_a_matrix_with_real_entries(flag):
    (mat := as_mat(K := Saddle.random(0, m=12, n=40).K)).setOption(getattr(PETSc.Mat.Option, flag), True)
    b = np.resize(LOAD, 52)
    assert relative(Solver(mat)(b), np.linalg.solve(K, b)) < 1e-10


@ON_ALL
@KINDS
def test_old_factors_and_solutions_serve_a_sweep_in_frequency(kind):
    solver = Solver(matrix(kind))
    for step in range(5):
        as_mat(K := matrix(kind, 2 + step / 1e4)).copy(solver.K)
        assert relative(solver(np.exp(1j * step) * LOAD), np.linalg.solve(K, np.exp(1j * step) * LOAD)) < 1e-9
    assert solver.plugin.factorisations <= 2 and "earlier solutions" in str(solver.plugin._result.decisions)


@ON_ALL
@pytest.mark.parametrize("kind", ["symmetric", "Hermitian", "general"])
def test_multiplier_that_is_not_unique_and_data_that_are_incompatible(kind):
    solver, b = Solver(K := matrix(kind, rank=3)), matrix(kind, rank=3) @ LOAD
    assert relative(solver(b)[:14], LOAD[:14]) < 1e-9
    outside = np.r_[np.zeros(14), 1j * scipy.linalg.null_space(K[14:, :14].conj().T)[:, 0]]
    with warns("Incompatible data"):
        solver(b + 100 * outside)
    assert solver.reason < 0


@ON_ALL
@pytest.mark.parametrize("transposed", [False, True])
def test_complex_null_vector_of_a_hermitian_operator(transposed):
    z = np.r_[LOAD[:14], np.zeros(5)] / np.linalg.norm(LOAD[:14])
    K = (away := np.eye(19) - np.outer(z, z.conj())) @ matrix("Hermitian") @ away
    (mat := as_mat(K)).setNullSpace(PETSc.NullSpace().create(False, [as_vec(z, mat.createVecRight())]))
    K, exact = (K.T, away.T @ LOAD[::-1]) if transposed else (K, away @ LOAD[::-1])
    solver, x = Solver(mat), mat.createVecRight()
    # KSPSolveTranspose itself would remove z from the right-hand side, and not its conjugate.
    (solver.ksp.pc.applyTranspose if transposed else solver.ksp.solve)(as_vec(K @ exact, x), x)
    assert relative(K @ gathered(x), K @ exact) < 1e-9


@ON_ALL
def test_inner_product_is_the_real_part_of_the_one_given_which_is_left_as_it_was():
    saddle, solver = Saddle.random(0), Solver(K := matrix("general"))
    saddle.M = saddle.M + 0.1j * (np.eye(5, k=1) - np.eye(5, k=-1))
    solver.plugin.setGramMatrix(M := saddle.hints(solver.K).gram)
    assert relative(solver(LOAD), np.linalg.solve(K, LOAD)) < 1e-10
    np.testing.assert_array_equal(gathered(M), saddle.M)


@ON_ALL
def test_matrices_with_no_basis_for_the_range():
    K = matrix("general", rank=3)
    solver = BasisFreeSolver(A := as_mat(K[:14, :14]), D := as_mat(K[14:, :14]))
    u, p = D.createVecs()
    solver.solve(as_vec(LOAD[:14], A.createVecLeft()), u, p)
    exact = scipy.linalg.pinv(K, rtol=1e-10) @ np.r_[LOAD[:14], np.zeros(5)]
    assert relative(np.r_[gathered(u), gathered(p)], exact) < 1e-8


@ON_ALL
def test_multigrid_on_time_harmonic_stokes_flow():
    A, B = grid(24)
    K = sparse.bmat([[A + 0.01j * sparse.eye(A.shape[0]), B.T], [B, None]], "csc")
    solver, b = Solver(distributed(K), {"pc_ipm_inner": "iterative"}), np.resize(LOAD, K.shape[0])
    assert relative(solver(b), spsolve(K, b)) < 1e-7
    assert attempts_of(solver.plugin) == [("algebraic multigrid on A", None)]


@pytest.mark.parametrize("seed", [*range(100), 1237, 1569])
def test_awkward_system_is_solved(seed):
    assert Awkward.draw(seed, is_wide=True).error() < 1e-6


@pytest.mark.parametrize("ranks", [1, 2])
def test_command_solves_a_complex_file(ranks, tmp_path):
    mmwrite(tmp_path / "K.mtx", sparse.coo_array(K := matrix("general")))
    np.save(tmp_path / "b.npy", LOAD)
    words = ["K.mtx", "b.npy", "--compare", "--output", "x.mtx"]
    assert number(run(sys.executable, "-m", "petsc_ipm", *words, cwd=tmp_path, ranks=ranks), "from LU:") < 1e-9
    assert relative(mmread(tmp_path / "x.mtx").ravel(), np.linalg.solve(K, LOAD)) < 1e-9
