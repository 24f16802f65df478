"""What a flue-gas condenser behind the network's boiler costs, and saves."""

import math
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from case_studies import Outcome
from case_studies.studies.district_heating import condenser
from case_studies.studies.district_heating.condenser import Boiler
from pyomo_models import ModelError
from pyomo_models.plotting import style
from pyomo_models.support import checks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_YEARS = 200
_STEPS = 25  # steady loads in one period: by default, days
_GAS_VOLUME = 0.0224 * (condenser.DRY_GAS + condenser.VAPOUR) / 273.15  # m³/K per mole of methane
_WATER_CAPACITY = 4180.0  # kJ/(m³ K)


@dataclass(frozen=True)
class Investment:
    """The exchanger's price follows its area, and the factors add the cost of installing it."""

    base_cost: float = 32_800.0  # EUR at `base_area`, in carbon steel
    base_area: float = 80.0
    cost_exponent: float = 0.68
    f_material: float = 2.1
    f_piping: float = 0.7
    f_erection: float = 0.4
    f_instruments: float = 0.2
    f_design: float = 1.0
    f_contingency: float = 0.4

    def __post_init__(self) -> None:
        for each in fields(self):
            checks.positive(each.name, getattr(self, each.name), or_zero=each.name != "base_area")
        if self.cost_exponent > 2:
            raise ModelError(f"cost_exponent must be from 0 to 2, not {self.cost_exponent:g}.")

    def cost(self, area: float) -> float:
        equipment = self.base_cost * (area / self.base_area) ** self.cost_exponent
        others = self.f_erection + self.f_instruments + self.f_design + self.f_contingency
        return equipment * (self.f_material * (1 + self.f_piping) + others)


@dataclass(frozen=True)
class Economics:
    """A setting that is None is computed. Give a number where you have a measured one."""

    return_temperature: float = 42.0
    pi_return_temperature: float = 52.0
    load: float = 2.0  # MW to the network, on average
    load_swing: float = 0.15  # its rise and fall over the period, as a share
    hours: float = 600.0  # in one period
    periods_per_year: float = 12.0
    gas_price: float = 25.8  # EUR/MWh
    electricity_price: float = 150.0  # EUR/MWh
    treatment_price: float = 1.0  # EUR per m³ of condensate
    gas_pressure_loss: float = 1.5  # kPa at the design point, and quadratic in the flow
    water_pressure_loss: float = 30.0
    drive_efficiency: float = 0.7  # of the fan and the pump
    years: int = 10
    discount_rate: float = 0.08
    recovered_share: float | None = None  # of the load
    fan_and_pump: float | None = None  # MW
    condensate: float | None = None  # m³ in one period
    capex: float | None = None  # EUR
    boiler: Boiler = field(default_factory=Boiler)
    investment: Investment = field(default_factory=Investment)

    def __post_init__(self) -> None:
        checks.whole("years", self.years, 1, _MOST_YEARS)
        for name in ("return_temperature", "pi_return_temperature"):
            self.boiler.check_return(name, getattr(self, name))
        needed = ("load", "hours", "periods_per_year", "gas_price", "drive_efficiency")
        for name, value in vars(self).items():
            if isinstance(value, float | int) and name != "discount_rate":
                checks.positive(name, value, or_zero=name not in needed)
        for name in ("load_swing", "recovered_share"):
            if (getattr(self, name) or 0) >= 1:
                raise ModelError(f"{name} is a share, and must be below 1.")
        if not -0.5 <= self.discount_rate <= 1:
            raise ModelError(f"discount_rate must be from -0.5 to 1, not {self.discount_rate:g}.")
        if self.hours * self.periods_per_year > 8784:
            raise ModelError("hours times periods_per_year is more than a year. Reduce one.")
        if self.load * (1 + self.load_swing) > self.boiler.design_load:
            raise ModelError(
                f"The load peaks at {self.load * (1 + self.load_swing):g} MW, above the boiler's "
                f"design_load of {self.boiler.design_load:g}. Change one of them."
            )


def period(settings: Economics, area: float, cold: float) -> pd.DataFrame:
    """By the day at each step's end: its MWh, m³ and EUR with the return at `cold`."""
    boiler, hours = settings.boiler, settings.hours / _STEPS
    shape = np.sin(2 * np.pi * np.arange(_STEPS) / _STEPS)
    loads = 1e3 * settings.load * (1 + settings.load_swing * shape)
    duties = [condenser.rate(boiler, area, load, cold) for load in loads]
    rows = [
        {
            "heat": hours * load / 1e3,
            "recovered": hours * duty.recovered / 1e3,
            "electricity": hours * _drive_power(settings, duty, load, cold) / 1e3,
            "condensate": 3.6 * hours * duty.condensate,
        }
        for load, duty in zip(loads, duties, strict=True)
    ]
    table = pd.DataFrame(rows, pd.Index(hours / 24 * np.arange(1, _STEPS + 1), name="day"))
    if settings.recovered_share is not None:
        table["recovered"] = settings.recovered_share * table["heat"]
    if settings.fan_and_pump is not None:
        table["electricity"] = settings.fan_and_pump * hours
    if settings.condensate is not None:
        table["condensate"] = settings.condensate / _STEPS
    table["gas"] = (table["heat"] - table["recovered"]) / boiler.boiler_efficiency
    table["plain_fuel_cost"] = settings.gas_price * table["heat"] / boiler.boiler_efficiency
    table["fuel_cost"] = settings.gas_price * table["gas"]
    table["operating_cost"] = (
        settings.electricity_price * table["electricity"]
        + settings.treatment_price * table["condensate"]
    )
    return table


