"""Dead time in the model, its conversions, its file, the observer and the controller."""

import json
import sys
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.signal import lsim
from scipy.special import eval_laguerre

from pyomo_models import ModelError, simulate
from pyomo_models.adaptive import (
    IntegralObserver,
    LaguerreController,
    LaguerreMPC,
    LaguerreTuning,
    LinearModel,
)
from pyomo_models.control import PID, closed_loop
from tests.plant_tests import DelayedPlant, respond, step_response

SAMPLE = Path(__file__).with_name("linear_model_format_2.json")
# (1 + 2 s) (1 + 10 s) y = 3 u(t - 7.3) - w(t - 2), about u = 5 and y = 20
LATE = LinearModel(
    "y", (0.05, 0.6), {"u": (0.15,), "w": (-0.05,)}, {"u": 5, "y": 20}, {"u": 7.3, "w": 2}
)
TUNING = LaguerreTuning(functions=3, pole=0.5, horizon=12)


def pi(setpoint, name="u"):
    return PID("y", name, setpoint, gain=0.1, integral_time=12, sample_time=1, initial=5)


def test_the_equation_shows_it():
    assert str(LATE) == "y'' + 0.6 y' + 0.05 y = 0.15 u(t - 7.3) - 0.05 w(t - 2)"


@settings(max_examples=25)
@given(st.floats(0, 70), st.integers(0, 99))
def test_prediction_and_observer_are_exact_for_any_share_of_a_sample(delay, seed):
    model = LinearModel("y", (0.05, 0.6), {"u": (0.05,)}, delays={"u": delay})
    t, u = np.arange(120.0), np.random.default_rng(seed).normal(size=120)
    y = respond(t, u, delay, 10, 2)
    assert model.predict(pd.DataFrame({"u": u}, t), "u").to_numpy() == pytest.approx(y, abs=1e-8)
    slope = (respond(t, u, delay - 1e-7, 10, 2)[-1] - y[-1]) / 1e-7
    exact = IntegralObserver(model, 30, 1, "u")
    state = exact.final_state(u[-31 - exact.lead :], y[-31:])
    assert state == pytest.approx([slope + 0.6 * y[-1], y[-1]], abs=1e-5)


@pytest.mark.parametrize("pade, tolerance", [(6, 1e-5), (7, 1e-6), (20, 1e-9)])
def test_scipy_and_python_control_have_the_frequency_response(pade, tolerance):
    s = 0.5j
    exact = np.array([3 * np.exp(-7.3 * s), -np.exp(-2 * s)]) / (1 + 2 * s) / (1 + 10 * s)
    system, named = LATE.to_scipy(pade), LATE.to_control(pade)
    found = system.C @ np.linalg.solve(s * np.eye(len(system.A)) - system.A, system.B)
    assert found[0] == pytest.approx(exact, rel=tolerance)
    assert named(s)[0] == pytest.approx(exact, rel=tolerance)
    assert (named.input_labels, named.output_labels) == (["u", "w"], ["y"])


def test_the_approximant_is_that_of_python_control():
    theirs = control.tf(*control.pade(7.3, 3)) * control.tf(0.15, [1, 0.6, 0.05])
    assert LATE.to_control(3)(2j)[0, 0] == pytest.approx(theirs(2j))
    assert len(LATE.to_scipy(0).A) == 2


def test_without_python_control_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(ModelError, match="pip install control"):
        LATE.to_control()


def test_the_pyomo_block_waits():
    model = pyo.ConcreteModel()
    model.t = ContinuousSet(bounds=(0, 40))
    model.unit = LATE.to_block(model.t)
    y = simulate(model, {"unit.u[*,u]": 6.0, "unit.u[*,w]": 0.0}, nfe=10)["unit.y[*]"]
    exact = 20 + 3 * step_response(y.index.to_numpy() - 7.3, 10, 2)
    assert y.to_numpy() == pytest.approx(exact, abs=0.01)


def test_it_is_saved_in_a_version_that_the_first_release_refuses(tmp_path):
    assert LinearModel.load(SAMPLE) == LATE
    LATE.save(tmp_path / "m.json")
    assert (tmp_path / "m.json").read_text() == SAMPLE.read_text()
    assert json.loads(SAMPLE.read_text())["format_version"] == 2


@pytest.mark.parametrize("delay", [3, 7.3, 40.5])
@pytest.mark.parametrize("offset_free", [False, True])
def test_the_controller_moves_as_it_would_without_dead_time(delay, offset_free):
    runs = []
    for each in (0, delay):
        model = replace(LATE, delays={"u": each})
        options = {"tuning": TUNING, "observer_window": 20, "offset_free": offset_free}
        controller = LaguerreController(pi(lambda t: 20 + (t >= 70)), "w", model=model, **options)
        runs.append(
            closed_loop(DelayedPlant({"u": (3, each), "w": (-1, 0)}), controller, 170).table
        )
    assert runs[1].u.to_numpy() == pytest.approx(runs[0].u.to_numpy(), abs=1e-6)
    assert runs[1].y.iloc[-1] == pytest.approx(21, abs=1e-3)


