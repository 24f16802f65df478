"""A methane boiler's flue-gas condenser: sized by LMTD, and rated by effectiveness-NTU.

It is a counter-flow exchanger in two parts. The sensible part cools the gas to its dew point, and
in the condensing part the gas stays saturated. Heat is in kW, fuel in mol/s and area in m².
"""

import math
from dataclasses import dataclass

from scipy.optimize import brentq, fixed_point

from pyomo_models import ModelError
from pyomo_models.support import checks

METHANE, WATER, CO2 = 16.04, 18.015, 44.01  # g/mol
# A mole of methane with 5 % excess air gives CO2 + 0.1 O2 + 7.9 N2, and 2 H2O.
DRY_GAS, VAPOUR = 9.0, 2.0
_GAS_CP = 0.34  # kJ/K of all that
_PRESSURE, _AMBIENT = 101.325, 25.0  # kPa, °C
_ANTOINE = 7.19621, 1730.63, 233.426  # of water, in kPa and °C
_FILM_EXPONENT = 0.6  # the gas film governs, and its coefficient falls with the flow
_MOST_LOAD, _MOST_AREA = 1000, 100_000
DEW_POINT = (
    _ANTOINE[1] / (_ANTOINE[0] - math.log10(_PRESSURE * VAPOUR / (DRY_GAS + VAPOUR))) - _ANTOINE[2]
)


@dataclass(frozen=True)
class Boiler:
    """The boiler, and what its condenser is designed for. Efficiencies are on the lower value."""

    boiler_efficiency: float = 0.90
    wall_loss: float = 0.01
    heating_value: float = 50.0  # MJ/kg
    network_supply: float = 90.0
    design_load: float = 6.0  # MW, of the boiler alone
    design_return: float = 42.0
    approach: float = 9.0  # K between the leaving gas and the return, at the design point
    U_sensible: float = 0.1  # kW/(m² K), at the design point
    U_condensing: float = 0.45
    area: float | None = None  # instead of the one that the design needs

    def __post_init__(self) -> None:
        for name in ("boiler_efficiency", "heating_value", "design_load", "approach"):
            checks.positive(name, getattr(self, name))
        for name in ("U_sensible", "U_condensing", *(() if self.area is None else ("area",))):
            checks.positive(name, getattr(self, name))
        checks.positive("wall_loss", self.wall_loss, or_zero=True)
        if self.design_load > _MOST_LOAD or (self.area or 0) > _MOST_AREA:
            raise ModelError(
                f"design_load may be up to {_MOST_LOAD:,} MW, and area up to {_MOST_AREA:,} m²."
            )
        if not DEW_POINT < self.network_supply < self.flue_temperature:
            raise ModelError(
                f"network_supply must lie between the dew point, {DEW_POINT:.1f} °C, and the "
                f"{self.flue_temperature:.0f} °C at which boiler_efficiency and wall_loss let the "
                f"flue gas leave the boiler. It is {self.network_supply:g}; change one of them."
            )
        self.check_return("design_return", self.design_return)
        if self.design_return + self.approach >= self.flue_temperature:
            raise ModelError(f"An approach of {self.approach:g} K cools no flue gas. Reduce it.")

    @property
    def molar_value(self) -> float:
        """In kJ/mol."""
        return self.heating_value * METHANE

    @property
    def design_fuel(self) -> float:
        return 1e3 * self.design_load / (self.boiler_efficiency * self.molar_value)

    @property
    def flue_temperature(self) -> float:
        """After the boiler: the gas carries off what neither the water nor the wall takes."""
        left = 1 - self.boiler_efficiency - self.wall_loss
        return _AMBIENT + left * self.molar_value / _GAS_CP

    def check_return(self, name: str, temperature: float) -> None:
        if not 0 < temperature < self.network_supply:
            raise ModelError(
                f"{name} must lie between 0 and the network's supply of "
                f"{self.network_supply:g} °C, not at {temperature:g}."
            )


@dataclass(frozen=True)
class Duty:
    """The boiler and its condenser at one steady load."""

    fuel: float
    sensible: float
    condensing: float
    flue_outlet: float
    efficiency: float

    @property
    def recovered(self) -> float:
        return self.sensible + self.condensing

    @property
    def condensate(self) -> float:
        """In kg/s."""
        return self.fuel * _condensed(self.flue_outlet) * WATER / 1e3


