import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo import dae
from pyomo.contrib import mpc
from scipy.optimize import lsq_linear

import pyomo_models
from pyomo_models import ModelError
from pyomo_models.control import PID, RecedingHorizon, SimulatedPlant, closed_loop
from pyomo_models.solver import ipopt
from tests.models import add_state, collocate, reactor, snapshot, timed


def level(horizon=5, most=2.0, gain=1.0):
    """h' = inflow - gain * q."""
    m = timed(horizon)
    m.q = pyo.Var(m.t, bounds=(0, most), initialize=1.0)
    m.inflow = pyo.Param(m.t, default=1.0, mutable=True)
    add_state(m, m.t, "h", lambda m, t: m.inflow[t] - gain * m.q[t], 1.0, bounds=(0, 3))
    return m


def tracker(model=None, **options):
    options = {"setpoints": {"h": 1.5}, "disturbances": ["inflow"], **options}
    return RecedingHorizon(level() if model is None else model, "q", 1.0, **options)


@settings(max_examples=8)
@given(
    st.floats(0.5, 2.5), st.floats(0.1, 10), st.lists(st.floats(0.6, 1.4), min_size=5, max_size=5)
)
def test_the_move_is_that_of_an_independent_least_squares_problem(start, penalty, inflows):
    controller = tracker(move_penalties={"q": penalty}, terminal_weights={"h": 3})
    step = controller.step({"h": start}, forecasts={"inflow": inflows})
    # The level is linear within a sample, so two Gauss points integrate its square exactly.
    times = (np.arange(5)[:, None] + 0.5 + np.array([-1, 1]) / math.sqrt(12)).ravel()
    held = (np.append(times, 5)[:, None] - np.arange(5)).clip(0, 1)
    roots = np.sqrt([*[0.5] * 10, 3])
    changes = math.sqrt(penalty) * (np.eye(5) - np.eye(5, k=-1))
    matrix = np.vstack([roots[:, None] * held, changes])
    sides = np.concatenate(
        [roots * (start + held @ inflows - 1.5), math.sqrt(penalty) * np.eye(5)[0]]
    )
    best = lsq_linear(matrix, sides, (0, 2), method="bvls").x
    assert step.move == pytest.approx({"q[*]": best[0]}, abs=1e-4)
    assert list(controller.plan["q[*]"].iloc[3::3]) == pytest.approx(best, abs=1e-4)


def test_a_shrinking_horizon_on_a_perfect_plant_follows_the_open_loop_optimum():
    open_loop = reactor(10, 0.15)
    pyo.SolverFactory("ipopt_embedded").solve(open_loop)
    model = reactor(0, 0.15)
    before = snapshot(model)
    controller = RecedingHorizon(model, model.reactor.ramp, 2.5, shrinking=True)
    run = closed_loop(SimulatedPlant(model, {model.reactor.ramp: 0}), controller, 25)
    assert set(run.cycles["status"]) == {"ok"}
    assert run.table["reactor.CB[*]"].iloc[-1] == pytest.approx(pyo.value(open_loop.product), 1e-5)
    assert snapshot(model) == before
    with pytest.raises(ModelError, match="horizon ended"):
        controller.step(run.table.iloc[-1])


def test_a_shrinking_horizon_counts_what_an_integral_limit_has_already_spent():
    m = level(4)
    pyomo_models.discretize(m, 4)
    m.budget = pyo.Constraint(expr=sum(m.q[t] for t in (1, 2, 3, 4)) <= 3)
    controller = tracker(m, shrinking=True, setpoints={"h": 0.0})
    run = closed_loop(SimulatedPlant(level(), {"q": 1}, {"inflow": 1}), controller, 4)
    assert list(run.table["q[*]"].iloc[:4]) == pytest.approx([2, 1, 0, 0], abs=1e-4)


