"""Memory stays flat while a matrix is read and factored again and again."""

import numpy as np
import pytest
from awkward import staggered, tridiagonal
from dense import KSP, PC, Solver, as_mat
from heap import allocated

CASES = {
    "penalty": (PC, {}, False),
    "shifted": (KSP, {}, True),
    "multigrid": (PC, {"pc_ipm_inner": "iterative", "pc_ipm_its": 1}, False),
}


@pytest.mark.parametrize("case", CASES)
def test_memory_stays_flat_over_a_thousand_rebuilds(case):
    (base, options, has_long_row), (A, B) = CASES[case], staggered(6)
    B[0] += has_long_row
    # The wind makes the rows lopsided, so that all of the equilibration runs.
    operators = [
        as_mat(np.block([[nu * (A + tridiagonal(72, -3, 0, 0.9)), B.T], [B, np.zeros((36, 36))]])) for nu in (1, 10)
    ]
    solver, sizes = Solver(operators[0].copy(), options, base), []
    x, b = solver.K.createVecs()
    b.set(1.0)
    for rebuilds in 100, 1000:
        for step in range(rebuilds):
            operators[step % 2].copy(solver.K)
            solver.ksp.solve(b, x)
        sizes.append(allocated())
    assert solver.plugin.factorisations == 1100 and solver.reason > 0
    assert sizes[1] - sizes[0] < 1e6  # a kilobyte a rebuild, where K has seven


@pytest.mark.parallel(2)
def test_memory_stays_flat_in_parallel_too():
    test_memory_stays_flat_over_a_thousand_rebuilds("penalty")