def test_ignoring_it_makes_the_loop_oscillate_and_a_wrong_gain_leaves_no_offset():
    errors = []
    for model in (LATE, replace(LATE, delays={})):
        tuning = replace(TUNING, weights={"u": 1})
        controller = LaguerreController(pi(21), "w", model=model, tuning=tuning, observer_window=40)
        run = closed_loop(DelayedPlant({"u": (2.5, 7.3), "w": (-1, 2)}), controller, 300)
        errors.append((run.table.y.iloc[-50:] - 21).abs().max())
    assert errors[0] < 1e-3 < 1 < errors[1]


def test_the_cost_with_three_dead_times_equals_that_of_a_simulated_plan():
    delays = {"u": 2.5, "v": 6.2, "w": 9.4}
    model = LinearModel("y", (0.05, 0.6), {"u": [0.15], "v": [0.1, -0.2], "w": [0.05]}, {}, delays)
    law = LaguerreMPC(model, ["u", "v"], 1, tuning=replace(TUNING, feed_forward=False))
    random, t = np.random.default_rng(0), np.arange(0, 18.2001, 0.004)
    past = {name: np.cumsum(random.normal(size=12)) for name in delays}
    signals = {"u": past["u"][-1], "v": past["v"][-1], "w": past["w"][-1] + 0.5, "y": 1.5}

    def errors(eta):
        inputs = []
        for name, plan in zip(delays, [*eta.reshape(2, 3), np.zeros(3)], strict=True):
            rate = np.exp(-t / 2) * (plan @ eval_laguerre(np.arange(3)[:, None], t))
            at, values = t - delays[name], np.append(past[name], signals[name])
            held = values[np.floor(at + 1e-9).clip(max=0).astype(int) + 12]
            before = np.interp(at, np.arange(-12, 1), values) if name == "w" else held
            inputs.append(before + np.interp(at, t, cumulative_trapezoid(rate, t, initial=0)))
        return lsim(model.to_scipy(0), np.transpose(inputs), t, [0.7, 1.5])[1][t >= 2.5] - 4

    free = errors(np.zeros(6))
    effects = np.array([errors(each) - free for each in np.eye(6)])
    hessian = trapezoid(effects[:, None] * effects, dx=0.004) + np.eye(6)
    best = -np.linalg.solve(hessian, trapezoid(effects * free, dx=0.004))
    first = trapezoid((np.exp(-t / 2) * eval_laguerre(np.arange(3)[:, None], t))[:, :251], dx=0.004)
    move = law.move([0.7, 1.5], signals, 4, past=past)
    changes = [move[name] - signals[name] for name in "uv"]
    assert changes == pytest.approx(best.reshape(2, 3) @ first, rel=0.01)


def test_the_spectral_radius_with_unequal_dead_times_is_the_rate_of_decay():
    model = LinearModel("y", (0.05, 0.6), {"u": [0.01], "w": [-0.05]}, {"u": 5, "y": 20})
    model = replace(model, delays={"u": 1.5, "w": 6.2})
    tuning = replace(TUNING, weights={"u": 2e4, "w": 2e4})
    pids = [pi(21), PID("y", "w", 21, gain=-0.1, sample_time=1)]
    controller = LaguerreController(pids, model=model, tuning=tuning, observer_window=20)
    y = closed_loop(DelayedPlant({"u": (0.2, 1.5), "w": (-1, 6.2)}, {}), controller, 300).table.y
    radius = LaguerreMPC(model, ["u", "w"], 1, tuning=tuning).spectral_radius
    assert 1 - (y[300] - 21) / (y[299] - 21) == pytest.approx(1 - radius, rel=1e-3)


@pytest.mark.parametrize(
    "use, message",
    [
        (lambda: replace(LATE, delays={"u": -1}), "dead time of 'u' must be positive or zero"),
        (lambda: replace(LATE, delays={"y": 1}), "Unknown input 'y'"),
        (lambda: replace(LATE, delays=3), "by input"),
        (lambda: LATE.to_scipy(-1), "Padé approximant must be"),
        (lambda: LaguerreMPC(LATE, "u", 1e-3), "7,300 samples.*limit is 1,000"),
        (lambda: LaguerreMPC(LATE, "u", 1).move([0, 0], LATE.operating_point, 0), "in past"),
    ],
)
def test_bad_input_is_refused(use, message):
    with pytest.raises(ModelError, match=message):
        use()