@pytest.mark.parametrize("by", ["fix", "row"])
def test_an_end_target_is_met_and_can_be_changed(by):
    m = level(4)
    if by == "fix":
        m.h[4].fix(2.0)
    else:
        m.goal = pyo.Constraint(expr=m.h[4] ** 2 == 4.0)
    controller = tracker(m, shrinking=True, move_penalties={"q": 1})
    controller.step({"h": 1, "inflow": 1})
    assert controller.plan["h[*]"].iloc[-1] == pytest.approx(2)
    controller.step({"h": 1, "inflow": 1}, limits={"h": 0.5} if by == "fix" else {"goal": 0.25})
    assert controller.plan["h[*]"].iloc[-1] == pytest.approx(0.5)


def test_it_compiles_once_and_then_starts_warm(monkeypatch):
    controller, plant = (
        tracker(move_penalties={"q": 1}),
        SimulatedPlant(level(), {"q": 1}, {"inflow": 1}),
    )
    solve, iterations = ipopt.Ipopt.solve, []

    def counted(*arguments):
        solution = solve(*arguments)
        iterations.append(solution.iterations)
        return solution

    monkeypatch.setattr(ipopt.Ipopt, "solve", counted)
    monkeypatch.setattr(ipopt, "build_callbacks", None)
    closed_loop(plant, controller, 6)
    assert len(iterations) == 6
    assert max(iterations[1:]) < iterations[0]


def test_rate_limits_setpoint_changes_limit_changes_and_mismatch():
    controller = tracker(rate_limits={"q": 0.2}, move_penalties={"q": 0.01})
    plant = SimulatedPlant(level(gain=1.02), {"q": 1}, {"inflow": lambda t: 1.0})
    news = {
        10: {"setpoints": {"h": 2.8}},
        20: {"limits": {"h:upper": lambda t: 3 if t < 24 else 2.4}},
    }
    run = closed_loop(plant, controller, 35, changes=news.get)
    assert run.table["q[*]"].diff().abs().max() == pytest.approx(0.2)
    assert list(run.table["h[*]"][[10, 20, 35]]) == pytest.approx([1.5, 2.8, 2.4], abs=0.04)
    assert list(run.limits["h[*]:upper"][[5, 30]]) == [3, 2.4]


def test_the_data_types_of_pyomo_mpc_are_taken_and_the_move_loads_into_a_model():
    m = level()
    measured = mpc.ScalarData({m.h[:]: 1.5})
    forecast = mpc.TimeSeriesData({"inflow[*]": [1.2, 1.2]}, [0, 5])
    step = tracker(m).step(measured, forecasts=forecast)
    mpc.DynamicModelInterface(collocate(m, 2), m.t).load_data(mpc.ScalarData(step.move))
    assert m.q[5].value == pytest.approx(1.2, abs=1e-5)


@pytest.mark.parametrize(
    ("measurement", "arguments", "message"),
    [
        ({"inflow": 1}, {}, r"h\[\*\] is missing"),
        ({"hh": 1, "inflow": 1}, {}, "'hh' names no single variable"),
        ({"h": math.nan, "inflow": 1}, {}, "not a finite number"),
        ({"h": "high", "inflow": 1}, {}, "not a finite number"),
        ({"h": 1}, {"forecasts": {"inflow": [1, 1]}}, r"forecast of inflow\[\*\] ends at"),
    ],
)
def test_bad_data_is_an_error_at_first_and_a_stated_fallback_later(measurement, arguments, message):
    controller = tracker(move_penalties={"q": 1})
    with pytest.raises(ModelError, match=message):
        controller.step(measurement, **arguments)
    assert controller.step({"h": 1, "inflow": 1}).time == 0
    planned = controller.plan["q[*]"][2]
    step = controller.step(measurement, **arguments)
    assert pd.Series([step.message]).str.contains(message).all()
    if not arguments:
        assert (step.status, step.move) == ("fallback", pytest.approx({"q[*]": planned}))
    assert controller.step({"h": 1, "inflow": 1}).status == "ok"


