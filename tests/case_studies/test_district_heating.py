from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from case_studies.registry import find_scenario
from case_studies.settings import changed
from case_studies.studies import common
from case_studies.studies.district_heating import CASE_STUDY, models
from pyomo_models.processes import SubstationParameters
from tests.models import conflicts_of, repairs_of

OUTLETS = ("primary_flow", "secondary_flow", "return_temperature", "supply_temperature")


def run(name, **changes):
    scenario = find_scenario(CASE_STUDY, name)
    return scenario.run(changed(scenario.settings, changes))


def values(metrics, names=OUTLETS, suffix=""):
    return [metrics[name + suffix] for name in names]


@settings(max_examples=10)
@given(st.integers(1, 40), st.floats(5, 7), st.floats(8, 17))
def test_any_number_of_cells_has_the_exact_steady_state(cells, mp, ms):
    model = models.at_rest(replace(models.Settings(), parameters=SubstationParameters(cells=cells)))
    unit = model.unit
    model.supply.deactivate()
    unit.balance_Tb.deactivate()
    for variable, number in ((unit.mp, mp), (unit.ms, ms), (unit.Tb, 40)):
        variable.fix(number)
    common.solve(model)
    a = 254 / (cells * 4.18)
    ratio = ((1 + a / mp) / (1 + a / ms)) ** cells
    assert unit.Tr[0].value == approx(90 - 50 * (ratio - 1) / (ratio - mp / ms))


def test_open_loop():
    metrics = run("open_loop").metrics
    assert values(metrics, OUTLETS[2:]) == approx([41.999, 70.001], abs=0.01)
    assert metrics["duty_MW"] == approx(1.0032, abs=0.001)


def test_published_cost():
    assert values(run("published_cost").metrics) == approx([5, 7.943, 42.04, 70.19], abs=0.05)


def test_pi():
    metrics = run("pi").metrics
    assert values(metrics, ["return_temperature", "secondary_inlet"]) == approx(
        [52.243, 51.013], abs=0.02
    )
    assert values(metrics, OUTLETS[:2]) == approx([6.336, 12.6], abs=0.01)


def test_nmpc():
    metrics = run("nmpc").metrics
    assert values(metrics, [*OUTLETS, "secondary_inlet"]) == approx(
        [5, 8.021, 42.153, 70, 40.18], abs=0.05
    )
    assert metrics["peak_supply_temperature"] < 71.5
    assert metrics["settling_time"] < 800
    assert metrics["return_reduction"] == approx(10.09, abs=0.1)
    assert metrics["samples_above_return_limit"] == 3


def test_load_step():
    metrics = run("load_step").metrics
    names = ["lowest_supply_temperature", "primary_flow", "return_temperature"]
    assert values(metrics, names, "_pi") == approx([69.50, 7.046, 49.26], abs=0.1)
    assert values(metrics, suffix="_nmpc") == approx([5.981, 9.354, 42, 70], abs=0.05)


def test_supply_step():
    metrics = run("supply_step", duration=300).metrics
    assert values(metrics, ["lowest_supply_temperature"], "_pi") == approx([68.28], abs=0.15)
    assert values(metrics, ["lowest_supply_temperature"], "_nmpc") == approx([69.85], abs=0.15)


def test_economics():
    metrics = run("economics").metrics
    names = [
        "efficiency_percent",
        "efficiency_under_pi_percent",
        "avoided_co2_t",
        "avoided_co2_as_printed_t",
    ]
    assert values(metrics, names) == approx([103.16, 98.45, 34.2, 4.55], abs=0.1)
    assert metrics["cost_saving_percent"] == approx(11, abs=1)
    assert metrics["payback_years"] == approx(5.17, abs=0.01)
    assert metrics["npv_eur"] == approx(74_084, abs=10)
    dearer = run("economics", fan_and_pump=0.01, electricity_price=100).metrics
    assert dearer["saving_per_period_eur"] == approx(4000 - 600, abs=0.1)


TR, MP = ("unit.Tr[0]", "upper"), ("unit.mp[0]", "lower")
QD, SUPPLY = ("unit.Qd[0]", "upper"), ("unit.Tp_in[0]", "lower")


@pytest.mark.parametrize(
    ("name", "repairs"),
    [
        ("mild_weather", {TR: 6.507, MP: 0.813, QD: 136, SUPPLY: 6.51}),
        # Tr = Tp_in - Qd / (mp cp), so the supply can give as much as the return limit.
        ("cold_return", {TR: 2.153, MP: 0.215, QD: 45, SUPPLY: 2.153}),
    ],
)
def test_steady_conflicts(name, repairs):
    diagnosis = run(name).diagnosis
    assert conflicts_of(diagnosis) == [{TR, MP}]
    assert repairs_of(diagnosis) == approx(repairs, abs=0.01)


def test_hard_takeover():
    diagnosis = run("hard_takeover").diagnosis
    assert repairs_of(diagnosis) == approx({("unit.Tr[*]", "upper"): 1.705}, abs=0.01)
    assert diagnosis.repairs[0].verified