def heat_between(hot: float, cold: float) -> float:
    """What the flue gas of a mole of methane gives off as it cools, in kJ."""

    def enthalpy(temperature: float) -> float:
        return _GAS_CP * temperature - _condensed(temperature) * (45.05 - 0.0428 * temperature)

    return enthalpy(hot) - enthalpy(cold)


def _condensed(temperature: float) -> float:
    if temperature >= DEW_POINT:
        return 0.0
    saturation = 10 ** (_ANTOINE[0] - _ANTOINE[1] / (_ANTOINE[2] + temperature))
    return VAPOUR - DRY_GAS * saturation / (_PRESSURE - saturation)


def size(boiler: Boiler) -> tuple[float, float]:
    """The areas of the sensible and the condensing part that the design point needs."""
    fuel, inlet, cold = boiler.design_fuel, boiler.flue_temperature, boiler.design_return
    outlet = cold + boiler.approach
    between = max(outlet, DEW_POINT)
    sensible, wet = fuel * heat_between(inlet, between), fuel * heat_between(between, outlet)
    water = (1e3 * boiler.design_load + sensible + wet) / (boiler.network_supply - cold)
    gaps = inlet - cold - (sensible + wet) / water, between - cold - wet / water, boiler.approach
    if min(gaps) <= 0:
        raise ModelError(
            "At the design point the water would get warmer than the flue gas beside it. "
            "Raise approach, or boiler_efficiency."
        )
    return (
        sensible / (boiler.U_sensible * _log_mean(*gaps[:2])),
        wet / (boiler.U_condensing * _log_mean(*gaps[1:])),
    )


def _log_mean(one: float, other: float) -> float:
    return one if math.isclose(one, other) else (one - other) / math.log(one / other)


def rate(boiler: Boiler, area: float, load: float, cold: float) -> Duty:
    """When the two together heat the network by `load` kW, from the return temperature `cold`."""
    water = load / (boiler.network_supply - cold)

    def at(efficiency: float) -> Duty:
        return _burning(boiler, area, load / (efficiency * boiler.molar_value), water, cold)

    return at(float(fixed_point(lambda each: at(float(each)).efficiency, 1.0, method="iteration")))


def _burning(boiler: Boiler, area: float, fuel: float, water: float, cold: float) -> Duty:
    """`water` is its flow times its heat capacity, and it meets the condensing part first."""
    film, inlet = (fuel / boiler.design_fuel) ** _FILM_EXPONENT, boiler.flue_temperature
    gas = fuel * _GAS_CP

    def sensible(dry_area: float, wet_heat: float) -> float:
        conductance = _conductance(film * boiler.U_sensible * dry_area, gas, water)
        return conductance * (inlet - cold - wet_heat / water)

    def wet_outlet(wet_area: float) -> float:
        def surplus(outlet: float) -> float:
            heat = fuel * heat_between(DEW_POINT, outlet)
            # Condensation acts as a larger heat capacity of the gas.
            capacity = heat / (DEW_POINT - outlet) if outlet < DEW_POINT - 1e-9 else gas
            transfer = film * boiler.U_condensing * wet_area
            return heat - _conductance(transfer, capacity, water) * (DEW_POINT - cold)

        return cold if surplus(cold) <= 0 else brentq(surplus, cold, DEW_POINT)

    def beyond_dew_point(dry_area: float) -> float:
        wet_heat = fuel * heat_between(DEW_POINT, wet_outlet(area - dry_area))
        return sensible(dry_area, wet_heat) - gas * (inlet - DEW_POINT)

    outlet = inlet - sensible(area, 0.0) / gas
    if cold < DEW_POINT and beyond_dew_point(area) > 0:
        outlet = wet_outlet(area - brentq(beyond_dew_point, 0.0, area))
    between = max(outlet, DEW_POINT)
    dry, wet = heat_between(inlet, between), heat_between(between, outlet)
    efficiency = boiler.boiler_efficiency + (dry + wet) / boiler.molar_value
    return Duty(fuel, fuel * dry, fuel * wet, outlet, efficiency)


def _conductance(transfer: float, one: float, other: float) -> float:
    """Effectiveness times the smaller capacity: the heat per kelvin between the two inlets."""
    least, most = sorted((one, other))
    units, ratio = transfer / least, least / most
    if math.isclose(ratio, 1.0):
        return least * units / (1 + units)
    decay = math.exp(-units * (1 - ratio))
    return least * (1 - decay) / (1 - ratio * decay)