@pytest.mark.parametrize(
    "forecast",
    [math.nan, [1, 1, None, 1, 1], [1, math.inf], lambda t: 1 if t < 3 else math.nan],
)
def test_a_gap_in_a_forecast_does_not_stop_a_run(forecast):
    controller = tracker(move_penalties={"q": 1})
    with pytest.raises(ModelError, match="Fill the gap"):
        controller.step({"h": 1}, forecasts={"inflow": forecast})
    controller.step({"h": 1, "inflow": 1})
    planned = controller.plan["q[*]"][2]
    step = controller.step({"h": 1}, forecasts={"inflow": forecast})
    assert (step.status, step.move) == ("fallback", pytest.approx({"q[*]": planned}))
    assert "forecast of inflow[*] lacks finite numbers" in step.message
    assert controller.step({"h": 1, "inflow": 1}).status == "ok"


def test_a_forecast_is_read_once_so_that_what_is_checked_is_used():
    asked = []
    tracker().step({"h": 1}, forecasts={"inflow": lambda t: asked.append(t) or 1.0})
    assert len(asked) == len(set(asked)) > 0


def test_a_gap_beyond_the_horizon_does_no_harm():
    step = tracker().step({"h": 1}, forecasts={"inflow": [1] * 5 + [math.nan]})
    assert step == tracker().step({"h": 1, "inflow": 1})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"setpoints": {"q": 1}}, "Unknown tracked variable"),
        ({"limits": {"h": 1}}, "has two limits"),
        ({"limits": {"hh:upper": 1}}, "Did you mean"),
        ({"limits": {"h:upper": math.nan}}, "finite numbers"),
        ({"forecasts": {"inflow": [1, math.nan]}}, "finite numbers"),
        ({"setpoints": {"h": lambda t: 2 if t < 2 else math.nan}}, "finite numbers"),
    ],
)
def test_a_bad_request_changes_nothing(arguments, message):
    controller = tracker()
    with pytest.raises(ModelError, match=message):
        controller.step({"h": 1, "inflow": 1}, **arguments)
    assert controller.step({"h": 1, "inflow": 1}) == tracker().step({"h": 1, "inflow": 1})


def test_a_controller_that_cannot_work_is_refused():
    with pytest.raises(ModelError, match="not a whole number of samples"):
        RecedingHorizon(level(), "q", 0.7, setpoints={"h": 1})
    with pytest.raises(ModelError, match="do not fit 5 samples"):
        tracker(collocate(level(), 3))
    with pytest.raises(ModelError, match="nothing to aim for"):
        tracker(setpoints=None)
    with pytest.raises(ModelError, match="cannot be set"):
        RecedingHorizon(reactor(0), ["ramp", "CC"], 5)
    m = level()
    m.leak = pyo.Var(m.t)
    add_state(m, m.t, "lost", lambda m, t: m.leak[t], 0)
    with pytest.raises(ModelError, match=r"No equation gives leak\[\*\]"):
        tracker(m)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"deadline": 1e-9}, "deadline"), ({"solver_options": {"max_iter": 1}}, "Maximum iterations")],
)
def test_a_failed_iterate_is_never_passed_off_as_a_plan(options, cause):
    controller = tracker(**options)
    step = controller.step({"h": 1, "inflow": 1, "q": 0.7})
    assert (step.status, step.move) == ("fallback", {"q[*]": 0.7})
    assert cause in step.message
    assert "inputs are held" in step.message
    assert controller.plan.empty


def test_a_deadline_that_is_met_changes_nothing():
    seen = {"h": 1, "inflow": 1}
    assert tracker(deadline=60).step(seen) == tracker().step(seen)


def test_the_plant_matches_a_closed_form_with_a_varying_disturbance():
    plant = SimulatedPlant(level(), {"q": 0}, {"inflow": lambda t: t * t})
    for _ in range(4):
        plant.advance({"q": 0.5}, 0.5)
    assert plant.measure() == pytest.approx({"h[*]": 8 / 3, "q[*]": 0.5, "inflow[*]": 4})


