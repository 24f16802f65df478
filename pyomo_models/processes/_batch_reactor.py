"""A batch reactor with the reactions A -> B -> C (Almeida and Secchi, 2011, case 1)."""

from dataclasses import dataclass
from typing import Any

from pyomo.core import Block, Constraint, Expression, Var, exp

from pyomo_models.processes._balances import add_balances
from pyomo_models.support import checks
from pyomo_models.support.errors import ModelError


@dataclass(frozen=True)
class BatchReactorParameters:
    """Time is in hours and temperature in kelvin."""

    k1_factor: float = 65.5
    k1_activation: float = 5027.7
    k2_factor: float = 1970.0
    k2_activation: float = 8044.31
    initial_CA: float = 1.0
    initial_CB: float = 0.0
    initial_T: float = 780.0


def batch_reactor(time: Any, parameters: BatchReactorParameters | None = None) -> Block:
    """Mole fractions `CA`, `CB` and `CC`, and the temperature `T`. The input is `ramp`."""
    p = parameters or BatchReactorParameters()
    checks.positive_fields(p, "initial_T")
    checks.positive_fields(p, "k1_factor", "k2_factor", "initial_CA", "initial_CB", or_zero=True)
    if p.initial_CA + p.initial_CB > 1 + 1e-9:
        raise ModelError(
            "The mole fractions initial_CA and initial_CB add up to "
            f"{p.initial_CA + p.initial_CB:g}. Lower them to at most 1 together."
        )
    rates = {
        "CA": lambda b, t: -b.r1[t],
        "CB": lambda b, t: b.r1[t] - b.r2[t],
        "T": lambda b, t: b.ramp[t],
    }

    def build(block: Any) -> None:
        block.CA = Var(time, initialize=p.initial_CA, doc="mole fraction of A")
        block.CB = Var(time, initialize=p.initial_CB, doc="mole fraction of B")
        block.CC = Var(time, initialize=1 - p.initial_CA - p.initial_CB, doc="mole fraction of C")
        block.T = Var(time, initialize=p.initial_T, doc="temperature [K]")
        block.ramp = Var(time, initialize=0.0, doc="temperature ramp [K/h]")
        block.r1 = Expression(
            time, rule=lambda b, t: p.k1_factor * exp(-p.k1_activation / b.T[t]) * b.CA[t]
        )
        block.r2 = Expression(
            time, rule=lambda b, t: p.k2_factor * exp(-p.k2_activation / b.T[t]) * b.CB[t]
        )
        block.closure = Constraint(time, rule=lambda b, t: b.CC[t] == 1 - b.CA[t] - b.CB[t])
        add_balances(block, time, rates)

    return Block(rule=build)
