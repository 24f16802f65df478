import math
from functools import partial

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from pyomo_models import ModelError
from pyomo_models.control import (
    ExtendedKalmanFilter,
    MovingHorizonEstimator,
    RecedingHorizon,
    SimulatedPlant,
    closed_loop,
)
from relaxation import LeastRelaxation, plot_loops, report_loops
from tests.models import add_state, snapshot, timed

both = pytest.mark.parametrize(
    "kind", [ExtendedKalmanFilter, partial(MovingHorizonEstimator, window=4)], ids=["EKF", "MHE"]
)


def lags(unit=1.0, push=0.0):
    """Two lags in a row, with a load on the first and a sensor on the second."""
    m = timed(4)
    m.u, m.y = pyo.Var(m.t, bounds=(-9, 9), initialize=0.0), pyo.Var(m.t)
    m.push = pyo.Param(initialize=push, mutable=True)
    add_state(m, m.t, "a", lambda m, t: (unit * (m.u[t] + m.push) - m.a[t]) / 3, unit)
    add_state(m, m.t, "b", lambda m, t: (m.a[t] - m.b[t]) / 5, unit)
    m.sensor = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == 2 * m.b[t])
    return m


def kalman(readings, moves, noise, jumps, drift):
    """The textbook filter for `lags`, on its exact discretisation. The third state is the load."""
    system = np.zeros((6, 6))
    system[:2] = [[-1 / 3, 0, 1 / 3, 1 / 3, 1, 0], [1 / 5, -1 / 5, 0, 0, 0, 1]]
    step = expm(system)[:3]
    carry, drive = step[:, :3], step[:, 3]
    spread = step[:, [4, 5, 2]] * [*jumps, drift]
    x, covariance, sensor = np.array([1.0, 1, 0]), np.diag([1.0, 4, 9]), np.array([0, 2.0, 0])
    for cycle, (reading, move) in enumerate(zip(readings, moves, strict=True)):
        if cycle:
            x = carry @ x + drive * move
            covariance = carry @ covariance @ carry.T + spread @ spread.T
        if not math.isnan(reading):
            gain = covariance @ sensor / (sensor @ covariance @ sensor + noise**2)
            x = x + gain * (reading - sensor @ x)
            covariance = covariance - np.outer(gain, sensor @ covariance)
        yield x, np.sqrt(np.diag(covariance))


@settings(max_examples=8)
@given(
    st.integers(0, 6),
    st.integers(0, 1000),
    st.sampled_from([1e-5, 1.0, 1e6]),
    st.sampled_from([0.0, 0.1]),
    st.sampled_from([0.0, 0.2]),
)
def test_on_a_linear_model_both_are_the_kalman_filter(window, seed, unit, jump, drift):
    generator = np.random.default_rng(seed)
    readings, moves = generator.normal(2, 0.5, 12), generator.normal(1, 1, 12)
    readings[generator.random(12) < 0.3] = math.nan
    kind = partial(MovingHorizonEstimator, window=window) if window else ExtendedKalmanFilter
    estimator = kind(
        lags(unit),
        "u",
        1,
        {"y": 0.3 * unit},
        unknowns={"push": drift},
        uncertainty={"a": unit, "b": 2 * unit, "push": 3},
        process_noise={"a": jump * unit, "b": 0.5 * jump * unit},
        elements=2,
    )
    exact = kalman(readings, moves, 0.3, [jump, 0.5 * jump], drift)
    for reading, move, (x, deviations) in zip(readings, moves, exact, strict=True):
        estimate = estimator.update({"y": reading * unit}, {"u": move})
        units = {"a[*]": unit, "b[*]": unit, "push": 1}
        assert [estimate.values[k] / units[k] for k in units] == pytest.approx(x, abs=1e-5)
        assert [estimate.deviations[k] / units[k] for k in units] == pytest.approx(deviations, 1e-5)
        assert estimate.deviations["y[*]"] == pytest.approx(2 * unit * deviations[1], 1e-5)
        assert (estimate.status == "predicted") == math.isnan(reading)


def draining(valve=0.3, top=3.0, start=1.0):
    m = timed(5)
    m.q, m.out = pyo.Var(m.t, bounds=(0, 2), initialize=0.5), pyo.Var(m.t, initialize=0.3)
    m.valve = pyo.Param(initialize=valve, mutable=True)
    add_state(m, m.t, "h", lambda m, t: m.q[t] - m.out[t], start, bounds=(0, top), initialize=start)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.out[t] ** 2 == m.valve**2 * m.h[t])
    return m


