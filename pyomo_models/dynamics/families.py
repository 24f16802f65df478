"""Groups constraint rows into the families that the modeller thinks of as one equation."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from pyomo.core import ConstraintList
from pyomo.core.base.component_namer import name_repr

from pyomo_models.dynamics.axes.places import STAR, Place
from pyomo_models.solver.rows import Rows


def row_families(
    constraints: Sequence[Any],
    places: Sequence[Place],
    rows: Rows,
    symbols: Sequence[Any],
    column_places: Sequence[Place],
) -> list[str]:
    """A family name for each row.

    A constraint indexed by time is a family as it stands. Rows of a `ConstraintList`, or rows
    indexed by a plain list of times, form a family when they have the same shape.
    """
    names = [place.family for place in places]
    loose = [
        row
        for row, constraint in enumerate(constraints)
        if places[row].time is None
        and constraint.parent_component().is_indexed()
        and (
            isinstance(constraint.parent_component(), ConstraintList)
            or any(column_places[column].time is not None for column in rows.columns_of(row))
        )
    ]
    if not loose:
        return names
    shapes = defaultdict(set)
    for number, terms in enumerate(rows.groups):
        for row in terms.rows.tolist():
            shapes[row].add(number)

    def quantity(column: int) -> Any:
        place = column_places[column]
        return id(symbols[column].parent_component()) if place.time is None else place.family

    groups = defaultdict(list)
    for row in loose:
        quantities = frozenset(quantity(column) for column in rows.columns_of(row))
        kind = frozenset(shapes[row]), quantities, constraints[row].equality
        groups[id(constraints[row].parent_component()), kind].append(row)
    starred = {
        key: _starred([constraints[row] for row in members], places[members[0]])
        for key, members in groups.items()
    }
    uses = Counter(starred.values())
    components = Counter(key[0] for key in groups)
    for key, members in groups.items():
        first, last = constraints[members[0]], constraints[members[-1]]
        name = starred[key]
        is_list = isinstance(first.parent_component(), ConstraintList)
        if first is not last and (uses[name] > 1 or (is_list and components[key[0]] > 1)):
            name = f"{name.rpartition('[')[0]}[{_index(first)}..{_index(last)}]"
        for row in members:
            names[row] = name
    return names


def _starred(members: Sequence[Any], place: Place) -> str:
    indices = [_parts(member) for member in members]
    if len(set(indices)) == 1:
        return place.family
    parts = (
        name_repr(seen[0]) if len(set(seen)) == 1 else STAR for seen in zip(*indices, strict=False)
    )
    stem = place.family[: -len(_index(members[0])) - 2]
    if not place.family.endswith(f"[{_index(members[0])}]"):
        stem = place.family.rpartition("[")[0]
    return f"{stem}[{','.join(parts)}]"


def _parts(member: Any) -> tuple[Any, ...]:
    index = member.index()
    return index if isinstance(index, tuple) else (index,)


def _index(member: Any) -> str:
    return ",".join(map(name_repr, _parts(member)))
