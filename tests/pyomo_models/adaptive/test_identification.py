from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_models import ModelError
from pyomo_models.adaptive import Adaptation, Candidate, LinearModel, Reidentifier, identify
from pyomo_models.adaptive.modulating import estimate
from pyomo_models.adaptive.record import Record
from pyomo_models.estimation import read_measurements
from tests.forehearth import P4, REST, coefficients, cycle, published, respond, sines
from tests.plant_tests import respond as respond_late

DATA = Path(__file__).parents[3].parent / "shared" / "data"
SINE_RUN = DATA / "tclab_sine_test_5min_period.csv"
measured = pytest.mark.skipif(not SINE_RUN.exists(), reason="the measured heater runs are absent")
USUAL = Candidate(3, 4, 150)
SINES = respond(P4, sines(), [0.01, 2])[0]
CYCLE, CYCLE_STATES = respond(P4, cycle())


def fit(table, candidate=USUAL, inputs=("w", "u"), **options):
    options = {"operating_point": REST, "candidates": [candidate]} | options
    return identify(table, inputs, "y", **options)


@pytest.mark.parametrize(
    "every, candidate, tolerance",
    [
        (1, USUAL, 1e-4),
        (1, replace(USUAL, normalise="eigenvector"), 1e-4),
        (10, USUAL, 1e-3),
        (10, Candidate(5, 6, 197.3), 1e-3),
    ],
)
@pytest.mark.parametrize("refine", [False, True])
def test_a_model_is_recovered_without_its_initial_state(every, candidate, tolerance, refine):
    result = fit(SINES.iloc[::every], candidate, refine=refine)
    assert coefficients(result.model) == pytest.approx(coefficients(P4), rel=tolerance)
    assert result.warnings == ()


def test_noise_costs_at_most_five_per_cent():
    random = np.random.default_rng(0)
    exact = {name: SINES[name].to_numpy() for name in REST}
    for _ in range(200):
        noisy = Record(1.0, exact | {"y": random.normal(exact["y"], 0.05)})
        model = estimate(noisy, "y", ["w", "u"], USUAL, REST)
        assert coefficients(model) == pytest.approx(coefficients(P4), rel=0.05)


@settings(max_examples=15)
@given(
    st.integers(1, 3), st.sampled_from([1e-3, 1, 3600]), st.sampled_from([1e-6, 1, 1e6]), st.data()
)
def test_held_inputs_zeros_and_a_level_in_any_units(order, unit, size, data):
    random = np.random.default_rng(data.draw(st.integers(0, 999)))
    zeros = {"u": data.draw(st.integers(0, order - 1))}
    a = np.poly(-random.uniform(0.3, 2, order))[:0:-1]
    true = LinearModel("y", a, {"u": random.uniform(1, 2, zeros["u"] + 1), "w": [-1.0]})
    moves = {name: np.repeat(random.normal(size=30), 100) for name in "uw"}
    table, _ = respond(true, pd.DataFrame(moves, np.arange(3000) / 100), np.ones(order), held=True)
    table = table.assign(y=size * (table.y + 500)).set_axis(table.index * unit)
    candidate = Candidate(3, 4, 3 * unit, order, zeros)
    options = {"candidates": [candidate], "held": ["u", "w"], "refine": data.draw(st.booleans())}
    model = identify(table, ["u", "w"], "y", **options).model
    assert model.gains == pytest.approx({u: size * k for u, k in true.gains.items()}, rel=1e-3)
    assert np.multiply(model.denominator, unit ** np.arange(order, 0, -1.0)) == pytest.approx(
        a, 1e-3
    )
    level = 500 + sum(gain * moves[name][0] for name, gain in true.gains.items())
    assert model.operating_point["y"] / size == pytest.approx(level, abs=1e-2)


