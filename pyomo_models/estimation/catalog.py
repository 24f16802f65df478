"""A model's variables, parameters and expressions by name, each with its members over time."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core import Expression, Param, Var
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.dae import DerivativeVar

from pyomo_models.dynamics.axes.mesh import derivative_variables
from pyomo_models.dynamics.axes.places import Locator, select
from pyomo_models.support.errors import ModelError, listing, unknown_name

Line = dict[Any, Any]  # members by time; one member under None where there is no time


class Catalog:
    """Names are those of `System.series_name`, and are the same on every mesh."""

    def __init__(self, model: Any, axes: Sequence[Any]) -> None:
        self._model, self.axes, self.locate = model, axes, Locator(axes)
        self.lines: dict[str, Line] = defaultdict(dict)
        self._immutable: list[str] = []
        for component in model.component_objects((Var, DerivativeVar, Param, Expression)):
            if component.ctype is Param and not component.mutable:
                self._immutable.append(component.name)
            elif not component.is_reference():
                for member in component.values():
                    self.lines[self.name_of(member)][self.locate(member).time] = member
        self.lines = dict(self.lines)

    def name_of(self, member: Any) -> str:
        place = self.locate(member)
        name = place.template
        for coordinate in place.space:
            name = name.replace("*", f"{coordinate:g}", 1)
        return name.replace("\0", "*")

    def first(self, name: str) -> Any:
        line = self.lines[name]
        return line[min(line) if self.has_time(name) else None]

    def has_time(self, name: str) -> bool:
        return None not in self.lines[name]

    def matches(self, reference: Any) -> list[str]:
        """Everything that a component, a slice or a name stands for. Letter case may differ."""
        if not isinstance(reference, str):
            return self._names_of(reference)
        wanted = reference.strip()
        found = select(wanted, self.lines)
        # A name may come from a file's header, and Pyomo's parser unpickles what follows a bar.
        if not found and "|" not in wanted:
            with suppress(OSError, ValueError, TypeError, AssertionError, IndexError, ModelError):
                found = set(self._names_of(self._model.find_component(wanted)))
        if not found and not select(wanted, self._immutable):
            folded = select(wanted.casefold(), map(str.casefold, self.lines))
            found = {name for name in self.lines if name.casefold() in folded}
        return [name for name in self.lines if name in found]

    def find(self, reference: Any, what: str) -> list[str]:
        if found := self.matches(reference):
            return found
        name = getattr(reference, "name", str(reference))
        if select(name, self._immutable):
            raise ModelError(f"The {what} '{name}' cannot change. Declare it with mutable=True.")
        raise unknown_name(what, name, self.lines)

    def find_one(self, reference: Any, what: str, timed: bool = True) -> str:
        name, *others = self.find(reference, what)
        if others:
            raise ModelError(f"The {what} could be any of {listing([name, *others])}. Name one.")
        if timed and not self.has_time(name):
            raise ModelError(f"The {what} '{name}' does not vary in time. Name one that does.")
        return name

    def rates(self) -> dict[str, str]:
        """For each state, the name of its derivative in time."""
        found = {}
        for derivative in derivative_variables(self._model):
            wrt, state = derivative.get_continuousset_list(), derivative.get_state_var()
            if len(wrt) == 1 and any(wrt[0] is axis for axis in self.axes):
                for index, member in derivative.items():
                    found[self.name_of(state[index])] = self.name_of(member)
        return found

    def find_states(self, reference: Any, what: str) -> list[str]:
        """A state may also be named by its derivative, or by its member at the start."""
        rates = self.rates()
        states = {rate: state for state, rate in rates.items()} | {name: name for name in rates}
        names = self.find(reference, "state")
        if not any(name in states for name in names):
            raise ModelError(
                f"{listing(names)} has no derivative in time, so it can have no {what}. "
                f"The states are {listing(rates)}."
            )
        return list(dict.fromkeys(states[name] for name in names if name in states))

    def _names_of(self, reference: Any) -> list[str]:
        if isinstance(reference, IndexedComponent_slice):
            members = list(reference)
        elif not hasattr(reference, "ctype"):
            raise ModelError(f"Expected a model component or its name, but got {reference!r}.")
        else:
            members = list(reference.values()) if reference.is_indexed() else [reference]
        names = (self.name_of(member) for member in members if hasattr(member, "ctype"))
        return [name for name in dict.fromkeys(names) if name in self.lines]


def is_bare(given: Any) -> bool:
    """Whether this is one setting for every output or measured state, without their names."""
    if isinstance(given, list) and all(isinstance(each, tuple) for each in given):
        return False
    return given is not None and not isinstance(given, Mapping | ComponentMap)


def pairs(given: Any, what: str) -> list[tuple[Any, Any]]:
    """The items of a mapping. Pairs serve too, since a dict cannot take every Pyomo object."""
    if given is None:
        return []
    try:
        return [(key, each) for key, each in (given.items() if hasattr(given, "items") else given)]
    except (TypeError, ValueError):
        raise ModelError(f"{what} must map names to settings, as in {{'T': 0.5}}.") from None
