"""The solver inside a complex DOLFINx, and under SLEPc."""

import re

import dolfinx_problems as problems
import numpy as np
import pytest
import scipy.linalg
from dense import (
    as_mat,
    attempts_of,
    gathered,
    relative,
)
from programs import run_alone
from scipy import sparse
from scipy.sparse.linalg import spsolve
from slepc4py import SLEPc
from test_complex import matrix
from ufl import dx, inner


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("inner_solver", ["auto", "iterative"])
def test_oscillating_flow_in_dolfinx(inner_solver):
    def solved(options):
        flow = problems.Flow(cube := problems.box(3, 5), "blocked", problems.lagrange(cube))
        (u, p), (v, q) = problems.ufl.TrialFunctions(flow.W), problems.ufl.TestFunctions(flow.W)
        a = problems.stokes_form(u, p, v, q) + inner(20j * u + 5 * u.dx(0), v) * dx
        L = inner(flow.force, v) * dx + inner(1e-3j * flow.x[0], q) * dx
        (problem := flow.problem(problems.LinearProblem, (a, L), options)).solve()
        return problem

    problem = solved(problems.IPM | {"pc_ipm_inner": inner_solver})
    exact = spsolve(sparse.csc_array(gathered(problem.A)), gathered(problem.b))
    assert relative(gathered(problem.x), exact) < 1e-8
    wanted = "the shifted system" if inner_solver == "auto" else "the monolithic cycle"
    assert attempts_of(problem.solver.pc.getPythonContext()) == [(wanted, None)]


@pytest.mark.parallel([1, 2])
def test_slepc_finds_left_eigenvectors_by_hermitian_solves():
    K, M = matrix("general"), np.diag(np.arange(19) < 14) * 1.0
    eps = SLEPc.EPS().create()
    eps.setOperators(as_mat(K), as_mat(M))
    eps.setTarget(1 + 3j)
    eps.setTwoSided(True)
    eps.getST().setType("sinvert")
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    (ksp := eps.getST().getKSP()).setType("preonly")
    ksp.pc.setType("python")
    ksp.pc.setPythonType("petsc_ipm.IPMPC")
    eps.solve()
    eps.getLeftEigenvector(0, left := as_mat(K).createVecLeft())
    nearest = min(scipy.linalg.eigvals(K, M), key=lambda value: abs(value - 1 - 3j))
    assert abs(eps.getEigenvalue(0) - nearest) < 1e-8
    assert np.linalg.norm(gathered(left).conj() @ (K - nearest * M)) < 1e-7


@pytest.mark.parametrize("ranks", [1, 2])
def test_least_stable_modes_are_orszags(ranks, tmp_path):
    output = run_alone("dolfinx_stability.py", cwd=tmp_path, ranks=ranks)
    misses = list(map(float, re.findall(r"off by (\S+)", output)))
    assert len(misses) == 6 and max(misses) < 3e-8