@pytest.mark.parametrize("noise", [0, 0.02])
def test_the_defaults_find_the_order(noise):
    random = np.random.default_rng(1)
    for true in (P4, LinearModel("y", [0.01], {"w": [0.008], "u": [-0.03]})):
        table, _ = respond(true, sines(step=2))
        model = identify(table.assign(y=random.normal(table.y, noise)), ["w", "u"], "y").model
        assert (model.order, model.gains) == (true.order, pytest.approx(true.gains, rel=0.01))


def test_jitter_and_holes_are_resampled():
    random = np.random.default_rng(2)
    table = SINES.iloc[np.arange(0, 1995, 5) + random.integers(0, 3, 399)]
    table = table.mask(random.random(table.shape) < 0.03)
    assert coefficients(fit(table).model) == pytest.approx(coefficients(P4), rel=5e-3)


def test_a_step_at_the_start_needs_its_operating_point():
    table, _ = respond(P4, sines().assign(w=0.0, u=1.0))
    with pytest.raises(ModelError, match=r"'u' is constant.*give the operating point"):
        identify(table, "u", "y")
    result = identify(table, "u", "y", operating_point={"u": 0})
    assert result.model.gains["u"] == pytest.approx(P4.gains["u"], rel=1e-3)


def test_a_dead_time_is_found_and_without_it_the_misfit_is_reported():
    t = np.arange(500.0)
    rise = 2 * -np.expm1(-np.maximum(t - 70, 0) / 30)
    table = pd.DataFrame({"u": 10 + (t >= 50), "y": np.random.default_rng(0).normal(rise, 0.01)}, t)
    result = identify(table, "u", "y", held="u")
    model = result.model
    assert (model.gains["u"], model.delays["u"]) == pytest.approx((2, 20), rel=0.005)
    assert (model.time_constants, result.warnings) == (pytest.approx([30], rel=0.01), ())
    assert "misfit is systematic" in identify(table, "u", "y", delays={"u": 0}).warnings[0]


def test_a_transient_before_the_first_move_is_no_operating_point():
    moves = pd.DataFrame({"u": np.repeat([4.0, 6, 3, 5], 40)}, np.arange(160.0))
    table, _ = respond(LinearModel("y", [0.2], {"u": [0.4]}), moves, [20], held=True)
    model = identify(table, "u", "y", held="u").model
    assert model.operating_point == pytest.approx({"u": 4, "y": 8}, rel=1e-3)


def test_doubtful_fits_say_so():
    random = np.random.default_rng(3)
    noisy = SINES.assign(y=random.normal(SINES.y, 0.1), idle=np.cos(SINES.index / 50))
    (warning,) = identify(noisy, ["w", "u", "idle"], "y").warnings
    assert "does not determine the gain of 'idle'" in warning
    assert "explains only" in fit(SINES, inputs="u", operating_point=None, refine=False).warnings[0]
    assert "misfit is systematic" in identify(SINES, "u", "y").warnings[0]
    slow, _ = respond(LinearModel("y", [1e-4], {"u": [1e-3]}), sines())
    assert "gains are extrapolated" in " ".join(identify(slow, "u", "y").warnings)


