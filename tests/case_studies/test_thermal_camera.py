"""The specification's reference values, through the scenarios and the command line."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import curve_fit, minimize_scalar

from case_studies import registry
from case_studies.studies.thermal_camera import CASE_STUDY, cells, fits, published
from pyomo_models.estimation import Fit, fit, fit_images
from pyomo_models.estimation.fitting import solve
from pyomo_models.estimation.request import Options, make_request
from pyomo_models.processes import ThermalCellParameters
from relaxation import plot_fit

STEP_TEST = Path(__file__).parents[3] / "shared" / "data" / "tclab_step_test.csv"
FRAMES = np.arange(5) * 30.0
SAMPLES = {
    "Sp1": [25, 25.16473, 25.21145, 25.22470, 25.22845],
    "Sp2": [25, 36.43852, 39.99768, 41.10514, 41.44973],
}
SLOW = {"Sp1": (-0.0420085, 0.0481760), "Sp2": (-0.0389154, 0.0735950)}


def outcome(name):
    scenario = registry.find_scenario(CASE_STUDY, name)
    return scenario.run(scenario.settings)


def spot(samples):
    return pd.DataFrame({"time": FRAMES, "T": samples, "u": 22.0})


def cell():
    return cells.cell_model(ThermalCellParameters())


@pytest.fixture(scope="module")
def frames():
    return cells.synthetic_frames(1000, 5, 0.05, 0)


def image_fit(frames, **options):
    return fit_images(cells.first_order(), frames, 5, inputs={"u": 22}, **options)


def test_what_the_published_coefficients_imply():
    metrics = outcome("published").metrics

    def both(name):
        return [metrics[f"{name}_{each}"] for each in SLOW]

    assert both("steady_state") == approx([25.2299, 41.6054], abs=1e-3)
    assert both("time_constant") == approx([0.02380, 0.02570], abs=1e-5)
    assert both("initial_rate") == approx([9.66, 646.2], rel=1e-3)
    assert both("lowest_initial_T") == approx([24.992, 41.348], abs=1e-3)
    assert both("highest_initial_T") == approx([25.468, 41.862], abs=1e-3)
    assert both("breaks_limit") == [0, 1]


def test_in_minutes_the_second_spot_still_breaks_the_limit():
    metrics = published.check(published.Published(seconds_per_unit=60)).metrics
    found = [
        metrics[f"{name}_Sp2"] for name in ("initial_rate", "lowest_initial_T", "breaks_limit")
    ]
    assert found == approx([10.77, 26.19, 1], abs=5e-3)


@pytest.mark.parametrize(
    ("scenario", "setting", "message"),
    [
        ("published", "initial_T=-500", "camera's range"),
        ("spots", "interval=0", "interval must be from"),
        ("spots", "sigma=1e-300", "out of range"),
        ("spots", "rate_limit=1e-9", "explains none"),
        ("image", "tolerance=-1", "must be positive"),
    ],
)
def test_a_bad_setting_is_named(dynrelax, scenario, setting, message):
    result = dynrelax("run", "thermal_camera", "--scenario", scenario, "--set", setting)
    assert result.exit_code == 2 and message in " ".join(result.stderr.split())


@pytest.mark.parametrize("name", SLOW)
def test_the_slow_spots_are_recovered(name):
    assert cells.synthetic_spot(name, 1000, 30)["T"].tolist() == approx(SAMPLES[name], abs=1e-5)
    result = fit(cell(), spot(SAMPLES[name]), parameters=["a", "b"], rate_limits=10, nfe=48)
    assert (result["a"].value, result["b"].value) == approx(SLOW[name], rel=1e-4)
    assert result.verified and not any(each.active for each in result.rate_limits)


def test_standard_errors_flag_only_the_first_spot():
    metrics = outcome("spots").metrics
    assert metrics["relative_error_a_Sp1"] == approx(0.750, rel=0.02)
    assert metrics["relative_error_a_Sp2"] == approx(0.0104, rel=0.02)
    assert metrics["steady_state_error_Sp2"] == approx(0.0426, rel=0.02)
    assert metrics["correlation_Sp2"] == approx(-0.9976, abs=1e-4)
    assert (metrics["determined_Sp1"], metrics["determined_Sp2"]) == (0, 1)
    a, b = SLOW["Sp1"]
    decay = np.exp(a * FRAMES)
    slopes = np.column_stack([(-22 * b / a - 25) * FRAMES * decay, 1 - decay])
    exact = 0.05 * np.sqrt(np.linalg.inv(slopes.T @ slopes)[0, 0]) / -a
    assert metrics["relative_error_a_Sp1"] == approx(exact, rel=1e-4)


def test_a_tight_rate_limit_binds_at_the_start():
    result = fit(cell(), spot(SAMPLES["Sp2"]), parameters=["a", "b"], rate_limits=0.3)
    found = result["a"].value, result["b"].value, result.squared_error
    assert found == approx((-0.013098, 0.028520, 25.321), rel=1e-3)
    assert [each.start for each in result.rate_limits] == [None, 0] and result.verified
    stack = np.reshape(SAMPLES["Sp2"], (5, 1, 1))
    options = {"parameters": ["a", "b"], "inputs": {"u": 22}, "initial": 25, "rate_limits": 0.3}
    as_image = fit_images(cell(), stack, 30, **options)
    assert (as_image["a"][0, 0], as_image["b"][0, 0]) == approx(found[:2], rel=1e-4)


def test_simulation_detects_the_breach_where_the_limit_is_omitted_at_the_start():
    request = make_request(
        cell(), spot(SAMPLES["Sp2"]), Options(["a", "b"], rate_limits=0.3, nfe=4)
    )
    result = solve(replace(request, limits_at_jumps=False))
    assert result.verified is False and result.rate_limits[1].closest == approx(0.3217, rel=1e-3)


def test_the_limited_fit_is_the_best_along_its_limit():
    def error(a):
        return np.sum((25 + 0.3 / a * np.expm1(a * FRAMES) - SAMPLES["Sp2"]) ** 2)

    best, metrics = minimize_scalar(error, (-0.02, -0.01)), outcome("rate_limited").metrics
    assert (metrics["a_Sp2"], metrics["squared_error_Sp2"]) == approx((best.x, best.fun), rel=1e-4)


def test_a_cell_that_settles_between_frames_gives_only_its_steady_state():
    result = fit(cell(), spot([25, *[41.6054] * 4]), parameters=["a", "b"])
    assert -22 * result["b"].value / result["a"].value == approx(41.6054, abs=1e-3)
    assert result.squared_error < 1e-5 and not result["a"].determined


def test_a_rise_within_the_noise_and_an_unknown_ambient_are_flagged():
    flat = fit(cell(), spot([25, 25.04, 24.97, 25.06, 25.02]), parameters=["a", "b"], sigma=0.05)
    assert not flat["a"].determined
    ambient = fit(cell(), spot(SAMPLES["Sp2"]), parameters=["a", "b", "ambient"], sigma=0.05)
    assert [each.determined for each in ambient.estimates] == [True, False, False]


def test_the_image_takes_three_models(frames):
    results = [image_fit(frames, tolerance=each).clusters for each in (20, 1, 0.1)]
    assert [len(each) for each in results] == [1, 2, 3]
    # The last two are the largest of 768 random numbers, and so depend on the noise drawn.
    worst = [each["worst_rms"].max() for each in results]
    assert worst == [approx(12.8, rel=0.01), approx(0.196, rel=0.1), approx(0.069, rel=0.1)]
    assert results[2]["cells"].tolist() == [624, 96, 48]
    assert results[2]["cell.a"][2] == approx(SLOW["Sp2"][0], rel=0.01)
    assert results[2]["determined"].tolist() == [False, True, True]


def test_serial_parallel_and_joint_fits_agree(frames):
    serial, parallel = image_fit(frames), image_fit(frames, jobs=2)
    known = serial.status == "fitted"
    assert (parallel.status == serial.status).all() and known.sum() > 48
    assert parallel["a"][known] == approx(serial["a"][known], rel=1e-5)
    places = [(10, 16), (13, 27), tuple(np.argwhere(known)[0])]
    runs = [
        pd.DataFrame({"time": np.arange(25) * 5, "T": frames[:, row, column], "u": 22})
        for row, column in places
    ]
    joint = fit(cells.first_order(), runs, separate=["a", "b"])
    expected = [values[at] for at in places for values in serial.parameters.values()]
    assert [each.value for each in joint.estimates] == approx(expected, rel=1e-5)


def test_either_the_band_or_the_rate_limit_must_give():
    found = outcome("infeasible_band")
    assert found.diagnosis.verdict == "infeasible"
    assert found.metrics == approx({"rate_limit_needed": 0.5779, "band_needed": 3.749}, rel=5e-3)
    assert [each.verified for each in found.diagnosis.repairs] == [True, True]
    assert {each.name: each.start for each in found.diagnosis.conflicts[0].limits}["rate_T[*]"] == 0


def test_the_published_model_breaks_the_published_limit():
    found = outcome("infeasible_published")
    expected = {"rate_limit_needed": 646.2, "initial_T_needed": 41.348}
    assert found.metrics == approx(expected, rel=1e-3)
    assert found.diagnosis.violations[0].end == approx(0.107, abs=2e-3)


@pytest.mark.skipif(not STEP_TEST.exists(), reason="the measured step test is not distributed")
def test_the_measured_step_test():
    metrics = fits.measured(fits.Measured(str(STEP_TEST))).metrics
    data = pd.read_csv(STEP_TEST)
    for sensor, expected in {"T1": (170.6, 62.30, 0.647), "T2": (505.2, 38.08, 0.599)}.items():
        found = [metrics[f"{name}_{sensor}"] for name in ("time_constant", "steady_state", "rms")]
        assert found == approx(expected, rel=0.01)
        best, _ = curve_fit(
            lambda t, tau, end: end + (22.84 - end) * np.exp(-t / tau),
            data.Time,
            data[sensor],
            [99, 50],
        )
        assert found[:2] == approx(best, rel=1e-4)


def test_a_run_of_all_scenarios_skips_the_measured_one_and_says_why(dynrelax, monkeypatch):
    quick = [each for each in CASE_STUDY.scenarios if each.name in ("published", "measured")]
    monkeypatch.setattr(registry, "load_case", lambda _: replace(CASE_STUDY, scenarios=quick))
    result = dynrelax("run", "thermal_camera", "--out", "out")
    assert result.exit_code == 0 and "Skipped 'measured'" in result.stdout
    assert "--set data=PATH" in result.stdout
    assert [each.name for each in Path("out").iterdir()] == ["published"]
    alone = dynrelax("run", "thermal_camera", "--scenario", "measured")
    assert alone.exit_code == 2 and "--set data=PATH" in alone.stderr


def test_the_image_scenario_is_labelled_synthetic_and_draws_its_maps():
    found = outcome("image")
    figure = found.figures["maps"]
    titles = " ".join(axes.get_title("left") for axes in figure.axes)
    assert "Synthetic" in figure.get_suptitle() and found.metrics["clusters"] == 3
    assert all(each in titles for each in ("cell.a", "RMS residual", "clusters", "rate limit"))


def test_the_command_fits_a_file_and_keeps_its_names_as_text(dynrelax):
    name = "=<b>$x$[red]"
    spot(SAMPLES["Sp2"]).to_csv(f"{name}.csv", sep=";", decimal=",", index=False)
    saving = "--json", "fit.json", "--html", "fit.html", "--csv", "fit.csv"
    result = dynrelax("fit", "first_order", f"{name}.csv", "--initial", "25", *saving)
    assert result.exit_code == 0 and name in result.stdout
    saved = Fit.load("fit.json")
    assert saved["a"].value == approx(SLOW["Sp2"][0], rel=1e-4) == pd.read_csv("fit.csv").value[0]
    assert "<b>" not in Path("fit.html").read_text(encoding="utf-8")
    residuals = plot_fit(saved).axes[1].lines[0].get_ydata()
    assert residuals == approx(np.subtract(SAMPLES["Sp2"], saved.outputs[0].fitted))


def test_the_command_does_not_call_a_useless_fit_a_success(dynrelax):
    t = np.arange(0, 300.0, 3)
    pd.DataFrame({"time": t, "T": 30 + 5 * np.sin(t / 8), "u": 22}).to_csv("run.csv", index=False)
    result = dynrelax("fit", "first_order", "run.csv", "--initial", "measured", "--json", "a.json")
    assert result.exit_code == 3 and result.stdout.startswith("POOR FIT")
    assert Fit.load("a.json").poor


def test_the_command_finds_installed_models_by_name(dynrelax):
    spot(SAMPLES["Sp2"]).to_csv("spot.csv", index=False)
    assert dynrelax("fit", "joule", "spot.csv", "--json", "fit.json").exit_code == 0
    assert Fit.load("fit.json")["b"].value == approx(SLOW["Sp2"][1] / 22, rel=1e-4)
    misspelt = dynrelax("fit", "jule", "spot.csv")
    assert misspelt.exit_code == 2 and "Did you mean 'joule'" in misspelt.stderr


def test_the_command_diagnoses_a_band_that_cannot_be_met(dynrelax):
    spot(SAMPLES["Sp2"]).to_csv("spot.csv", index=False)
    limits = "--initial", "measured", "--rate-limit", ":0.3", "--band", "0.5", "--nfe", "8"
    result = dynrelax("fit", "first_order", "spot.csv", *limits, "--json", "fit.json")
    repairs = json.loads(Path("fit.json").read_text())["diagnosis"]["repairs"]
    amounts = {each["changes"][0]["name"]: each["changes"][0]["amount"] for each in repairs}
    assert result.exit_code == 1 and Fit.load("fit.json").status == "infeasible"
    assert amounts == approx({"rate_T[*]": 0.2779, "band_T[*]": 3.249}, rel=5e-3)


def test_the_command_fits_a_stack_with_times_and_inputs_from_a_table(dynrelax, frames):
    np.save("key.npy", frames[:, 10:14, 16:28])
    pd.DataFrame({"time [min]": np.arange(25) / 12, "volts": 22}).to_csv("log.csv", index=False)
    options = "--times", "log.csv", "--input", "u=Volts", "--cell", "2x4", "--csv", "cells.csv"
    assert dynrelax("fit", "first_order", "key.npy", *options).exit_code == 0
    assert pd.read_csv("cells.csv")["cell.a"].tolist() == approx([SLOW["Sp2"][0]] * 6, rel=0.01)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("missing.csv", "No such file"),
        ("spot.csv --csv spot.csv", "overwrite"),
        ("spot.csv --cell 2", "--cell does not apply"),
        ("spot.csv --read dayfirst=true", "Did you mean 'day_first'"),
        ("spot.csv --output T=T9", "Unknown column 'T9'"),
        ("key.npy --input u=22", "no times"),
        ("key.npy --interval 5 --input u=Q1", "give --times"),
        ("key.npy spot.csv", "one image sequence"),
    ],
)
def test_bad_input_on_the_command_line(dynrelax, words, message):
    spot(SAMPLES["Sp2"]).to_csv("spot.csv", index=False)
    np.save("key.npy", np.ones((5, 2, 2)))
    result = dynrelax("fit", "first_order", *words.split(), "--html", "fit.html")
    assert result.exit_code == 2 and message in result.stderr and not Path("fit.html").exists()
