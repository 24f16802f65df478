"""A district-heating substation: a plate exchanger and the building behind it (Chaudhry et al.)."""

from dataclasses import dataclass
from typing import Any

from pyomo.core import Block, Constraint, Param, RangeSet, Var

from pyomo_models.processes._balances import add_balances
from pyomo_models.support import checks

_MOST_CELLS = 1000


@dataclass(frozen=True)
class SubstationParameters:
    """SI units, with degrees Celsius and kilowatts. `UA` is calibrated for ten cells."""

    cells: int = 10
    UA: float = 254.0  # kW/K
    cp: float = 4.18  # kJ/(kg K)
    side_mass: float = 152.4  # kg of water on each side of the plates
    building_mass: float = 500.0
    Tp_in: float = 90.0
    Qd: float = 1000.0
    initial_T: float = 40.0

    def __post_init__(self) -> None:
        checks.whole("cells", self.cells, 1, _MOST_CELLS)
        for name in ("UA", "cp", "side_mass", "building_mass"):
            checks.positive(name, getattr(self, name))


def plate_exchanger(time: Any, parameters: SubstationParameters | None = None) -> Block:
    """Counter-flow cells `Th` and `Tl`, with the outlets `Tr` (hot side) and `Ts` (cold side).

    The inputs are the flows `mp` and `ms` and the cold inlet `Tb`; `Tp_in` is a mutable parameter.
    """
    p = parameters or SubstationParameters()
    return Block(rule=lambda block: _add_exchanger(block, time, p))


def substation(time: Any, parameters: SubstationParameters | None = None) -> Block:
    """The exchanger, with `Tb` the return of a building that draws the mutable parameter `Qd`."""
    p = parameters or SubstationParameters()

    def warming(b: Any, t: float) -> Any:
        return (b.ms[t] * (b.Ts[t] - b.Tb[t]) - b.Qd[t] / p.cp) / p.building_mass

    def build(block: Any) -> None:
        _add_exchanger(block, time, p)
        block.Qd = Param(time, default=p.Qd, mutable=True, doc="heat demand [kW]")
        add_balances(block, time, {"Tb": warming})

    return Block(rule=build)


def _add_exchanger(block: Any, time: Any, p: SubstationParameters) -> None:
    block.cells = RangeSet(p.cells)
    block.Tp_in = Param(time, default=p.Tp_in, mutable=True, doc="network supply [°C]")
    block.mp = Var(time, initialize=5.0, doc="primary flow [kg/s]")
    block.ms = Var(time, initialize=8.0, doc="secondary flow [kg/s]")
    block.Th = Var(time, block.cells, initialize=p.initial_T, doc="primary water [°C]")
    block.Tl = Var(time, block.cells, initialize=p.initial_T, doc="secondary water [°C]")
    block.Tb = Var(time, initialize=p.initial_T, doc="secondary inlet [°C]")
    block.Tr = Var(time, initialize=p.initial_T, doc="network return [°C]")
    block.Ts = Var(time, initialize=p.initial_T, doc="building supply [°C]")
    block.hot_outlet = Constraint(time, rule=lambda b, t: b.Tr[t] == b.Th[t, 1])
    block.cold_outlet = Constraint(time, rule=lambda b, t: b.Ts[t] == b.Tl[t, p.cells])
    flushing, transfer = p.cells / p.side_mass, p.UA / (p.side_mass * p.cp)

    def hot(b: Any, t: float, j: int) -> Any:
        upstream = b.Tp_in[t] if j == p.cells else b.Th[t, j + 1]
        return flushing * b.mp[t] * (upstream - b.Th[t, j]) + transfer * (b.Tl[t, j] - b.Th[t, j])

    def cold(b: Any, t: float, j: int) -> Any:
        upstream = b.Tb[t] if j == 1 else b.Tl[t, j - 1]
        return flushing * b.ms[t] * (upstream - b.Tl[t, j]) + transfer * (b.Th[t, j] - b.Tl[t, j])

    add_balances(block, time, {"Th": hot, "Tl": cold})
