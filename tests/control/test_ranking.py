"""Which preconditioners the options allow, and what each should cost."""

import pytest

from petsc_ipm.control.ranking import CLEAR_GAIN, FACTORS, MULTIGRID, allowed
from petsc_ipm.errors import IPMError
from petsc_ipm.options import InnerOptions, Options
from petsc_ipm.preconditioners import AlgebraicCycle, Hybridised, LinearCycle, Penalty, TwoWeights
from petsc_ipm.preconditioners.base import Grade, Plan
from petsc_ipm.preconditioners.costs import dissection
from petsc_ipm.system.sizes import Graph, Sizes


def sizes(factored, primal, dimension, linear_rows, has_penalty_form):
    return Sizes(Graph(*factored), Graph(*primal), Graph(*factored), dimension, 1.0, linear_rows, has_penalty_form)


# Unit squares and cubes, with the flops and the entries that MUMPS reports for their Cholesky factors.
TAYLOR_HOOD = sizes((76542, 8.1e6), (73167, 6.6e6), 3, 10125, False)
TAYLOR_HOOD_2D = sizes((148739, 4.7e6), (132098, 3.1e6), 2, 33282, False)
ALFELD = sizes((46875, 6.4e6), (185000, 3e7), 3, 2187, True)
SCOTT_VOGELIUS_2D = sizes((82946, 3.5e6), (132098, 6.2e6), 2, 8450, True)
DARCY = sizes((268128, 1.7e6), (268128, 1.7e6), 3, 24389, True)
MEASURED = {
    TAYLOR_HOOD: (2.1e11, 8.6e7),
    TAYLOR_HOOD_2D: (5.5e9, 1.9e7),
    ALFELD: (5.1e10, 3.5e7),
    SCOTT_VOGELIUS_2D: (2.7e9, 1.0e7),
    DARCY: (4.1e10, 4.0e7),
}
DOUBLE, SINGLE = Plan(Penalty), Plan(Penalty, single=True)


@pytest.mark.parametrize("found", MEASURED)
def test_estimates_of_a_factorisation_are_near_the_measured_ones(found):
    flops, entries = (
        ours / theirs for ours, theirs in zip(dissection(found, found.augmented), MEASURED[found], strict=True)
    )
    assert 1 / 3 < flops < 3 and 1 / 1.5 < entries < 1.5


@pytest.mark.parametrize(
    ("found", "multigrid", "fastest"),
    [
        (TAYLOR_HOOD, LinearCycle, None),
        (TAYLOR_HOOD_2D, LinearCycle, None),
        (DARCY, Hybridised, None),
        (ALFELD, TwoWeights, SINGLE),
        (SCOTT_VOGELIUS_2D, LinearCycle, DOUBLE),
        (ALFELD._replace(compactness=0.1), TwoWeights, DOUBLE),
        (TAYLOR_HOOD._replace(symmetric=False), LinearCycle, None),
        (TAYLOR_HOOD_2D._replace(symmetric=False), LinearCycle, DOUBLE),
        (TAYLOR_HOOD_2D._replace(is_of_mesh=False), AlgebraicCycle, DOUBLE),
        (TAYLOR_HOOD_2D._replace(is_of_mesh=False, is_native=True), AlgebraicCycle, None),
    ],
)
def test_cheapest_is_the_one_that_measures_fastest(found, multigrid, fastest):
    plans = [Plan(multigrid), Plan(AlgebraicCycle), DOUBLE] + [SINGLE] * found.has_penalty_form
    work = {plan: plan.type.estimate(found, plan).of(1) / (CLEAR_GAIN if plan == DOUBLE else 1) for plan in plans}
    assert min(work, key=work.get) == (fastest or Plan(multigrid))


def test_many_solves_earn_factors_and_then_double_precision():
    for found, first in (TAYLOR_HOOD, Plan(LinearCycle)), (ALFELD, SINGLE):
        assert Penalty.estimate(found, DOUBLE).of(100) < first.type.estimate(found, first).of(100)


@pytest.mark.parametrize(
    ("options", "inner", "grades", "reason"),
    [
        ({}, {}, set(Grade), None),
        ({"inner": "direct"}, {}, FACTORS | {Grade.SINGLE}, None),
        ({"inner": "iterative"}, {"pc_type": "lu"}, FACTORS, "-ipm_pc_type was given"),
        ({"inner": "iterative"}, {"pc_type": "gamg"}, FACTORS, "-ipm_pc_type was given"),
        ({"inner": "iterative", "rho": 2.0}, {}, MULTIGRID, "it was asked for"),
        ({"rho": 2.0}, {}, FACTORS, "rho was given"),
        ({"lam": 0.0}, {}, FACTORS, "lambda was given"),
        ({"max_it": 10}, {}, FACTORS, "max_it was given"),
        ({"acceleration": "cg"}, {}, FACTORS, "acceleration was given"),
        ({}, {"given": ("mat_mumps_icntl_7",)}, FACTORS, "-ipm_mat_mumps_icntl_7 was given"),
        ({"max_it": 1000}, {"given": ("ksp_view", "mg_levels_ksp_max_it")}, set(Grade), None),
    ],
)
def test_options_that_were_meant_for_a_factorisation_get_one(options, inner, grades, reason):
    assert allowed(Options(**options), InnerOptions(**inner), 10**5, False) == (grades, reason)


def test_small_system_is_factored():
    assert allowed(Options(), InnerOptions(), 19_999, False) == (FACTORS, "the system is small")


def test_ranks_with_no_factorisation_use_multigrid_and_say_why():
    grades, reason = allowed(Options(), InnerOptions(can_factor=False), 100, False)
    assert grades == MULTIGRID and "no factorisation for several ranks" in reason
    with pytest.raises(IPMError, match="no factorisation for several ranks"):
        allowed(Options(inner="direct"), InnerOptions(can_factor=False), 100, False)
