import json
import math
from dataclasses import replace
from functools import cache

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet

import pyomo_models
from case_studies.studies.common import solve
from case_studies.studies.coupled_tanks import CASE_STUDY, optimise
from case_studies.studies.coupled_tanks.problems import (
    MinimumTime,
    Quadratic,
    build,
    control_problem,
)
from pyomo_models.hybrid import ControlProblem, Event, EventError, Process
from pyomo_models.processes import coupled_tanks, coupled_tanks_process
from tests.hybrid_models import variables

SCENARIOS = {each.name: each for each in CASE_STUDY.scenarios}


@cache
def outcome(name):
    return SCENARIOS[name].run(SCENARIOS[name].settings)


def controls(name, *columns):
    return outcome(name).tables["controls"][list(columns)].to_numpy().ravel()


def test_the_simulation_from_the_command_line(dynrelax, tmp_path):
    assert dynrelax("run", "coupled_tanks", "--scenario", "simulation", "--out", "o").exit_code == 0
    metrics = json.loads((tmp_path / "o" / "summary.json").read_text())["metrics"]
    found = [metrics[name] for name in ("switch_time", "final_x1", "final_x2")]
    assert found == pytest.approx([2.18789, 0.56166, 0.63658], abs=1e-4)
    assert "submerges" in (tmp_path / "o" / "events.csv").read_text()


@pytest.mark.parametrize(
    ("name", "goal", "expected", "tolerance", "published"),
    [
        ("minimum_time_two_inputs", "final_time", 1.48396, 0.002, 0.02),
        ("minimum_time_one_input", "final_time", 8.63600, 0.005, 0.02),
        ("quadratic", "cost", 2.751666, 2e-4, 2e-4),
    ],
)
def test_both_routes_give_the_reference_optimum(name, goal, expected, tolerance, published):
    metrics = outcome(name).metrics
    both = [metrics[goal], metrics[f"{goal}_collocation"]]
    assert both == pytest.approx([expected] * 2, abs=tolerance)
    assert both == pytest.approx([SCENARIOS[name].published[goal]] * 2, abs=published)
    assert both[0] == pytest.approx(both[1], abs=1e-4)
    assert outcome(name).diagnosis.verification.verified


def test_the_plan_with_two_inputs():
    name = "minimum_time_two_inputs"
    expected = [1.47396, 3, 3, 0.01, 1.5308, 0.9692]
    assert controls(name, "length", "u1", "u2") == pytest.approx(expected, abs=0.005)
    metrics = outcome(name).metrics
    assert (metrics["switch_time"], metrics["final_x1"]) == pytest.approx(
        (0.43545, 1.36519), abs=0.002
    )


def test_the_plan_with_one_input():
    name = "minimum_time_one_input"
    expected = [8.33224, 3, 0.29376, 0, 0.01, 2.5]
    assert controls(name, "length", "u1") == pytest.approx(expected, abs=0.005)
    metrics, plan = outcome(name).metrics, outcome(name).tables["collocation"]
    assert (metrics["switch_time"], metrics["peak_x1"]) == pytest.approx(
        (2.28271, 3.0248), abs=0.005
    )
    assert metrics["final_u1"] == pytest.approx(2.5, abs=1e-6)
    assert (plan["x1"].idxmax(), plan["x1"].max()) == pytest.approx((8.33224, 3.0248), abs=0.005)


@pytest.mark.parametrize(
    ("name", "expected"), [("minimum_time_two_inputs", 1.47396), ("minimum_time_one_input", 8.626)]
)
def test_the_final_time_sums_every_interval_as_in_equation_21(name, expected):
    metrics = outcome(name).metrics
    assert metrics["final_time"] == pytest.approx(controls(name, "length").sum())
    assert metrics["final_time_without_hold"] == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_the_lower_inflow_alone_brings_the_tanks_to_rest():
    found = optimise(MinimumTime(intervals=2, u1_max=0, u2_max=3)).metrics
    assert (found["final_x1"], found["final_x2"]) == pytest.approx((0.6, 1), abs=1e-5)