def test_a_plant_whose_data_follow_its_own_time_set_is_refused():
    m = timed(5)
    m.q = pyo.Var(m.t)
    add_state(m, m.t, "h", lambda m, t: t - m.q[t], 1)
    with pytest.raises(ModelError, match="give it in disturbances"):
        SimulatedPlant(m, {"q": 0})


def pid(**options):
    options = {"gain": -1, "integral_time": 2, "sample_time": 0.25, "initial": 1, **options}
    return PID("h", "q", 1.5, **options)


def test_pid_is_the_textbook_law_away_from_its_limits():
    readings = np.concatenate([[1.5], 1.5 + np.sin(np.arange(20))])
    controller, errors = pid(derivative_time=0.1), 1.5 - readings
    moves = [controller.step({"h": each}).move["q"] for each in readings]
    law = 1 - (errors + 0.125 * errors.cumsum() + 0.4 * np.diff(errors, prepend=0))
    assert moves == pytest.approx(law)


def test_pid_does_not_wind_up_takes_over_without_a_bump_and_survives_a_gap():
    controller = pid(limits=(0, 2))
    for _ in range(200):
        assert controller.step({"h": 5}).move["q"] <= 2
    assert controller.step({"h": 1.4}).move["q"] < 2
    controller.track({"q[*]": 0.3}, {"h": 1.5})
    assert controller.step({"h": 1.5}).move == {"q": 0.3}
    step = controller.step({"h": math.nan})
    assert (step.status, step.move) == ("fallback", {"q": 0.3})
    with pytest.raises(ModelError, match="Unknown measurement 'h'"):
        pid().step({"level": 1})


def test_noise_is_seeded_and_reaches_the_controller_only():
    def moves(seed):
        return closed_loop(SimulatedPlant(level(), {"q": 1}), pid(), 5, {"h": 0.1}, seed).table

    pd.testing.assert_frame_equal(moves(1), moves(1))
    assert not moves(1).equals(moves(2))
    table = moves(1)
    assert list(table["h[*]"].diff().iloc[1:]) == pytest.approx(
        list(0.25 * (1 - table["q[*]"].iloc[:-1]))
    )


def test_bounds_outrank_the_rate_limit():
    controller = tracker(rate_limits={"q": 0.1})
    step = controller.step({"h": 1.5, "inflow": 0.1, "q": -3})
    assert (step.status, step.move) == ("ok", pytest.approx({"q[*]": 0.1}, abs=1e-4))
    assert "exceeds its rate limit" in step.message
    step = controller.step({"h": math.nan, "inflow": 1}, limits={"q:lower": 1.0})
    assert (step.status, step.move) == ("fallback", {"q[*]": 1.0})


def test_an_integral_weighs_held_inputs_exactly_and_a_scalar_takes_no_forecast():
    m = level()
    m.price = pyo.Param(initialize=1.0, mutable=True)
    m.effort = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.price * m.q[t] ** 2)
    m.cost = pyo.Objective(expr=m.effort)
    m.h[5].setub(2)
    controller = RecedingHorizon(m, "q", 1, disturbances="price")
    with pytest.raises(ModelError, match="Index it by time"):
        controller.step({"h": 1}, forecasts={"price": [5, 1, 1, 1, 1]})
    controller.step({"h": 1, "price": 2}, limits={"h:upper": 4})  # the end's own bound stays
    assert list(controller.plan["q[*]"].iloc[1:]) == pytest.approx([0.8] * 15, abs=1e-5)


def test_explicit_time_needs_a_shrinking_horizon():
    m = timed(5)
    m.q = pyo.Var(m.t)
    add_state(m, m.t, "h", lambda m, t: 0.2 * t - m.q[t], 1)
    with pytest.raises(ModelError, match="cannot move with the horizon"):
        RecedingHorizon(m, "q", 1, setpoints={"h": 1})
    controller = RecedingHorizon(m, "q", 1, setpoints={"h": 1}, shrinking=True)
    moves = [controller.step({"h": 1}).move["q[*]"] for _ in range(3)]
    assert np.diff(moves) == pytest.approx(0.2, abs=1e-3)
