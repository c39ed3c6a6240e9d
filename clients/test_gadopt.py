"""The solver inside G-ADOPT, against MUMPS LU."""

import numpy as np
import pytest
from firedrake import UnitSquareMesh, norm
from gadopt_convection import IPM, convection
from programs import number, run_alone
from references import LU, assert_same_flow

LINEAR = {"snes_type": "ksponly"}


@pytest.mark.parallel([1, 2])
def test_convection_with_a_viscosity_contrast_of_a_million():
    mesh = UnitSquareMesh(24, 24, quadrilateral=True)
    (ours, T), (theirs, reference) = (convection(mesh, 30, parameters) for parameters in (IPM, LU | LINEAR))
    assert_same_flow(ours.solution, theirs.solution)
    np.testing.assert_allclose(T.dat.data_ro, reference.dat.data_ro, atol=1e-8)
    assert ours.solver.snes.ksp.pc.getPythonContext().iterations <= 12


@pytest.mark.parametrize("ranks", [1, 2])
def test_example_alone(ranks, tmp_path):
    words = "--cells 12 --steps 3 -Stokes_pc_ipm_converged_reason"
    output = run_alone("gadopt_convection.py", *words.split(), cwd=tmp_path, ranks=ranks)
    assert output.count("IPM Stokes_ solve converged") == 3
    stokes, _ = convection(UnitSquareMesh(12, 12, quadrilateral=True), 3, LU | LINEAR)
    assert number(output, "speed") == pytest.approx(norm(stokes.solution.sub(0)), rel=1e-7)
