"""The plain sets that index a model, and which of their members each row holds."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core import ConstraintList
from pyomo.dae import ContinuousSet
from scipy import sparse

from pyomo_models.dynamics.axes.names import are_moments
from pyomo_models.support.arrays import Indices
from pyomo_models.support.idaes_blocks import is_package

Slot = tuple[int, int]  # the `id` of an indexed component, and a position in its index


@dataclass(eq=False)
class PlainSet:
    """A set, or unnamed ones with equal members. `items[k]` has the member `members[at[k]]`."""

    source: Any | None
    slots: list[Slot] = field(default_factory=list)
    examples: list[str] = field(default_factory=list)  # of the components that it indexes
    members: list[Any] = field(default_factory=list)
    items: Indices = field(default_factory=lambda: np.zeros(0, dtype=int))
    at: Indices = field(default_factory=lambda: np.zeros(0, dtype=int))

    @property
    def is_named(self) -> bool:
        """Pyomo gives a block to a set that it makes from a list, but no name there."""
        whole = None if self.source is None else self.source.parent_component()
        return whole is not None and whole.parent_block().component(whole.local_name) is whole

    @property
    def local_name(self) -> str:
        return self.source.local_name if self.source is not None and self.is_named else ""

    @property
    def name(self) -> str:
        if self.source is not None and self.is_named:
            return self.source.name
        return f"the index of {self.examples[0]}"

    @property
    def is_of_a_unit(self) -> bool:
        """Whether an IDAES unit declared it. Time there always belongs to the flowsheet."""
        return self.source is not None and self.is_named and is_package(self.source.parent_block())

    @property
    def is_numeric(self) -> bool:
        return all(isinstance(each, Real) for each in self.members)

    def crosses(self, other: "PlainSet") -> bool:
        """Whether something is indexed by both."""
        return bool(np.isin(self.items, other.items).any())


def plain_sets(items: Sequence[Any]) -> list[PlainSet]:
    """The sets of two or more members that index the items, or the blocks that hold them."""
    found: dict[Hashable, PlainSet] = {}
    uses: dict[int, tuple[list[int], list[Any]]] = defaultdict(lambda: ([], []))
    layouts: dict[int, list[tuple[int, PlainSet]]] = {}
    for number, item in enumerate(items):
        while item is not None and (block := item.parent_block()) is not None:
            component = item.parent_component()
            if (layout := layouts.get(id(component))) is None:
                layout = layouts[id(component)] = list(_layout(component, found))
            if layout:
                index = item.index()
                parts = index if index.__class__ is tuple else (index,)
                for position, plain in layout:
                    numbers, members = uses[id(plain)]
                    numbers.append(number)
                    members.append(parts[position])
            item = block
    for plain in found.values():
        numbers, members = uses[id(plain)]
        used = set(members)
        plain.members = in_order([each for each in plain.members if each in used])
        position_of = {member: at for at, member in enumerate(plain.members)}
        plain.items = np.array(numbers, dtype=int)
        plain.at = np.array([position_of[each] for each in members], dtype=int)
    return [each for each in found.values() if len(each.members) > 1]


def in_order(members: Sequence[Any]) -> list[Any]:
    """Distinct members: sorted if they are numbers or dates, and else as they were declared."""
    distinct = list(dict.fromkeys(members))
    is_sortable = all(isinstance(each, Real) for each in distinct) or (
        are_moments(distinct) and len({type(each) for each in distinct}) == 1
    )
    return sorted(distinct) if is_sortable else distinct


def _layout(component: Any, found: dict[Hashable, PlainSet]) -> Iterator[tuple[int, PlainSet]]:
    if not component.is_indexed() or isinstance(component, ConstraintList):
        return
    keys = [each if each.__class__ is tuple else (each,) for each in component.keys()]  # noqa: SIM118
    if len({len(each) for each in keys}) != 1:
        return
    sources: list[Any] = []
    for subset in component.index_set().subsets(expand_all_set_operators=False):
        width = subset.dimen if isinstance(subset.dimen, int) else len(keys[0])
        is_named = width == 1 and subset.parent_block() is not None
        sources += [subset if is_named else None] * width
    seen: Counter[Hashable] = Counter()
    for position, (source, column) in enumerate(
        zip(sources, zip(*keys, strict=True), strict=False)
    ):
        if isinstance(source, ContinuousSet):
            continue
        members = list(dict.fromkeys(column))
        identity = tuple(members) if source is None else id(source)
        seen[identity] += 1
        plain = found.setdefault((identity, seen[identity]), PlainSet(source))
        plain.slots.append((id(component), position))
        plain.examples.append(component.local_name if source is not None else component.name)
        plain.members += members
        yield position, plain


def members_by_row(
    pattern: sparse.csr_array, items: Indices, at: Indices, count: int
) -> sparse.csr_array:
    """Rows by members: how many items with that member the row holds. Indices are sorted."""
    marks = sparse.csr_array((np.ones(len(items)), (items, at)), shape=(pattern.shape[1], count))
    held = sparse.csr_array(pattern @ marks)
    held.sort_indices()
    return held


def nth_last(held: sparse.csr_array, back: int = 1) -> Indices:
    """Each row's last member, or the one so many places back in the row; else a negative number."""
    has = np.diff(held.indptr) >= back
    result = np.full(held.shape[0], -10)
    result[has] = held.indices[held.indptr[1:][has] - back]
    return result
