import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_models import ModelError
from pyomo_models.hybrid import NoPlanError
from pyomo_models.hybrid.shooting import Shooting
from relaxation import diagnose
from tests.hybrid_searches import HOPELESS, SOLVABLE, fork, ignition, profit, warm_room
from tests.models import repairs_of

AMPLE = 600  # seconds, so that no outcome depends on the machine's speed
SLOW = {
    *("eight intervals", "in large units", "up to a trip", "up to a trip that spoils"),
    *("four events in a row", "in small units", "with a heat loss", "a small target"),
    *("one event seven times", "a longer horizon", "static friction", "too much, on 20 intervals"),
}


def cases(table):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in table]


@pytest.mark.parametrize("name", cases(SOLVABLE))
def test_the_optimum_has_other_events_than_the_guess(name):
    make, optimum = SOLVABLE[name]
    best = make().solve(search=AMPLE)
    assert best.objective == pytest.approx(optimum, rel=1e-4, abs=0)
    assert max(best.violations.values(), default=0) < 1e-6
    assert not best.cut_short


@settings(max_examples=4)
@given(st.floats(1, 9), st.floats(0.2, 3.8), st.floats(0, 1))
def test_a_plan_is_found_exactly_when_there_is_one(threshold, amount, guess):
    problem, needed = ignition(amount, guess=guess, threshold=threshold), threshold / (4 - amount)
    if needed < 4.999:
        assert problem.solve(search=AMPLE).inputs["u"] == pytest.approx(needed, rel=1e-5)
    elif needed > 5.001:
        with pytest.raises(NoPlanError) as caught:
            problem.solve(search=AMPLE)
        assert caught.value.closest.violations["goal"] == pytest.approx(
            amount - 4 + threshold / 5, abs=1e-3
        )


@pytest.mark.parametrize("name", cases(HOPELESS))
def test_a_hopeless_search_ends_by_itself(name, monkeypatch):
    runs, simulate = [], Shooting.simulate
    monkeypatch.setattr(Shooting, "simulate", lambda *given: runs.append(1) or simulate(*given))
    with pytest.raises(NoPlanError, match=r"^The search found no solution in \w+ event sequence"):
        HOPELESS[name]().solve(search=AMPLE)
    assert len(runs) < 500


@pytest.mark.slow
def test_endless_sequences_are_searched_until_the_time_limit():
    with pytest.raises(NoPlanError, match=r"misses warm by.*raise search from 0.5 seconds"):
        warm_room().solve(search=0.5)


def test_an_optimum_says_that_its_search_was_cut_short():
    best = profit().solve(search=1e-9)
    assert (best.cut_short, best.run.sequence) == (True, ())


def test_without_a_search_the_failure_names_its_one_sequence():
    with pytest.raises(NoPlanError, match=r"in one event sequence.*has no event"):
        ignition().solve(search=0)


def test_a_given_start_keeps_its_sequence_if_that_has_an_optimum():
    problem = fork()
    assert problem.solve(problem.evaluate()).run.sequence == ("right",)


def test_the_default_stages_are_ones_that_can_meet_the_limits(caplog):
    model = ignition().multistage()
    assert not caplog.records  # of the solves that failed on the way
    result = diagnose(model, hard="u")
    assert (result.verdict, result.objective) == ("feasible", pytest.approx(25))


def test_the_default_stages_of_a_hopeless_problem_give_its_least_repair():
    model = ignition(amount=3.5).multistage()
    assert model.holds_only_for[model] == "the sequence with the event 'ignition'"
    assert repairs_of(diagnose(model)) == pytest.approx(
        {("goal", "lower"): 0.5, ("u[*]", "upper"): 5}, rel=1e-4
    )


@pytest.mark.parametrize("seconds", [-1, float("nan"), "5"])
def test_a_bad_time_limit_is_refused(seconds):
    with pytest.raises(ModelError, match="search must be"):
        ignition().solve(search=seconds)
