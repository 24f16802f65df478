import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from case_studies.registry import find_scenario
from case_studies.settings import changed
from case_studies.studies.glass_forehearth import CASE_STUDY
from pyomo_models import ModelError
from pyomo_models.adaptive import LinearModel
from tests.forehearth import P4, respond, sines

LIMITS = {"gas3": (0.6, 6, 1.5), "gas4": (0.6, 6, 1.5), "damper3": (5, 75, 15)}


@cache
def run(name, **changes):
    """Every run is checked against the actuators' limits."""
    scenario = find_scenario(CASE_STUDY, name)
    outcome = scenario.run(changed(scenario.settings, changes))
    for table in outcome.tables.values():
        for actuator in LIMITS.keys() & set(table.columns):
            low, high, step = LIMITS[actuator]
            assert table[actuator].between(low, high).all()
            assert table[actuator].diff().abs().max() <= step + 1e-12
    return replace(outcome, figures={})


def errors(outcome, suffix=""):
    return [outcome.metrics[f"mse_zone{zone}{suffix}"] for zone in (3, 4)]


@pytest.mark.parametrize("name, pi", [("heating", (0.431, 0.361)), ("cooling", (0.391, 0.449))])
def test_mpc_beats_pi(name, pi):
    outcome = run(name)
    assert errors(outcome, "_pi") == pytest.approx(pi, rel=0.1)
    assert max(errors(outcome, "_fixed")) < 0.1
    assert max(errors(outcome)) < 0.2
    assert outcome.metrics["updates"] > 0
    assert (outcome.tables["trajectories"].status.loc[2500:].dropna() == "ok").all()


def test_the_published_move_keeps_the_limits():
    published = run("cooling", move="published", duration=4000).tables["trajectories"]
    averaged = run("cooling").tables["trajectories"].loc[:4000]
    assert published.gas4.diff().abs().sum() > averaged.gas4.diff().abs().sum()


def test_models_are_replaced_on_the_pde():
    outcome = run("replacement")
    metrics, decisions = outcome.metrics, outcome.tables["decisions"]
    assert set(decisions.zone[decisions.action == "replace"]) == {3, 4}
    assert metrics["gain_gas3"] == pytest.approx(1.1686e-2 * 0.9 / 3.128e-3, rel=0.1)
    assert metrics["final_score_zone3"] < metrics["final_score_zone3_updates_only"] / 3
    assert all(a < b / 4 for a, b in zip(errors(outcome), errors(outcome, "_pi"), strict=True))


def late(outcome, suffix=""):
    return np.array([outcome.metrics[f"late_mse_zone{zone}{suffix}"] for zone in (3, 4)])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "changes, factor",
    [
        ({"noise": 0.05}, 2),
        slow({}, 4),
        slow({"speed_before": 3.128, "speed_after": 3.782}, 2),
        *(slow({"noise": 0.05, "seed": seed}, 1.8) for seed in (1, 2, 3)),
    ],
    ids=str,
)
def test_the_whole_scheme_pays_after_a_change_of_pull(changes, factor):
    outcome = run("whole_scheme", **changes)
    decisions, metrics = outcome.tables["decisions"], outcome.metrics
    for zone in (3, 4):
        log = decisions[decisions.zone == zone].action
        assert log.index[log == "first"][0] <= 2250
        assert "replace" in set(log.loc[3000:])
    assert (outcome.tables["trajectories"].status.loc[2250:].dropna() == "ok").all()
    for other in ("_frozen", "_fixed", "_unrefined"):
        assert (factor * late(outcome) < late(outcome, other)).all()
    assert (np.less(errors(outcome), errors(outcome, "_fixed"))).all()
    transit = 900 / changes.get("speed_after", 3.128)
    assert metrics["gain_gas3"] == pytest.approx(1.1686e-2 * transit, rel=0.15)


@pytest.mark.slow
def test_without_a_change_of_pull_adapting_gains_nothing():
    outcome = run("whole_scheme", speed_after=3.981)
    assert max(*late(outcome), *late(outcome, "_frozen")) < 3e-4


@pytest.mark.slow
def test_the_optimiser_works_on_the_adapted_model():
    table = run("whole_scheme", optimiser=True).tables["trajectories"].loc[7700:]
    assert table.gas4.mean() == pytest.approx(4, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["heating", "cooling"])
def test_refinement_beats_the_published_models(name):
    outcome = run(name, refine=True, error_threshold=50)
    assert np.less(errors(outcome), 0.8 * np.array(errors(outcome, "_fixed"))).all()


def test_the_damper_cools_where_the_burner_cannot():
    metrics = run("damper").metrics
    assert metrics["mse_zone3"] < 0.05 < 0.5 < metrics["mse_zone3_gas_only"]
    assert metrics["max_damper"] > 70
    assert -0.08 < metrics["gain_damper3"] < -0.01


def test_the_optimiser_takes_the_burner_off_its_limit():
    metrics = run("optimiser").metrics
    assert metrics["mean_gas4_fixed"] > 5.8
    assert metrics["mean_gas4"] < 4
    assert metrics["mse_zone4"] == pytest.approx(metrics["mse_zone4_fixed"], rel=0.2)
    assert (metrics["shift"], metrics["shortfall"]) == pytest.approx((5.737, 0), abs=1e-3)


