"""What a flue-gas condenser behind the network's boiler saves."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from case_studies import Outcome
from pyomo_models import ModelError
from pyomo_models.plotting import style

_CO2_PER_METHANE = 44.01 / 16.04  # by mass
_MOLAR_LHV = 802.3  # kJ/mol
_AMBIENT_PRESSURE = 101.325  # kPa
_MOST_YEARS = 200


@dataclass(frozen=True)
class Economics:
    return_temperature: float = 42.0
    pi_return_temperature: float = 52.0
    approach: float = 5.0  # K between the flue gas and the return
    wall_loss: float = 0.01
    boiler_efficiency: float = 0.90
    heating_value: float = 50.0  # MJ/kg
    load: float = 2.0  # MW
    recovered_share: float = 0.13
    hours: float = 600.0  # in one period
    periods_per_year: float = 12.0
    gas_price: float = 25.641  # EUR/MWh; net of running costs, which are therefore zero below
    electricity_price: float = 0.0  # EUR/MWh
    fan_and_pump: float = 0.0  # MW
    condensate: float = 0.0  # cubic metres in one period
    treatment_price: float = 0.0  # EUR per cubic metre
    capex: float = 248_000.0
    years: int = 10
    discount_rate: float = 0.08

    def __post_init__(self) -> None:
        if min(self.boiler_efficiency, self.heating_value, 1 + self.discount_rate) <= 0:
            raise ModelError(
                "boiler_efficiency and heating_value must be positive, and discount_rate above -1."
            )
        if not 1 <= self.years <= _MOST_YEARS:
            raise ModelError(f"years must be from 1 to {_MOST_YEARS}, not {self.years}.")


def efficiency(return_temperature: float, settings: Economics) -> float:
    """On the lower heating value, for methane with 5 % excess air and saturated flue gas."""
    flue = return_temperature + settings.approach
    if not 0 < flue < 99:
        raise ModelError(f"The flue gas would leave at {flue:g} °C. Keep it between 0 and 99.")
    saturation = 0.133322 * 10 ** (8.07131 - 1730.63 / (233.426 + flue))
    vapour_left = min(2.0, 9 * saturation / (_AMBIENT_PRESSURE - saturation))
    latent = (2 - vapour_left) * (45.05 - 0.0428 * flue)
    return 1 - settings.wall_loss + (latent - 0.34 * (flue - 25)) / _MOLAR_LHV


def run(settings: Economics) -> Outcome:
    recovered = settings.load * settings.recovered_share * settings.hours  # MWh
    methane = 3.6 * recovered / (settings.boiler_efficiency * settings.heating_value)  # t
    running = settings.fan_and_pump * settings.hours * settings.electricity_price
    running += settings.condensate * settings.treatment_price
    saving = recovered * settings.gas_price - running
    yearly = saving * settings.periods_per_year
    years = np.arange(settings.years + 1)
    flows = np.where(years > 0, yearly / (1 + settings.discount_rate) ** years, -settings.capex)
    worth = pd.DataFrame({"npv": flows.cumsum()}, pd.Index(years, name="year"))
    metrics = {
        "efficiency_percent": 100 * efficiency(settings.return_temperature, settings),
        "efficiency_under_pi_percent": 100 * efficiency(settings.pi_return_temperature, settings),
        "avoided_co2_t": methane * _CO2_PER_METHANE,
        "avoided_co2_as_printed_t": methane / _CO2_PER_METHANE,
        "cost_saving_percent": 100 * settings.recovered_share * settings.boiler_efficiency,
        "saving_per_period_eur": saving,
        "payback_years": settings.capex / yearly if yearly > 0 else math.inf,
        "npv_eur": flows.sum(),
    }
    returns = np.linspace(30, 65, 71)
    with style.styled():
        figure, (left, right) = style.panels(2)
        left.plot(returns, [100 * efficiency(each, settings) for each in returns], color=style.PLAN)
        for label, at in (
            ("NMPC", settings.return_temperature),
            ("PI", settings.pi_return_temperature),
        ):
            left.plot(at, 100 * efficiency(at, settings), "o", color=style.LIMIT)
            left.annotate(
                label, (at, 100 * efficiency(at, settings)), (6, 4), textcoords="offset points"
            )
        left.set(
            title="Boiler with condenser", xlabel="network return [°C]", ylabel="efficiency [%]"
        )
        right.bar(years, worth["npv"] / 1e3, color=style.PLAN)
        right.set(title="Net present value", xlabel="years", ylabel="thousand EUR")
    return Outcome(metrics, {"npv": worth}, {"economics": figure})
