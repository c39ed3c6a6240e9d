"""The choice between factors in double or single precision and multigrid, from numbers alone."""

from math import inf

import pytest
from petsc_ipm.strategy.costs import Factors
from petsc_ipm.strategy.kinds import Kind, Kinds
from petsc_ipm.strategy.pace import Pace
from petsc_ipm.survey import Method, Survey

from petsc_ipm.errors import IPMError
from petsc_ipm.options import InnerOptions, Options

# Surveys of unit squares and cubes, with the flops and the entries that MUMPS reports for their Cholesky factors.
TAYLOR_HOOD = Survey(76542, 8.1e6, 3, 1, True, Method.LINEAR, 6.6e6, 0.14)
TAYLOR_HOOD_2D = Survey(148739, 4.7e6, 2, 1, True, Method.LINEAR, 3.1e6, 0.25)
ALFELD = Survey(46875, 6.4e6, 3, 1, False, Method.TWO_WEIGHTS, 6.4e6, 0.047)
SCOTT_VOGELIUS_2D = Survey(82946, 3.5e6, 2, 1, False, Method.LINEAR, 6.2e6, 0.064)
DARCY = Survey(268128, 1.7e6, 3, 1, False, Method.HYBRID, 1.7e6, 0.091)
MEASURED = {
    TAYLOR_HOOD: (2.1e11, 8.6e7),
    TAYLOR_HOOD_2D: (5.5e9, 1.9e7),
    ALFELD: (5.1e10, 3.5e7),
    SCOTT_VOGELIUS_2D: (2.7e9, 1.0e7),
    DARCY: (4.1e10, 4.0e7),
}


def choose(kinds, survey, options=None, inner=None, symmetric=True, is_plain=True):
    """Go through a set-up as the plugin does, and return the inner solver's options."""
    for _ in range(3):
        kinds.open(options or Options(), inner or InnerOptions())
        kinds.iterates(int(survey.rows), lambda: survey)
        if chosen := kinds.settle(symmetric, is_plain):
            return chosen
    raise AssertionError("no kind was settled on")


def chosen(survey, memory=inf, has_single=True, **keywords):
    kinds = Kinds(lambda: memory, lambda: has_single)
    return kinds, choose(kinds, survey, **keywords)


def test_petscs_own_factorisation_gives_way_to_multigrid_sooner():
    plain = TAYLOR_HOOD_2D._replace(method=Method.ALGEBRAIC, is_of_mesh=False)
    assert not chosen(plain)[1].is_multilevel
    assert chosen(plain, inner=InnerOptions(pc_factor_mat_solver_type="petsc"))[1].is_multilevel


def test_ranks_with_no_factorisation_use_multigrid_and_say_why():
    kinds, inner = chosen(TAYLOR_HOOD_2D, inner=InnerOptions(can_factor=False))
    assert inner.is_multilevel and "no factorisation for several ranks" in kinds.decision
    assert not kinds.falls_back("it was slow") and "MUMPS" in kinds.give_up()
    with pytest.raises(IPMError, match="no factorisation for several ranks"):
        chosen(TAYLOR_HOOD_2D, options=Options(inner="direct"), inner=InnerOptions(can_factor=False))


@pytest.mark.parametrize("survey", MEASURED)
def test_estimates_of_a_factorisation_are_near_the_measured_ones(survey):
    estimate, (flops, entries) = Factors.of(survey, symmetric=True), MEASURED[survey]
    assert 1 / 3 < estimate.flops / flops < 3
    assert 1 / 1.5 < estimate.entries / entries < 1.5


@pytest.mark.parametrize(
    ("survey", "kind"),
    [
        (TAYLOR_HOOD, Kind.ITERATIVE),
        (TAYLOR_HOOD_2D, Kind.ITERATIVE),
        (DARCY, Kind.ITERATIVE),
        (ALFELD, Kind.SINGLE),
        (SCOTT_VOGELIUS_2D, Kind.DOUBLE),
        (TAYLOR_HOOD._replace(rows=19_999), Kind.DOUBLE),
        (ALFELD._replace(compactness=0.1), Kind.DOUBLE),
    ],
)
def test_kind_is_the_one_that_measures_fastest(survey, kind):
    kinds, inner = chosen(survey)
    assert (kinds.kind, inner.is_multilevel, inner.single) == (kind, kind is Kind.ITERATIVE, kind is Kind.SINGLE)


@pytest.mark.parametrize(
    ("options", "inner", "decision"),
    [
        ({"inner": "direct"}, {}, "direct, as it was asked for"),
        ({"inner": "iterative"}, {"pc_type": "lu"}, "direct, as -ipm_pc_type was given"),
        ({"inner": "iterative"}, {"pc_type": "gamg"}, "your own, as -ipm_pc_type was given"),
        ({"inner": "iterative", "rho": 2.0}, {}, "iterative, as it was asked for"),
        ({"rho": 2.0}, {}, "direct, as rho was given"),
        ({"lam": 0.0}, {}, "direct, as lambda was given"),
        ({"max_it": 10}, {}, "direct, as max_it was given"),
        ({"acceleration": "cg"}, {}, "direct, as acceleration was given"),
        ({}, {"given": ("mat_mumps_icntl_7",)}, "direct, as -ipm_mat_mumps_icntl_7 was given"),
        ({"max_it": 1000}, {"given": ("ksp_view", "mg_levels_ksp_max_it")}, "iterative, as a factorisation in"),
    ],
)
def test_options_that_were_meant_for_a_factorisation_get_one(options, inner, decision):
    kinds, _ = chosen(TAYLOR_HOOD, options=Options(**options), inner=InnerOptions(**inner))
    assert kinds.decision.startswith(decision)


