import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet

import pyomo_models
from pyomo_models import ModelError
from pyomo_models.hybrid import ControlProblem, Event, EventError, Process
from pyomo_models.hybrid.nlp import Nlp
from pyomo_models.hybrid.optimiser import _rests_on
from relaxation import diagnose
from tests.hybrid_models import GRAVITY, ball, gear, thermostat, variables


def solved(model):
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt_embedded").solve(model))
    return model


def flat(plan):
    return np.concatenate([plan.lengths, *plan.inputs.values(), list(plan.parameters.values())])


def central_differences(problem, step=1e-5):
    """One line for the objective and each constraint."""
    base = problem.evaluate()

    def values(point):
        count = len(base.lengths)
        lengths, *inputs, rest = np.split(point, count * np.arange(1, len(base.inputs) + 2))
        plan = replace(
            base,
            lengths=lengths,
            inputs=dict(zip(base.inputs, inputs, strict=True)),
            parameters=dict(zip(base.parameters, rest, strict=True)),
        )
        result = problem.evaluate(plan)
        return np.array([result.objective, *result.constraints.values()])

    point = flat(base)
    moves = step * np.eye(len(point))
    return np.transpose([(values(point + d) - values(point - d)) / (2 * step) for d in moves])


def adjoints(problem):
    return np.array([flat(each) for each in problem.gradients().values()])


def test_check_c_the_jump_condition_in_closed_form():
    process = gear()
    problem = ControlProblem(process, 2, minimize=process.model.x)
    gradient = problem.gradients()["objective"]
    assert problem.evaluate().objective == pytest.approx(3, abs=1e-8)
    assert [*gradient.inputs["u"], *gradient.lengths] == pytest.approx([4, 2], abs=1e-8)


def random_problem(seed):
    """Rates, guards, resets and the start all depend on states, input, parameter and time."""
    a = np.random.default_rng(seed).uniform(0.1, 0.4, 14).tolist()
    m = variables(x=None, y=a[0], u=1.0, k=1 + a[1], t=None)
    process = Process(
        [m.x, m.y],
        {
            "rising": {"x": m.k + a[2] * m.u * pyo.cos(m.y), "y": m.x * m.u - m.y + a[3] * m.t},
            "falling": {"x": -2 - a[4] * m.y**2 + a[5] * pyo.sin(m.t), "y": m.k * m.u - m.y},
        },
        [
            Event(
                "top",
                m.x + a[6] * pyo.sin(m.y) >= 1 + 0.1 * (m.u + m.k + m.t),
                "rising",
                "falling",
                {"x": 0.9 * m.x, "y": a[7] * m.y * m.k + a[8] * m.u * m.t + a[9] * m.x},
            ),
            Event("bottom", m.x <= 0.1 * m.u * m.k - a[10], "falling", "rising"),
        ],
        inputs=[m.u],
        parameters=[m.k],
        initial={"x": 0.1 * m.k**2},
        time=m.t,
    )
    return ControlProblem(
        process,
        [0.6 + a[11], 0.8 + a[12]],
        {"u": [1 + a[13], 0.5]},
        minimize=m.x * m.y + m.t * m.u + process.integral((m.x - m.u) ** 2 + m.k * m.t * m.y),
        constraints={
            "rest": process.rate(m.y) == 0,
            "mean": process.integral(m.y) / m.t <= m.k,
        },
        tolerance=1e-11,
    )


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_adjoint_gradients_match_central_differences(seed):
    problem = random_problem(seed)
    assert "top" in [event.name for event in problem.evaluate().run.events]
    assert adjoints(problem) == pytest.approx(central_differences(problem), rel=1e-6, abs=1e-6)


