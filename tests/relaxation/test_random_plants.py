"""A quick sample from each generator of models with a known answer."""

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.corrupted_plants import check_corrupted_plant
from tests.integer_plants import check_integer_plant
from tests.nonlinear_plants import check_nonlinear_plant
from tests.random_plants import check_plant
from tests.stepped_plants import FORMS, check_stepped_plant

SEEDS = st.integers(0, 10**6)


@settings(max_examples=15)
@example(292)  # two of its limits hold together only with inputs 1e15 times their size
@example(381)  # a least violation of 5e-7 that is none
@given(SEEDS)
def test_verdict_conflicts_and_amounts_agree_with_linear_programs(seed):
    assert check_plant(seed) != "undetermined"


@pytest.mark.parametrize("seed", range(2 * len(FORMS)), ids=lambda seed: FORMS[seed % len(FORMS)])
def test_so_do_those_of_each_stepped_form(seed):
    assert check_stepped_plant(seed) != "undetermined"


@settings(max_examples=8)
@given(SEEDS)
def test_integer_plants_agree_with_enumeration(seed):
    assert check_integer_plant(seed) != "undetermined"


@pytest.mark.parametrize("seed", [*range(16), 523, 545])  # the last two simulate to rest
def test_nonlinear_verdicts_are_right_and_pyomo_accepts_every_plan(seed):
    assert check_nonlinear_plant(seed) != "undetermined"


@pytest.mark.parametrize("seed", [1, 5])
def test_no_proved_bound_exceeds_the_true_amount(seed):
    assert check_nonlinear_plant(seed, prove=2) in ("proved", "infeasible")


def test_a_mistyped_datum_is_among_the_first_three_data_repairs():
    assert [check_corrupted_plant(seed) for seed in range(3, 9)] == ["found"] * 6
