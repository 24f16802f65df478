import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_models import ModelError
from pyomo_models.control import RecedingHorizon, SimulatedPlant, closed_loop
from pyomo_models.control.offsets import is_biased
from relaxation import LeastRelaxation, report_loops
from tests.models import add_state, timed


def heater(gain=1.0, lag=4.0, unit=1.0, horizon=10, sensor=1.0, **declaration):
    m = timed(horizon)
    m.q, m.shown = pyo.Var(m.t, bounds=(0, 100)), pyo.Var(m.t)
    m.room = pyo.Param(m.t, default=20.0, mutable=True)

    def warming(m, t):
        return (unit * (m.room[t] + gain * m.q[t]) - m.T[t]) / lag

    add_state(m, m.t, "T", warming, 20 * unit, **declaration)
    m.sensor = pyo.Constraint(m.t, rule=lambda m, t: m.shown[t] == sensor * m.T[t])
    return m


def loop(plant, model=None, cycles=60, upsets=None, noise=None, **options):
    options = {"setpoints": {"T": 50}, "move_penalties": {"q": 0.1}, **options}
    controller = RecedingHorizon(heater() if model is None else model, "q", 1, **options)
    return closed_loop(SimulatedPlant(plant, {"q": 0}, upsets), controller, cycles, noise)


def test_a_weaker_heater_settles_at_its_setpoint_and_the_page_says_how():
    run = loop(heater(0.7))
    assert run.table["T[*]"].iloc[-1] == pytest.approx(50, abs=1e-3)
    # It needs q = 30 / 0.7, of which 30 % is missing from a rate that is divided by the lag.
    assert run.corrections["T[*]"].iloc[-1] == pytest.approx(-0.3 * 30 / 0.7 / 4, abs=1e-3)
    assert "so the controller corrects it from" in report_loops(run)
    plain = loop(heater(0.7), cycles=30, offset_free=False)
    assert plain.errors["T[*]"].iloc[-1] < -3
    assert "T[*] is off its set-point by -3." in report_loops(plain)


@settings(max_examples=3)
@given(st.floats(0.6, 1.4), st.sampled_from([0.3, 4, 30]), st.sampled_from([1e-5, 1, 1e6]))
def test_no_offset_whatever_the_gain_the_speed_and_the_units(gain, lag, unit):
    options = {"setpoints": {"T": 50 * unit}, "weights": {"T": unit**-2}}
    run = loop(heater(gain, 1.2 * lag, unit), heater(1, lag, unit), 90, **options)
    assert run.table["T[*]"].iloc[-1] / unit == pytest.approx(50, abs=0.02)


@pytest.mark.parametrize(
    ("lag", "upsets", "noise"),
    [
        (4, {"room": 20}, None),
        (0.1, {"room": 20}, None),  # the mesh's own error is large
        (4, {"room": 20}, {"T": 0.5}),
        (4, {"room": lambda t: 20 + 5 * np.sin(t / 20)}, None),
    ],
)
def test_with_a_right_model_the_moves_are_unchanged(lag, upsets, noise):
    options = {"setpoints": {"T": lambda t: 40 + min(t, 30)}, "disturbances": "room"}
    on, off = (
        loop(heater(lag=lag), heater(lag=lag), 60, upsets, noise, offset_free=each, **options)
        for each in (True, False)
    )
    assert on.table.equals(off.table)


def test_a_single_upset_is_no_bias_but_a_lasting_one_is():
    assert loop(heater(), None, 40, {"room": lambda t: 0 if 20 < t < 21 else 20}).corrections.empty
    run = loop(heater(), None, 120, {"room": lambda t: 20 if t < 20 else 12}, {"T": 0.2})
    assert run.errors["T[*]"].iloc[-40:].mean() == pytest.approx(0, abs=0.1)


def test_noise_alone_is_seldom_taken_for_a_bias():
    noise = np.random.default_rng(0).normal(size=(2000, 384, 1))
    assert sum(is_biased(each, 0 * each) for each in noise) <= 5  # seven tests at 1 in 10,000
    assert all(is_biased(each + 0.5, 0 * each) for each in noise[:50])


def test_an_output_with_a_wrong_equation_is_corrected_too():
    run = loop(heater(0.8, sensor=1.1), setpoints={"shown": 50})
    assert run.table["shown[*]"].iloc[-1] == pytest.approx(50, abs=0.01)
    assert run.corrections["shown[*]"].iloc[-1] == pytest.approx(50 - 50 / 1.1, abs=0.01)


def test_nothing_winds_up_while_the_setpoint_is_out_of_reach():
    run = loop(heater(0.7), cycles=70, setpoints={"T": lambda t: 120 if t < 40 else 80})
    assert run.table["T[*]"][30] == pytest.approx(90, abs=0.1)
    assert run.errors["T[*]"].loc[45:].abs().max() < 1


def test_a_limit_is_kept_by_the_plant_and_recovery_plans_with_the_correction():
    options = {"setpoints": {"T": 80}, "recovery": LeastRelaxation(), "limits_at": "samples"}
    run = loop(heater(1.3), heater(bounds=(None, 60)), **options)
    assert run.table["T[*]"].iloc[-1] == pytest.approx(60, abs=0.01)
    run = loop(heater(), heater(bounds=(None, 60)), 60, {"room": 65}, **options)
    assert run.violations["peak"].iloc[-1] == pytest.approx(5, abs=0.01)


def test_a_correction_that_leaves_no_plan_does_not_cost_the_move():
    def decaying(rate):
        m = heater()
        add_state(m, m.t, "c", lambda m, t: -rate * m.c[t], 1, bounds=(0, None))
        return m

    run = loop(decaying(0.15), decaying(0.02), 25)
    assert set(run.cycles["status"]) == {"ok", "fallback"}
    assert run.cycles["message"].iloc[-1].endswith("the plain one is used.")
    assert run.table["T[*]"].iloc[-1] == pytest.approx(50, abs=1e-3)


def test_a_batch_that_tracks_is_corrected_too():
    run = loop(heater(0.7), heater(horizon=40), 40, shrinking=True)
    assert run.table["T[*]"].iloc[-1] == pytest.approx(50, abs=0.1)


def test_moves_made_by_hand_are_not_taken_for_an_error_of_the_model():
    controller = RecedingHorizon(heater(), "q", 1, setpoints={"T": 50})
    plant = SimulatedPlant(heater(), {"q": 0})
    for _ in range(20):
        assert not controller.step(plant.measure()).corrections
        plant.advance({"q": 10}, 1)


def test_the_chance_of_a_gap_is_checked():
    controller = RecedingHorizon(heater(), "q", 1, setpoints={"T": 50})
    with pytest.raises(ModelError, match="from 0 to 1"):
        closed_loop(SimulatedPlant(heater(), {"q": 0}), controller, 5, gaps={"T": 10})
