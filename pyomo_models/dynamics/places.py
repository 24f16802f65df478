"""Where in time and space a member of a component lies, and what its family is called."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pyomo.core.base.component_namer import name_repr
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_models.dynamics.mesh import continuous_positions
from pyomo_models.errors import ModelError

STAR = "*"


class Place(NamedTuple):
    family: str  # Pyomo's slice notation, with * for time and space
    time: float | None
    space: tuple[float, ...]
    template: str  # the family, with a NUL where time stands

    def at(self, time: float) -> str:
        return self.template.replace("\0", f"{time:.10g}")


_NOWHERE = Place("", None, (), "")


class Locator:
    """Finds places. Members of time-indexed blocks belong to one family across those blocks."""

    def __init__(self, time_sets: Sequence[Any]) -> None:
        self._time_sets = {id(each) for each in time_sets}
        self._blocks: dict[int, Place] = {}
        self._components: dict[int, tuple[Place, list[tuple[int, bool]], dict[Any, Any]]] = {}

    def __call__(self, member: Any) -> Place:
        component = member.parent_component()
        known = self._components.get(id(component))
        if known is None:
            known = self._components[id(component)] = self._describe(component)
        outer, positions, names = known
        if not component.is_indexed():
            return outer
        index = member.index()
        parts = list(index) if index.__class__ is tuple else [index]
        time, space = outer.time, outer.space
        for position, is_time in positions:
            if is_time:
                time = parts[position]
            else:
                space = (*space, parts[position])
            parts[position] = _TIME if is_time else _SPACE
        key = tuple(parts)
        if key not in names:
            inside = ",".join(_MARKS.get(id(part)) or name_repr(part) for part in parts)
            template = f"{outer.template}[{inside}]"
            names[key] = template.replace("\0", STAR), template
        family, template = names[key]
        return Place(family, time, space, template)

    def _describe(self, component: Any) -> tuple[Place, list[tuple[int, bool]], dict[Any, Any]]:
        block = component.parent_block()
        if block is None or block.parent_block() is None:
            outer = _NOWHERE
        else:
            if id(block) not in self._blocks:
                self._blocks[id(block)] = self(block)
            outer = self._blocks[id(block)]
        template = (outer.template and outer.template + ".") + name_repr(component.local_name)
        place = Place(template.replace("\0", STAR), outer.time, outer.space, template)
        axes = [(at, id(axis) in self._time_sets) for at, axis in continuous_positions(component)]
        return place, axes, {}


_TIME, _SPACE = object(), object()
_MARKS = {id(_TIME): "\0", id(_SPACE): STAR}


def as_references(given: Any) -> list[Any]:
    """A list, whether the user gave one name or component, or several."""
    if given is None:
        return []
    single = isinstance(given, str | IndexedComponent_slice) or hasattr(given, "ctype")
    return [given] if single else list(given)


def names_for(reference: Any, locate: Locator) -> list[str]:
    """The names that a component, member, slice or string stands for."""
    if isinstance(reference, str):
        return [reference]
    if isinstance(reference, IndexedComponent_slice):
        return list(dict.fromkeys(locate(member).family for member in reference))
    if not hasattr(reference, "ctype"):
        raise ModelError(f"Expected a model component or its name, but got {reference!r}.")
    if reference.is_indexed() and reference.is_reference():
        return list(dict.fromkeys(locate(member).family for member in reference.values()))
    return [reference.name]


def matches(wanted: str, name: str) -> bool:
    """Whether `wanted` is the name, or the name less some trailing indices or all its stars."""
    wanted, name = wanted.replace(" ", "").replace(":", STAR), name.replace(" ", "")
    bare = name.rpartition("[")[0] if name.endswith("]") else name
    unstarred = name.replace("[*]", "").replace("*,", "").replace(",*", "")
    return wanted in (name, bare, unstarred, f"{bare}[*]")
