"""Recognises time that is stepped through a plain set, from how rows link its neighbours."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_models.dynamics.axes import names
from pyomo_models.dynamics.axes.continuous import NO_TIME
from pyomo_models.dynamics.axes.indexing import (
    PlainSet,
    in_order,
    members_by_row,
    nth_last,
    plain_sets,
)
from pyomo_models.support.arrays import Flags, Indices
from pyomo_models.support.errors import listing, unknown_name

_MOST = 0.75  # of a set's neighbours must be linked; the ends and a few gaps may lack a row
_FEW = 3  # members, which may be linked like a chain by chance
_MOST_COLLOCATION_POINTS = 11


@dataclass(eq=False)
class SteppedSet:
    """An axis made of plain sets whose members correspond, such as states' and inputs' steps."""

    parts: list[PlainSet]
    within_step: bool = False  # collocation points

    @property
    def name(self) -> str:
        return self._lead.name

    @property
    def local_name(self) -> str:
        return self._lead.local_name or "step"

    @property
    def _lead(self) -> PlainSet:
        return max(self.parts, key=lambda each: (each.is_named, len(each.members)))

    @cached_property
    def members(self) -> list[Any]:
        longest_first = sorted(self.parts, key=lambda each: -len(each.members))
        return in_order([member for part in longest_first for member in part.members])

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """Empty where the members are numbers."""
        if all(isinstance(each, Real) for each in self.members):
            return ()
        texts = [str(each) for each in self.members]
        for idle in (":00", " 00:00") if names.are_moments(self.members) else ():
            if all(text.endswith(idle) and text.count(":") == 3 - len(idle) // 3 for text in texts):
                texts = [text.removesuffix(idle) for text in texts]
        return tuple(texts)

    @cached_property
    def coordinates(self) -> dict[Any, float]:
        return {each: float(at if self.labels else each) for at, each in enumerate(self.members)}


@dataclass(frozen=True)
class Steps:
    """`others` get a * in names like time: stepped space, collocation points, days around hours."""

    time: SteppedSet | None = None
    others: tuple[SteppedSet, ...] = ()
    rivals: tuple[str, ...] = ()  # sets that are as likely to be time
    positions: dict[int, list[tuple[int, SteppedSet]]] = field(default_factory=dict)

    def assumption(self) -> str:
        if self.time is None:
            return ""
        first, last = (self.time.labels or self.time.members)[:: len(self.time.members) - 1]
        said = (
            f"Time is {self.time.name}, in {len(self.time.members):,} steps from {first} to {last}."
        )
        if self.rivals:
            said += (
                f" It could also be {listing(self.rivals)}: choose with time= in Python, or with "
                f"--time {self.rivals[0]}."
            )
        return said


def find_steps(
    symbols: Sequence[Any],
    owners: Sequence[Any],
    pattern: sparse.csr_array,
    is_equation: Flags,
    time: Any = None,
) -> Steps:
    """`pattern` tells which symbols each owner's row holds. `time` overrides the choice."""
    name = time if time is None or isinstance(time, str) else time.name
    links = _Links(symbols, owners, pattern, is_equation)
    named = [each for each in links.sets if each.is_named and each.name == name]
    named += [each for each in links.sets if name in each.examples]
    if name is not None and not named:
        if name == NO_TIME:
            return Steps()
        raise unknown_name("set", name, (each.name for each in links.sets if each.is_named))
    ranks = {each: links.likeness_to_time(each) for each in links.sets}
    left = sorted(links.sets, key=lambda each: (-ranks[each], -len(each.members)))
    axis, others, rivals = None, [], []
    if named or any(ranks.values()):
        lead = (named or left)[0]
        axis = links.grown(lead, left)
        for inner in [each for each in left if links.is_collocation(each, axis)]:
            if inner in left:
                others.append(SteppedSet(links.grown(inner, left).parts, within_step=True))
    for each in list(left):
        is_rival = axis is not None and not named and ranks[each] == ranks[axis.parts[0]]
        if each in left and is_rival and each.is_named and len(each.members) > _FEW:
            rivals.append(each.name)
        if each in left and (ranks[each] > 1 or links.is_space(each)):
            others.append(links.grown(each, left))
    positions = defaultdict(list)
    for stepped in [*([axis] if axis else []), *others]:
        for component, position in (slot for part in stepped.parts for slot in part.slots):
            positions[component].append((position, stepped))
    return Steps(axis, tuple(others), tuple(rivals), dict(positions))