def test_double_precision_serves_where_single_is_missing_unsafe_or_has_failed():
    assert chosen(ALFELD, has_single=False)[0].kind is Kind.DOUBLE
    assert chosen(ALFELD, is_plain=False)[0].kind is Kind.DOUBLE
    kinds, _ = chosen(ALFELD)
    assert kinds.falls_back("it failed")
    assert not choose(kinds, ALFELD).single
    assert kinds.decision.startswith("direct, as it failed")
    assert not kinds.falls_back("so did this")


def test_indefinite_or_convective_systems_lean_to_a_factorisation():
    assert "needs exact steps" in chosen(TAYLOR_HOOD, is_plain=False)[0].decision
    assert chosen(TAYLOR_HOOD_2D, symmetric=False)[0].kind is Kind.DOUBLE
    assert chosen(TAYLOR_HOOD, symmetric=False)[0].kind is Kind.ITERATIVE


def test_factors_that_cannot_fit_are_not_tried():
    kinds, inner = chosen(ALFELD, memory=1e8, is_plain=False)
    assert (inner.is_multilevel, inner.most_iterations) == (True, None)
    assert "0.1 GB is at hand" in kinds.decision
    assert not kinds.falls_back("multigrid failed")
    assert f"no way out: a factorisation needs about {Factors.of(ALFELD, True).bytes / 1e9:.3g} GB" in kinds.give_up()


def test_factors_that_may_fit_are_left_to_mumps_to_judge():
    assert chosen(ALFELD, memory=5e9)[1].most_bytes is None
    kinds, _ = chosen(ALFELD, memory=4e8)
    assert kinds.falls_back("multigrid failed")
    assert choose(kinds, ALFELD).most_bytes == 4e8
    assert not kinds.falls_back("MUMPS needs more", lacks_memory=True)
    assert kinds.give_up() == " Before that, multigrid failed."
    assert choose(kinds, ALFELD).is_multilevel


def test_multigrid_follows_factors_that_turn_out_not_to_fit():
    kinds, inner = chosen(ALFELD, memory=6e8)
    assert inner.most_bytes == 6e8
    assert kinds.falls_back("MUMPS needs more", lacks_memory=True)
    assert choose(kinds, ALFELD).is_multilevel
    assert kinds.decision == "iterative, as MUMPS needs more"


def solves_until_due(kinds, change, most=100):
    for solves in range(1, most):
        kinds.record(60)
        kinds.renew(change)
        if kinds.is_due(is_built=not change):
            return solves
    return inf


def test_many_solves_earn_a_factorisation_only_if_one_would_serve_them_all():
    assert 5 < solves_until_due(kinds := chosen(TAYLOR_HOOD)[0], change=0) < 40
    assert not choose(kinds, TAYLOR_HOOD).is_multilevel
    assert solves_until_due(chosen(TAYLOR_HOOD)[0], change=0.3) == inf
    assert solves_until_due(chosen(TAYLOR_HOOD, memory=1e9)[0], change=0) == inf
    assert solves_until_due(chosen(TAYLOR_HOOD, options=Options(reuse="never"))[0], change=1e-3) == inf
    # Factors that then serve one solve each give way again.
    assert solves_until_due(kinds, change=1.0) == 2


def test_many_solves_earn_double_precision():
    assert solves_until_due(kinds := chosen(ALFELD)[0], change=0) < 100
    assert not choose(kinds, ALFELD).single


def steps_until_given_up(rate, budget=inf, room=inf):
    pace, taken, lengths = Pace(1000, budget, lambda: room), 0, []
    while rate**taken > 1e-12 and taken < 1000:
        lengths.append(pace.length)
        taken += pace.length
        pace.note([rate**i for i in range(pace.length + 1)])
        if pace.gives_up(taken, 1e12 * rate**taken):
            return taken, lengths
    return None, lengths


def test_slow_cycles_grow_as_far_as_memory_allows_and_yield_to_a_cheaper_factorisation():
    assert steps_until_given_up(0.7) == (None, [40, 40])
    assert steps_until_given_up(0.7, room=50)[1] == [20] * 4
    assert steps_until_given_up(0.93) == (None, [40, 80, 160, 160])
    assert steps_until_given_up(0.93, budget=200) == (40, [40])
    assert steps_until_given_up(0.93, budget=500)[0] is None
    assert steps_until_given_up(1.0) == (280, [40, 80, 160])
