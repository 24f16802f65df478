"""Groups a system's rows into limits: bounds, constraints, targets and adjustable data."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_models.dynamics.axes.places import find_named
from pyomo_models.dynamics.structure import Structure
from pyomo_models.dynamics.system import LOWER, UPPER, Relations, System, grouped, numbered
from pyomo_models.solver.discrete import is_generated
from pyomo_models.support.arrays import Indices
from pyomo_models.support.errors import ModelError
from relaxation.limits.limit import Source


@dataclass(frozen=True)
class Draft:
    source: Source
    members: Relations
    name: str
    equations: Indices = field(default_factory=lambda: np.zeros(0, dtype=int))


def is_constraint(owner: Any) -> bool:
    return hasattr(owner, "to_bounded_expression")


def is_domain_bound(variable: Any, sign: int) -> bool:
    return variable.domain.bounds()[sign > 0] == variable.bounds[sign > 0]


def is_part_of_a_choice(variable: Any, sign: int) -> bool:
    """The 0 and 1 of a binary, and the bounds of what Pyomo adds for a piecewise function."""
    return is_generated(variable) or (variable.is_binary() and is_domain_bound(variable, sign))


def ranges(system: System, apart: Collection[int]) -> Iterator[Draft]:
    """Bounds and inequalities. Members whose owner's `id` is in `apart` stand by themselves."""
    relations = system.inequalities
    is_bound = [not is_constraint(owner) for owner in relations.owners]
    alone = [id(owner) * (id(owner) in apart) for owner in relations.owners]
    keys = numbered(zip(relations.names, relations.signs.tolist(), is_bound, alone, strict=True))
    for rows in grouped(keys):
        members = relations.take(rows[np.argsort(relations.points[rows], kind="stable")])
        if not is_bound[rows[0]]:
            yield Draft(Source.CONSTRAINT, members, _name(system, members))
            continue
        later, *start = _with_start_apart(system, members)
        for part in (*_with_waypoints_apart(system, later), *start):
            sign = int(part.signs[0])
            if not all(is_part_of_a_choice(owner, sign) for owner in part.owners):
                yield Draft(Source.BOUND, part, _name(system, part))


def _with_start_apart(system: System, members: Relations) -> list[Relations]:
    """Where an input is freed after the start and given bounds, its start keeps the old ones."""
    room = -members.rows.constant
    is_start = (members.points == 0) & (members.rows.count(system.free) == 0)
    later = room[~is_start]
    if not (is_start.any() and later.size) or np.ptp(later) or room[is_start].min() <= later[0]:
        return [members]
    return [members.take(np.flatnonzero(part)) for part in (~is_start, is_start)]


def _with_waypoints_apart(system: System, members: Relations) -> list[Relations]:
    """One bound for the whole horizon, and a tighter one at a single time, are two limits."""
    room, points = -members.rows.constant, members.points
    if members.rows.linear.nnz != len(members) or members.rows.groups:
        return [members]
    is_tighter = room < room.max()
    times = np.unique(points[is_tighter])
    is_final = times.tolist() == [len(system.times) - 1]
    are_few = 3 * len(times) <= len(np.unique(points)) and not np.any(np.diff(times) == 1)
    if not times.size or np.ptp(points) == 0 or not (is_final or are_few):
        return [members]
    parts = [~is_tighter, *(is_tighter & (points == time) for time in times)]
    return [members.take(np.flatnonzero(part)) for part in parts]


def targets(structure: Structure) -> Iterator[Draft]:
    system, equations = structure.system, structure.system.equations
    rows = np.flatnonzero(structure.is_target_row)
    moments = np.where(structure.is_wish, -1, equations.points)[rows]
    for alike in grouped(numbered(zip(equations.families[rows], moments, strict=True))):
        yield from on_equations(system, Source.TARGET, rows[alike])
    columns = np.flatnonzero(structure.is_target_column)
    places = zip(system.families[columns], system.points[columns], strict=True)
    for alike in grouped(numbered(places)):
        yield from on_columns(system, Source.TARGET, columns[alike])


def adjustable_data(structure: Structure, reference: Any) -> Iterator[Draft]:
    system, name = structure.system, getattr(reference, "name", reference)
    named = find_named(system.model.model(), name) if isinstance(reference, str) else reference
    is_plain = ~structure.is_discretisation & ~structure.is_target_row
    equations = [
        row for row, each in enumerate(system.equations.owners) if each is named and is_plain[row]
    ]
    if equations:
        yield from on_equations(system, Source.DATA, np.array(equations))
        return
    if name in system.axis.sets:
        raise ModelError(
            "The end of a time set is no parameter. Leave it out: it is offered as a data repair "
            "wherever the model can be stretched."
        )
    columns = system.find_columns(reference, "parameter or variable")
    drafts: list[Draft] = []
    for alike in grouped(system.families[columns]):
        own = columns[alike]
        if (given := own[~structure.open_columns[own]]).size:
            drafts += on_columns(system, Source.DATA, given)
        elif (initial := _initial_equations(system, own[system.is_first[own]])).size:
            drafts += on_equations(system, Source.DATA, initial)
    if not drafts and not structure.is_target_column[columns].any():
        raise ModelError(
            f"'{system.places[columns[0]].family}' is free, so it cannot be adjusted. Name a "
            "mutable Param, a fixed variable or an initial value."
        )
    yield from drafts


def _initial_equations(system: System, columns: Indices) -> Indices:
    rows = system.equations.rows
    holds_one = rows.count(np.isin(np.arange(system.width), columns)) == 1
    return np.flatnonzero(holds_one & (rows.count(system.free) == 1))


def on_columns(system: System, source: Source, columns: Indices) -> Iterator[Draft]:
    """The lower side and then the upper."""
    for sign in (LOWER, UPPER):
        members = system.pins(columns, sign, system.values[columns])
        yield Draft(source, members, _name(system, members))


def on_equations(system: System, source: Source, equations: Indices) -> Iterator[Draft]:
    plain = system.equations.take(equations)
    for sign in (LOWER, UPPER):
        rows = system.equations.rows.take(equations, sign)
        members = replace(plain, rows=rows, signs=plain.signs * sign)
        yield Draft(source, members, _name(system, members), equations)


def _name(system: System, members: Relations) -> str:
    """The family's name, unless the limit holds at one time only."""
    if len(members) == 1:
        return members.owners[0].name
    place = system.locate(members.owners[0])
    if place.time is not None and np.ptp(members.points) == 0:
        return place.at(place.time)
    return members.names[0]