@both
def test_a_parameter_of_a_nonlinear_plant_is_found_and_the_model_is_unchanged(kind):
    model, generator = draining(), np.random.default_rng(0)
    before = snapshot(model)
    estimator = kind(model, model.q, 1, {model.h: 0.02}, unknowns={"valve": 0}, initial={"h": 1.2})
    assert snapshot(model) == before
    plant = SimulatedPlant(draining(0.4), {"q": 0.5})
    for cycle in range(30):
        seen = plant.measure()
        estimate = estimator.update({"h": generator.normal(seen["h[*]"], 0.02), "q": seen["q[*]"]})
        plant.advance({"q": 0.5 + 0.1 * math.sin(cycle)}, 1)
    assert estimate.values["valve"] == pytest.approx(0.4, abs=3 * estimate.deviations["valve"])
    assert estimate.deviations["valve"] < 0.003
    assert estimate.values["out[*]"] == pytest.approx(seen["out[*]"], abs=0.01)


def gas_reactor(**declaration):
    """2A -> B with only the total pressure measured, which misleads a filter without bounds."""
    m = timed(1)
    m.total = pyo.Var(m.t)
    add_state(m, m.t, "A", lambda m, t: -0.32 * m.A[t] ** 2, 0.1, **declaration)
    add_state(m, m.t, "B", lambda m, t: 0.16 * m.A[t] ** 2, 4.5, **declaration)
    m.sum = pyo.Constraint(m.t, rule=lambda m, t: m.total[t] == m.A[t] + m.B[t])
    return m


def test_bounds_lead_the_moving_horizon_to_a_truth_that_a_plain_filter_misses():
    times = np.arange(60) / 10
    A = 3 / (1 + 0.96 * times)
    B = 1 + (3 - A) / 2
    readings = A + B + np.random.default_rng(1).normal(0, 0.1, len(times))
    options = {"uncertainty": {"A": 6, "B": 6}, "process_noise": {"A": 1e-3, "B": 1e-3}}
    plain = ExtendedKalmanFilter(gas_reactor(), [], 0.1, {"total": 0.1}, **options)
    moving = MovingHorizonEstimator(
        gas_reactor(bounds=(0, None)), [], 0.1, {"total": 0.1}, **options
    )
    for reading in readings:
        lost, found = (each.update({"total": reading}).values for each in (plain, moving))
        assert min(found["A[*]"], found["B[*]"]) >= 0
    assert lost["A[*]"] < 0
    assert [found["A[*]"], found["B[*]"]] == pytest.approx([A[-1], B[-1]], abs=0.1)


def store(start=2.0, by="bound"):
    m = timed(5)
    m.q = pyo.Var(m.t, bounds=(-1, 1), initialize=0.0)
    add_state(m, m.t, "h", lambda m, t: m.q[t], start, bounds=(0, 2 if by == "bound" else None))
    if by == "row":
        m.rim = pyo.Constraint(m.t, rule=lambda m, t: m.h[t] ** 2 <= 4)
    return m


def held_at(estimator, readings):
    return [estimator.update({"h": each}, {"q": 0}) for each in readings]


@both
@pytest.mark.parametrize("by", ["bound", "row"])
def test_a_limit_holds_against_noise_and_gives_way_to_evidence(kind, by):
    options = {"process_noise": {"h": 0}, "uncertainty": {"h": 100}}
    # A constant's deviation is 0.1 / sqrt(n), so 0.09 is three of them from n = 12 on.
    estimates = held_at(kind(store(by=by), "q", 1, {"h": 0.1}, **options), [2.09] * 12)
    assert [each.status for each in estimates] == ["ok"] * 11 + ["recovered"]
    assert [each.values["h[*]"] for each in estimates] == pytest.approx([2] * 11 + [2.09], abs=1e-4)
    (violation,) = estimates[-1].violations
    name, peak = ("h[*]", 0.09) if by == "bound" else ("rim[*]", 2.09**2 - 4)
    assert (violation.name, violation.side) == (name, "upper")
    assert violation.peak == pytest.approx(peak, abs=1e-4)
    assert f"{name} upper gives by" in estimates[-1].message


@both
def test_a_hard_limit_never_gives_way_but_the_contradiction_is_told(kind):
    def last(reading, **options):
        estimate = held_at(kind(store(1.0), "q", 1, {"h": 0.02}, **options), [reading] * 6)[-1]
        return estimate.status, round(estimate.values["h[*]"], 2), estimate.message

    assert last(-0.5)[:2] == ("suspect", 0)
    assert "standard deviations from its prediction" in last(-0.5)[2]
    assert last(-0.5, soft="h:lower")[:2] == ("recovered", -0.5)
    assert last(2.5, hard="h")[:2] == ("suspect", 2)


