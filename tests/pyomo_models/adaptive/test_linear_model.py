import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet
from scipy.integrate import simpson
from scipy.linalg import expm
from scipy.signal import StateSpace

import pyomo_models
from pyomo_models import ModelError
from pyomo_models.adaptive import IntegralObserver, LinearModel, optimise_setpoint
from tests.forehearth import P4, PUBLISHED, published, respond, sines

SAMPLE = Path(__file__).with_name("linear_model_format_1.json")
# (1 + 2 s) (1 + 10 s) y = 3 (1 + 4 s) u, about u = 5 and y = 20
LAGS = LinearModel("y", (0.05, 0.6), {"u": (0.15, 0.6)}, {"u": 5, "y": 20})


def step_of_lags(t):
    return 20 + 3 * (1 - 0.75 * np.exp(-t / 10) - 0.25 * np.exp(-t / 2))


def test_gains_time_constants_and_equation():
    assert LAGS.gains == pytest.approx({"u": 3})
    assert LAGS.time_constants == pytest.approx((10, 2))
    assert str(LAGS) == "y'' + 0.6 y' + 0.05 y = 0.6 u' + 0.15 u"


def test_scipy_pyomo_and_predict_all_give_the_closed_form():
    model = pyo.ConcreteModel()
    model.t = ContinuousSet(bounds=(0, 30))
    model.unit = LAGS.to_block(model.t)
    simulated = pyomo_models.simulate(model, {"u": 6.0}, nfe=5)["unit.y[*]"]
    assert simulated.to_numpy() == pytest.approx(step_of_lags(simulated.index), abs=1e-6)
    times = np.linspace(0, 30, 31)
    assert LAGS.to_scipy().step(T=times)[1] + 20 == pytest.approx(step_of_lags(times))
    predicted = LAGS.predict(pd.DataFrame({"u": 6.0}, index=times))
    assert predicted.to_numpy() == pytest.approx(step_of_lags(times))


def test_format_1_loads_and_is_what_is_saved(tmp_path):
    model = LinearModel.load(SAMPLE)
    assert model == published(*PUBLISHED[3], w=1160, u=3, y=1157)
    model.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == SAMPLE.read_text()


def test_sorted_keys_and_another_encoding_keep_the_order_of_inputs(tmp_path):
    text = json.dumps(json.loads(SAMPLE.read_text()) | {"later": 1}, sort_keys=True)
    (tmp_path / "m.json").write_text(text, encoding="utf-16")
    assert LinearModel.load(tmp_path / "m.json").inputs == ("w", "u")


@pytest.mark.parametrize(
    "damage, message",
    [
        ({"format_version": 3}, "Upgrade dynrelax"),
        ({"format_version": 2}, "name different signals"),
        ({"format_version": 2, "delays": {"w": -1, "u": 0}}, "damaged. The dead time of 'w'"),
        ({"kind": "other"}, "holds no saved linear model"),
        ({"denominator": [1, float("nan")]}, "NaN is not a finite number"),
        ({"denominator": ["1"]}, "damaged at 'denominator.0'"),
        ({"denominator": []}, "damaged. The length of the denominator"),
        ({"operating_point": {}}, "name different signals"),
        ({"inputs": ["w"]}, "name different signals"),
        ('{"format_version": 1', "is not JSON"),
        (" " * 1_000_001, "limit of 1 MB"),
        (None, "Cannot read"),
    ],
    ids=lambda each: str(each)[:30],
)
def test_a_bad_file_is_refused(tmp_path, damage, message):
    if isinstance(damage, dict):
        damage = json.dumps(json.loads(SAMPLE.read_text()) | damage)
    if damage:
        (tmp_path / "m.json").write_text(damage)
    with pytest.raises(ModelError, match=message):
        LinearModel.load(tmp_path / "m.json")


@pytest.mark.parametrize(
    "use, message",
    [
        (lambda: LinearModel("y", [1], {"u": [1, 2]}), "numerator of 'u'"),
        (lambda: LinearModel("y", [1], {"u": 1}), "as a list"),
        (lambda: LinearModel("y", [1], {"y": [1]}), "named twice"),
        (lambda: LinearModel("y", [1], {"u": [1]}, {"v": 0}), "Unknown signal 'v'"),
        (lambda: LinearModel("y", [-1], {"u": [1]}).gains, "does not settle"),
        (lambda: LAGS.to_block([0, 1]), "ContinuousSet"),
    ],
)
def test_a_bad_model_is_refused(use, message):
    with pytest.raises(ModelError, match=message):
        use()


