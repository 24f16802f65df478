from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.random_plants import check_plant


@settings(max_examples=15)
@example(292)  # two of its limits hold together only with inputs 1e15 times their size
@given(st.integers(0, 10**6))
def test_verdict_conflicts_and_amounts_agree_with_linear_programs(seed):
    assert check_plant(seed) != "undetermined"
