"""One uniform cell of an electrically heated surface (Drąg and Styczeń)."""

from dataclasses import dataclass
from typing import Any

from pyomo.core import Block, Var

from pyomo_models.processes._balances import add_balances


@dataclass(frozen=True)
class ThermalCellParameters:
    """Time is in seconds and temperature in °C. The defaults give the source's form."""

    a: float = -0.02
    b: float = 0.03
    ambient: float = 0.0
    joule: bool = False  # heating goes with the square of the input
    initial_T: float = 25.0


def thermal_cell(time: Any, parameters: ThermalCellParameters | None = None) -> Block:
    """`dT/dt = a*(T - ambient) + b*u`, or `b*u**2`. `a`, `b` and `ambient` are fixed variables."""
    p = parameters or ThermalCellParameters()

    def rate(cell: Any, t: float) -> Any:
        drive = cell.u[t] ** 2 if p.joule else cell.u[t]
        return cell.a * (cell.T[t] - cell.ambient) + cell.b * drive

    def build(block: Any) -> None:
        block.T = Var(time, initialize=p.initial_T, doc="temperature [°C]")
        block.u = Var(time, doc="voltage, or another measure of heating")
        block.a = Var(initialize=p.a, bounds=(None, 0), doc="cooling coefficient [1/s]")
        block.b = Var(initialize=p.b, doc="heating coefficient")
        block.ambient = Var(initialize=p.ambient, doc="ambient temperature [°C]")
        for constant in (block.a, block.b, block.ambient):
            constant.fix()
        add_balances(block, time, {"T": rate})
        block.dT.doc = "heating rate [°C/s]"

    return Block(rule=build)
