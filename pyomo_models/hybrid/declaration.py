"""What a hybrid process consists of, checked and put in order."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

from pyomo.core import ConcreteModel, Var, VarList, value
from pyomo.core.base.var import VarData
from pyomo.core.expr import InequalityExpression
from pyomo.core.expr.numvalue import NumericValue

from pyomo_models.dynamics.axes.mesh import continuous_positions
from pyomo_models.dynamics.axes.places import as_references
from pyomo_models.support import checks
from pyomo_models.support.errors import ModelError, listing, unknown_name

MAX_STATES = 200
MAX_MODES = 256

_Entry = TypeVar("_Entry")
Formula: TypeAlias = NumericValue | float  # a Pyomo expression, a variable or a number
Levels: TypeAlias = Formula | Iterable[Formula]  # one number, or one for each interval
Named: TypeAlias = Mapping[str, _Entry] | Mapping[VarData, _Entry]  # by name, or by the variable
Smoothing: TypeAlias = float | Mapping[str, float]
Variables: TypeAlias = Var | VarData | Iterable[Var | VarData]


@dataclass(frozen=True, eq=False)
class Event:
    """When `guard`, an inequality, comes to hold in the mode `source`, go to the mode `target`.

    Args:
        name: For results and messages. It must differ from the others that leave the same mode.
        guard: Such as `model.level >= 2`.
        source: Without it, the event can happen in any mode but its target.
        target: Without it, the mode stays.
        reset: New values of states by name, in terms of the values just before.
    """

    name: str
    guard: InequalityExpression
    source: str | None = None
    target: str | None = None
    reset: Named[Formula] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Transition:
    """An event as seen from one mode. It happens when `guard` rises through zero."""

    name: str
    guard: Any
    strict: bool
    target: str
    reset: dict[str, Any]


class Declaration:
    def __init__(
        self,
        states: Variables,
        modes: Mapping[str, Named[Formula]],
        events: Sequence[Event] = (),
        *,
        inputs: Variables = (),
        parameters: Variables = (),
        initial: Named[Formula] | None = None,
        time: VarData | None = None,
    ) -> None:
        self.states = _variables(states, "state")
        self.inputs = _variables(inputs, "input")
        self.parameters = _variables(parameters, "parameter")
        if not 1 <= len(self.states) <= MAX_STATES:
            raise ModelError(f"Give 1 to {MAX_STATES} states, not {len(self.states)}.")
        # Variables only refer weakly to their model, which must outlive the function that built it.
        self.model = next(iter(self.states.values())).model()
        self._own = ConcreteModel()
        self._own.time, self._own.integral = Var(), VarList()
        self._own.rate = Var(list(self.states))
        clocks = list(_variables(self._own.time if time is None else time, "time").values())
        if len(clocks) != 1:
            raise ModelError("time must be one scalar Var.")
        self.time = clocks[0]
        own = [] if time is None else [self.time.name]
        _require_distinct([*self.states, *self.inputs, *self.parameters, *own], "variable")
        self.integrands: list[tuple[Any, Any]] = []
        self.initial = by_name(initial or {}, self.states, "state")
        self.modes = self._read_modes(modes)
        self.transitions = self._read_events([events] if isinstance(events, Event) else events)

    def integral(self, integrand: Formula) -> VarData:
        """Return a stand-in for the integral over the horizon, for an objective or a constraint.

        `integrand` may use the states, inputs, parameters and time.
        """
        total = self._own.integral.add()
        self.integrands.append((total, integrand))
        return total

    def rate(self, state: VarData | str) -> VarData:
        """Return a stand-in for a state's final time derivative, for an objective or a constraint.

        `process.rate(model.level) == 0` thus asks for the level to end at rest.
        """
        (name,) = by_name({name_of(state): None}, self.states, "state")
        return self._own.rate[name]

    def start_of(self, name: str) -> Any:
        """A state's initial value, as a number or an expression of parameters."""
        if name in self.initial:
            return self.initial[name]
        return number(self.states[name].value, f"The initial value of the state {name}")

    def _read_modes(self, modes: Any) -> dict[str, list[Any]]:
        if not isinstance(modes, Mapping) or not 1 <= len(modes) <= MAX_MODES:
            raise ModelError(
                f"modes must map 1 to {MAX_MODES} names to rates, as in "
                "{'filling': {'level': model.inflow}}."
            )
        ordered = {}
        for mode, given in modes.items():
            rates = by_name(given, self.states, "state")
            if missing := [name for name in self.states if name not in rates]:
                raise ModelError(
                    f"The mode '{mode}' has no rate for {listing(missing)}. Give 0 to hold a state."
                )
            ordered[mode] = [rates[name] for name in self.states]
        return ordered

    def _read_events(self, events: Iterable[Event]) -> dict[str, list[Transition]]:
        transitions: dict[str, list[Transition]] = {mode: [] for mode in self.modes}
        for event in events:
            if not isinstance(event, Event):
                raise ModelError(f"events must hold Event objects, not {type(event).__name__}.")
            for mode in (event.source, event.target):
                if mode is not None and mode not in self.modes:
                    raise unknown_name("mode", str(mode), map(str, self.modes))
            if not isinstance(event.guard, InequalityExpression):
                raise ModelError(
                    f"The guard of '{event.name}' must be one inequality on variables, such as "
                    f"model.level >= 2, which also gives its direction. It is '{event.guard}'."
                )
            reset = by_name(event.reset, self.states, "state")
            if not reset and event.target in (None, event.source):
                raise ModelError(f"'{event.name}' changes nothing. Give it a target or a reset.")
            smaller, larger = event.guard.args
            others = [mode for mode in self.modes if mode != event.target]
            for mode in (others or list(self.modes)) if event.source is None else [event.source]:
                target = mode if event.target is None else event.target
                transitions[mode].append(
                    Transition(event.name, larger - smaller, event.guard.strict, target, reset)
                )
        for leaving in transitions.values():
            _require_distinct([each.name for each in leaving], "event")
        return transitions


