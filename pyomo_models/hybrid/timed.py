"""A declaration's variables and data, copied onto a block with a time set."""

from collections.abc import Callable, Iterable
from typing import Any

from pyomo.core import Constraint, Param, Var
from pyomo.core.expr import identify_mutable_parameters, identify_variables, replace_expressions
from pyomo.dae import DerivativeVar

from pyomo_models.dynamics.trajectories import doc_and_unit
from pyomo_models.hybrid.declaration import Declaration, identifier, number
from pyomo_models.support.marks import Mark

Rule = Callable[[float], Any]


class TimedCopy:
    """States and inputs get a time index. Mutable parameters and fixed variables become mutable
    parameters of the block, so that it stands alone. `clock` gives the real time at a point."""

    def __init__(
        self, process: Declaration, block: Any, time: Any, clock: Rule, also: Iterable[Any] = ()
    ) -> None:
        self.process, self.block, self.time, self._clock = process, block, time, clock
        self._constants: dict[int, Any] = {}
        self.balances: list[Any] = []
        self.series: dict[str, Any] = {}
        self.parameters: dict[str, Any] = {}
        # The user's names come first, so that only ours have to give way.
        self._copy_data([*_expressions(process), *also])
        for name, original in process.parameters.items():
            self.parameters[name] = self._constants[id(original)] = self._variable(original)
            if original.fixed:
                self.parameters[name].fix()
        for name, original in {**process.states, **process.inputs}.items():
            self.series[name] = self._variable(original, time)
            if name in process.states:
                Mark.PHYSICAL_DOMAIN.set(self.series[name])
            elif original.fixed:
                self.series[name].fix()

    def add(self, name: str, component: Any) -> Any:
        """Under that name or, if it is taken, with underscores after it."""
        name = identifier(name) or "unnamed"
        while hasattr(self.block, name) or any(name == mark.value for mark in Mark):
            name += "_"
        self.block.add_component(name, component)
        return component

    def at(self, expression: Any, t: float, extra: dict[int, Any] | None = None) -> Any:
        """The expression at one point. `extra` holds further replacements, by `id`."""
        process = self.process
        originals = {**process.states, **process.inputs}
        return replace_expressions(
            expression,
            {
                **self._constants,
                **{id(each): self.series[name][t] for name, each in originals.items()},
                id(process.time): self._clock(t),
                **(extra or {}),
            },
        )

    def add_balance(self, state: Any, rate: Rule) -> None:
        slope = self.add(f"d{state.local_name}", DerivativeVar(state, wrt=self.time, initialize=0))
        balance = Constraint(self.time, rule=lambda _, t: slope[t] == rate(t))
        self.balances.append(self.add(f"balance_{state.local_name}", balance))

    def set_start(self) -> None:
        for name in self.process.states:
            first, start = self.series[name][self.time.first()], self.process.start_of(name)
            if hasattr(start, "is_constant") and not start.is_constant():
                self.add(f"start_{name}", Constraint(expr=first == self._timeless(start)))
            else:
                first.fix(number(start, f"The initial value of {name}"), skip_validation=True)

    def _timeless(self, expression: Any) -> Any:
        return replace_expressions(expression, self._constants)

    def _variable(self, original: Any, *index: Any) -> Any:
        # A bound from the domain must stay one: a diagnosis does not move those.
        bounds = tuple(
            None
            if bound is None or (not hasattr(bound, "is_constant") and bound == edge)
            else self._timeless(bound)
            for bound, edge in zip(
                (original.lower, original.upper), original.domain.bounds(), strict=True
            )
        )
        variable = Var(
            *index,
            domain=original.domain,
            bounds=bounds,
            initialize=original.value,
            doc=described(original),
        )
        return self.add(original.name, variable)

    def _copy_data(self, expressions: list[Any]) -> None:
        process = self.process
        declared = [
            *process.states.values(),
            *process.inputs.values(),
            *process.parameters.values(),
        ]
        known = {id(each) for each in [*declared, process.time]}
        bounds = [bound for each in declared for bound in (each.lower, each.upper)]
        for expression in [*expressions, *bounds]:
            if not hasattr(expression, "is_expression_type"):
                continue
            for data in [*identify_variables(expression), *identify_mutable_parameters(expression)]:
                is_data = data.fixed if data.is_variable_type() else not data.is_constant()
                if is_data and id(data) not in known and id(data) not in self._constants:
                    copy = Param(
                        initialize=number(data, data.name), mutable=True, doc=described(data)
                    )
                    self._constants[id(data)] = self.add(data.name, copy)


def described(member: Any) -> str | None:
    doc, unit = doc_and_unit(member)
    return f"{doc} [{unit}]".strip() if unit else doc or None


def _expressions(process: Declaration) -> list[Any]:
    events = [each for leaving in process.transitions.values() for each in leaving]
    return [
        *(rate for rates in process.modes.values() for rate in rates),
        *(part for each in events for part in (each.guard, *each.reset.values())),
        *process.initial.values(),
    ]