def test_the_optimiser_reports_an_unreachable_target():
    metrics, gains = run("optimiser", rise4=15, duration=3600).metrics, P4.gains
    assert metrics["needed_upper_shift"] == pytest.approx((15 - gains["u"]) / gains["w"])
    assert metrics["needed_upper_gas4"] == pytest.approx(3 + (15 - 10 * gains["w"]) / gains["u"])


@pytest.mark.parametrize(
    "name, amounts",
    [
        ("too_hot", {"gas3": 0.594, "gas4": 0.783, "inlet": 1.79, "speed": 0.416, "outlet": 1.764}),
        ("too_fast", {"gas": 1.314, "deadline": 42.0, "target": 4 - 2.897}),
    ],
)
def test_the_infeasible_variants_have_these_repairs_and_no_other(name, amounts):
    outcome = run(name)
    assert outcome.diagnosis.verdict == "infeasible"
    assert len(outcome.diagnosis.repairs) == len(amounts)
    assert outcome.metrics == pytest.approx(
        {f"change_{k}": x for k, x in amounts.items()}, rel=0.02
    )
    assert all(repair.verified is not False for repair in outcome.diagnosis.repairs)


@pytest.mark.parametrize(
    "name, changes, message",
    [
        ("heating", {"duration": 1000}, "must exceed 2000 s"),
        ("heating", {"speed_after": 0.0035}, "in mm/s"),
        ("whole_scheme", {"duration": 50_000}, "at most 20,000 s"),
        ("whole_scheme", {"error_threshold": 0}, "error_threshold must be positive"),
        ("whole_scheme", {"replace_window": 1}, "replace_window must be"),
        ("whole_scheme", {"noise": -1}, "noise of inlet must be"),
        ("whole_scheme", {"zeros": 2}, "number of zeros must be"),
        ("damper", {"initial_damper": 90}, "damper starts at 90"),
        ("too_fast", {"deadline": 0}, "deadline must be positive"),
        ("too_hot", {"gas_max": 0.1}, "gas_max must"),
    ],
)
def test_bad_settings_are_refused(name, changes, message):
    with pytest.raises(ModelError, match=message):
        run(name, **changes)


def test_a_noisy_run_writes_its_files(dynrelax, tmp_path):
    words = "run glass_forehearth --scenario heating --set duration=2500 --set noise=0.05 --out out"
    assert dynrelax(*words.split()).exit_code == 0
    metrics = json.loads((tmp_path / "out" / "summary.json").read_text())["metrics"]
    assert metrics["mse_zone3"] < metrics["mse_zone3_pi"]
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert written >= {"decisions.csv", "trajectories.csv", "trajectories.png", "report.html"}


class TestIdentifyCommand:
    @pytest.fixture(autouse=True)
    def data(self, tmp_path):
        table = respond(P4, sines(step=5), [0.01, 2])[0].assign(flat=1.0)
        table.columns = ["$w^{$ <b>", "Gas [kPa]", "Outlet [°C]", "flat"]
        table.to_csv(tmp_path / "run.csv", sep=";", decimal=",")

    def test_it_shows_plots_and_saves_the_model(self, dynrelax, tmp_path):
        words = ["--input", "$w^{$ <b>", "--input", "gas", "--output", "outlet", "--save", "m.json"]
        result = dynrelax("identify", "run.csv", *words, "--window", 150, "--verbose")
        assert result.exit_code == 0
        for text in (
            "$w^{$ <b>",
            "°C/kPa",
            "oscillating",
            "Dead time",
            "order 1, N 3, M 4, window 150",
        ):
            assert text in result.stdout
        gains = LinearModel.load(tmp_path / "m.json").gains
        assert list(gains.values()) == pytest.approx(list(P4.gains.values()), rel=2e-3)
        assert (tmp_path / "identified.png").read_bytes().startswith(b"\x89PNG")

    @pytest.mark.parametrize("words", ["--delay gas=30:60", "--delay gas=30 --no-refine"])
    def test_it_keeps_to_a_given_dead_time(self, dynrelax, tmp_path, words):
        words = f"run.csv --input gas --output outlet --save m.json {words}".split()
        known = ["--input", "$w^{$ <b>", "--delay", "$w^{$ <b>=0", "--window", 150, "--order", 2]
        assert dynrelax("identify", *words, *known).exit_code == 0
        assert LinearModel.load(tmp_path / "m.json").delays["Gas"] == pytest.approx(30)

    @pytest.mark.parametrize(
        "words, message",
        [
            ("--input flat", "'flat' is constant"),
            ("--input gaz", "Did you mean 'Gas'"),
            ("--input gas --window 5000", "too short for a window of 5000"),
            ("--input gas --at gas=high", "must be a finite number"),
            ("--input gas --read unit=min", "Did you mean 'time_unit'"),
            ("--input gas --delay gas=soon", "dead time of 'Gas' must be a finite number"),
            ("--input gas --delay gas=9:3", "lower and an upper value"),
            ("--input gas --order 9", "order must be"),
            ("--input gas --save run.csv", "different files"),
            ("--input gas --plot fit.pdf", "is a PNG"),
        ],
    )
    def test_bad_input_exits_with_2_and_writes_nothing(self, dynrelax, tmp_path, words, message):
        result = dynrelax("identify", "run.csv", "--output", "outlet", *words.split())
        assert (result.exit_code, message in result.stderr) == (2, True)
        assert [path.name for path in tmp_path.iterdir()] == ["run.csv"]
