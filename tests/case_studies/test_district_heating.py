from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.environ import Objective
from pytest import approx
from scipy.integrate import trapezoid
from scipy.optimize import brentq

from case_studies.registry import find_scenario
from case_studies.settings import changed
from case_studies.studies import common
from case_studies.studies.district_heating import CASE_STUDY, condenser, economics, models
from pyomo_models import ModelError
from pyomo_models.control import SimulatedPlant, closed_loop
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
    metrics = run("published_cost").metrics
    assert values(metrics) == approx([5, 7.943, 42.04, 70.19], abs=0.05)
    assert metrics["duty_MW"] == approx(1, abs=0.005)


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
    assert metrics["duty_MW"] == approx(1, abs=0.001)
    assert metrics["peak_supply_temperature"] < 71.5
    assert metrics["settling_time"] < 800
    assert metrics["return_reduction"] == approx(10.09, abs=0.1)
    assert metrics["samples_above_return_limit"] == 3


def test_the_meshs_own_error_is_not_taken_for_a_wrong_model():
    short = models.Settings(steps=4)
    start = models.resting_point(short, "nmpc")
    upsets = {"Qd": lambda t: 1100 + 3 * (t // 10), "Tp_in": 90}
    plant = SimulatedPlant(models.over_horizon(short, start), {"mp": 5, "ms": 8}, upsets)
    assert closed_loop(plant, models.recommended_nmpc(short, start), 300).corrections.empty


def test_load_step():
    metrics = run("load_step").metrics
    names = ["lowest_supply_temperature", "primary_flow", "return_temperature"]
    assert values(metrics, names, "_pi") == approx([69.50, 7.046, 49.26], abs=0.1)
    assert values(metrics, suffix="_nmpc") == approx([5.981, 9.354, 42, 70], abs=0.05)


def test_supply_step():
    metrics = run("supply_step", duration=300).metrics
    assert values(metrics, ["lowest_supply_temperature"], "_pi") == approx([68.28], abs=0.15)
    assert values(metrics, ["lowest_supply_temperature"], "_nmpc") == approx([69.85], abs=0.15)


def test_the_cooler_return_comes_from_the_secondary_flow_and_not_from_prediction():
    start = models.resting_point(models.Settings(pi_ms=8.021), "pi")
    assert (start.Tr[0].value, start.mp[0].value) == approx((42.153, 5), abs=0.01)


def test_the_published_cost_misses_the_supply_once_the_building_is_in_the_loop():
    model = models.at_rest(models.Settings())
    unit = model.unit
    model.supply.deactivate()
    models.add_limits(unit, models.Settings())
    errors = sum((unit.Th[0, j] - 42) ** 2 + (unit.Tl[0, j] - 70) ** 2 for j in unit.cells)
    model.cost = Objective(expr=100 * errors + 10 * (unit.mp[0] ** 2 + unit.ms[0] ** 2))
    common.solve(model)
    assert unit.Ts[0].value < 66


def test_no_cold_cell_gets_warmer_than_its_hot_neighbour_as_the_terminal_set_asks():
    model, generator = models.over_horizon(models.Settings()), np.random.default_rng(0)
    plant = SimulatedPlant(model, {"mp": 5, "ms": 7})
    for mp, ms in generator.choice([5, 17], (20, 2)):
        plant.advance({"mp": mp, "ms": max(ms, 7)}, 10)
        seen = plant.measure()
        assert all(seen[f"unit.Tl[*,{j}]"] < seen[f"unit.Th[*,{j}]"] for j in range(1, 11))


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["mhe", "ekf"])
def test_two_sensors(estimator):
    metrics = run("two_sensors", estimator=estimator).metrics
    assert values(metrics) == approx([5.981, 9.354, 42, 70], abs=0.05)  # as with every state read
    assert metrics["estimated_demand_MW"] == approx(1.2, abs=0.005)
    assert metrics["state_error_rms"] < 0.05
    assert metrics["cycles_without_a_plan"] == 0


@pytest.mark.slow
def test_two_sensors_mistake_fouling_for_a_cooler_network():
    metrics = run("two_sensors", fouling=0.2).metrics
    assert values(metrics, OUTLETS[2:]) == approx([42, 70], abs=0.05)
    assert metrics["estimated_network_supply"] < 89
    assert metrics["estimated_demand_MW"] == approx(1.162, abs=0.005)
    assert metrics["state_error_rms"] == approx(1, abs=0.1)


def test_two_sensors_hold_a_fouled_exchanger_on_its_setpoints():
    small = {"cells": 4, "UA": 900, "steps": 4, "window": 3, "step_time": 0, "duration": 700}
    metrics = run("two_sensors", fouling=0.2, **small).metrics
    assert values(metrics, OUTLETS[2:]) == approx([42, 70], abs=0.05)
    assert metrics["duty_MW"] == approx(1.2, abs=0.01)
    assert metrics["cycles_without_a_plan"] == 0


@settings(max_examples=25)
@given(st.floats(20, 70), st.floats(3, 30), st.floats(0.5, 20), st.floats(0.8, 0.93))
def test_rating_by_ntu_returns_the_point_that_was_sized_by_lmtd(cold, approach, load, efficiency):
    boiler = condenser.Boiler(efficiency, design_load=load, design_return=cold, approach=approach)
    recovered = boiler.design_fuel * condenser.heat_between(
        boiler.flue_temperature, cold + approach
    )
    duty = condenser.rate(boiler, sum(condenser.size(boiler)), 1e3 * load + recovered, cold)
    assert (duty.flue_outlet, duty.recovered) == approx((cold + approach, recovered), rel=1e-5)


@pytest.mark.parametrize(("load", "cold"), [(2000, 42), (2000, 52), (6000, 30), (3000, 65)])
def test_the_two_parts_agree_with_an_integration_along_the_tubes(load, cold):
    boiler = condenser.Boiler()
    duty = condenser.rate(boiler, 125, load, cold)
    film, water = (duty.fuel / boiler.design_fuel) ** 0.6, load / (90 - cold)

    def area_from(outlet):
        gas = np.linspace(outlet, boiler.flue_temperature, 4000)
        heat = duty.fuel * np.array([condenser.heat_between(each, outlet) for each in gas])
        transfer = film * np.where(gas < condenser.DEW_POINT, 0.45, 0.1)
        return trapezoid(1 / (transfer * (gas - cold - heat / water)), heat)

    outlet = brentq(lambda each: area_from(each) - 125, cold + 0.05, 150, xtol=1e-3)
    recovered = duty.fuel * condenser.heat_between(boiler.flue_temperature, outlet)
    assert duty.recovered == approx(recovered, rel=0.02)


def test_the_flue_gas_has_the_dew_point_and_the_latent_heat_of_the_tables():
    assert approx(58.3, abs=0.1) == condenser.DEW_POINT  # water boils at 18.4 kPa
    # Methane's higher heating value is 88 kJ/mol above the lower. At 25 °C, 0.29 mol stay vapour.
    latent = condenser.heat_between(100, 25) - 0.34 * 75
    assert latent == approx(88 * (2 - 0.29) / 2, rel=0.005)


def test_economics():
    outcome = run("economics")
    metrics, days = outcome.metrics, outcome.tables["period"]
    published = find_scenario(CASE_STUDY, "economics").published
    for name in ("area_m2", "capex_eur", "efficiency_percent", "saving_per_period_eur"):
        assert metrics[name] == approx(published[name], rel=0.01)
    for name in ("recovered_percent", "payback_years", "npv_eur", "cost_saving_percent"):
        assert metrics[name] == approx(published[name], rel=0.06)
    assert metrics["avoided_co2_as_printed_t"] == approx(5, abs=0.5)
    saved_gas = 1200 / 0.9 - days["gas"].sum()  # MWh
    assert metrics["avoided_co2_t"] == approx(saved_gas * 3.6 / 50 * 44.01 / 16.04)
    assert (days["heat"].min() / 24, days["heat"].max() / 24) == approx((1.7, 2.3), abs=0.01)
    yearly, capex = 12 * metrics["saving_per_period_eur"], metrics["capex_eur"]
    assert metrics["npv_eur"] == approx(yearly * (1 - 1.08**-10) / 0.08 - capex)
    assert capex == approx(32_800 * (metrics["area_m2"] / 80) ** 0.68 * (2.1 * 1.7 + 2))
    names = ["efficiency_under_pi", "cost_saving_under_pi", "cost_saving_corrected"]
    assert values(metrics, names, "_percent") == approx([100.0, 8.8, 13.0], abs=0.05)


def test_the_saving_follows_the_return_temperature_and_hardly_the_assumed_coefficients():
    def recovered(cold, **changes):
        own = changed(economics.Economics(), changes)
        return economics.period(own, 125, cold)["recovered"].sum() / 12  # per cent of the heat

    assert recovered(35) > recovered(42) + 1 > recovered(52) + 4 > recovered(60) + 6
    assert recovered(42, U_sensible=0.2, U_condensing=0.9) == approx(14.1, abs=0.05)
    assert recovered(42, U_sensible=0.075, U_condensing=0.3375) == approx(12.3, abs=0.05)


def test_measured_figures_replace_computed_ones():
    known = {"recovered_share": 0.13, "fan_and_pump": 0.01, "condensate": 50, "capex": 240_000}
    metrics = run("economics", gas_price=25, **known).metrics
    assert metrics["saving_per_period_eur"] == approx(156 * 25 - 6 * 150 - 50)
    assert metrics["payback_years"] == approx(20_000 / 2950)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("economics", {"return_temperature": 95}, "between 0 and the network's supply"),
        ("economics", {"boiler_efficiency": 0.99}, "leave the boiler"),
        ("economics", {"load": 7}, "above the boiler's design_load"),
        ("economics", {"area": 0}, "area must be positive"),
        ("economics", {"hours": 9000}, "more than a year"),
        ("economics", {"approach": 300}, "cools no flue gas"),
        ("two_sensors", {"fouling": 1}, "fouling is a share"),
        ("two_sensors", {"noise": 0}, "noise must be positive"),
        ("nmpc", {"mp_min": 20}, "mp_min is above mp_max"),
        ("nmpc", {"cells": 1000, "steps": 100}, "steps times cells"),
    ],
)
def test_bad_settings_are_refused(name, changes, message):
    with pytest.raises(ModelError, match=message):
        run(name, **changes)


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
