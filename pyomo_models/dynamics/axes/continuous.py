"""Which of a model's continuous sets are time, and in what order its phases come."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pyomo.core import Constraint
from pyomo.core.expr import identify_variables

from pyomo_models.dynamics.axes import names
from pyomo_models.dynamics.axes.mesh import (
    continuous_positions,
    continuous_sets,
    derivative_variables,
    time_sets,
)
from pyomo_models.dynamics.axes.places import Locator, find_named
from pyomo_models.support.errors import ModelError

NO_TIME = "none"


@dataclass(frozen=True)
class ContinuousAxes:
    """A phase is one set, or several where separate units each bring their own copy of it.

    A steady model along a length has one phase too, which is integrated but is not time.
    """

    phases: tuple[tuple[Any, ...], ...]
    space: tuple[Any, ...]
    is_time: bool

    @property
    def sets(self) -> list[Any]:
        return [each for phase in self.phases for each in phase]


def continuous_axes(model: Any, time: Any = None) -> ContinuousAxes:
    """`time` is the user's word on which set is time. It may name a stepped one, or 'none'."""
    sets = continuous_sets(model)
    name = time if time is None or isinstance(time, str) else time.name
    is_elsewhere = not sets or name == NO_TIME or find_named(model.model(), name or "") is not None
    if name is not None and is_elsewhere and all(each.name != name for each in sets):
        return ContinuousAxes((), tuple(sets), False)
    chain = _chain(model, sets)
    if name is None:
        rivals = (each for each in sets if all(each is not link for link in chain))
        is_chain = not all(names.names_space(each.local_name) for each in chain) and not any(
            names.names_time(each.local_name) for each in rivals
        )
    else:
        is_chain = any(each.name == name for each in chain)
    phases = [(each,) for each in chain] if is_chain else _one_phase(model, sets, time)
    taken = {id(each) for phase in phases for each in phase}
    return ContinuousAxes(
        tuple(phases),
        tuple(each for each in sets if id(each) not in taken),
        bool(phases) and (name is not None or not names.names_space(phases[0][0].local_name)),
    )


def _one_phase(model: Any, sets: list[Any], time: Any) -> list[tuple[Any, ...]]:
    twice = (each.get_continuousset_list() for each in derivative_variables(model))
    curved = {id(axes[0]) for axes in twice if len(axes) == 2 and axes[0] is axes[1]}
    is_space = [names.names_space(each.local_name) for each in sets]
    if time is None and all(is_space) and all(id(each) in curved for each in sets):
        return []
    try:
        return [tuple(time_sets(model, time))]
    except ModelError:
        if time is None and all(a or id(b) in curved for a, b in zip(is_space, sets, strict=True)):
            return []
        raise


def _chain(model: Any, sets: list[Any]) -> list[Any]:
    """The longest run of sets in which equations join each one's end to the next one's start."""
    following = {id(one): other for one, other in _joins(model)} if len(sets) > 1 else {}
    runs = []
    for first in sets:
        run = [first]
        while (after := following.get(id(run[-1]))) is not None and all(
            after is not each for each in run
        ):
            run.append(after)
        runs.append(run)
    # A cycle has no first phase but the one that starts earliest, or was declared first.
    longest = max(runs, key=lambda run: (len(run), -run[0].first()), default=[])
    return longest if len(longest) > 1 else []


def _joins(model: Any) -> Iterator[tuple[Any, Any]]:
    locate = Locator([], model)
    for constraint in model.component_objects(Constraint, active=True):
        rows = list(constraint.values())
        for row in rows[:1] if continuous_positions(constraint) else rows:
            if not row.equality:
                continue
            places = [locate(each) for each in identify_variables(row.expr)]
            for one in places:
                for other in places:
                    yield from _end_to_start(one, other)


def _end_to_start(one: Any, other: Any) -> Iterator[tuple[Any, Any]]:
    own, theirs = (
        [
            (axis, at)
            for axis, at in zip(place.axes, place.space, strict=True)
            if all(axis is not each for each in against.axes)
        ]
        for place, against in ((one, other), (other, one))
    )
    if len(own) == len(theirs) == 1:
        (first, end), (second, start) = own[0], theirs[0]
        if end == first.last() and start == second.first():
            yield first, second
