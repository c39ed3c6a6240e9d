"""The solver inside Irksome, against MUMPS LU."""

import pytest
from firedrake import norm
from irksome_cavity import IPM, SCHEMES, cavity
from programs import number, run_alone
from references import LU, assert_same_flow

TIGHT = {"snes_rtol": 1e-11, "snes_atol": 1e-13, "snes_stol": 0}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_cavity_takes_the_same_steps_to_the_same_flow(scheme):
    (ours, stepper), (theirs, peer) = (cavity(scheme, 16, 5, parameters | TIGHT) for parameters in (IPM, LU))
    assert_same_flow(ours, theirs)
    assert stepper.solver_stats()[1] <= peer.solver_stats()[1] + 1
    assert stepper.solver.snes.ksp.pc.getPythonContext().factorisations < stepper.solver_stats()[1] / 2


@pytest.mark.parametrize("ranks", [1, 2])
def test_example_alone(ranks, tmp_path):
    output = run_alone(
        "irksome_cavity.py", "--cells", 16, "--steps", 2, "-pc_ipm_converged_reason", cwd=tmp_path, ranks=ranks
    )
    assert "IPM solve converged" in output
    assert number(output, "||u|| =") == pytest.approx(norm(cavity("radau", 16, 2, LU)[0].sub(0)), rel=1e-7)
