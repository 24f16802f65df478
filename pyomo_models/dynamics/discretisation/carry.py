"""Carries what was set at every old point of a continuous set over to its new points."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from pyomo.core import Constraint, value

from pyomo_models.dynamics.audit.pointwise import bound_was_edited, lapses
from pyomo_models.dynamics.axes.mesh import continuous_sets, time_sets
from pyomo_models.dynamics.axes.places import Locator
from pyomo_models.dynamics.discretisation import expansion
from pyomo_models.dynamics.findings import Finding, finding
from pyomo_models.dynamics.structure import Structure
from pyomo_models.dynamics.system import System
from pyomo_models.support.errors import ModelError

ASSUMED = "assumed"  # the code of a note that is no finding
_Line = dict[float, Any]


def fill_tables(model: Any, axis: Any, old: set[float]) -> list[Finding]:
    """This must precede the rules, which build immutable parameters into their rows."""
    notes = []
    for table in list(expansion.tables(model, axis, old)):
        parameter = table.parameter
        for point, source in _sources(table.indices, old):
            index, number = table.indices[point], table.values[source]
            if parameter.mutable:
                parameter[index] = number
            else:
                parameter._data[index] = number
        if len(set(table.values.values())) > 1 and len(table.indices) > len(old):
            notes.append(_held("default_parameter", expansion.table_name(table), len(old)))
    return notes


def keep_switched_off(model: Any, axis: Any, old: set[float]) -> None:
    for constraint in model.component_objects(Constraint, active=True):
        for line in expansion.lines_along(constraint, axis):
            members = {
                at: constraint[index] for at, index in line.items() if index in constraint._data
            }
            if all(point in members and not members[point].active for point in old):
                for member in members.values():
                    member.deactivate()


def carry_pointwise_data(model: Any, axes: Sequence[Any], old: set[float]) -> list[Finding]:
    lines = [line for axis in axes for line in expansion.variable_lines(model, axis)]
    changes = [(line, what) for line in lines for what in _set_at_old_points(line, old)]
    if not changes:
        return []
    variables = [change for change in changes if change[0][min(old)].is_variable_type()]
    parameters = [change for change in changes if not change[0][min(old)].is_variable_type()]
    locate = Locator(axes)
    notes = [_carry(line, what, old, locate) for line, what in parameters]
    meant = _by_structure(model, axes, old, variables)
    if meant is None:
        meant = [change for change in variables if _by_declaration(model, axes, old, *change)]
    notes += [_carry(line, what, old, locate) for line, what in meant]
    return [note for note in notes if note is not None]


def _set_at_old_points(line: _Line, old: set[float]) -> Iterator[str]:
    if not old < line.keys():
        return
    before = [line[point] for point in old]
    after = [member for point, member in line.items() if point not in old]
    if not before[0].is_variable_type():
        # Only parameters inside indexed blocks get here with their declared value still on.
        declared = {member(exception=False) for member in after}
        given = {member(exception=False) for member in before}
        separate = before[0].parent_component() is not after[0].parent_component()
        if separate and len(declared) == 1 and not given & {*declared, None}:
            yield "value"
        return
    if all(member.fixed for member in before) and not any(member.fixed for member in after):
        yield "value"
    for side in ("lower", "upper"):
        if all(bound_was_edited(member, side) for member in before) and not bound_was_edited(
            after[0], side
        ):
            yield side


def _by_structure(
    model: Any, axes: Sequence[Any], old: set[float], changes: list[tuple[_Line, str]]
) -> list[tuple[_Line, str]] | None:
    """The equations tell an input from a start with a target, where they can be read."""
    if changes and len(continuous_sets(model)) == len(axes):
        with suppress(ModelError):
            system = System(model, axes[0], discrete_too=True)
            found = {
                (id(system.symbols[each.old[0]]), each.what)
                for each in lapses(Structure(system), old)
            }
            return [
                (line, what)
                for line, what in changes
                if (id(line[min(old)]), what) in found
                or (what != "value" and _is_uniform(line, what, old))
            ]
    return None


def _by_declaration(
    model: Any, axes: Sequence[Any], old: set[float], line: _Line, what: str
) -> bool:
    first = line[min(old)]
    if what != "value" or not getattr(first.parent_component(), "_derivative", None):
        return True
    place = Locator(axes)(first)
    if not place.space:
        return len(old) > 2 and _is_uniform(line, what, old)
    # A field: its initial profile and its boundary values are data, whatever else is fixed.
    times = time_sets(model)
    place = Locator(times)(first)
    if any(axis is axes[0] for axis in times):
        edges = {
            edge for axis in continuous_sets(model) if axis is not axes[0] for edge in axis.bounds()
        }
        is_data = bool(edges.intersection(place.space))
    else:
        is_data = place.time == times[0].first()
    if is_data and not _is_uniform(line, what, old):
        raise ModelError(
            f"{place.family} is fixed to different values at the ends of '{axes[0].name}', so its "
            "values in between are unknown. Fix it after discretising, or with a constraint."
        )
    return is_data


def _setting(member: Any, what: str) -> Any:
    return member.value if what == "value" else member._lb if what == "lower" else member._ub


def _is_uniform(line: _Line, what: str, old: set[float]) -> bool:
    settings = (_setting(line[point], what) for point in old)
    return len({None if each is None else value(each) for each in settings}) == 1


def _carry(line: _Line, what: str, old: set[float], locate: Locator) -> Finding | None:
    for point, source in _sources(line, old):
        member, setting = line[point], _setting(line[source], what)
        if what != "value":
            setattr(member, what, setting)
        elif member.is_variable_type():
            member.fix(setting, skip_validation=True)
        else:
            member.set_value(setting)
    if _is_uniform(line, what, old):
        return _ends_as_whole(locate(line[min(old)]).family, what) if len(old) == 2 else None
    code = "freed_input" if line[min(old)].is_variable_type() else "default_parameter"
    return _held(code, locate(line[min(old)]).family, len(old))


def _sources(line: _Line, old: set[float]) -> Iterator[tuple[float, float]]:
    """Each new point with the old point before it."""
    earlier = sorted(old)
    return ((at, earlier[bisect_right(earlier, at) - 1]) for at in line if at not in old)


def _ends_as_whole(name: str, what: str) -> Finding:
    """With only the two ends declared, setting a variable and setting its ends look the same."""
    subject = f"the value of {name}" if what == "value" else f"the {what} bound of {name}"
    return finding(ASSUMED, [name], subject, "was set at both ends, and now holds throughout.")


def _held(code: str, name: str, count: int) -> Finding:
    return finding(
        code,
        [name],
        f"{name} was set at {count} points only. Each setting is held until the next point.",
        "To vary it in another way, declare it with a function of time.",
    )