def test_gradients_through_events_that_an_input_or_a_reset_sets_off():
    m = variables(x=1.0, u=0.0, t=None)
    process = Process(
        [m.x],
        {"shut": {"x": -m.x}, "open": {"x": m.u}, "venting": {"x": -m.u * m.x}},
        [
            Event("opens", m.u >= 1, "shut", "open", {"x": m.x + m.u * m.t}),
            Event("vents", m.x >= 2, "open", "venting", {"x": m.x * m.t}),
        ],
        inputs=[m.u],
        time=m.t,
    )
    problem = ControlProblem(process, [1.5, 0.5], {"u": [0.5, 2]}, minimize=m.x)
    assert [event.time for event in problem.evaluate().run.events] == [1.5, 1.5]
    assert adjoints(problem) == pytest.approx(central_differences(problem), abs=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_gradients_do_not_depend_on_units(unit):
    m = variables(x=unit, u=2 / unit)
    process = Process([m.x], {"a": {"x": -m.u * m.x**2}}, inputs=[m.u])
    gradient = ControlProblem(process, 3, minimize=process.integral(m.x)).gradients()["objective"]
    expected = unit**2 * (3 / 14 - math.log(7) / 4)
    assert gradient.inputs["u"][0] == pytest.approx(expected, rel=1e-7, abs=0)


def test_a_stiff_adjoint_is_integrated():
    m = variables(x=1.0, y=1.0, u=1.0)
    process = Process([m.x, m.y], {"a": {"x": 1e6 * (m.y - m.x), "y": -m.u * m.y}}, inputs=[m.u])
    problem = ControlProblem(process, 2, minimize=m.x)
    assert problem.gradients()["objective"].inputs["u"] == pytest.approx(-2 * math.exp(-2), 1e-5)


def test_no_gradient_is_given_for_a_grazing_event():
    m = variables(x=0.0, v=0.0, u=1.0)
    modes = {"a": {"x": m.v, "v": m.u}, "b": {"x": 1, "v": 0}}
    process = Process([m.x, m.v], modes, [Event("lifts", m.x >= 0, "a", "b")], inputs=[m.u])
    problem = ControlProblem(process, [1, 1], {"u": [0, 1]}, minimize=m.x)
    with pytest.raises(EventError, match="'lifts' is grazed at t = 1:"):
        problem.gradients()


def juggling():
    """Be at rest at 0.9 m after one bounce, as soon as possible."""
    process = ball()
    m = process.model
    m.thrust.bounds = -5, 5
    constraints = {"height": m.h == 0.9, "rest": m.v == 0}
    return ControlProblem(
        process,
        [0.45, 0.4],
        minimize=process.time,
        constraints=constraints,
        length_bounds=(0.01, 2),
    )


def test_both_routes_agree_on_a_ball_with_a_reset():
    problem = juggling()
    best, model = problem.solve(), solved(problem.multistage())
    # The thrust changes at the bounce itself, where the gradients jump.
    assert [event.time for event in best.run.events] == pytest.approx([math.sqrt(2 / 14.81)])
    assert best.lengths[0] == pytest.approx(best.run.events[0].time)
    assert pyo.value(model.objective) == pytest.approx(best.objective, abs=1e-6)
    assert max(problem.evaluate(model.clone()).violations.values()) < 1e-6


def test_a_kink_is_found_with_fixed_lengths_too():
    process = ball()
    m = process.model
    effort, constraints = process.integral(m.thrust**2), {"height": m.h == 0.9, "rest": m.v == 0}
    problem = ControlProblem(process, [0.1] * 8, minimize=effort, constraints=constraints)
    best = problem.solve()
    assert best.run.events[0].time == pytest.approx(0.4)
    for stages in (3, 4):  # with the bounce before the interval's end, and after it
        listed = ["flight"] * 8
        listed[stages] = ["flight", "bounce"]
        assert solved(problem.multistage(listed, 1)).objective() == pytest.approx(best.objective)


def test_a_kink_that_is_no_optimum_is_left_again():
    process = gear()
    m = process.model
    effort = process.integral(m.u**2)
    problem = ControlProblem(process, [1, 1], minimize=effort, constraints={"far": m.x == 4})
    shooting, guess = problem._shooting(), problem._schedule(None)
    ties = {0: ("up", 1)}
    tied = Nlp(shooting, *problem._bounds(guess), {}, False).solve(guess, ties, [])
    assert tied.schedule.inputs.ravel() == pytest.approx([1, 1.5])
    assert not _rests_on(shooting, tied, ties, 0)
    assert problem.solve().inputs["u"] == pytest.approx([1.25, 1.25])


def test_both_routes_find_the_restitution_that_reaches_a_height():
    m = variables(h=1.0, v=0.0, e=0.7)
    m.e.bounds = 0.1, 1
    bounce = Event("bounce", m.h <= 0, reset={"v": -m.e * m.v})
    process = Process([m.h, m.v], {"a": {"h": m.v, "v": -GRAVITY}}, [bounce], parameters=[m.e])
    problem = ControlProblem(
        process, 0.8, minimize=m.e, constraints={"high": m.h >= 0.81}, length_bounds=(0.5, 1)
    )
    assert problem.solve().parameters["e"] == pytest.approx(0.9, abs=1e-6)
    assert solved(problem.multistage()).e.value == pytest.approx(0.9, abs=1e-6)


def test_all_three_forms_agree_where_the_rate_jumps():
    process = gear(both_ways=True)
    m = process.model
    m.u.bounds = 0, 5
    gain = m.x - process.integral(m.u**2)
    problem = ControlProblem(process, [1.5, 0.5], maximize=gain)
    assert problem.solve().objective == pytest.approx(1, abs=1e-7)  # 2 * 2u - 1 - 2u^2 at u = 1
    assert pyo.value(solved(problem.multistage()).objective) == pytest.approx(1, abs=1e-7)
    # Across a jump in the rate, the error of a blend is in proportion to its width.
    wide, narrow = (solved(problem.smoothed(width, 40)).objective() - 1 for width in (0.08, 0.04))
    assert 0 < narrow < 0.04
    assert narrow / wide == pytest.approx(0.5, abs=0.1)


def test_bounds_on_states_hold_between_the_intervals_ends():
    m = variables(x=0.0, v=1.0, u=0.0)
    m.x.setub(0.15)
    process = Process([m.x, m.v], {"a": {"x": m.v, "v": m.u}}, inputs=[m.u])
    problem = ControlProblem(
        process,
        [0.2] * 5,
        minimize=process.integral(m.u**2),
        constraints={"back": m.x == 0, "speed": m.v == -1},
    )
    best = problem.solve()
    assert best.run.table["x"].max() == pytest.approx(0.15, abs=1.5e-4)
    assert best.objective == pytest.approx(pyo.value(solved(problem.multistage()).objective), 2e-3)


@pytest.mark.parametrize(("levels", "final"), [([2, 0.5], 4), (2, 7)])
def test_a_fixed_input_keeps_its_schedule_on_any_mesh(levels, final):
    process = gear()
    process.model.u.fix()
    model = ControlProblem(process, [1, 1], {"u": levels}).multistage(elements=None)
    pyomo_models.discretize(model, 6)
    assert solved(model).x[3].value == pytest.approx(final)


def test_an_event_cannot_be_skipped_in_a_multi_stage_model():
    process = gear()
    process.model.u.bounds = 0, 5
    model = ControlProblem(process, 1, {"u": 0.5}, maximize=process.model.x).multistage()
    assert pyo.value(solved(model).objective) == pytest.approx(1, abs=1e-6)


def test_a_start_beyond_a_guard_takes_no_time_in_a_multi_stage_model():
    process = gear(start=2.0)
    process.model.u.bounds = 0, 5
    problem = ControlProblem(process, 1, maximize=process.model.x)
    for stages in (None, ["high"]):
        assert pyo.value(solved(problem.multistage(stages)).objective) == pytest.approx(12)


def test_a_ball_is_diagnosed_in_real_time_without_moving_its_physics():
    process = ball()
    m = process.model
    m.thrust.fix(0)
    constraints = {"height": m.h >= 0.7}
    problem = ControlProblem(process, 0.8, constraints=constraints, length_bounds=(0.6, 1))
    result = diagnose(problem.multistage(elements=None), adjustable="e", nfe=12)
    changes = {change.name: change for repair in result.repairs for change in repair.changes}
    assert {name: change.amount for name, change in changes.items()} == pytest.approx(
        {"height": 0.06, "e": math.sqrt(0.7) - 0.8}, abs=1e-5
    )
    assert all(repair.verified for repair in result.repairs)
    assert changes["height"].end == pytest.approx(1.8 * math.sqrt(2 / GRAVITY), abs=2e-3)


def test_a_smoothed_block_follows_the_events():
    m = variables(x=0.0)
    events = [
        Event("up", m.x >= 1, "low", "middle"),
        Event("down", m.x <= 1, "middle", "low"),
        Event("on", m.x >= 2, "middle", "high"),
        Event("off", m.x <= 2, "high", "middle"),
    ]
    process = Process([m.x], {"low": {"x": 1}, "middle": {"x": 4}, "high": {"x": 4 / 3}}, events)
    model = pyo.ConcreteModel()
    model.t = ContinuousSet(bounds=(5, 7))
    model.unit = process.block(model.t, {"up": 1e-5, "off": 1e-5})
    assert pyomo_models.simulate(model, nfe=4)["unit.x[*]"].iloc[-1] == pytest.approx(3, abs=1e-4)


def test_the_users_names_are_kept_in_a_derived_model():
    m = variables(length=0.0, clock=1.0)
    m.tank = pyo.Block()
    m.tank.u = pyo.Var([1], bounds=(0, 2), initialize=1)
    rates = {"length": m.tank.u[1], "clock": 0}
    process = Process([m.length, m.clock], {"a": rates}, inputs=m.tank.u)
    problem = ControlProblem(process, 3, maximize=m.length)
    model = solved(problem.multistage())
    assert (model.length[1].value, model.tank_u_1[1].value) == pytest.approx((6, 2))
    assert problem.evaluate(model).inputs["tank.u[1]"] == pytest.approx(2)


def _unreachable():
    process = gear()
    process.model.u.bounds = 0, 1
    return ControlProblem(process, 1.5, constraints={"far": process.model.x >= 9})


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda p: _unreachable().solve(), "no solution.*diagnose"),
        (lambda p: ControlProblem(p.model, 1), "Expected a hybrid Process"),
        (lambda p: ControlProblem(p, 1, minimize=1, maximize=1), "not both"),
        (lambda p: ControlProblem(p, 1, constraints=[p.model.x == 1]), "must be a dict"),
        (lambda p: ControlProblem(p, 1, constraints={"c": p.model.x}), "must be a relation"),
        (lambda p: ControlProblem(p, 1, constraints={"c": p.model.x < 1}), "must use <="),
        (lambda p: ControlProblem(p, 1, minimize=p.integral(p.rate("x"))), "free variable"),
        (lambda p: ControlProblem(p, 1, minimize=pyo.log(-p.model.x)).solve(), "no finite value"),
        (lambda p: ControlProblem(p, 1, length_bounds=(0, 1)), "must be positive"),
        (lambda p: ControlProblem(p, [1] * 1001).solve(), "limit is 1,000"),
        (lambda p: ControlProblem(p, 1).solve(options={"toll": 1}), "rejected its options"),
        (lambda p: ControlProblem(p, 1).evaluate(p.model), "Expected a result"),
        (lambda p: ControlProblem(p, 1).multistage(["low", "high"]), "each of the 1 intervals"),
        (lambda p: ControlProblem(p, 1).multistage([["low", "upp"]]), "Did you mean 'up'"),
        (lambda p: ControlProblem(p, 1).multistage(elements=0), "whole number"),
        (lambda p: ControlProblem(p, 1).smoothed(1e-3), "No event leads back"),
        (lambda p: ControlProblem(thermostat(), 1).smoothed(1e-3), "depends on the past"),
        (lambda p: ControlProblem(ball(), 1).smoothed(1e-3), "resets a state"),
        (lambda p: ControlProblem(gear(both_ways=True), 1).smoothed(0), "must be positive"),
    ],
)
def test_bad_input_is_refused_with_its_cause(attempt, message):
    with pytest.raises(ModelError, match=message):
        attempt(gear())


def test_physical_domains_are_declared_in_a_suffix_that_a_clone_keeps():
    model = juggling().multistage(elements=None).clone()
    marked = {variable.name for variable in model.domain_is_physics}
    assert marked == {"h", "v", "length", "guard", "margin"}
    assert all(variable.model() is model for variable in model.domain_is_physics)


def test_a_multi_stage_model_names_the_sequence_that_it_holds_for():
    model = juggling().multistage(elements=None).clone()
    assert model.holds_only_for[model] == "the sequence with the event 'bounce'"
