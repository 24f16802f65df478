"""Where in time and space a member of a component lies, and what its family is called."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import repeat
from numbers import Real
from typing import Any, NamedTuple

from pyomo.core.base.component_namer import name_repr
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_models.dynamics.axes.mesh import continuous_positions
from pyomo_models.support.errors import ModelError

STAR = "*"


class Place(NamedTuple):
    family: str  # Pyomo's slice notation, with * for time and space
    time: Any  # the member of the time set, or None
    space: tuple[Any, ...]
    template: str  # the family, with a NUL where time stands
    axes: tuple[Any, ...] = ()  # the sets that `space` lies in
    phase: int = 0

    def at(self, time: Any) -> str:
        return self.template.replace("\0", shown(time, 10))


def shown(member: Any, digits: int) -> str:
    return f"{member:.{digits}g}" if isinstance(member, Real) else name_repr(member)


_NOWHERE = Place("", None, (), "")


class Locator:
    """Finds places. Members of time-indexed blocks belong to one family across those blocks.

    `phases` numbers the phase of each time set. `stepped` says where plain sets that count as
    axes stand in each component's index, by the component's `id`.
    """

    def __init__(
        self,
        time_sets: Sequence[Any],
        block: Any = None,
        phases: Sequence[int] = (),
        stepped: Mapping[int, list[tuple[int, Any]]] | None = None,
    ) -> None:
        anchor = time_sets[0] if block is None and time_sets else block
        self.model = None if anchor is None else anchor.model()
        self._time_sets = dict(zip(map(id, time_sets), phases or repeat(0), strict=False))
        self._stepped = stepped or {}
        self._blocks: dict[int, Place] = {}
        self._components: dict[int, tuple[Place, list[tuple[int, Any]], dict[Any, Any]]] = {}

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
        time, space, axes, phase = outer.time, outer.space, outer.axes, outer.phase
        for position, axis in positions:
            is_time = id(axis) in self._time_sets
            if is_time:
                time, phase = parts[position], self._time_sets[id(axis)]
            else:
                space, axes = (*space, parts[position]), (*axes, axis)
            parts[position] = _TIME if is_time else _SPACE
        key = tuple(parts)
        if key not in names:
            inside = ",".join(_MARKS.get(id(part)) or name_repr(part) for part in parts)
            template = f"{outer.template}[{inside}]"
            names[key] = template.replace("\0", STAR), template
        family, template = names[key]
        return Place(family, time, space, template, axes, phase)

    def _describe(self, component: Any) -> tuple[Place, list[tuple[int, Any]], dict[Any, Any]]:
        block = component.parent_block()
        if block is None or block.parent_block() is None:
            outer = _NOWHERE
        else:
            if id(block) not in self._blocks:
                self._blocks[id(block)] = self(block)
            outer = self._blocks[id(block)]
        template = (outer.template and outer.template + ".") + name_repr(component.local_name)
        place = outer._replace(family=template.replace("\0", STAR), template=template)
        positions = continuous_positions(component) + self._stepped.get(id(component), [])
        return place, sorted(positions, key=lambda each: each[0]), {}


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
        alias = _alias_named(reference, locate.model)
        return [reference] if alias is None else names_for(alias, locate)
    if isinstance(reference, IndexedComponent_slice):
        return list(dict.fromkeys(locate(member).family for member in reference))
    if not hasattr(reference, "ctype"):
        raise ModelError(f"Expected a model component or its name, but got {reference!r}.")
    if reference.is_indexed() and reference.is_reference():
        return list(dict.fromkeys(locate(member).family for member in reference.values()))
    return [reference.name]


def _alias_named(name: str, model: Any) -> Any | None:
    """The `Reference`, such as a port's member, that a name leads to."""
    found = find_named(model, name.removesuffix("[*]").removesuffix("[:]"))
    if isinstance(found, IndexedComponent_slice):
        stem = find_named(model, name.rpartition("[")[0])
        return found if _is_alias(stem) else None
    return found if _is_alias(found) else None


def _is_alias(component: Any) -> bool:
    return isinstance(component, IndexedComponent) and component.is_reference()


def find_named(model: Any, name: str) -> Any | None:
    if model is None or "|" in name:  # after which Pyomo would unpickle an index
        return None
    try:
        return model.find_component(name)
    except (OSError, ValueError, TypeError, AssertionError):  # what its parser raises
        return None


def select(wanted: str, names: Iterable[str]) -> set[str]:
    """The names that `wanted` stands for, under the strictest reading that finds any.

    `tank.h[*]` is also found by `tank.h[:]`, `tank.h`, `tank` and `h`.
    """
    wanted = wanted.replace(" ", "").replace(":", STAR)
    spellings = {name: _spellings(name.replace(" ", "")) for name in names}
    readings: list[Callable[[list[str]], bool]] = [
        lambda forms: forms[0] == wanted,
        lambda forms: wanted in forms,
        lambda forms: any(form.startswith((f"{wanted}.", f"{wanted}[")) for form in forms),
        lambda forms: any(form.endswith(f".{wanted}") for form in forms),
    ]
    for reading in readings:
        if found := {name for name, forms in spellings.items() if reading(forms)}:
            return found
    return set()


def _spellings(name: str) -> list[str]:
    bare = name.rpartition("[")[0] if name.endswith("]") else name
    unstarred = name.replace("[*]", "").replace("*,", "").replace(",*", "")
    whole_numbers = name.replace(".0]", "]").replace(".0,", ",")
    return [name, bare, unstarred, whole_numbers]