def _drive_power(settings: Economics, duty: condenser.Duty, load: float, cold: float) -> float:
    """Of the fan and the pump, in kW."""
    boiler = settings.boiler
    gas = duty.fuel * _GAS_VOLUME * (273.15 + duty.flue_outlet)
    water = load / (_WATER_CAPACITY * (boiler.network_supply - cold))
    design = 1e3 * boiler.design_load / (boiler.network_supply - boiler.design_return)
    fan = gas * settings.gas_pressure_loss * (duty.fuel / boiler.design_fuel) ** 2
    pump = water * settings.water_pressure_loss * (water * _WATER_CAPACITY / design) ** 2
    return (fan + pump) / settings.drive_efficiency


def run(settings: Economics) -> Outcome:
    boiler = settings.boiler
    area = boiler.area or sum(condenser.size(boiler))
    capex = settings.investment.cost(area) if settings.capex is None else settings.capex
    tables = {
        "NMPC": period(settings, area, settings.return_temperature),
        "PI": period(settings, area, settings.pi_return_temperature),
    }
    totals = pd.DataFrame({name: each.sum() for name, each in tables.items()}).T
    # The source values recovered heat as so much gas, though the boiler would need more for it.
    savings = settings.gas_price * totals["recovered"] - totals["operating_cost"]
    true_savings = totals["plain_fuel_cost"] - totals["fuel_cost"] - totals["operating_cost"]
    own, efficiency = totals.loc["NMPC"], 100 * totals["heat"] / totals["gas"]
    methane = 3.6 * own["recovered"] / (boiler.boiler_efficiency * boiler.heating_value)  # t
    yearly, years = savings["NMPC"] * settings.periods_per_year, np.arange(settings.years + 1)
    flows = np.where(years > 0, yearly / (1 + settings.discount_rate) ** years, -capex)
    worth = pd.DataFrame({"npv": flows.cumsum()}, pd.Index(years, name="year"))
    metrics = {
        "area_m2": area,
        "capex_eur": capex,
        "efficiency_percent": efficiency["NMPC"],
        "efficiency_under_pi_percent": efficiency["PI"],
        "recovered_percent": 100 * own["recovered"] / own["heat"],
        "avoided_co2_t": methane * condenser.CO2 / condenser.METHANE,
        "avoided_co2_as_printed_t": methane * condenser.METHANE / condenser.CO2,
        "cost_saving_percent": 100 * savings["NMPC"] / own["plain_fuel_cost"],
        "cost_saving_under_pi_percent": 100 * savings["PI"] / own["plain_fuel_cost"],
        "cost_saving_corrected_percent": 100 * true_savings["NMPC"] / own["plain_fuel_cost"],
        "operating_cost_eur": own["operating_cost"],
        "saving_per_period_eur": savings["NMPC"],
        "payback_years": capex / yearly if yearly > 0 else math.inf,
        "npv_eur": flows.sum(),
    }
    results = {"npv": worth, "period": tables["NMPC"], "period_pi": tables["PI"]}
    return Outcome(metrics, results, {"economics": _plot(settings, area, tables, worth)})


def _plot(
    settings: Economics, area: float, tables: dict[str, pd.DataFrame], worth: pd.DataFrame
) -> "Figure":
    boiler, load = settings.boiler, 1e3 * settings.load
    marked = {"NMPC": settings.return_temperature, "PI": settings.pi_return_temperature}
    returns = np.union1d(np.linspace(30, 65, 36), list(marked.values()))
    returns = returns[returns < boiler.network_supply]
    duties = {each: condenser.rate(boiler, area, load, each) for each in returns}
    with style.styled():
        figure, (curve, parts, costs, value) = style.panels(4)
        curve.plot(returns, [100 * each.efficiency for each in duties.values()], color=style.PLAN)
        for label, at in marked.items():
            point = at, 100 * duties[at].efficiency
            curve.plot(*point, "o", color=style.LIMIT)
            curve.annotate(label, point, (6, 4), textcoords="offset points")
        curve.set(
            title=f"Efficiency at {settings.load:g} MW", ylabel="% of the lower heating value"
        )
        heats = np.transpose([(each.sensible, each.condensing) for each in duties.values()])
        names = "sensible part", "condensing part"
        parts.stackplot(returns, heats, labels=names, colors=(style.MUTED, style.PLAN))
        parts.set(title="Heat from the condenser", ylabel="kW")
        for axes in (curve, parts):
            axes.set_xlabel("network return [°C]")
        lines = {"fuel, no condenser": tables["NMPC"]["plain_fuel_cost"]}
        for name, table in reversed(tables.items()):
            lines[f"fuel and operation, {name}"] = table["fuel_cost"] + table["operating_cost"]
        lines["operation alone, NMPC"] = tables["NMPC"]["operating_cost"]
        colours = style.LIMIT, style.SERIES[1], style.PLAN, style.MUTED
        for (label, line), colour in zip(lines.items(), colours, strict=True):
            costs.plot(line * 24 * _STEPS / settings.hours, color=colour, label=label)
        costs.set(title="Cost over the period", xlabel="day", ylabel="EUR per day")
        parts.legend(loc="upper right")
        costs.legend(loc="lower left", bbox_to_anchor=(0, 0.08))
        value.bar(worth.index, worth["npv"] / 1e3, color=style.PLAN)
        value.set(title="Net present value", xlabel="years", ylabel="thousand EUR")
    return figure
