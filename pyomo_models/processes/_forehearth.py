"""Molten glass flowing through the zones of a forehearth (Drapała and Byrski)."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from pyomo.core import Block, Constraint, Expression, TransformationFactory, Var, exp
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_models.processes._balances import add_balances
from pyomo_models.support import checks
from pyomo_models.support.errors import ModelError

MAX_CELLS = 500


@dataclass(frozen=True)
class ForehearthZone:
    """Time is in seconds, temperature in °C, gas pressure in kPa and the damper in per cent.

    A zone without `damper_limits` has no damper.
    """

    K1: float
    K2: float
    K3: float = 0.0
    K4: float = 0.0
    length: float = 0.9
    gas_limits: tuple[float, float] = (0.6, 6.0)
    gas_rate: float = 0.15
    damper_limits: tuple[float, float] | None = None
    damper_rate: float = 1.5
    initial_gas: float = 3.0
    initial_damper: float = 5.0

    def __post_init__(self) -> None:
        _require_positive(self, "K1", "K2", "length", "gas_rate", "damper_rate")
        for name, (limits, _, initial) in self.actuators.items():
            if not limits[0] <= initial <= limits[1]:
                raise ModelError(
                    f"The {name} starts at {initial:g}, outside its limits of {limits[0]:g} to "
                    f"{limits[1]:g}. Start within them."
                )

    @property
    def actuators(self) -> dict[str, tuple[tuple[float, float], float, float]]:
        """The limits, the rate limit and the initial value of each."""
        found = {"gas": (self.gas_limits, self.gas_rate, self.initial_gas)}
        if self.damper_limits is not None:
            found["damper"] = (self.damper_limits, self.damper_rate, self.initial_damper)
        return found

    def loss(self, damper: Any) -> Any:
        """The share of the temperature, in °C, that is lost per second."""
        if self.damper_limits is None:
            return self.K1
        return self.K1 * (self.K3 * damper**2 + self.K4 * damper + 1)

    def steady_temperature(self, inlet: Any, age: Any, gas: Any, damper: Any = None) -> Any:
        """The exact steady state `age` seconds after entering, for numbers or Pyomo expressions."""
        loss = self.loss(damper)
        return inlet + (self.K2 * gas / loss - inlet) * (1 - exp(-loss * age))

    def initial_temperature(self, inlet: float, age: float) -> float:
        return self.steady_temperature(inlet, age, self.initial_gas, self.initial_damper)


def _published_zones() -> dict[int, ForehearthZone]:
    return {
        3: ForehearthZone(2.7935e-5, 1.1686e-2, 6.7271e-5, -6.5094e-4, damper_limits=(5.0, 75.0)),
        4: ForehearthZone(3.3224e-5, 8.7945e-3),
    }


@dataclass(frozen=True)
class ForehearthParameters:
    """`zones` are in the order of flow. The glass enters at `inlet` and moves at `speed` m/s."""

    zones: Mapping[int, ForehearthZone] = field(default_factory=_published_zones)
    inlet: float = 1160.0
    speed: float = 3.5e-3

    def __post_init__(self) -> None:
        _require_positive(self, "inlet", "speed")
        if not self.zones:
            raise ModelError("A forehearth needs a zone. Give at least one.")

    def initial_temperature(self, number: int, x: float = 1.0) -> float:
        """At steady state, a share `x` of the way through a zone."""
        temperature = self.inlet
        for each, zone in self.zones.items():
            age = zone.length / self.speed
            if each == number:
                return zone.initial_temperature(temperature, x * age)
            temperature = zone.initial_temperature(temperature, age)
        raise ModelError(f"There is no zone {number!r}. Choose from {list(self.zones)}.")


def forehearth(
    time: Any,
    parameters: ForehearthParameters | None = None,
    *,
    cells: int = 50,
    ramps: bool = True,
    time_scale: Any = 1.0,
) -> Block:
    """Each `zone[n]` has the temperature `T[t, x]`, its `outlet`, `gas` and perhaps `damper`.

    `x` runs from 0 to 1 in every zone, and is discretised by upwind differences on `cells` cells.
    `inlet` and `speed` are fixed; give them other values for a disturbance or a change of pull.
    With `ramps` the inputs are `gas_ramp` and `damper_ramp`, within the rate limits, and without
    them `gas` and `damper` themselves. One unit of `time` is `time_scale` seconds.
    """
    p = parameters or ForehearthParameters()
    numbers = list(p.zones)
    if not isinstance(cells, Integral) or not 1 <= cells <= MAX_CELLS:
        raise ModelError(f"cells must be a whole number from 1 to {MAX_CELLS}, not {cells!r}.")

    def build_zone(block: Any, number: int) -> None:
        zone, whole = p.zones[number], block.parent_block()
        x, at = whole.x, numbers.index(number)
        for name, unit in (("gas", "kPa"), ("damper", "%")):
            if name in zone.actuators:
                _add_actuator(block, time, name, unit, zone, ramps, time_scale)
        block.T = Var(
            time,
            x,
            initialize=lambda _, t, s: p.initial_temperature(number, s),
            doc="glass temperature [°C]",
        )
        block.dTdx = DerivativeVar(block.T, wrt=x, initialize=0.0)
        block.dTdt = DerivativeVar(block.T, wrt=time, initialize=0.0)
        for s in list(x)[1:]:
            block.T[time.first(), s].fix()
        block.outlet = Expression(time, rule=lambda b, t: b.T[t, 1], doc="outlet temperature [°C]")
        feed = whole.zone[numbers[at - 1]].outlet if at else whole.inlet
        block.entry = Constraint(time, rule=lambda b, t: b.T[t, 0] == feed[t])

        def balance(b: Any, t: float, s: float) -> Any:
            if s == 0:
                return Constraint.Skip
            loss = zone.loss(b.damper[t] if zone.damper_limits else None)
            carried = whole.speed[t] / zone.length * b.dTdx[t, s]
            rate = zone.K2 * b.gas[t] - loss * b.T[t, s] - carried
            return b.dTdt[t, s] == time_scale * rate

        block.balance = Constraint(time, x, rule=balance)

    def build(block: Any) -> None:
        block.x = ContinuousSet(
            initialize=[round(at / cells, 6) for at in range(cells + 1)], doc="position in the zone"
        )
        block.inlet = Var(time, initialize=p.inlet, doc="inlet temperature [°C]")
        block.speed = Var(time, initialize=p.speed, doc="glass speed [m/s]")
        block.inlet.fix()
        block.speed.fix()
        block.zone = Block(numbers)
        for number in numbers:
            build_zone(block.zone[number], number)
        upwind = TransformationFactory("dae.finite_difference")
        upwind.apply_to(block, wrt=block.x, nfe=cells, scheme="BACKWARD")

    return Block(rule=build)


def _add_actuator(
    block: Any, time: Any, name: str, unit: str, zone: ForehearthZone, ramps: bool, scale: Any
) -> None:
    limits, rate, initial = zone.actuators[name]
    what = "gas pressure" if name == "gas" else "damper position"
    value = Var(time, initialize=initial, bounds=limits, doc=f"{what} [{unit}]")
    block.add_component(name, value)
    if ramps:
        ramp = Var(time, initialize=0.0, bounds=(-rate, rate), doc=f"{name} ramp [{unit}/s]")
        block.add_component(f"{name}_ramp", ramp)
        add_balances(block, time, {name: lambda _, t: scale * ramp[t]})


def _require_positive(parameters: Any, *names: str) -> None:
    for name in names:
        checks.positive(f"The forehearth's {name}", getattr(parameters, name))
