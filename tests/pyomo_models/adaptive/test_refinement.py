"""Gains, dead times and their uncertainty, from records such as plants give."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

from pyomo_models.adaptive import Candidate, identify
from pyomo_models.estimation import read_measurements
from tests.plant_tests import respond, step_response, trial

STEP_RUN = Path(__file__).parents[3].parent / "shared" / "data" / "tclab_step_test.csv"


def step_test(seed, end=1200.0):
    """A gain of 0.12, lags of 200 s and 50 s and a dead time of 40 s, stepped at 30 s."""
    t = np.arange(0, end, 2)
    y = np.random.default_rng(seed).normal(50 + 2.4 * step_response(t - 70, 200, 50), 0.05)
    return pd.DataFrame({"u": 40.0 + 20 * (t >= 30), "y": np.round(y, 1)}, t)


@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_quantised_step_test(seed):
    found = identify(step_test(seed), "u", "y", held="u")
    assert (found.model.gains["u"], found.warnings) == (pytest.approx(0.12, rel=0.03), ())
    assert found.model.delays["u"] + sum(found.model.time_constants) == pytest.approx(290, rel=0.05)


@pytest.mark.skipif(not STEP_RUN.exists(), reason="the measured heater runs are absent")
@pytest.mark.parametrize("rows", [1, 20])
def test_the_measured_step_test_with_rows_before_its_step(rows):
    run = read_measurements(STEP_RUN)[["Q1", "T1"]]
    before = pd.DataFrame({"Q1": 0.0, "T1": run.T1.iloc[0]}, np.arange(-rows, 0.0))
    found = identify(pd.concat([before, run]), "Q1", "T1")
    assert found.model.gains["Q1"] == pytest.approx(39 / 50, rel=0.05)


@pytest.mark.parametrize("seed", range(16))
def test_a_sample_of_the_seeded_step_and_binary_tests(seed):
    assert abs(trial(seed).error) < 0.05


def test_the_estimate_and_its_standard_error_are_those_of_curve_fit():
    def response(t, level, gain, lag, delay):
        return level + gain * step_response(t - 100 - delay, lag)

    t, true = np.arange(400.0), (5, 2, 60, 25.4)
    y = np.random.default_rng(0).normal(response(t, *true), 0.05)
    found = identify(pd.DataFrame({"u": 1.0 * (t >= 100), "y": y}, t), "u", "y", held="u")
    best, covariance = curve_fit(response, t, y, true)
    model = found.model
    ours = (model.operating_point["y"], model.gains["u"], *model.time_constants, model.delays["u"])
    assert ours == pytest.approx(best, rel=1e-3)
    assert found.gain_errors["u"] == pytest.approx(covariance[1, 1] ** 0.5, rel=0.15)


def test_two_inputs_get_their_own_dead_times_in_mid_run():
    random, t = np.random.default_rng(0), np.arange(900.0)
    u, w = (np.repeat(random.integers(0, 2, 36), 25).astype(float) for _ in range(2))
    y = 2 * respond(t, u, 12.5, 20) - respond(t, w, 61, 20)
    table = pd.DataFrame({"u": u, "w": w, "y": random.normal(y, 0.02)}, t).loc[200:]
    model = identify(table, ["u", "w"], "y", held=["u", "w"]).model
    assert model.delays == pytest.approx({"u": 12.5, "w": 61}, abs=0.3)
    assert model.gains == pytest.approx({"u": 2, "w": -1}, rel=0.01)


@pytest.mark.parametrize("end", [120, 200, 300])
def test_a_step_test_that_stops_early_has_a_warning(end):
    assert "gain" in " ".join(identify(step_test(0, end), "u", "y", held="u").warnings)


def test_the_unrefined_estimate_is_close_or_has_a_warning():
    found = identify(step_test(0), "u", "y", held="u", refine=False)
    assert found.model.delays == {"u": 0}
    assert abs(found.model.gains["u"] - 0.12) < 3 * found.gain_errors["u"]


def test_a_gain_that_rests_on_one_row_before_the_step_has_a_warning():
    t = np.arange(-1.0, 300)
    y = np.random.default_rng(0).normal(7 + 2 * step_response(t, 40), 0.02)
    found = identify(pd.DataFrame({"u": 3.0 + (t >= 0), "y": y}, t), "u", "y", held="u")
    assert found.model.gains["u"] == pytest.approx(2, rel=0.03)
    assert "only if the plant had settled" in found.warnings[0]


def test_outputs_that_unknown_inputs_cause_are_left_out():
    random, t = np.random.default_rng(0), np.arange(500.0)
    u = np.repeat(random.normal(size=25), 20)
    table = pd.DataFrame({"u": u, "y": random.normal(respond(t, u, 90, 15), 0.01)}, t).loc[99:]
    found = identify(table, "u", "y", held="u")
    assert (found.model.gains["u"], found.model.delays["u"]) == pytest.approx((1, 90), rel=0.01)
    assert found.simulated.isna().sum() == pytest.approx(90, abs=1)
    assert "The first 22% of the record is left out" in found.warnings[0]


@pytest.mark.parametrize("share", [2.0, -0.6], ids=["inverse response", "overshoot"])
def test_a_missing_zero_is_not_mistaken_for_an_unsettled_start(share):
    t = np.arange(300.0)
    y = share * step_response(t - 9, 25) + (1 - share) * step_response(t - 9, 8)
    table = pd.DataFrame({"u": 1.0 + (t >= 9), "y": np.random.default_rng(0).normal(y, 0.01)}, t)
    found = identify(table, "u", "y", held="u")
    assert found.model.gains["u"] == pytest.approx(1, rel=0.15)
    assert "higher order with zeros" in found.warnings[-1]
    found = identify(table, "u", "y", held="u", candidates=[Candidate(3, 4, 30, zeros=1)])
    assert found.model.gains["u"] == pytest.approx(1, rel=0.01)


def test_a_dead_time_at_the_end_of_its_range_has_a_warning():
    found = identify(step_test(0), "u", "y", held="u", delays={"u": (0, 10)})
    assert "The dead time of 'u' may exceed 10, the most tried. Widen its range." in found.warnings
