import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

from pyomo_models import ModelError, simulate
from pyomo_models.adaptive import Adaptation, Candidate, identify
from pyomo_models.processes import ForehearthParameters, ForehearthPlant, forehearth
from tests.forehearth import coefficients, sines, steps

LINE = ForehearthParameters()
ZONE4 = ForehearthParameters({4: LINE.zones[4]})
TRANSIT = 0.9 / 3.5e-3


def outlet(parameters, moves, duration, **signals):
    plant = ForehearthPlant(parameters, **signals)
    plant.advance(moves, duration)
    return plant.measure()


def block(parameters, duration, **options):
    model = pyo.ConcreteModel()
    model.t = ContinuousSet(bounds=(0, duration))
    model.line = forehearth(model.t, parameters, **options)
    return model


def exact_step(t):
    zone = LINE.zones[4]
    return zone.K2 / zone.K1 * -np.expm1(-zone.K1 * np.minimum(t, TRANSIT))


def test_the_nominal_outlets_and_gains():
    nominal = outlet(LINE, {}, 600)
    assert (nominal["T3"], nominal["T4"]) == pytest.approx((1160.693, 1157.574), abs=0.01)
    gas = [outlet(LINE, {f"gas{n}": 4}, 600)[f"T{n}"] - nominal[f"T{n}"] for n in (3, 4)]
    assert gas == pytest.approx([2.994, 2.252], rel=1e-3)
    hotter = outlet(LINE, {}, 600, inlet=lambda t: 1161)
    rises = [hotter[name] - nominal[name] for name in ("T3", "T4")]
    assert (rises[0], rises[1] / rises[0]) == pytest.approx((0.99285, 0.99149), rel=1e-5)


def test_the_gas_gain_spans_the_published_range():
    gains = []
    for speed in (3.981e-3, 3.128e-3):
        zone = replace(ZONE4, speed=speed)
        gains.append(outlet(zone, {"gas4": 4}, 400)["T4"] - zone.initial_temperature(4))
    assert gains == pytest.approx([1.98, 2.52], abs=0.005)


@pytest.mark.parametrize("time", [100, 257, 400])
def test_the_plant_follows_the_exact_step(time):
    rise = outlet(ZONE4, {"gas4": 4}, time)["T4"] - ZONE4.initial_temperature(4)
    assert rise == pytest.approx(exact_step(time), abs=2e-3)


def test_the_fastest_changeover_is_too_slow_even_without_a_rate_limit():
    plant, start = ForehearthPlant(ZONE4), ZONE4.initial_temperature(4)
    for second in range(120):
        plant.advance({"gas4": min(3 + 0.15 * (second + 0.5), 6)}, 1)
    assert plant.measure()["T4"] - start == pytest.approx(2.897, abs=1e-3)
    assert outlet(ZONE4, {"gas4": 6}, 120)["T4"] - start == pytest.approx(3.160, abs=1e-3)


@pytest.mark.parametrize("cells, peak", [(20, 0.199), (50, 0.126), (100, 0.089)])
def test_the_error_of_upwind_differences(cells, peak):
    model = block(ZONE4, 2 * TRANSIT, cells=cells, ramps=False)
    found = simulate(model, {"gas": 4.0}, nfe=4)["line.zone[4].T[*,1]"]
    error = found - ZONE4.initial_temperature(4) - exact_step(found.index)
    assert error.abs().max() == pytest.approx(peak, abs=2e-3)


def test_plant_and_block_follow_one_parcel_through_a_change_of_pull():
    def speed(t):
        return 3.5e-3 - 1e-6 * t

    def inlet(t):
        return 1160 + t / 100

    def entered(leaves):
        return brentq(lambda t: quad(speed, t, leaves)[0] - 0.9, -100, leaves)

    end = 1400  # long enough for upwind differences to forget the start
    temperature = inlet(entered(entered(end)))
    for span, heating, loss in (
        ((entered(entered(end)), entered(end)), 1.1686e-2 * 5, 2.7935e-5 * 1.2031192),  # 60 % open
        ((entered(end), end), 8.7945e-3 * 2, 3.3224e-5),
    ):
        parcel = solve_ivp(
            lambda _, T, q=heating, k=loss: q - k * T, span, [temperature], rtol=1e-9
        )
        temperature = parcel.y[0, -1]
    moves = {"gas3": 5, "damper3": 60, "gas4": 2}
    assert outlet(LINE, moves, end, inlet=inlet, speed=speed)["T4"] == pytest.approx(
        temperature, abs=1e-4
    )
    inputs = {"zone[3].gas": 5, "damper": 60, "zone[4].gas": 2, "inlet": inlet, "speed": speed}
    coarse, fine = (
        simulate(block(LINE, end, cells=cells, ramps=False), inputs, nfe=3)["line.zone[4].T[*,1]"]
        for cells in (10, 20)
    )
    # Upwind differences are of first order, so this extrapolates to infinitely many cells.
    assert (2 * fine - coarse).iloc[-1] == pytest.approx(temperature, abs=5e-3)


def test_the_block_holds_the_limits_of_its_actuators():
    zones = block(LINE, 10, cells=2).line.zone
    found = [zones[3].component(name)[10].bounds for name in ("gas", "gas_ramp", "damper_ramp")]
    assert [*found, zones[3].damper[10].bounds] == [(0.6, 6), (-0.15, 0.15), (-1.5, 1.5), (5, 75)]
    assert zones[4].component("damper") is None


def on_the_pde(signals):
    w, u = signals.w.to_numpy(), signals.u.to_numpy()
    plant = ForehearthPlant(ZONE4, lambda t: 1160 + w[min(round(t), len(w) - 1)])
    outputs = []
    for gas in u:
        outputs.append(plant.measure()["T4"] - ZONE4.initial_temperature(4))
        plant.advance({"gas4": 3 + gas}, 1)
    return signals.assign(y=outputs)


def test_steps_on_the_pde_give_a_model_like_the_published_ones():
    options = {"candidates": [Candidate(3, 4, 150)], "operating_point": {"y": 0}, "held": "u"}
    result = identify(on_the_pde(steps()), ["w", "u"], "y", refine=False, **options)
    assert coefficients(result.model) == pytest.approx([4.61e-5, 6.15e-3, 4.72e-5, 0.879e-4], 0.1)
    assert result.rms < 0.4


def test_sines_on_the_pde_give_only_unstable_models():
    options = {"candidates": Adaptation().candidates, "operating_point": {"w": 0, "u": 0}}
    with pytest.raises(ModelError, match=r"3 of them for this reason. The model is unstable"):
        identify(on_the_pde(sines(4000)), ["w", "u"], "y", refine=False, **options)


@pytest.mark.parametrize(
    "use, message",
    [
        (lambda: ForehearthParameters(speed=0), "speed must be positive"),
        (lambda: replace(LINE.zones[3], initial_damper=80), "damper starts at 80"),
        (lambda: block(LINE, 1, cells=0), "cells must be"),
        (lambda: outlet(LINE, {"damper4": 5}, 1), "Unknown input 'damper4'"),
        (lambda: outlet(LINE, {"gas3": math.nan}, 1), "finite number"),
        (lambda: outlet(LINE, {}, 1, speed=lambda t: -1), "Keep it positive"),
    ],
)
def test_bad_input_is_refused(use, message):
    with pytest.raises(ModelError, match=message):
        use()
