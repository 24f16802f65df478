"""A cooled continuous reactor with several steady states (Almeida and Secchi, 2011, case 3)."""

from dataclasses import dataclass
from typing import Any

from pyomo.core import Block, Expression, Var, exp

from pyomo_models.processes._balances import add_balances
from pyomo_models.support import checks


@dataclass(frozen=True)
class CstrParameters:
    """All are dimensionless. The default initial state is the feed."""

    x1f: float = 1.0
    x2f: float = 0.0
    x3f: float = 0.0
    x4f: float = -1.0
    q: float = 1.0
    alpha: float = 1.0
    beta: float = 8.0
    phi: float = 0.133
    S: float = 0.01
    psi: float = 1.0
    delta: float = 1.0
    delta1: float = 10.0
    delta2: float = 1.0
    Gamma: float = 1000.0
    initial_state: tuple[float, float, float, float] = (1.0, 0.0, 0.0, -1.0)
    initial_qc: float = 2.0


def cstr(time: Any, parameters: CstrParameters | None = None) -> Block:
    """The exothermic reactions A -> B -> C, with states `x1` to `x4`. The input is `qc`."""
    p = parameters or CstrParameters()
    checks.positive_fields(p, "q", "delta1", "Gamma")
    checks.positive_fields(p, "x1f", "x2f", "phi", "S", "delta", "delta2", or_zero=True)

    def activation(b: Any, t: float) -> Any:
        return b.x3[t] / (1 + b.x3[t] / p.Gamma)

    rates = {
        "x1": lambda b, t: p.q * (p.x1f - b.x1[t]) - b.r1[t],
        "x2": lambda b, t: p.q * (p.x2f - b.x2[t]) - b.r2[t] + b.r1[t],
        "x3": lambda b, t: (
            p.q * (p.x3f - b.x3[t])
            + p.delta * (b.x4[t] - b.x3[t])
            + p.beta * (b.r1[t] + p.alpha * b.r2[t])
        ),
        "x4": lambda b, t: (
            p.delta1 * (b.qc[t] * (p.x4f - b.x4[t]) + p.delta * p.delta2 * (b.x3[t] - b.x4[t]))
        ),
    }

    def build(block: Any) -> None:
        block.x1 = Var(time, initialize=p.initial_state[0], doc="concentration of A")
        block.x2 = Var(time, initialize=p.initial_state[1], doc="concentration of B")
        block.x3 = Var(time, initialize=p.initial_state[2], doc="reactor temperature")
        block.x4 = Var(time, initialize=p.initial_state[3], doc="jacket temperature")
        block.qc = Var(time, initialize=p.initial_qc, doc="coolant flow")
        block.r1 = Expression(time, rule=lambda b, t: p.phi * exp(activation(b, t)) * b.x1[t])
        block.r2 = Expression(
            time, rule=lambda b, t: p.phi * p.S * exp(p.psi * activation(b, t)) * b.x2[t]
        )
        add_balances(block, time, rates)

    return Block(rule=build)
