"""The differential equations of a process block."""

from collections.abc import Callable, Mapping
from typing import Any

from pyomo.core import Constraint
from pyomo.dae import ContinuousSet, DerivativeVar

Rate = Callable[..., Any]


def add_balances(block: Any, time: Any, rates: Mapping[str, Rate]) -> None:
    """For each state `x`, add `dx` and `balance_x`, and fix `x` at the start to its value.

    Time is a state's first index. On a plain set of times the balances are those of steady state.
    """
    is_dynamic = isinstance(time, ContinuousSet)

    def balance(name: str) -> Rate:
        if not is_dynamic:
            return lambda b, *index: rates[name](b, *index) == 0
        return lambda b, *index: b.component(f"d{name}")[index] == rates[name](b, *index)

    for name in rates:
        state = block.component(name)
        if is_dynamic:
            block.add_component(f"d{name}", DerivativeVar(state, wrt=time))
            state[time.first(), ...].fix()
        sets = state.index_set().subsets()
        block.add_component(f"balance_{name}", Constraint(*sets, rule=balance(name)))
