"""The differential equations of a process block."""

from collections.abc import Callable, Mapping
from typing import Any

from pyomo.core import Constraint
from pyomo.dae import DerivativeVar

Rate = Callable[[Any, float], Any]


def add_balances(block: Any, time: Any, rates: Mapping[str, Rate]) -> None:
    """For each state `x`, add `dx` and `balance_x`, and fix `x` at the start to its value."""

    def balance(name: str) -> Rate:
        return lambda b, t: b.component(f"d{name}")[t] == rates[name](b, t)

    for name in rates:
        state = block.component(name)
        block.add_component(f"d{name}", DerivativeVar(state, wrt=time))
        block.add_component(f"balance_{name}", Constraint(time, rule=balance(name)))
        state[time.first()].fix()
