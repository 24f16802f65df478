"""Finds the smallest sets of limits that repair a model, as hitting sets of its conflicts."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Generic

from relaxation.search.conflicts import ConflictSearch
from relaxation.search.knowledge import Outcome, Reply, T

MOST_COMBINATIONS = 12
_MOST_FAILURES = 60


class RepairSearch(Generic[T]):
    """A repair must touch every conflict. One that fails shows a conflict not yet known.

    `attempt` moves some limits. If that is enough, its reply has those that had to move, and if
    not, limits of which one more must. `data` may repair any conflict, and each maps to the one
    that it excludes. `given` are further conflicts. `is_complete` says that no repair of the
    smallest size is missing.
    """

    def __init__(
        self,
        conflicts: ConflictSearch[T],
        movable: Sequence[T],
        attempt: Callable[[frozenset[T]], Reply[T]],
        data: Mapping[T, T] | None = None,
        given: Sequence[frozenset[T]] = (),
    ) -> None:
        self._conflicts, self._movable, self._attempt = conflicts, movable, attempt
        self._data, self._given = data or {}, given
        self._replies: dict[frozenset[T], Reply[T]] = {}
        self._learnt: set[frozenset[T]] = set()
        self._is_exhausted = False

    @property
    def found(self) -> list[frozenset[T]]:
        working = [each.limits for each in self._replies.values() if each.outcome is Outcome.HOLDS]
        fewest = min(map(len, working), default=0)
        return list(dict.fromkeys(each for each in working if len(each) == fewest))

    @property
    def undecided(self) -> list[frozenset[T]]:
        return [key for key, each in self._replies.items() if each.outcome is Outcome.UNKNOWN]

    @property
    def is_complete(self) -> bool:
        return self._is_exhausted and not self.undecided

    def attempt(self, combination: frozenset[T]) -> Reply[T]:
        if combination not in self._replies:
            self._replies[combination] = self._attempt(combination)
        return self._replies[combination]

    def find_all(self) -> None:
        for size in range(1, len(self._movable) + 1):
            while (combination := next(self._candidates(frozenset(), size), None)) is not None:
                failures = len(self._learnt) - len(self.found)
                if size > 1 and (len(self.found) >= MOST_COMBINATIONS or failures > _MOST_FAILURES):
                    return
                self._learn(combination, self.attempt(combination))
            if any(len(each) <= size for each in self.found):
                break
        self._is_exhausted = True

    def _learn(self, combination: frozenset[T], reply: Reply[T]) -> None:
        self._learnt.add(combination)
        conflicts = self._conflicts
        rest = frozenset(conflicts.limits) - combination
        known = conflicts.knowledge.recall(rest)
        if reply.outcome is Outcome.FAILS and known is not None and known.outcome is Outcome.FAILS:
            if not any(core.limits <= rest for core in conflicts.cores):
                conflicts.extract(rest)
            if conflicts.knowledge.holding(rest) is not None:  # that search has found a plan
                self._replies[combination] = self._attempt(combination)

    def _candidates(
        self, chosen: frozenset[T], size: int, barred: frozenset[T] = frozenset()
    ) -> Iterator[frozenset[T]]:
        """Untried combinations of at most `size` limits that touch every known conflict."""
        conflicts = [*self._given, *(core.limits for core in self._conflicts.cores)]
        untouched = (
            list(filter(chosen.isdisjoint, conflicts)) if chosen.isdisjoint(self._data) else []
        )
        if untouched:
            options = min(untouched, key=len)
        elif chosen not in self._learnt:
            if chosen:
                yield chosen
            return
        elif self._replies[chosen].outcome is Outcome.HOLDS:
            return
        else:
            options = self._replies[chosen].limits
        needed = 1 if self._data else max(1, _disjoint(untouched, self._movable))
        if len(chosen) + needed > size:
            return
        for limit in self._movable:
            is_option = limit in options or (
                limit in self._data and self._data[limit] not in chosen
            )
            if is_option and limit not in chosen and limit not in barred:
                yield from self._candidates(chosen | {limit}, size, barred)
                barred |= {limit}


def _disjoint(sets: Sequence[frozenset[T]], movable: Collection[T]) -> int:
    """How many of the sets share no movable limit; a repair needs at least that many changes."""
    taken: set[T] = set()
    count = 0
    for limits in sorted(sets, key=len):
        if taken.isdisjoint(own := limits.intersection(movable)):
            taken |= own
            count += 1
    return count
