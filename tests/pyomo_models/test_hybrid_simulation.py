import gc
import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet

from pyomo_models import ModelError
from pyomo_models.hybrid import Event, EventError, Process
from tests.hybrid_models import GRAVITY, ball, gear, thermostat, variables

FALL = math.sqrt(2 / GRAVITY)


def times(run):
    return [event.time for event in run.events]


def stop(process, *arguments, **settings):
    with pytest.raises(EventError) as caught:
        process.simulate(*arguments, **settings)
    error = caught.value
    assert all(name in str(error) for name in error.guards)
    assert f"t = {error.time:.6g}" in str(error)
    return error


def latch(model, rates, guard, **more):
    """One event, after which the same equations hold."""
    states = [model.component(name) for name in rates]
    return Process(states, {"a": rates, "b": rates}, [Event("trip", guard, "a", "b")], **more)


@settings(max_examples=15)
@given(st.floats(0.3, 0.95), st.floats(-6, 6))
def test_a_ball_bounces_at_the_times_of_the_closed_form(restitution, exponent):
    height = 10**exponent
    flights = FALL * math.sqrt(height) * np.array([1, *(2 * restitution ** np.arange(1, 6))])
    bounces = np.cumsum(flights)
    run = ball(restitution, height).simulate((bounces[-2] + bounces[-1]) / 2)
    assert times(run) == pytest.approx(bounces[:-1], rel=1e-8)
    assert run.final["h"] == pytest.approx(height * restitution**10, rel=1e-6)


def test_a_run_shows_both_sides_of_an_event():
    run = ball().simulate(1.0)
    speed = GRAVITY * FALL
    assert run.table.loc[run.events[0].time, "v"].tolist() == pytest.approx([-speed, 0.8 * speed])
    assert run.table.index.is_monotonic_increasing
    assert run.at([0.2, 1.0])["h"].tolist() == pytest.approx([1 - 0.02 * GRAVITY, run.final["h"]])
    with pytest.raises(ModelError, match="between 0 and 1"):
        run.at(2)


def test_a_thermostat_gives_its_modes_and_times():
    run = thermostat().simulate(0.6)
    assert run.modes == ("off", "on", "off", "on")
    assert [event.name for event in run.events] == ["cold", "warm", "cold"]
    assert times(run) == pytest.approx(np.cumsum(np.log([10 / 9, 11 / 9, 11 / 9])), abs=1e-8)


def test_data_are_read_at_each_call_and_the_model_is_unchanged():
    process = ball()
    gc.collect()
    process.model.e = 0.5
    assert times(process.simulate(1.0))[1] == pytest.approx(2 * FALL)
    assert (process.model.h.value, process.model.v.value) == (1.0, 0.0)
    assert times(pickle.loads(pickle.dumps(process)).simulate(1.0))[1] == pytest.approx(2 * FALL)


def test_kinks_and_branches_on_data_are_allowed():
    m = variables(x=-1.0)
    m.on = pyo.Param(initialize=1, mutable=True)
    rate = pyo.Expr_if(m.on >= 1, 1 + abs(m.x), 0)
    assert Process([m.x], {"a": {"x": rate}}).simulate(math.log(4)).final["x"] == pytest.approx(1)


def test_a_brief_crossing_within_one_step_is_found():
    m = variables(x=0.0, v=1.0)
    run = latch(m, {"x": m.v, "v": -1}, m.x >= 0.5 - 1e-6).simulate(50)
    assert times(run) == pytest.approx([1 - math.sqrt(2e-6)], abs=1e-9)


def test_a_guard_that_moves_faster_than_the_states_is_resolved():
    m = variables(x=0.0, t=None)
    run = latch(m, {"x": 1}, pyo.sin(200 * m.t) + m.x >= 2, time=m.t).simulate(100)
    dense = np.linspace(0, 1.1, 1_100_001)
    assert times(run) == pytest.approx(
        [dense[np.argmax(np.sin(200 * dense) + dense >= 2)]], abs=1e-6
    )


def test_a_stiff_process_is_integrated():
    m = variables(x=0.0, y=1.0)
    run = latch(m, {"x": 1e7 * (m.y - m.x), "y": -m.y}, m.x + 2 * m.y <= 1).simulate(3)
    assert times(run) == pytest.approx([math.log(3)], abs=1e-6)


