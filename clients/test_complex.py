"""A complex PETSc is refused by name."""

import sys

import dolfinx_problems as problems
import numpy as np
import pytest
from dense import KSP, PC, Solver, as_mat, refuses
from petsc4py import PETSc
from programs import run

K, CAUSE = np.array([[2.0, 0, 1], [0, 2, 1], [1, 1, 0]]), "needs a real, double precision PETSc"


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("base", [PC, KSP], ids=["PC", "KSP"])
def test_every_rank_refuses(base):
    assert PETSc.ScalarType is np.complex128
    with refuses(CAUSE):
        Solver(K, base=base)(np.ones(3))


@pytest.mark.parallel([1, 2])
def test_problem_in_dolfinx_is_refused():
    with refuses(CAUSE):
        problems.stokes(problems.box(2, 4), problems.IPM)[1].solve()


@pytest.mark.parametrize("ranks", [1, 2])
def test_command_refuses_in_one_line(ranks, tmp_path):
    as_mat(K).view(viewer := PETSc.Viewer().createBinary(str(tmp_path / "K.dat"), "w"))
    viewer.destroy()
    (line,) = run(sys.executable, "-m", "petsc_ipm", "K.dat", cwd=tmp_path, ranks=ranks, fails=2).splitlines()
    assert CAUSE in line
