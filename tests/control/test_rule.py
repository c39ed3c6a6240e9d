"""The rule for trouble, from made-up costs and outcomes."""

from math import inf

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from petsc_ipm.control.rule import Attempt, Legacy, next_plan
from petsc_ipm.errors import LARGER_RHO, PIVOTING, SMALLER_RHO, Trouble
from petsc_ipm.preconditioners import LU, AlgebraicCycle, LinearCycle, Monolithic, Penalty
from petsc_ipm.preconditioners.base import Plan
from petsc_ipm.preconditioners.costs import Cost

CYCLE, OTHER_CYCLE, SINGLE = Plan(LinearCycle), Plan(AlgebraicCycle), Plan(Penalty, single=True)
DOUBLE, WHOLE, MONOLITHIC = Plan(Penalty), Plan(LU), Plan(Monolithic)
CANDIDATES = {
    CYCLE: Cost(10, 2, 50),
    OTHER_CYCLE: Cost(10, 2, 100),
    SINGLE: Cost(540, 10, 6, bytes=5),
    DOUBLE: Cost(940, 20, 3, bytes=10),
    WHOLE: Cost(inf, 50, 3, bytes=30),
}
REPAIRS = PIVOTING, SMALLER_RHO


def after(*outcomes):
    choice = next_plan(CANDIDATES, [Attempt(*outcome) for outcome in outcomes])
    return choice and choice.plan


def test_cheapest_comes_first_and_may_spend_what_the_next_best_costs():
    assert next_plan(CANDIDATES, []) == (CYCLE, 600 / 2)
    assert next_plan(CANDIDATES, [Attempt(CYCLE, Trouble.TOO_DEAR)]) == (SINGLE, 1000 / 10)
    assert next_plan({CYCLE: CANDIDATES[CYCLE]}, []) == (CYCLE, inf)


@pytest.mark.parametrize("trouble", [None, Trouble.BAD_DATA])
def test_nothing_follows_an_answer_or_bad_data(trouble):
    assert after((CYCLE, trouble, Legacy.FACTORS, REPAIRS)) is None


@pytest.mark.parametrize("trouble", [Trouble.TOO_DEAR, Trouble.BROKEN, Trouble.DOUBTFUL])
def test_candidate_that_is_left_is_followed_by_a_safer_one_and_lu_is_last(trouble):
    assert after((CYCLE, trouble)) == SINGLE
    assert after((SINGLE, trouble)) == DOUBLE
    assert after((DOUBLE, trouble)) == WHOLE
    assert after((DOUBLE, Trouble.BROKEN), (WHOLE, Trouble.BROKEN)) is None


def test_each_repair_is_made_once():
    plan, plans = DOUBLE, []
    while plan != WHOLE:
        plans.append(plan := after((plan, Trouble.BROKEN, None, REPAIRS)))
    assert [plan.repairs for plan in plans] == [(PIVOTING,), REPAIRS, ()]


def test_lack_of_memory_is_followed_by_a_smaller_candidate():
    assert after((DOUBLE, Trouble.NO_MEMORY)) == CYCLE
    assert after((CYCLE, Trouble.BROKEN), (DOUBLE, Trouble.NO_MEMORY)) == SINGLE
    assert after((CYCLE, Trouble.BROKEN), (SINGLE, Trouble.NO_MEMORY)) is None


def test_candidate_left_as_too_dear_is_resumed_with_no_budget_if_nothing_else_fits():
    tried = [Attempt(CYCLE, Trouble.TOO_DEAR), Attempt(SINGLE, Trouble.NO_MEMORY)]
    assert next_plan(CANDIDATES, tried) == (CYCLE, inf)
    assert next_plan(CANDIDATES, [*tried, Attempt(CYCLE, Trouble.BROKEN)]) is None


def test_monolithic_cycle_follows_one_on_a_and_is_followed_by_that_only_where_nothing_else_applies():
    cycles = {MONOLITHIC: Cost(50, 2, 30), CYCLE: CANDIDATES[CYCLE]}
    broken, rough = Attempt(MONOLITHIC, Trouble.BROKEN), Attempt(CYCLE, Trouble.BROKEN)
    assert next_plan(cycles | CANDIDATES, [rough]).plan == MONOLITHIC
    assert next_plan(cycles | CANDIDATES, [broken]).plan == SINGLE
    assert next_plan(cycles, [broken]) == (CYCLE, inf)
    assert next_plan(cycles, [broken, rough]) is None


def test_failure_on_what_earlier_solves_left_repeats_the_plan_afresh():
    raised = Plan(Penalty, repairs=(LARGER_RHO._replace(rho_factor=100),), sequence=10)
    assert after((raised, Trouble.TOO_DEAR, Legacy.FACTORS)) == raised
    assert after((raised, Trouble.BROKEN, Legacy.RHO)) == DOUBLE


def test_candidate_that_no_longer_applies_is_not_repaired():
    assert next_plan({WHOLE: Cost()}, [Attempt(DOUBLE, Trouble.BROKEN, None, REPAIRS)]).plan == WHOLE


@settings(derandomize=True, database=None, max_examples=300)
@given(st.data(), st.booleans())
def test_any_run_of_trouble_ends(data, has_legacies):
    tried, troubles = [], [Trouble.BROKEN, Trouble.DOUBTFUL, Trouble.NO_MEMORY]
    while choice := next_plan(CANDIDATES, tried):
        trouble = data.draw(st.sampled_from(troubles + [Trouble.TOO_DEAR] * (choice.budget < inf)))
        legacy = data.draw(st.sampled_from([None, *Legacy])) if has_legacies else None
        tried.append(Attempt(choice.plan, trouble, legacy, REPAIRS * (trouble is Trouble.BROKEN)))
        assert len(tried) <= (len(CANDIDATES) + has_legacies * len(Legacy)) * (2 + len(REPAIRS))
