"""The solver inside Irksome, against MUMPS LU."""

import pytest
from firedrake import UnitSquareMesh, norm
from irksome_cavity import IPM, SCHEMES, cavity
from programs import number, run_alone
from references import LU, assert_same_flow

TIGHT = {"snes_rtol": 1e-11, "snes_atol": 1e-13, "snes_stol": 0}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_cavity_takes_the_same_steps_to_the_same_flow(scheme):
    mesh = UnitSquareMesh(16, 16)
    (ours, stepper), (theirs, peer) = (cavity(mesh, scheme, 5, parameters | TIGHT) for parameters in (IPM, LU))
    assert_same_flow(ours, theirs)
    assert stepper.solver_stats()[1] <= peer.solver_stats()[1] + 1
    assert stepper.solver.snes.ksp.pc.getPythonContext().factorisations < stepper.solver_stats()[1] / 2


@pytest.mark.parametrize("ranks", [1, 2])
def test_example_alone(ranks, tmp_path):
    output = run_alone(
        "irksome_cavity.py", "--cells", 16, "--steps", 2, "-pc_ipm_converged_reason", cwd=tmp_path, ranks=ranks
    )
    assert "IPM solve converged" in output
    flow, _ = cavity(UnitSquareMesh(16, 16), "radau", 2, LU)
    assert number(output, "||u|| =") == pytest.approx(norm(flow.sub(0)), rel=1e-7)