class TestObservers:
    def test_the_reference_states(self):
        data, _ = respond(P4, sines(500), [0.01, 2])
        observer, signals = IntegralObserver(P4, 500, 1), (data[["w", "u"]], data.y)
        assert observer.initial_state(*signals) == pytest.approx([0.01, 2], rel=1e-3)
        assert observer.final_state(*signals) == pytest.approx([-0.012684, 0.18589], rel=1e-3)

    def test_they_equal_the_integral_formulas_on_data_that_no_state_explains(self):
        data, _ = respond(P4, sines(500), [0.01, 2])
        t, u = data.index.to_numpy(), data[["w", "u"]].to_numpy()
        y = data.y.to_numpy() + 0.3 * np.cos(t / 40)
        A, B, C = (getattr(P4.to_scipy(), name) for name in "ABC")
        flows = expm(A * t[:, None, None])
        rows = (C @ flows)[:, 0]
        squares = rows[:, :, None] * rows[:, None]
        W = np.cumsum(squares, axis=0) - (squares + squares[0]) / 2
        pushes = np.linalg.solve(flows, (u @ B.T)[..., None])
        q = simpson(rows * y[:, None], axis=0)
        first = np.linalg.solve(W[-1], q - simpson((W[-1] - W) @ pushes, axis=0)[:, 0])
        last = flows[-1] @ np.linalg.solve(W[-1], q + simpson(W @ pushes, axis=0)[:, 0])
        observer = IntegralObserver(P4, 500, 1)
        assert observer.initial_state(u, y) == pytest.approx(first, rel=1e-3)
        assert observer.final_state(u, y) == pytest.approx(last, rel=1e-3)
        printed_sign = np.linalg.solve(
            W[-1],
            simpson(rows * data.y.to_numpy()[:, None], axis=0)
            + simpson((W[-1] - W) @ pushes, axis=0)[:, 0],
        )
        assert printed_sign == pytest.approx([0.0735, -2.290], rel=1e-2)

    @settings(max_examples=40)
    @given(
        st.lists(st.sampled_from([0.0, 0.5, 1, 1, 3, -0.3]), min_size=1, max_size=4),
        st.sampled_from([1e-3, 1.0, 1e3]),
        st.booleans(),
        st.integers(0, 99),
    )
    @example([0.0, 0.5, 1, 1, 3], 1e-3, True, 0)
    def test_a_sliding_window_is_exact_at_any_time_scale(self, rates, unit, held, seed):
        random, order = np.random.default_rng(seed), len(rates)
        powers = unit ** (np.arange(order) - float(order))
        plain = LinearModel("y", np.poly(np.negative(rates))[:0:-1], {"u": [1.0]})
        inputs = pd.DataFrame({"u": random.normal(size=61)}, index=np.arange(61) / 10)
        data, states = respond(plain, inputs, random.normal(size=order), held)
        model = LinearModel("y", plain.denominator * powers, {"u": powers[:1]})
        observer = IntegralObserver(model, 4 * unit, unit / 10, ["u"] * held)
        for end in (41, 61):
            found = observer.final_state(data.u.iloc[:end], data.y.iloc[:end])
            assert found / powers / unit == pytest.approx(states[end - 1], rel=1e-6, abs=1e-6)

    @pytest.mark.parametrize("turn", [np.eye(2), np.array([[0.6, 0.8], [-0.8, 0.6]])])
    def test_an_unobservable_model_is_refused(self, turn):
        hidden = StateSpace(turn @ np.diag([-1, -2]) @ turn.T, [[1], [1]], turn.T[:1], [[0]])
        with pytest.raises(ModelError, match=r"unobservable.*1 of 2 states"):
            IntegralObserver(hidden, 5, 0.1)

    @pytest.mark.parametrize(
        "inputs, output, message",
        [
            (np.zeros((10, 2)), np.zeros(10), "10 samples, fewer than the 51"),
            (np.zeros((51, 1)), np.zeros(51), "2 columns"),
            (np.zeros((51, 2)), np.full(51, np.nan), "missing values"),
        ],
    )
    def test_a_bad_record_is_refused(self, inputs, output, message):
        with pytest.raises(ModelError, match=message):
            IntegralObserver(P4, 500, 10).final_state(inputs, output)


def plan(target, model=None, scheduled=0.0, shift=(-10, 10), u=(1.6, 4)):
    model = model or published(*PUBLISHED[6], u=3)
    return optimise_setpoint(model, target, "w", scheduled, shift_limits=shift, limits={"u": u})


class TestSetpoints:
    @pytest.mark.parametrize("target, gas, shift", [(1, 0.4574, 0), (5, 1, 2.8310)])
    def test_the_gas_goes_first(self, target, gas, shift):
        found = plan(target)
        assert found.reachable
        assert (found.inputs["u"] - 3, found.shift) == pytest.approx((gas, shift), abs=1e-3)

    def test_an_unreachable_target_names_the_limits_that_must_give(self):
        found = plan(15)
        assert found.output == pytest.approx(12.126, abs=1e-3)
        needed = {(each.name, each.side): each.needed for each in found.repairs}
        assert needed == pytest.approx({("w", "upper"): 12.892, ("u", "upper"): 5.315}, abs=1e-3)
        assert "the upper limit of the shift of 'w' from 10 to 12.892" in str(found)

    @given(*[st.floats(-30, 30)] * 2, *[st.sampled_from([-2.0, 0.5, 3.0])] * 2)
    def test_each_repair_suffices_and_less_does_not(self, target, scheduled, upstream, gain):
        model = LinearModel("y", [1], {"w": [upstream], "u": [gain]}, {"w": 2, "u": 5, "y": -1})
        found = plan(target, model, scheduled)
        output = -1 + upstream * (scheduled + found.shift - 2) + gain * (found.inputs["u"] - 5)
        assert (output, output + found.shortfall) == pytest.approx((found.output, target), abs=1e-9)
        assert abs(found.shift) < 1e-12 or found.inputs["u"] in (1.6, 4)
        for each in found.repairs if abs(found.shortfall) > 1e-6 else ():
            name, limits = ("shift", [-10, 10]) if each.name == "w" else ("u", [1.6, 4])
            for share, reachable in ((1, True), (0.99, False)):
                limits[each.side == "upper"] = each.value + share * (each.needed - each.value)
                assert plan(target, model, scheduled, **{name: limits}).reachable == reachable