@both
def test_a_tank_that_runs_dry_leaves_the_estimator_running(kind):
    m = timed(5)
    m.q = pyo.Var(m.t, initialize=0.0)
    add_state(m, m.t, "h", lambda m, t: m.q[t] - 0.5 * pyo.sqrt(m.h[t]), 1.0, bounds=(0, None))
    estimator, level = kind(m, "q", 1, {"h": 0.01}), 1.0
    estimator.update({"h": level})
    for inflow in [0] * 7 + [0.5] * 8:
        solved = solve_ivp(lambda _, h, q=inflow: q - 0.5 * np.sqrt(h.clip(0)), (0, 1), [level])
        level = max(solved.y[0, -1], 0)
        estimate = estimator.update({"h": level}, {"q": inflow})
        assert 0 <= estimate.values["h[*]"] == pytest.approx(level, abs=0.03)
    assert estimate.status == "ok"


@both
def test_a_measured_disturbance_is_held_through_its_gaps(kind):
    estimator = kind(lags(), "u", 1, {"y": 0.01}, disturbances="push")
    with pytest.raises(ModelError, match="push is missing"):
        estimator.update({"y": 2})
    estimator.update({"y": 2, "push": 1})
    for _ in range(3):
        estimate = estimator.update({"push": None}, {"u": 0})
    assert estimate.values == pytest.approx({"a[*]": 1, "b[*]": 1, "y[*]": 2, "push": 1})
    assert "push is not a finite number, so its last value is held" in estimate.message


@both
def test_a_loggers_error_code_is_set_aside_but_a_jump_that_lasts_is_believed(kind):
    estimator = kind(draining(), "q", 1, {"h": 0.02}, unknowns={"valve": 0})
    found = [estimator.update({"h": each}, {"q": 0.3}) for each in [1] * 5 + [9999] * 3 + [1]]
    assert [each.status for each in found[4:]] == ["ok", *["suspect"] * 3, "ok"]
    assert "so it is set aside" in found[5].message
    assert [each.values["valve"] for each in found] == pytest.approx([0.3] * 9, abs=1e-6)
    for skip, delay in ((True, 1), (False, 0)):
        estimator = kind(store(1.0), "q", 1, {"h": 0.02}, skip_spikes=skip)
        levels = [each.values["h[*]"] for each in held_at(estimator, [1] * 3 + [1.9] * 12)]
        assert sum(each < 1.01 for each in levels) == 3 + delay
        assert levels[-1] == pytest.approx(1.9, abs=0.01)


def test_a_fit_that_fails_leaves_the_filters_estimate_and_says_so():
    options = {"solver_options": {"max_iter": 0}}
    broken = MovingHorizonEstimator(draining(), "q", 1, {"out": 0.01}, **options)
    light = ExtendedKalmanFilter(draining(), "q", 1, {"out": 0.01})
    estimate, same = (each.update({"out": 0.32}) for each in (broken, light))
    assert (estimate.status, estimate.values) == ("fallback", same.values)
    assert "Maximum iterations" in estimate.message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measured": {}}, "Nothing is measured"),
        ({"measured": ["y"]}, "must map names to values"),
        ({"measured": {"y": 0}}, "must be positive"),
        ({"measured": {"u": 1}}, "Unknown variable to measure 'u'"),
        ({"unknowns": {"psh": 0}}, "Did you mean"),
        ({"unknowns": {"push": -1}}, "must be positive or zero"),
        ({"unknowns": {"a": 1}}, "cannot be set"),
        ({"initial": {"a": math.nan}}, "finite number"),
        ({"process_noise": {"y": 1}}, "Unknown state"),
        ({"hard": "a"}, "Unknown limit"),
        ({"window": 0}, "whole number from 1 to 200"),
        ({"inputs": []}, r"No equation gives u\[\*\]"),
        ({"sample_time": 0.7}, "not a whole number of samples"),
    ],
)
def test_an_estimator_that_cannot_work_is_refused(options, message):
    usual = {"inputs": "u", "sample_time": 1, "measured": {"y": 0.1}}
    with pytest.raises(ModelError, match=message):
        MovingHorizonEstimator(lags(), **usual | options)


