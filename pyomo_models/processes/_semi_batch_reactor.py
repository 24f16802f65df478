"""A semi-batch reactor, A + B -> C -> D with B fed (Almeida and Secchi, 2011, case 2)."""

from dataclasses import dataclass
from typing import Any

from pyomo.core import Block, Constraint, Expression, Var, exp

from pyomo_models.processes._balances import add_balances
from pyomo_models.support import checks

_GAS_CONSTANT = 8.31  # J/(mol K), rounded as in the source
_ZERO_CELSIUS = 273.0


@dataclass(frozen=True)
class SemiBatchReactorParameters:
    """Units are mol, L, h and degrees Celsius; J/mol for activation, kJ/mol for reaction heat."""

    k1_factor: float = 4.0
    k1_activation: float = 6000.0
    k2_factor: float = 800.0
    k2_activation: float = 20000.0
    heat_1: float = 30.0
    heat_2: float = 10.0
    feed_CB: float = 20.0
    initial_CA: float = 10.0
    initial_CB: float = 1.1685
    initial_CC: float = 0.0
    initial_V: float = 1.0
    initial_F: float = 0.5
    initial_T: float = 35.0


def semi_batch_reactor(time: Any, parameters: SemiBatchReactorParameters | None = None) -> Block:
    """States `CA`, `CB`, `CC`, `V`, `F` and `T`, and the heat release `Q`.

    The inputs are `feed_ramp` and `temperature_ramp`.
    """
    p = parameters or SemiBatchReactorParameters()
    checks.positive_fields(p, "initial_V")
    checks.positive_fields(p, "k1_factor", "k2_factor", "feed_CB", or_zero=True)
    checks.positive_fields(p, "initial_CA", "initial_CB", "initial_CC", or_zero=True)
    checks.positive("initial_T in kelvin", p.initial_T + _ZERO_CELSIUS)

    def arrhenius(factor: float, activation: float, celsius: Any) -> Any:
        return factor * exp(-activation / (_GAS_CONSTANT * (celsius + _ZERO_CELSIUS)))

    rates = {
        "CA": lambda b, t: -b.r1[t] - b.F[t] / b.V[t] * b.CA[t],
        "CB": lambda b, t: -b.r1[t] + b.F[t] / b.V[t] * (p.feed_CB - b.CB[t]),
        "CC": lambda b, t: b.r1[t] - b.r2[t] - b.F[t] / b.V[t] * b.CC[t],
        "V": lambda b, t: b.F[t],
        "F": lambda b, t: b.feed_ramp[t],
        "T": lambda b, t: b.temperature_ramp[t],
    }

    def build(block: Any) -> None:
        block.CA = Var(time, initialize=p.initial_CA, doc="concentration of A [mol/L]")
        block.CB = Var(time, initialize=p.initial_CB, doc="concentration of B [mol/L]")
        block.CC = Var(time, initialize=p.initial_CC, doc="concentration of C [mol/L]")
        block.V = Var(time, initialize=p.initial_V, doc="volume [L]")
        block.F = Var(time, initialize=p.initial_F, doc="feed [L/h]")
        block.T = Var(time, initialize=p.initial_T, doc="temperature [°C]")
        block.Q = Var(time, doc="heat release [kJ/h]")
        block.feed_ramp = Var(time, initialize=0.0, doc="feed ramp [L/h²]")
        block.temperature_ramp = Var(time, initialize=0.0, doc="temperature ramp [°C/h]")
        block.r1 = Expression(
            time,
            rule=lambda b, t: arrhenius(p.k1_factor, p.k1_activation, b.T[t]) * b.CA[t] * b.CB[t],
        )
        block.r2 = Expression(
            time, rule=lambda b, t: arrhenius(p.k2_factor, p.k2_activation, b.T[t]) * b.CC[t]
        )
        block.heat = Constraint(
            time, rule=lambda b, t: b.Q[t] == (p.heat_1 * b.r1[t] + p.heat_2 * b.r2[t]) * b.V[t]
        )
        add_balances(block, time, rates)

    return Block(rule=build)