def name_of(reference: Any) -> str:
    return str(getattr(reference, "name", reference))


def by_name(given: Any, known: Mapping[str, Any], what: str) -> dict[str, Any]:
    """A mapping whose keys are names or variables, with names for keys."""
    if not isinstance(given, Mapping):
        raise ModelError(f"Expected a dict by the name of each {what}, not {type(given).__name__}.")
    named = {name_of(key): entry for key, entry in given.items()}
    for name in named.keys() - known.keys():
        raise unknown_name(what, name, known)
    return named


def number(given: Any, what: str) -> float:
    if hasattr(given, "is_expression_type"):
        given = value(given, exception=False)
    return checks.finite(what, int(given) if isinstance(given, bool) else given)


def own_bounds(variable: Any) -> tuple[float, float]:
    """The bounds that are tighter than the variable's domain; infinite where there is none."""
    lower, upper = (
        infinity if bound is None or bound == edge else float(bound)
        for bound, edge, infinity in zip(
            variable.bounds, variable.domain.bounds(), (-math.inf, math.inf), strict=True
        )
    )
    return lower, upper


def identifier(name: str) -> str:
    """'tank[1].h' as 'tank_1_h'."""
    return name if name.isidentifier() else re.sub(r"\W+", "_", name).strip("_")


def _variables(given: Any, what: str) -> dict[str, Any]:
    members: list[Any] = []
    for each in as_references(given):
        if not isinstance(each, Var | VarData):
            raise ModelError(f"Each {what} must be a Pyomo Var, not '{name_of(each)}'.")
        if not each.parent_component().is_constructed():
            raise ModelError(f"The {what} {each.name} must belong to a ConcreteModel.")
        if continuous_positions(each.parent_component()):
            raise ModelError(
                f"The {what} {each.name} is indexed by a ContinuousSet. Declare it without time; "
                "the models with time are derived from the declaration."
            )
        members += each.values() if each.is_indexed() else [each]
    for member in members:
        if not member.is_continuous():
            raise ModelError(f"The {what} {member.name} must be continuous. Use modes for choices.")
    _require_distinct([member.name for member in members], what)
    return {member.name: member for member in members}


def _require_distinct(names: Sequence[str], what: str) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise ModelError(f"The {what} '{name}' is given twice. Each needs a name of its own.")
        seen.add(name)
