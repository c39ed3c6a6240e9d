"""The choice of λ, ρ and the inner solver, from numbers alone."""

import pytest
from petsc_ipm.strategy.setup import Strategy, Traits

from petsc_ipm.errors import IPMError, SolveFailure
from petsc_ipm.options import InnerOptions, Options

MULTIGRID, SINGLE = InnerOptions(pc_type="mg"), InnerOptions(pc_precision="single")


def settled(options=None, inner=None, error=lambda plan: 1e-9, **traits):
    """Return the strategy and the plans that it tried, for factorisations with this error."""
    strategy, tried = Strategy(options or Options(), inner or InnerOptions()), []
    strategy.settle(Traits(**traits), lambda plan: tried.append(plan) or error(plan))
    return strategy, tried


@pytest.mark.parametrize(("inner", "ratio"), [(None, 1e6), (MULTIGRID, 1e4), (SINGLE, 1e3)])
def test_default_rho_is_a_multiple_of_its_natural_size_that_suits_the_inner_solver(inner, ratio):
    strategy, (plan,) = settled(inner=inner, scale=3e-7)
    assert plan.lam == plan.rho == pytest.approx(ratio * 3e-7)
    assert strategy.ratio == pytest.approx(ratio)


@pytest.mark.parametrize(("smooth", "rho"), [(10.0, 1e6), (1e4, 1e8), (1e9, 1e10)])
def test_mass_term_raises_rho_up_to_a_limit(smooth, rho):
    assert settled(smooth_scale=smooth)[0].plan.rho == rho


@pytest.mark.parametrize(
    ("given", "lam", "rho"),
    [({"rho": 5.0}, 5, 5), ({"lam": 7.0}, 7, 7), ({"rho": 5.0, "lam": 7.0}, 7, 5), ({"rho": 5.0, "lam": 0.0}, 0, 5)],
)
def test_given_parameters_are_never_changed(given, lam, rho):
    strategy, (plan,) = settled(Options(**given))
    assert (plan.lam, plan.rho, strategy.rise) == (lam, rho, 0)


def test_uzawas_rho_is_stable_for_stokes_flow_in_three_dimensions():
    strategy, (plan,) = settled(Options(lam=0.0), scale=3.0, smooth_scale=1e4)  # where the largest σ is 1
    assert (plan.lam, strategy.rise) == (0, 0)
    assert 1 <= plan.rho < 2


def test_rho_falls_if_rounding_spoils_the_factors():
    strategy, tried = settled(error=lambda plan: 1e-7 * plan.lam)
    assert [plan.rho for plan in tried] == [1e6, 1e4]
    assert "poor factorisation" in strategy.decisions["rho"]


def test_pivoting_is_tried_before_another_rho():
    strategy, tried = settled(error=lambda plan: 1e-9 if plan.pivot else 1.0)
    assert [(plan.rho, plan.pivot) for plan in tried] == [(1e6, False), (1e6, True)]
    assert strategy.decisions["pivoting"] == "yes, as the factorisation failed without it"


@pytest.mark.parametrize(("options", "message"), [(Options(), "no unique u"), (Options(lam=0.0), "λ must be positive")])
def test_strategy_gives_up_if_no_plan_works(options, message):
    with pytest.raises(SolveFailure, match=message):
        settled(options, error=lambda plan: 1.0)


@pytest.mark.parametrize(("error", "rise"), [(1e-12, 1e4), (1e-5, 100), (5e-4, 0)])
def test_rho_may_rise_as_far_as_accuracy_allows(error, rise):
    assert settled(error=lambda plan: error)[0].rise == pytest.approx(rise)


def test_raised_rho_carries_over_to_the_next_operator():
    strategy = settled()[0]
    strategy.settle(Traits(), lambda plan: 1e-5, strategy.rise)
    strategy.settle(Traits(scale=2.0), lambda plan: 1e-5)
    assert strategy.plan.rho == 2e10


@pytest.mark.parametrize(
    ("inner", "traits", "expected"),
    [
        (None, {}, ("cholesky", False)),
        (None, {"definite": False}, ("cholesky", True)),
        (None, {"symmetric": False}, ("lu", True)),
        (InnerOptions(pc_factor_mat_solver_type="umfpack"), {}, ("lu", False)),
        (MULTIGRID, {}, (None, False)),
    ],
)
def test_factorisation_suits_the_operator(inner, traits, expected):
    plan = settled(inner=inner, **traits)[0].plan
    assert (plan.factorisation, plan.pivot) == expected


def test_lu_is_kept_once_it_was_needed_and_cholesky_is_then_refused():
    strategy = settled(symmetric=False)[0]
    strategy.settle(Traits(), lambda plan: 1e-9)
    assert strategy.plan.factorisation == "lu"
    with pytest.raises(IPMError, match="needs a symmetric operator"):
        settled(inner=InnerOptions(pc_type="cholesky"), symmetric=False)


@pytest.mark.parametrize(
    ("options", "inner", "traits", "condense"),
    [
        (None, None, {"interior_share": 0.2}, True),
        (None, None, {"interior_share": 0.1}, False),
        (Options(condense=True), None, {"interior_share": 0.1}, True),
        (None, MULTIGRID, {"interior_share": 0.5}, False),
        (None, None, {"interior_share": 0.5, "has_kernel": True}, False),
    ],
)
def test_interiors_are_condensed_where_that_pays(options, inner, traits, condense):
    assert settled(options, inner, **traits)[0].plan.condense == condense


@pytest.mark.parametrize(("rows", "length", "name"), [(10**5, 40, "PORD"), (10**5, 5, "AMD"), (6000, 6000, "AMD")])
def test_only_a_large_mesh_is_dissected(rows, length, name):
    assert settled()[0].ordering(rows, rows * length) == name


@pytest.mark.parametrize(
    ("has_changed", "is_lagged", "rebuilds"), [(False, False, False), (True, False, True), (True, True, False)]
)
def test_without_reuse_the_inner_solver_is_rebuilt_for_new_values_unless_petsc_lags_it(
    has_changed, is_lagged, rebuilds
):
    strategy = settled(Options(reuse="never"))[0]
    strategy.reuse.note(0.01 * has_changed, False, is_lagged)
    assert strategy.rebuilds(is_lagged) == rebuilds
    assert (strategy.inexactness, strategy.rise) == (
        ("was built for an earlier operator", 0) if has_changed else (None, 1e4)
    )