@pytest.mark.parametrize(
    ("start", "u", "modes", "final"),
    [
        (1, 1, ("low", "high"), 3),
        (1, -1, ("low",), 0),
        (1, 0, ("low",), 1),
        (2, 1, ("low", "high"), 4),
    ],
)
def test_on_a_guard_at_the_start_the_direction_decides(start, u, modes, final):
    run = gear(start, both_ways=True).simulate(1, {"u": u})
    assert (run.modes, times(run)) == (modes, [0.0] * (len(modes) - 1))
    assert run.final["x"] == pytest.approx(final)


def test_a_ball_thrown_from_the_floor_does_not_bounce_at_once():
    assert times(ball(height=0.0, speed=GRAVITY).simulate(2.5)) == pytest.approx([2.0])


def test_an_event_on_the_end_of_an_interval_happens_once():
    run = gear(both_ways=True).simulate([1, 1], {"u": [1, 3]})
    assert (times(run), run.final["x"]) == (pytest.approx([1.0]), pytest.approx(7))


def test_an_input_can_open_a_valve():
    m = variables(x=0.0, u=0.0)
    events = [Event("opens", m.u >= 1, target="open"), Event("shuts", m.u < 1, target="shut")]
    valve = Process([m.x], {"shut": {"x": 0}, "open": {"x": m.u}}, events, inputs=[m.u])
    run = valve.simulate([1, 1, 1, 1], {"u": [0.5, 1, 2, 0.9]})
    assert (times(run), run.final["x"]) == ([1, 3], pytest.approx(3))


@pytest.mark.parametrize("miss", [-1e-11, 0, 1e-11])
def test_a_grazed_guard_stops_the_run(miss):
    m = variables(x=0.0, v=1.0)
    error = stop(latch(m, {"x": m.v, "v": -m.x}, m.x >= 1 + miss), 3)
    assert "grazed" in str(error)
    assert (error.time, error.guards) == (pytest.approx(math.pi / 2, abs=1e-3), ("trip",))


def test_a_guard_that_is_only_approached_gives_no_event_by_rounding():
    m = variables(x=0.0)
    assert "grazed" in str(stop(latch(m, {"x": 1 - m.x}, m.x >= 1), 200))


def test_chattering_stops_the_run():
    error = stop(thermostat(19, 19), 5)
    assert "chatters" in str(error)
    assert (error.time, set(error.guards)) == (pytest.approx(math.log(10 / 9)), {"cold", "warm"})


@pytest.mark.parametrize("restitution", [0.0, 0.01, 0.3, 0.8, 0.95])
def test_a_ball_that_comes_to_rest_never_falls_through_the_floor(restitution):
    error = stop(ball(restitution), 100)
    rest = FALL * (1 + restitution) / (1 - restitution)
    assert (error.time, error.guards) == (pytest.approx(rest, rel=1e-3), ("bounce",))
    assert restitution < 0.3 or "pile up" in str(error)


def test_the_number_of_events_is_limited():
    error = stop(ball(1.0), 1e3, max_events=20)
    assert "max_events" in str(error)
    assert error.time == pytest.approx(41 * FALL)


def test_two_guards_at_once_pass_if_their_order_does_not_matter():
    m = variables(x=0.0, y=0.0)
    events = [Event("x", m.x >= 1, reset={"x": 0}), Event("y", m.y >= 2, reset={"y": 0})]
    run = Process([m.x, m.y], {"run": {"x": 1, "y": 2}}, events).simulate(2.5)
    assert times(run) == pytest.approx([1, 1, 2, 2])
    assert run.final == pytest.approx({"x": 0.5, "y": 1.0})


def test_two_guards_at_once_stop_the_run_if_their_order_matters():
    m = variables(x=0.0, y=0.0)
    events = [Event("full", m.x >= 1, "a", "b"), Event("hot", m.y >= 2, "a", "c")]
    error = stop(Process([m.x, m.y], {mode: {"x": 1, "y": 2} for mode in "abc"}, events), 2)
    assert (error.time, error.guards) == (pytest.approx(1), ("full", "hot"))


