"""The inner solver, on matrices that have nothing to do with a penalty."""

import numpy as np
import pytest
from dense import Saddle, as_mat, local, relative, whole

from petsc_ipm.errors import SolveFailure
from petsc_ipm.options import InnerOptions, overridden
from petsc_ipm.preconditioners.factorisation import Factorisation, ZeroPivot
from petsc_ipm.preconditioners.inner import InnerSolver
from petsc_ipm.preconditioners.ordering import Ordering


def solved(A, b, factorisation, settings=None, transposed=False, rtol=1e-12, null_vectors=()):
    mat = as_mat(A)
    with overridden("alone_", settings or {}):
        options, kernel = InnerOptions.read("alone_"), [local(z, mat) for z in null_vectors]
        if factorisation:
            solver = Factorisation(mat, options, factorisation, Ordering("AMD"))
            solver.factor(np.allclose(A, A.T), kernel, 0.01)
        else:
            (solver := InnerSolver(mat, options)).set_up(np.allclose(A, A.T), kernel)
        solver.aim(rtol, np.inf)
        return whole(solver.solve(local(b, mat), transposed))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(("kind", "factorisation"), [("definite", "cholesky"), ("coercive", "lu")])
def test_factorisation_matches_dense_solve(kind, factorisation, transposed):
    saddle = Saddle.random(0, kind)
    exact = np.linalg.solve(saddle.A.T if transposed else saddle.A, saddle.f)
    assert relative(solved(saddle.A, saddle.f, factorisation, transposed=transposed), exact) < 1e-13


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("given", "expected"), [({}, 1e-2), ({"ksp_rtol": 1e-5}, 1e-5)])
def test_iteration_stops_at_the_tolerance_asked_for_unless_the_user_set_one(given, expected):
    saddle = Saddle.random(0, n=40)
    x = solved(saddle.A, saddle.f, None, {"pc_type": "jacobi"} | given, rtol=1e-2)
    assert 0.1 * expected < relative(saddle.A @ x, saddle.f) < expected


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("factorisation", "settings"), [("cholesky", {}), (None, {"pc_type": "jacobi"})])
def test_null_space_gives_the_solution_of_least_norm(factorisation, settings):
    saddle = Saddle.random(1, "semidefinite")
    first, second = np.linalg.eigh(saddle.A)[1].T[:2]
    b = saddle.A @ saddle.f
    x = solved(saddle.A, b, factorisation, settings, null_vectors=[first, first + second, second])
    assert relative(x, np.linalg.pinv(saddle.A, 1e-10) @ b) < 1e-9


@pytest.mark.parallel([1, 3])
def test_unconverged_solve_is_a_failure_that_names_the_options():
    saddle = Saddle.random(0)
    with pytest.raises(SolveFailure, match="did not converge.*-alone_pc_type"):
        solved(saddle.A, saddle.f, None, {"pc_type": "none", "ksp_max_it": 2})


@pytest.mark.parallel([1, 3])
def test_rebuild_that_fails_says_so_itself_and_not_in_a_later_solve():
    solver = Factorisation(mat := as_mat(np.eye(6) + 1), InnerOptions.read("alone_"), "lu", Ordering("AMD"))
    solver.factor(False, [], 0.01)
    as_mat(np.ones((6, 6))).copy(mat)
    with pytest.raises(ZeroPivot):
        solver.factor(False, [], 0.01)
