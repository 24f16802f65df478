"""Two tanks, the upper of which drains into the lower (Hirmajer and Fikar, 2005)."""

from dataclasses import dataclass
from typing import Any

from pyomo.core import Block, ConcreteModel, NonNegativeReals, Param, Var

from pyomo_models.hybrid import Event, Process
from pyomo_models.support.errors import ModelError

_ROOT_ROUNDING = 1e-8  # in m^2


@dataclass(frozen=True)
class CoupledTanksParameters:
    """Lengths are in metres and time in seconds."""

    F1: float = 2.0  # cross-sections
    F2: float = 4.0
    k11: float = 1.75  # outflow coefficients
    k22: float = 2.5  # the source misprints this as 1.5
    h: float = 0.4  # of the upper tank's floor above the lower's
    initial_x1: float = 0.1
    initial_x2: float = 0.1


def coupled_tanks_process(parameters: CoupledTanksParameters | None = None) -> Process:
    """Levels `x1` and `x2`, and inflows `u1` and `u2`. The pipe is `free` or `submerged`."""
    p = parameters or CoupledTanksParameters()
    for name, number in vars(p).items():
        if not (number > 0 if name in ("F1", "F2") else number >= 0):
            raise ModelError(f"The tanks' {name} must be positive, not {number:g}.")
    m = ConcreteModel("coupled tanks")
    m.t = Var(doc="time [s]")
    m.x1 = Var(domain=NonNegativeReals, initialize=p.initial_x1, doc="upper level [m]")
    m.x2 = Var(domain=NonNegativeReals, initialize=p.initial_x2, doc="lower level [m]")
    m.u1 = Var(initialize=1.0, doc="upper inflow [m³/s]")
    m.u2 = Var(initialize=1.0, doc="lower inflow [m³/s]")
    m.k11 = Param(initialize=p.k11, mutable=True, doc="pipe coefficient")
    m.k22 = Param(initialize=p.k22, mutable=True, doc="outlet coefficient")

    def rates(head: Any) -> dict[str, Any]:
        flow = m.k11 * _root(head)
        return {"x1": (m.u1 - flow) / p.F1, "x2": (m.u2 + flow - m.k22 * _root(m.x2)) / p.F2}

    return Process(
        states=[m.x1, m.x2],
        inputs=[m.u1, m.u2],
        time=m.t,
        modes={"free": rates(m.x1), "submerged": rates(m.x1 - (m.x2 - p.h))},
        events=[
            Event("submerges", m.x2 >= p.h, "free", "submerged"),
            Event("emerges", m.x2 <= p.h, "submerged", "free"),
        ],
    )


def coupled_tanks(
    time: Any, parameters: CoupledTanksParameters | None = None, smoothing: float = 1e-3
) -> Block:
    """The same process on a time set, with its modes blended over `smoothing` metres of `x2`."""
    return coupled_tanks_process(parameters).block(time, smoothing)


def _root(head: Any) -> Any:
    """A square root with a finite slope at zero, which lets a tank run empty or flow back."""
    return head / (head**2 + _ROOT_ROUNDING) ** 0.25
