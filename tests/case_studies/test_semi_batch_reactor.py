import numpy as np
import pytest

from case_studies.registry import find_scenario, load_case
from case_studies.settings import changed
from case_studies.studies import semi_batch_reactor
from tests.models import codes_of, repairs_of
from tests.reactors import replay, semi_batch_heat, semi_batch_rates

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


def test_the_published_peak_needs_a_larger_cooling_limit():
    assert run("published_peak").metrics["max_CB"] == pytest.approx(1.65, abs=0.005)


@pytest.mark.slow
def test_the_peak_with_the_larger_limit_depends_on_the_grid():
    peaks = [run("published_peak", control_intervals=n).metrics["max_CB"] for n in (8, 64)]
    assert peaks == pytest.approx([1.628, 1.659], abs=1e-3)


@pytest.fixture
def undiagnosed(monkeypatch):
    """The relaxed plan does not depend on the diagnosis, which other tests cover."""
    monkeypatch.setattr(semi_batch_reactor, "diagnose", lambda *_, **__: None)


@pytest.mark.parametrize(
    ("name", "limits", "excesses", "gamma"),
    [
        ("cooling_limit_relaxed", (136, 1.3, 40), (3.442, 0, 0.058), 0.336),
        ("conflict_relaxed", (160, 1.2, 60), (0, 0.0372, 0.004), 0.408),
    ],
)
def test_goal_programming_relaxes_what_the_source_says(undiagnosed, name, limits, excesses, gamma):
    outcome = run(name)
    metrics, plan = outcome.metrics, outcome.tables["trajectories"]
    reported = [metrics[f"{each}_excess"] for each in ("Q", "CB", "T")]
    assert reported == pytest.approx(excesses, abs=5e-4)
    assert metrics["gamma"] == pytest.approx(gamma, abs=5e-4)

    inputs = plan[["feed_ramp", "temperature_ramp"]]
    states = replay(semi_batch_rates, [10, 1.1685, 0, 1, 0.5, 35], inputs)
    _, b, c, volume, feed, temperature = states
    above = np.array([semi_batch_heat(states), b, temperature]) - np.array(limits)[:, None]
    above[2] = np.maximum(above[2], 30 - temperature)
    assert above.max(axis=1).clip(0) == pytest.approx(reported, abs=1e-5)
    worst = (above.clip(0) / np.array([[1], [0.01], [0.1]])).max(axis=0)
    in_each_element = worst[1:].reshape(64, 3).max(axis=1)
    assert np.mean(in_each_element**2) * 0.5 == pytest.approx(metrics["gamma"], rel=1e-4)
    assert c[-1] * volume[-1] == pytest.approx(metrics["product"], abs=1e-6)
    assert metrics["product"] >= 2 - 0.25 * metrics["gamma"] - 1e-6
    assert volume[-1] <= 1.1 + 1e-6
    assert feed.min() >= -1e-6


@pytest.mark.parametrize(
    ("changes", "excesses"),
    [
        ({"w0": 0.1}, (4.090, 0.0094, 0.069)),
        ({"w0": 0.1, "utopia": 3.1685}, (8.002, 0.0834, 0.553)),
    ],
)
@pytest.mark.slow
def test_other_weights_let_more_limits_give(undiagnosed, changes, excesses):
    metrics = run("cooling_limit_relaxed", **changes).metrics
    found = [metrics[f"{each}_excess"] for each in ("Q", "CB", "T")]
    assert found == pytest.approx(excesses, rel=0.01)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("control_intervals=0", "control_intervals must be positive"),
        ("initial_V=0", "initial_V must be positive"),
        ("initial_T=-300", "initial_T in kelvin must be positive"),
        ("sigma_Q=0", "sigma_Q must be positive"),
    ],
)
def test_bad_settings_are_refused(dynrelax, setting, message):
    result = dynrelax("run", "semi_batch_reactor", "--set", setting)
    assert result.exit_code == 2
    assert message in " ".join(result.output.split())
