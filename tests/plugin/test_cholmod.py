"""CHOLMOD, which factors a definite matrix on one rank."""

import sys

import numpy as np
import pytest
import scipy.sparse as sparse
import scipy.sparse.linalg
from dense import MUMPS, Solver, attempts_of, in_use, relative, solved_often
from grids import distributed, grid, saddle_matrix
from heap import allocated
from petsc4py import PETSc
from programs import ROOT, run

from petsc_ipm.linalg.arrays import IS_COMPLEX
from petsc_ipm.linalg.library import LIBRARY

pytestmark = pytest.mark.suitesparse
DEFAULT = "mumps" if IS_COMPLEX else "cholmod"


def package_of(solver):
    return in_use(solver).inner.ksp.pc.getFactorSolverType()


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("options", "is_free"),
    [({}, True), ({"ipm_ksp_converged_reason": None}, True), ({"ipm_mat_mumps_icntl_14": 50}, False), (MUMPS, False)],
    ids=str,
)
def test_it_is_the_default_on_one_rank_unless_the_inner_solver_was_tuned(options, is_free):
    K, b = saddle_matrix(*grid(30)), np.cos(np.arange(2700) ** 2.0)
    solver = Solver(distributed(K), options)
    assert relative(solver(b), scipy.sparse.linalg.spsolve(K.tocsc(), b)) < 1e-8
    assert package_of(solver) == (DEFAULT if is_free and PETSc.COMM_WORLD.size == 1 else "mumps")


def test_its_factors_keep_many_right_hand_sides():
    solver = Solver(distributed(K := saddle_matrix(*grid(30))))
    solved_often(solver, K, 20)
    assert (package_of(solver), solver.plugin.factorisations) == (DEFAULT, 2)


def test_rebuild_keeps_the_analysis():
    solver, (A, B) = Solver(distributed(saddle_matrix(*grid(30))), {"pc_ipm_reuse": "never"}), grid(30)
    PETSc.Log.begin()
    solver(b := np.cos(np.arange(2700) ** 2.0))
    before = (event := PETSc.Log.Event("MatCholFctrSym")).getPerfInfo()["count"]
    distributed(K := saddle_matrix(A + 5 * sparse.eye(A.shape[0]), B)).copy(solver.K)
    assert relative(solver(b), scipy.sparse.linalg.spsolve(K.tocsc(), b)) < 1e-8
    assert (event.getPerfInfo()["count"], solver.plugin.factorisations) == (before, 2)


def indefinite():
    A = sparse.kron(sparse.eye(10), np.eye(200) - np.ones((200, 200)) / 100)  # Dense blocks rule LDLᵀ out.
    return saddle_matrix(A, sparse.eye(1, 2000)), np.cos(np.arange(2001) ** 2.0)


def test_indefinite_matrix_is_solved_without_a_word(capfd):
    K, exact = indefinite()
    assert relative(Solver(distributed(K))(K @ exact), exact) < 1e-10
    LIBRARY.fflush(None)
    assert capfd.readouterr() == ("", "")


def test_indefinite_matrix_with_a_positive_diagonal_goes_to_mumps_and_leaks_nothing():
    (K, exact), sizes = indefinite(), []
    for _ in range(4):
        solver = Solver(distributed(K))
        assert relative(solver(K @ exact), exact) < 1e-10
        assert package_of(solver) == "mumps" and len(attempts_of(solver.plugin)) == 2 - IS_COMPLEX
        solver.ksp.destroy()
        sizes.append(allocated())
    assert sizes[-1] - sizes[1] < K.nnz  # A copy of its triangle has six times as many bytes.


THREADS = """
import os
import numpy as np
from dense import Solver
from grids import distributed, grid, saddle_matrix
from petsc_ipm.linalg.library import LIBRARY

def state():
    names = "omp_get_max_threads", "omp_get_max_active_levels"
    return len(os.listdir("/proc/self/task")), *(getattr(LIBRARY, name, int)() for name in names)

solver, before = Solver(distributed(saddle_matrix(*grid(60)))), state()
solver(np.ones(10800))
print(solver.reason > 0, state() == before)
"""


@pytest.mark.parametrize("threads", ["1", "2"])
def test_it_starts_no_team_that_openmp_was_not_allowed(threads, tmp_path):
    environment = {"PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}", "OMP_NUM_THREADS": threads, "OPENBLAS_NUM_THREADS": "1"}
    assert "True True" in run(sys.executable, "-c", THREADS, cwd=tmp_path, env=environment)