def test_a_misspelt_reading_and_a_forgotten_move_are_errors_that_change_nothing():
    estimator = ExtendedKalmanFilter(lags(), "u", 1, {"y": 0.1})
    with pytest.raises(ModelError, match="'yy' names no single variable"):
        estimator.update({"yy": 2})
    assert estimator.update({"y": math.nan}).status == "predicted"
    with pytest.raises(ModelError, match="Give it in move"):
        estimator.update({"y": 2})
    assert estimator.update({"y": 2}, {"u": 1}).time == 1
    assert "No move of u[*] is given" in estimator.update({"y": 2}, {"uu": 1}).message


def steered(estimator, **options):
    options = {"setpoints": {"y": 4}, "move_penalties": {"u": 0.5}, **options}
    return RecedingHorizon(lags(), "u", 1, estimator=estimator, **options)


def test_a_controller_checks_its_estimator_and_a_bad_step_leaves_both_as_they_were():
    with pytest.raises(ModelError, match="same sample time"):
        steered(ExtendedKalmanFilter(lags(), "u", 2, {"y": 0.1}))
    with pytest.raises(ModelError, match=r"does not know a\[\*\], b\[\*\]"):
        steered(ExtendedKalmanFilter(store(), "q", 1, {"h": 0.1}))
    with pytest.raises(ModelError, match="same inputs"):
        steered(ExtendedKalmanFilter(lags(), [], 1, {"y": 0.1}, disturbances="u"))
    one, other = (steered(ExtendedKalmanFilter(lags(), "u", 1, {"y": 0.1})) for _ in range(2))
    with pytest.raises(ModelError, match="finite numbers"):
        one.step({"y": 9}, setpoints={"y": math.nan})
    assert one.step({"y": 2}) == other.step({"y": 2})


@both
@pytest.mark.parametrize("unknowns", [{"push": 0.01}, None])
def test_one_noisy_sensor_with_gaps_holds_the_setpoint_against_a_load(kind, unknowns):
    controller = steered(kind(lags(), "u", 1, {"y": 0.02}, unknowns=unknowns))
    plant = SimulatedPlant(lags(push=-1), {"u": 0})
    run = closed_loop(plant, controller, 90, {"y": 0.02}, measured="y", gaps={"y": 0.1})
    assert set(run.cycles["status"]) == {"ok"}
    assert 3 < run.readings["y[*]"].isna().sum() < 20
    assert run.errors["y[*]"].iloc[-20:].mean() == pytest.approx(0, abs=0.02)
    if unknowns:
        assert run.estimates["push"].iloc[-1] == pytest.approx(-1, abs=0.1)


@pytest.mark.parametrize("sensors", [{"b": 0.01}, {"y": 0.02, "a": 0.02}])
def test_an_estimator_with_a_wrong_model_leaves_no_offset_in_what_follows_from_a_reading(sensors):
    controller = steered(ExtendedKalmanFilter(lags(), "u", 1, sensors))
    plant, gaps = SimulatedPlant(lags(push=-1), {"u": 0}), dict.fromkeys(sensors, 0.1)
    run = closed_loop(plant, controller, 110, sensors, measured=list(sensors), gaps=gaps)
    assert run.errors["y[*]"].iloc[-50:].mean() == pytest.approx(0, abs=0.02)
    assert "suspect" in set(run.cycles["estimator"].iloc[-5:])


def test_an_estimator_serves_one_controller():
    estimator = ExtendedKalmanFilter(lags(), "u", 1, {"y": 0.1})
    one, other = steered(estimator), steered(estimator)
    one.step({"y": 2})
    with pytest.raises(ModelError, match="its own estimator"):
        other.step({"y": 2})


def test_estimator_and_controller_both_give_way_and_the_page_shows_it():
    estimator = MovingHorizonEstimator(
        draining(),
        "q",
        1,
        {"h": 0.02},
        unknowns={"valve": 0},
        uncertainty={"h": 5},
        initial={"h": 3},
    )
    controller = RecedingHorizon(
        draining(), "q", 1, setpoints={"h": 2}, estimator=estimator, recovery=LeastRelaxation()
    )
    plant = SimulatedPlant(draining(0.35, start=4.5), {"q": 0})
    run = closed_loop(plant, controller, 15, {"h": 0.02}, measured="h")
    statuses = run.cycles[["status", "estimator"]].iloc[[0, -1]].to_numpy().tolist()
    assert statuses == [["recovered", "recovered"], ["ok", "ok"]]
    assert [axes.get_ylabel() for axes in plot_loops(run).axes] == ["h[*]", "valve", "q[*]"]
    page = report_loops(run)
    assert "h[*] upper gives by 1.5" in page
    assert '<td data-heading="Largest">2.5</td>' in page
    assert f">{run.estimates['valve'].iloc[-1]:.4g}<" in page
