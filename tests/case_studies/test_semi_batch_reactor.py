import pytest

from case_studies.registry import find_scenario, load_case
from case_studies.settings import changed
from tests.models import codes_of, repairs_of

CB, Q, T = ("reactor.CB[*]", "upper"), ("reactor.Q[*]", "upper"), ("reactor.T[*]", "lower")


def run(name, **changes):
    scenario = find_scenario(load_case("semi_batch_reactor"), name)
    return scenario.run(changed(scenario.settings, changes))


@pytest.mark.parametrize(
    ("intervals", "product", "peak"),
    [(8, 2.0006, 1.525), pytest.param(200, 2.0068, 1.566, marks=pytest.mark.slow)],
)
def test_original(intervals, product, peak):
    outcome = run("original", control_intervals=intervals)
    assert (outcome.metrics["product"], outcome.metrics["max_CB"]) == pytest.approx(
        (product, peak), abs=1e-3
    )
    assert outcome.tables["trajectories"]["Q"].iloc[0] == pytest.approx(134.50, abs=0.005)


@pytest.mark.parametrize(
    ("name", "repairs", "window"),
    [
        ("cooling_limit", {Q: 3.465, T: 11.72}, (0.005, 0.04)),
        ("conflict", {CB: 0.0372}, (0.008, 0.048)),
    ],
)
def test_infeasible_on_eight_intervals(name, repairs, window):
    diagnosis = run(name).diagnosis
    assert repairs_of(diagnosis) == pytest.approx(repairs, rel=0.02)
    first = diagnosis.repairs[0].changes[0]
    assert (first.start, first.end) == pytest.approx(window, abs=0.005)
    assert codes_of(diagnosis) == {"coarse_control_grid"}


@pytest.mark.parametrize(
    ("name", "limit", "short", "product"),
    [("cooling_limit", Q, 0.22, 1.9461), ("conflict", CB, 0.004, 1.9717)],
)
@pytest.mark.slow
def test_finer_control_grids(name, limit, short, product):
    amount = repairs_of(run(name, control_intervals=16, nfe=128).diagnosis)[limit]
    assert round(amount, len(str(short)) - 2) == short
    fine = run(name, control_intervals=32)
    assert fine.diagnosis.verdict == "feasible"
    assert fine.metrics["product"] == pytest.approx(product, abs=1e-3)


@pytest.mark.slow
def test_tendency():
    diagnosis = run("tendency").diagnosis
    assert [each.kind for each in diagnosis.conflicts] == ["tendency"]
    assert repairs_of(diagnosis) == pytest.approx({CB: 0.0048}, rel=0.1)
    assert "coarse_control_grid" not in codes_of(diagnosis)