class _Links:
    """Items are the symbols and then the rows' owners, each of which its own row holds."""

    def __init__(
        self,
        symbols: Sequence[Any],
        owners: Sequence[Any],
        pattern: sparse.csr_array,
        is_equation: Flags,
    ) -> None:
        self.sets = plain_sets([*symbols, *owners])
        self._is_equation = is_equation
        self._all = sparse.hstack([pattern, sparse.eye_array(len(owners))], format="csr")
        is_variable = np.zeros(self._all.shape[1])
        is_variable[: len(symbols)] = [each.is_variable_type() for each in symbols]
        self._variables = sparse.csr_array(self._all @ sparse.diags_array(is_variable))
        self._variables.eliminate_zeros()

    def _held(self, plain: PlainSet) -> sparse.csr_array:
        return members_by_row(self._variables, plain.items, plain.at, len(plain.members))

    def _links(self, plain: PlainSet) -> tuple[bool, bool]:
        """Whether rows chain its members together, and whether equations reach both ways."""
        held, count = self._held(plain), len(plain.members)
        sizes, last = np.diff(held.indptr), nth_last(held)
        several = (sizes > 1) & (sizes < count)
        adjacent = several & (nth_last(held, 2) == last - 1)
        pairs = len(np.unique(last[adjacent]))
        is_chain = pairs >= max(_MOST * (count - 2), 2) and adjacent.sum() > _MOST * several.sum()
        equations = adjacent & self._is_equation
        three = equations & (sizes == 3) & (nth_last(held, 3) == last - 2)
        return is_chain, is_chain and len(np.unique(last[three])) >= max(_MOST * (count - 2), 2)

    def likeness_to_time(self, plain: PlainSet) -> int:
        name, members = plain.local_name, plain.members
        is_chain, both_ways = self._links(plain)
        if names.are_moments(members) or names.names_time(name):
            return 2 + is_chain
        if names.names_things(name) or names.names_space(name) or plain.is_of_a_unit:
            return 0
        if is_chain and (names.may_name_time(name) or names.read_as_calendar(members)):
            return 0 if both_ways and name.lower() == "n" else 3
        if is_chain:
            return int(not both_ways and len(members) > _FEW)
        # T may as well stand for tanks, which are then called T1 and T2.
        is_dated = names.read_as_calendar(members) and not members[0].lower()[1:].isdigit()
        is_counted = plain.is_numeric and name.lower() in ("t", "step", "steps")
        return 2 * (len(members) > 2 and (is_dated or is_counted))

    def is_space(self, plain: PlainSet) -> bool:
        is_chain, both_ways = self._links(plain)
        is_placed = both_ways or (is_chain and names.names_space(plain.local_name))
        return plain.is_numeric and is_placed and not names.names_things(plain.local_name)

    def grown(self, lead: PlainSet, left: list[PlainSet]) -> SteppedSet:
        """`lead` with the sets that run in step with it. All are taken out of `left`."""
        parts = [lead]
        left.remove(lead)
        while joining := next((each for each in left if self._in_step(each, parts)), None):
            parts.append(joining)
            left.remove(joining)
        return SteppedSet(parts)

    def _in_step(self, plain: PlainSet, parts: list[PlainSet]) -> bool:
        axis = SteppedSet(parts)
        shared = len(set(plain.members) & set(axis.members))
        if 2 * shared < min(len(plain.members), len(axis.members)):
            return False
        if any(plain.crosses(part) for part in parts):
            return False
        own = nth_last(members_by_row(self._all, plain.items, plain.at, len(plain.members)))
        theirs = nth_last(members_by_row(self._all, *self._on(axis), len(axis.members)))
        both = (own >= 0) & (theirs >= 0)
        ours, others = (len(np.unique(each[both])) for each in (own, theirs))
        if ours < 2 or others < 2:  # a part of the model that stands apart
            return self.likeness_to_time(plain) > 0 and shared >= _MOST * len(plain.members)
        pairs = len(np.unique(own[both] * len(axis.members) + theirs[both]))
        return pairs == ours or 2 * pairs <= ours * others

    def _on(self, axis: SteppedSet) -> tuple[Indices, Indices]:
        position = {member: at for at, member in enumerate(axis.members)}
        moved = [np.array([position[each] for each in p.members])[p.at] for p in axis.parts]
        return np.concatenate([part.items for part in axis.parts]), np.concatenate(moved)

    def is_collocation(self, plain: PlainSet, axis: SteppedSet) -> bool:
        """Collocation points are coupled within a step, and one of them hands on to the next."""
        count = len(plain.members)
        if not plain.is_numeric or count > _MOST_COLLOCATION_POINTS:
            return False
        if not any(plain.crosses(part) for part in axis.parts):
            return False
        if names.names_collocation(plain.local_name):
            return True
        step, point = np.full((2, self._all.shape[1]), -1)
        items, at = self._on(axis)
        step[items], point[plain.items] = at, plain.at
        entries = self._variables[self._is_equation].tocoo()
        rows, steps, points = entries.row, step[entries.col], point[entries.col]
        last = np.full(entries.shape[0], -1)
        np.maximum.at(last, rows, steps)
        carried = (points >= 0) & (steps >= 0) & (steps < last[rows])
        within = (points >= 0) & (steps == last[rows])
        coupled = np.bincount(np.unique(rows[within] * count + points[within]) // count) > 1
        receives_first = np.isin(rows[within & (points == 0)], rows[carried]).any()
        only_last = carried.any() and bool(np.all(points[carried] == count - 1))
        # Under Gauss's rule all points go into the next start, and no other point gets anything.
        only_first = carried.any() and not np.isin(rows[within & (points > 0)], rows[carried]).any()
        is_coupled = coupled.sum() >= len(axis.members)
        return bool(is_coupled and receives_first and (only_last or only_first))
