"""Every scenario against the source and against an independent implementation's values."""

import json

import pandas as pd
import pytest

from case_studies.studies import batch_reactor, batch_real_time
from relaxation import Diagnosis, diagnose
from tests.models import conflicts_of, reactor, repairs_of

CC, T, RAMP = ("reactor.CC[*]", "upper"), ("reactor.T[*]", "lower"), ("reactor.ramp[*]", "lower")


@pytest.fixture
def run(dynrelax, tmp_path):
    def run(scenario):
        assert dynrelax("run", "batch_reactor", "--scenario", scenario, "--out", ".").exit_code == 0
        summary = json.loads((tmp_path / "summary.json").read_text())
        plan = pd.read_csv(tmp_path / "trajectories.csv", index_col="time")
        return summary["metrics"], Diagnosis.load(tmp_path / "summary.json"), plan

    return run


def test_original(run):
    metrics, diagnosis, _ = run("original")
    assert (metrics["final_CB"], metrics["max_CC"]) == pytest.approx((0.5406, 0.1789), abs=2e-4)
    assert metrics["min_T"] == pytest.approx(665.9, abs=0.05)
    assert diagnosis.verdict == "feasible"


def test_infeasible(run):
    metrics, diagnosis, _ = run("infeasible")
    assert metrics["max_CC"] == pytest.approx(0.1081, abs=1e-4)
    assert conflicts_of(diagnosis) == [{CC, T, RAMP}]
    assert diagnosis.conflicts[0].kind == "conflict"
    assert repairs_of(diagnosis) == pytest.approx({CC: 0.00811, T: 6.945, RAMP: 2.158}, rel=1e-3)
    expected = {CC: (23.2, 25, 0.5217), T: (8.7, 25, 0.5159), RAMP: (0, 7.5, 0.5167)}
    for repair in diagnosis.repairs:
        (change,) = repair.changes
        start, end, objective = expected[change.name, change.side]
        assert (change.start, change.end) == pytest.approx((start, end), abs=0.15)
        assert repair.objective == pytest.approx(objective, abs=1e-4)
        assert repair.verified


@pytest.mark.slow
def test_the_repairs_on_200_elements():
    assert repairs_of(diagnose(reactor(200, 0.1))) == pytest.approx(
        {CC: 0.00809, T: 6.924, RAMP: 2.153}, rel=1e-3
    )


def test_relaxed(run):
    metrics, _, _ = run("relaxed")
    assert (metrics["max_CC"], metrics["final_CB"]) == pytest.approx((0.10804, 0.52170), abs=1e-4)
    assert metrics["min_T"] == pytest.approx(649.19, abs=0.02)
    assert metrics["gamma"] == pytest.approx(0.584, abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "peak"), [({"w0": 0.1}, 0.119), ({"w0": 0.1, "utopia": 0.55}, 0.108)]
)
def test_the_published_relaxation_depends_on_the_weight_and_the_utopia(changes, peak):
    settings = batch_reactor.Settings(CC_max=0.1, method="goal_programming", **changes)
    model, options = batch_reactor.build(settings)
    batch_reactor._relax(model, settings, options["hard"])
    assert model.reactor.CC[25].value == pytest.approx(peak, abs=5e-4)


def test_hot_start(run):
    metrics, diagnosis, _ = run("hot_start")
    start = diagnosis.conflicts[0]
    assert (start.kind, start.excess) == ("initial", pytest.approx(20))
    assert start.limits[0].end == pytest.approx(1.33, abs=0.01)
    assert conflicts_of(diagnosis)[1] == {CC, T, RAMP}
    assert metrics["max_CC"] == pytest.approx(0.10802, abs=1e-4)
    assert metrics["min_T"] == pytest.approx(649.20, abs=0.05)


def test_hard_purity(run):
    metrics, diagnosis, plan = run("hard_purity")
    assert 650 - metrics["min_T"] == pytest.approx(7.35, abs=0.1)
    assert plan.index[plan["T"] < 649.99][0] == pytest.approx(8.7, abs=0.1)
    assert (metrics["final_CB"], metrics["max_CC"]) == pytest.approx((0.51592, 0.1), abs=1e-5)
    assert set(repairs_of(diagnosis)) == {T, RAMP}


def test_recipe_change(run):
    metrics, diagnosis, plan = run("recipe_change")
    assert [each.kind for each in diagnosis.conflicts] == ["intermediate"]
    assert (metrics["max_CC"], repairs_of(diagnosis)[CC]) == pytest.approx(
        (0.12056, 0.02102), abs=2e-4
    )
    assert 660 - plan["T"][plan.index > 10].min() == pytest.approx(2.06, abs=0.05)


def test_real_time():
    outcome = batch_real_time.run(batch_real_time.RealTimeSettings())
    assert outcome.metrics["failed_cycles"] == 0
    assert outcome.metrics["failed_cycles_without_recovery"] == 15
    recovered = outcome.tables["trajectories_with_recovery"]["reactor.T[*]"]
    assert recovered[recovered.index >= 20].min() > 650 - 1e-3
    assert set(outcome.tables["violations_with_recovery"]["name"]) == {
        "reactor.T[*]",
        "reactor.CC[*]",
    }
    final = {
        name: table["reactor.T[*]"].iloc[-1]
        for name, table in outcome.tables.items()
        if "traj" in name
    }
    assert final["trajectories_with_recovery"] > 650 - 1e-3 > final["trajectories_without_recovery"]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("horizon=0", "horizon must be positive"),
        ("k1_factor=-1", "k1_factor must be positive or zero"),
        ("initial_CB=0.5", "add up to 1.5"),
        ("initial_T=0", "initial_T must be positive"),
        ("max_slack_CC=0.0001", "largest slacks may leave no room"),
    ],
)
def test_bad_settings_are_refused(dynrelax, setting, message):
    words = "--scenario", "relaxed", "--set", "nfe=5", "--set", "max_slack_T=1", "--set", setting
    result = dynrelax("run", "batch_reactor", *words)
    assert result.exit_code == 2
    assert message in " ".join(result.output.split())
