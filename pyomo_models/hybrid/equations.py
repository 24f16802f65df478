"""A declaration compiled, with its data as they are now, and differentiated by CasADi.

The integrated vector holds the states and then the integrals. The *held* values are the inputs
and then the parameters. A Jacobian's columns are time, the states and the held values.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyomo_models.hybrid.declaration import Declaration
from pyomo_models.hybrid.symbolic import Evaluator, column, to_casadi

SAMPLES = 9  # of the guards, in each step of the integrator


@dataclass(frozen=True)
class Exit:
    """One way out of a mode. Without a target, a state leaves its domain."""

    name: str
    target: str | None
    reset: Evaluator | None = None  # the new states, beside their Jacobian
    strict: bool = False
    moves: bool = True  # false for a guard on held values alone


class Equations:
    def __init__(self, process: Declaration, integrands: Sequence[Any] = ()) -> None:
        self.process = process
        self.count = len(process.states)
        self.size = self.count + len(integrands)
        self.variables = [
            process.time,
            *process.states.values(),
            *process.inputs.values(),
            *process.parameters.values(),
        ]
        self.symbols = ca.SX.sym("v", len(self.variables))
        self.states = self.symbols[1 : self.count + 1]
        self.integrands = column(self.translate(each, "an integrand") for each in integrands)
        self.names = [*process.states, *["an integral"] * len(integrands)]
        first = len(self.variables) - len(process.parameters)
        parameters = self.variables[first:], column(ca.vertsplit(self.symbols)[first:])
        start = column(
            to_casadi(process.start_of(name), *parameters, f"the initial value of {name}")
            for name in process.states
        )
        self.start = self.with_jacobian(start)
        self.modes = {name: Mode(self, name) for name in process.modes}

    def translate(self, expression: Any, owner: str) -> ca.SX:
        return to_casadi(expression, self.variables, self.symbols, owner)

    def evaluator(self, result: ca.SX, points: int = 1) -> Evaluator:
        return Evaluator(self.symbols, self.count, result, points)

    def with_jacobian(self, result: ca.SX) -> Evaluator:
        return self.evaluator(ca.horzcat(result, ca.jacobian(result, self.symbols)))


class Mode:
    def __init__(self, equations: Equations, name: str) -> None:
        process = equations.process
        self.name, self._equations = name, equations
        self.state_rates = column(
            equations.translate(rate, f"the rate of {state} in the mode {name}")
            for state, rate in zip(process.states, process.modes[name], strict=True)
        )
        self.exits: list[Exit] = []
        guards = []
        for each in process.transitions[name]:
            guards.append(equations.translate(each.guard, f"the guard of {each.name}"))
            after = column(
                equations.translate(each.reset.get(state, variable), f"the reset of {each.name}")
                for state, variable in process.states.items()
            )
            reset = equations.with_jacobian(after) if each.reset else None
            moves = ca.depends_on(guards[-1], equations.symbols[: equations.count + 1])
            self.exits.append(Exit(each.name, each.target, reset, each.strict, moves))
        for at, (state, variable) in enumerate(process.states.items()):
            for sign, edge in zip((-1, 1), variable.domain.bounds(), strict=True):
                if edge is not None:
                    guards.append(sign * (equations.states[at] - edge))
                    self.exits.append(Exit(f"{state} {'<=' if sign > 0 else '>='} {edge:g}", None))
        self.guard_values = column(guards)
        self.is_domain = np.array([each.target is None for each in self.exits], dtype=bool)
        self._speeds = self._along(self.guard_values)
        self._rates = ca.vertcat(self.state_rates, equations.integrands)

    def _along(self, quantity: ca.SX) -> ca.SX:
        """The total time derivative in this mode."""
        moving = self._equations.symbols[: self._equations.count + 1]
        return ca.jacobian(quantity, moving) @ ca.vertcat(1, self.state_rates)

    @cached_property
    def flow(self) -> Evaluator:
        """The rates, then the guards' speeds: integrating those too makes steps resolve them."""
        return self._equations.evaluator(ca.vertcat(self._rates, self._speeds))

    @cached_property
    def flow_jacobian(self) -> Evaluator:
        rates = ca.vertcat(self._rates, self._speeds)
        return self._equations.evaluator(ca.jacobian(rates, self._equations.symbols))

    @cached_property
    def guards(self) -> Evaluator:
        """For each guard: its value, speed and acceleration, then its Jacobian."""
        values, speeds = self.guard_values, self._speeds
        jacobian = ca.jacobian(values, self._equations.symbols)
        return self._equations.evaluator(ca.horzcat(values, speeds, self._along(speeds), jacobian))

    @cached_property
    def sampled_guards(self) -> Evaluator:
        return self._equations.evaluator(ca.horzcat(self.guard_values, self._speeds), SAMPLES)