def test_the_sources_eight_intervals_are_no_faster():
    best = control_problem(MinimumTime(intervals=8)).solve(search=0)
    assert best.objective == pytest.approx(8.636, abs=0.005)


def test_the_quadratic_plan_and_the_other_weights():
    assert controls("quadratic", "u1")[[0, 13, 14]] == pytest.approx(
        [2.734, 2.3623, 2.5], abs=0.005
    )
    costs = {0.01: 1.98377, 0.1: 2.11804, 1: 2.751666, 10: 5.98153}
    assert outcome("quadratic").tables["weights"]["cost"].to_dict() == pytest.approx(
        costs, abs=1e-3
    )
    assert "weights" in outcome("quadratic").figures
    for weight in (0.01, 10):
        solve(model := build(Quadratic(weight=weight))[0])
        assert pyo.value(model.objective) == pytest.approx(costs[weight], abs=1e-3)


def tanks_whose_outlet_narrows():
    m = variables(x1=0.1, x2=0.1, u1=None, u2=None)

    def rates(head, k22):
        flow = 1.75 * pyo.sqrt(head)
        return {"x1": (m.u1 - flow) / 2, "x2": (m.u2 + flow - k22 * pyo.sqrt(m.x2)) / 4}

    modes = {"low": rates(m.x1, 2.5), "high": rates(m.x1 - m.x2 + 0.4, 1.5)}
    events = [Event("up", m.x2 >= 0.4, target="high"), Event("down", m.x2 <= 0.4, target="low")]
    return Process([m.x1, m.x2], modes, events, inputs=[m.u1, m.u2])


@pytest.mark.parametrize(
    ("make", "cost", "by_u1", "by_u2", "by_length"),
    [
        pytest.param(
            coupled_tanks_process,
            2.562951,
            [0.690068, -2.346455, -0.068536],
            [-0.491581, -0.732212, -0.306444],
            [0.022489, 0.419940, 0.150784],
            id="A",
        ),
        pytest.param(
            tanks_whose_outlet_narrows,
            2.176431,
            [0.596719, -2.293349, -0.025249],
            [-0.670519, -0.938873, -0.126810],
            [-0.277911, 0.258002, 0.002486],
            id="B",
        ),
    ],
)
def test_the_gradient_checks(make, cost, by_u1, by_u2, by_length):
    tanks = make()
    objective = tanks.integral((tanks.model.x2 - 1) ** 2 + (tanks.model.u1 - 2.5) ** 2)
    inputs = {"u1": [3, 2, 2.5], "u2": [0.5, 0.2, 0.1]}
    problem = ControlProblem(tanks, [1, 2, 2], inputs, minimize=objective)
    result, gradient = problem.evaluate(), problem.gradients()["objective"]
    assert (result.objective, result.run.events[0].time) == pytest.approx(
        (cost, 1.936949), abs=1e-5
    )
    found = [*gradient.inputs["u1"], *gradient.inputs["u2"], *gradient.lengths]
    assert found == pytest.approx([*by_u1, *by_u2, *by_length], abs=1e-5)


@pytest.mark.parametrize(
    ("name", "limit", "needed", "target", "u2"),
    [
        ("deadline", "u1_max_needed", 3.0938, 0.9599, 0.0612),
        ("overflow", "x1_max_needed", 2.6577, 0.9498, 0.0940),
        ("weak_pump", "u1_max_needed", 2.6690, 0.8349, 0.2311),
    ],
)
def test_the_infeasible_variants_and_their_repairs(name, limit, needed, target, u2):
    expected = {limit: needed, "target_reachable": target, "u2_max_needed": u2}
    expected |= {"deadline_needed": 8.636} if name == "deadline" else {}
    diagnosis = outcome(name).diagnosis
    assert outcome(name).metrics == pytest.approx(expected, abs=0.002)
    assert [repair.verified for repair in diagnosis.repairs] == [True] * len(expected)
    assert [conflict.minimal for conflict in diagnosis.conflicts] == [True]
    assert not any(repair.changes[0].crosses_zero for repair in diagnosis.repairs)
    assert ("sequence" in str(diagnosis)) == (name == "deadline")