@pytest.mark.parametrize(
    "table, options, message",
    [
        (SINES.assign(u=0.0), {}, "'u' is constant"),
        (SINES.assign(y=1.0), {}, "output 'y' is constant"),
        (SINES.assign(u=(2 * SINES.w).round(3)), {}, "'w', 'u' are collinear"),
        (SINES.assign(u=7 - SINES.w), {"operating_point": None}, "'w', 'u' are collinear"),
        (SINES.loc[:140], {}, "lasts 140, which is too short for a window of 150"),
        (SINES.iloc[:3], {}, "3 samples"),
        (SINES.iloc[::50], {}, "fewer than 4 steps"),
        (SINES.drop(np.arange(500.0, 700)), {}, "no values between times 499 and 700"),
        (SINES.iloc[::-1], {}, "times must rise"),
        (SINES.assign(u="on"), {}, "not one column of numbers"),
        (SINES.assign(u=np.inf), {}, "'u' is inf at time 0"),
        (SINES.assign(u=np.nan), {}, "fewer than two values"),
        (SINES.to_numpy(), {}, "must be a pandas table"),
        (SINES, {"inputs": ["w", "uu"]}, "Did you mean 'u'"),
        (SINES, {"inputs": ["w", "y"]}, "named twice"),
        (SINES, {"candidates": [(3, 4, 150)]}, "Write Candidate"),
        (SINES, {"delays": 5}, "by input"),
        (SINES, {"delays": {"y": 5}}, "Unknown input 'y'"),
        (SINES, {"delays": {"u": (9, 5)}}, "lower and an upper"),
        (SINES, {"delays": {"u": 1500}}, "over half the record"),
        (SINES, {"gain_limits": {"u": (None, 0)}}, "gain of 'u' is not between -inf and 0"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_bad_data_are_refused(table, options, message):
    with pytest.raises(ModelError, match=message):
        fit(table, **options)


@pytest.mark.parametrize("arguments", [(1, 4, 150), (3, 3, 150), (3, 4, 0), (3, 4, 150, 2, 2)])
def test_a_bad_candidate_is_refused(arguments):
    with pytest.raises(ModelError, match="must be"):
        Candidate(*arguments)


@measured
def test_the_measured_sine_run_predicts_the_measured_step_run():
    sine, step = read_measurements(SINE_RUN), read_measurements(DATA / "tclab_step_test.csv")
    chosen = identify(sine, "Q1", "T1", candidates=[USUAL], operating_point={"Q1": 0})
    for result in (chosen, identify(sine, "Q1", "T1")):
        assert result.model.gains["Q1"] == pytest.approx(0.768, rel=0.02)
        assert result.model.time_constants == pytest.approx((153.7, 16.6), rel=0.1)
        assert result.rms < 0.4
        that_day = replace(result.model, operating_point={"Q1": 0, "T1": step.T1.iloc[0]})
        assert np.sqrt(np.mean((that_day.predict(step) - step.T1) ** 2)) < 1.0


def follow(table, model=None, **rules):
    rules = Adaptation(gain_limits={"w": (0, None), "u": (0, None)}, **rules)
    identifier = Reidentifier(list(table.columns.drop("y")), "y", 1, rules, model=model)
    for sample in table.to_dict("records"):
        identifier.update(sample)
    changes = [(each.time, each.action) for each in identifier.log]
    return identifier, [each for each in changes if each[1] not in ("wait", "keep")]


def switched():
    later, _ = respond(published(8.09, 6.44, 7.13, 2.97), cycle().loc[3000:], CYCLE_STATES[3000])
    return pd.concat([CYCLE.loc[:2999], later])


class TestReidentification:
    def test_an_unchanged_plant_gets_one_model_and_every_decision_is_logged(self, caplog):
        with caplog.at_level("INFO", "pyomo_models.adaptive"):
            identifier, changes = follow(CYCLE + np.array([1160, 3, 1157]))
        assert changes == [(2000, "first")]
        assert [each.time for each in identifier.log] == list(range(250, 9001, 250))
        assert len(caplog.records) == 36
        assert identifier.model.operating_point == pytest.approx({"w": 1160, "u": 3, "y": 1157})
        assert coefficients(identifier.model) == pytest.approx(coefficients(P4), rel=1e-3)

    def test_a_changed_plant_has_its_model_replaced(self):
        identifier, changes = follow(switched().loc[:5000])
        assert changes == [(2000, "first"), (4000, "replace")]
        assert identifier.model.gains["u"] == pytest.approx(3.671, rel=0.03)

    def test_updates_alone_get_there_once_the_old_data_have_left(self):
        identifier, changes = follow(switched(), P4, replace_window=None, error_threshold=50)
        assert {action for _, action in changes} == {"update"}
        assert identifier.model.gains["u"] == pytest.approx(3.671, rel=0.03)

    def test_an_input_that_was_not_excited_is_left_out(self):
        assert follow(CYCLE.loc[:2000].assign(idle=5.0))[0].model.inputs == ("w", "u")

    @pytest.mark.parametrize(
        "table, reason",
        [
            (SINES, "No operating point"),
            (respond(P4, cycle(2000).assign(u=0.0))[0], "not informative. Excited: w."),
            (respond(P4, cycle(2000).eval("u = w / 2"))[0], "collinear"),
            (CYCLE.loc[:2000].eval("u = -u"), "gain of 'u' is not between 0 and inf"),
            (CYCLE.loc[:2000].drop(1100.0).reindex(cycle(2000).index), "3 of 8 intervals"),
        ],
        ids=lambda each: each if isinstance(each, str) else "",
    )
    def test_it_waits_and_says_why(self, table, reason):
        identifier, changes = follow(table)
        assert (identifier.model, changes) == (None, [])
        assert reason in identifier.log[-1].reason

    def test_the_last_good_model_outlives_constant_inputs(self):
        identifier, changes = follow(sines(1000).assign(w=0.0, u=0.0, y=3.0), P4)
        assert (identifier.model, changes) == (P4, [])
        assert "Not updated. Nearly constant: 'w', 'u'" in identifier.log[-1].reason

    def test_refinement_follows_a_dead_time_in_noise_without_a_still_interval(self):
        random, t = np.random.default_rng(0), np.arange(3001.0)
        u = np.repeat(random.normal(size=76), 40)[: len(t)]
        before, after = (respond_late(t, u, delay, 30) for delay in (20.5, 45))
        y = random.normal(np.where(t < 1500, 2 * before, 3 * after + 1), 0.2)
        rules = {"candidates": [Candidate(3, 4, 50, order=1)], "informative_inputs": 1}
        rules |= {"first_window": 3, "replace_window": 3, "error_threshold": 200, "correlation": 0}
        logs = []
        for more in ({}, {"refine": True, "delays": {"u": (0, 100)}}):
            identifier = Reidentifier("u", "y", 1, Adaptation(**rules, **more), held="u")
            for sample in zip(np.roll(u, 1), y, strict=True):
                identifier.update(dict(zip("uy", sample, strict=True)))
            logs.append({each.time: each for each in identifier.log})
        assert "set refine=True" in logs[0][3000].reason
        assert {logs[1][time].action for time in (1000, 1250, 1500)} == {"keep"}
        for time, gain, delay in ((750, 2, 20.5), (3000, 3, 45)):
            model = logs[1][time].model
            assert (model.gains["u"], model.delays["u"]) == pytest.approx((gain, delay), rel=0.03)

    def test_a_refined_model_with_an_uncertain_gain_is_not_taken(self):
        table = CYCLE.loc[:2000].assign(y=np.random.default_rng(0).normal(CYCLE.y.loc[:2000], 1))
        identifier, _ = follow(table, refine=True, gain_tolerance=0.01, informative_inputs=0)
        assert (identifier.model, "is uncertain" in identifier.log[-1].reason) == (None, True)

    def test_an_update_keeps_the_dead_time_of_the_given_model(self):
        late = replace(P4, delays={"w": 120.0})
        table = CYCLE.assign(w=CYCLE.w.shift(-120)).loc[:2500]
        wrong = replace(late, numerators={"w": [3e-5], "u": [2e-4]})
        identifier, changes = follow(table, wrong, replace_window=None)
        assert (changes[0][1], identifier.model.delays) == ("update", late.delays)
        assert coefficients(identifier.model) == pytest.approx(coefficients(P4), rel=1e-3)

    def test_a_range_of_dead_times_needs_refinement(self):
        with pytest.raises(ModelError, match="Set refine=True"):
            Reidentifier("u", "y", 1, Adaptation(delays={"u": (0, 100)}))

    def test_an_interval_must_be_whole_samples(self):
        with pytest.raises(ModelError, match="whole number of samples of 7"):
            Reidentifier("u", "y", 7)
