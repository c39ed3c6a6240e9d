"""The best answer of several attempts."""

import numpy as np
import pytest

from petsc_ipm.control.answer import Outcomes
from petsc_ipm.errors import Reason, Trouble
from petsc_ipm.iteration.result import Result
from petsc_ipm.preconditioners import LU, Penalty
from petsc_ipm.preconditioners.base import Plan


@pytest.mark.parametrize(
    ("reason", "trouble", "estimates"),
    [(Reason.CONVERGED_RTOL, Trouble.DOUBTFUL, (1e-6, 0.9)), (Reason.DIVERGED_DTOL, Trouble.BROKEN, (None, None))],
)
def test_lu_keeps_the_estimates_of_an_answer_that_it_confirms_but_not_of_a_failure(reason, trouble, estimates):
    outcomes = Outcomes()
    outcomes.add(Plan(Penalty), np.zeros(1), Result(reason, trouble=trouble, inf_sup=1e-6, rate=0.9), None)
    outcomes.add(Plan(LU), np.ones(1), Result(Reason.CONVERGED_RTOL), None)
    x, result = outcomes.best("")
    assert (x[0], result.inf_sup, result.rate) == (1, *estimates)