@pytest.mark.parametrize(
    ("name", "horizon"), [("deadline", 8), ("overflow", 15), ("weak_pump", 15)]
)
def test_each_repair_takes_its_own_time_and_holds_when_simulated_with_events(name, horizon):
    settings = SCENARIOS[name].settings
    for repair in outcome(name).diagnosis.repairs:
        (change,), (model, _) = repair.changes, build(settings)
        end = 8.636 if change.name == "deadline" else horizon
        assert repair.plan.index[-1] == pytest.approx(end, abs=1e-3)
        repair.apply(model)
        exact = control_problem(settings).evaluate(model)
        assert exact.run.final_time == pytest.approx(end, abs=1e-3)
        assert sum(exact.violations.values()) == pytest.approx(
            change.amount * (change.name.removesuffix("[*]") in exact.violations),
            abs=1e-4 if name == "deadline" else 1e-3,  # the others have one element per interval
        )


def test_the_transformation_relaxes_the_multi_stage_model():
    model, options = build(MinimumTime(deadline=8))
    transformation = pyo.TransformationFactory("relaxation.goal_programming")
    transformation.apply_to(model, hard=[*options["hard"], "u1", "u2", "final_level"])
    solve(model)
    assert transformation.violations(model) == pytest.approx(
        {("deadline", "upper"): 0.636}, abs=2e-3
    )


def test_the_misprinted_coefficient_does_not_give_the_published_switch():
    scenario = SCENARIOS["simulation"]
    misprint = replace(scenario.settings, parameters=replace(scenario.settings.parameters, k22=1.5))
    assert scenario.run(misprint).metrics["switch_time"] == pytest.approx(1.189, abs=1e-3)


def test_the_start_is_steady_only_with_both_inflows():
    tanks = coupled_tanks_process()
    assert tanks.simulate(5, {"u1": 0.5534, "u2": 0.2372}).final == pytest.approx(
        {"x1": 0.1, "x2": 0.1}, abs=1e-4
    )
    assert tanks.simulate(5, {"u1": 0.5534, "u2": 0}).final["x2"] < 0.06


def test_the_tanks_may_run_empty_but_not_be_pumped_below_that():
    tanks = coupled_tanks_process()
    run = tanks.simulate([30, 1], {"u1": [0, 1e-3], "u2": 0})
    assert run.at(30)[["x1", "x2"]].abs().max(axis=None) < 1e-9
    with pytest.raises(EventError, match="x1 >= 0") as caught:
        tanks.simulate(5, {"u1": -1})
    root = 1.75 * math.sqrt(0.1)
    assert caught.value.time == pytest.approx(4 / 1.75**2 * (root - math.log1p(root)), abs=1e-4)


def test_the_block_on_a_callers_time_set():
    model = pyo.ConcreteModel()
    model.time = ContinuousSet(bounds=(0, 20))
    model.tanks = coupled_tanks(model.time)
    levels = pyomo_models.simulate(model, nfe=2)[["tanks.x1[*]", "tanks.x2[*]"]].iloc[-1]
    assert levels.tolist() == pytest.approx([0.56166, 0.63658], abs=1e-4)


@pytest.mark.parametrize(
    ("scenario", "setting", "message"),
    [
        ("simulation", "F1=0", "F1 must be positive"),
        ("simulation", "u2=-3", "x2 >= 0"),
        ("quadratic", "weight=-1", "weight must be positive or zero"),
        ("simulation", "horizon=0", "horizon must be positive"),
        ("deadline", "deadline=-1", "deadline must be positive"),
        ("deadline", "shortest=20", "shortest and longest must be"),
        ("deadline", "intervals=1", "intervals must be from 2"),
    ],
)
def test_bad_settings_are_refused(dynrelax, scenario, setting, message):
    result = dynrelax("run", "coupled_tanks", "--scenario", scenario, "--set", setting)
    assert result.exit_code == 2
    assert message in " ".join(result.output.split())