def test_a_bare_root_in_a_tank_that_runs_empty_stops_the_run():
    m = variables(x=1.0)
    assert stop(Process([m.x], {"a": {"x": -pyo.sqrt(m.x)}}), 5).time == pytest.approx(2, abs=1e-3)
    modes = {"draining": {"x": -pyo.sqrt(m.x)}, "empty": {"x": 0}}
    error = stop(Process([m.x], modes, [Event("dry", m.x <= 0, target="empty")]), 5)
    assert (error.time, error.guards) == (pytest.approx(2, abs=1e-3), ("dry",))
    early = Process([m.x], modes, [Event("dry", m.x <= 1e-6, target="empty")])
    assert times(early.simulate(5)) == pytest.approx([1.998], abs=1e-6)


def test_leaving_a_domain_stops_the_run():
    m = variables(x=1.0)
    m.x.domain = pyo.NonNegativeReals
    error = stop(Process([m.x], {"a": {"x": -0.5}}), 5)
    assert (error.time, error.guards) == (pytest.approx(2, abs=1e-4), ("x >= 0",))


def test_a_state_that_grows_without_bound_stops_the_run():
    m = variables(x=1.0)
    assert stop(Process([m.x], {"a": {"x": m.x**2}}), 5).time == pytest.approx(1, abs=1e-4)


def test_an_undefined_guard_or_reset_stops_the_run():
    m = variables(x=1.0)
    assert "undefined" in str(stop(latch(m, {"x": 1}, pyo.log(-m.x) >= 1), 1))
    event = Event("jump", m.x >= 2, reset={"x": pyo.log(-m.x)})
    assert "undefined" in str(stop(Process([m.x], {"a": {"x": 1}}, [event]), 2))


def _timed(m):
    m.time = ContinuousSet(bounds=(0, 1))
    m.z = pyo.Var(m.time)
    return m.z


ONE = {"a": {"x": 1}}


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda m: Process([], ONE), "1 to 200 states"),
        (lambda m: Process(["x"], ONE), "must be a Pyomo Var"),
        (lambda m: Process([_timed(m)], ONE), "without time"),
        (lambda m: Process([m.x], ONE, inputs=[m.x]), "given twice"),
        (lambda m: Process([m.x], {}), "modes must map"),
        (lambda m: Process([m.x], {"a": [1]}), "Expected a dict"),
        (lambda m: Process([m.x, m.u], ONE), "no rate for u"),
        (lambda m: Process([m.x], {"a": {"xx": 1}}), "Did you mean 'x'"),
        (lambda m: Process([m.x], ONE, [Event("e", m.x >= 1, target="b")]), "Unknown mode 'b'"),
        (lambda m: Process([m.x], ONE, [Event("e", m.x == 1, reset={"x": 0})]), "one inequality"),
        (lambda m: Process([m.x], ONE, [Event("e", m.x >= 1)]), "changes nothing"),
        (lambda m: Process([m.x], ONE, [Event("e", m.x >= 1, reset={"x": 0})] * 2), "twice"),
        (lambda m: Process([m.x], {"a": {"x": m.u}}).simulate(1), "free variable u"),
        (lambda m: Process([m.x], {"a": {"x": "1"}}).simulate(1), "no real-valued"),
        (lambda m: Process([m.x], {"a": {"x": pyo.floor(m.x)}}).simulate(1), "can jump"),
        (lambda m: Process([m.x], {"a": {"x": m.x >= 1}}).simulate(1), "can jump"),
        (lambda m: Process([m.u], {"a": {"u": 1}}).simulate(1), "initial value of the state u"),
        (lambda m: Process([m.x], ONE, inputs=[m.u]).simulate(1), "input u must be a finite"),
        (lambda m: Process([m.x], ONE).simulate(0), "must be positive"),
        (lambda m: Process([m.x], ONE).simulate([1, math.nan]), "finite number"),
        (lambda m: Process([m.x], ONE).simulate([]), "1 to 2,000"),
        (lambda m: Process([m.x], ONE).simulate(1, tolerance=0), "tolerance"),
        (lambda m: gear().simulate([1, 1], {"u": [1, 2, 3]}), "has 3 values"),
        (lambda m: gear().simulate(1, {"w": 1}), "Unknown input 'w'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(attempt, message):
    with pytest.raises(ModelError, match=message):
        attempt(variables(x=0.0, u=None))
