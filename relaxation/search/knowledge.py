"""What an oracle has said about sets of limits, so that no question is asked twice."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from enum import Enum
from typing import Generic, TypeVar

T = TypeVar("T", bound=Hashable)


class Outcome(Enum):
    HOLDS = "holds"
    FAILS = "fails"
    UNKNOWN = "unknown"


@dataclass(frozen=True)
class Reply(Generic[T]):
    """If the set holds, `limits` are all that the plan keeps. If it fails, the likely culprits."""

    outcome: Outcome
    limits: frozenset[T] = frozenset()


class Knowledge(Generic[T]):
    """A plan outweighs a failure, since a local solver's failure may be wrong."""

    def __init__(self, check: Callable[[frozenset[T]], Reply[T]]) -> None:
        self._check = check
        self._holding: list[frozenset[T]] = []
        self._replies: dict[frozenset[T], Reply[T]] = {}

    def note(self, kept: frozenset[T], reply: Reply[T]) -> None:
        if reply.outcome is not Outcome.HOLDS:
            self._replies[kept] = reply
        elif self.holding(reply.limits) is None:
            self._holding.append(reply.limits)

    def holding(self, kept: frozenset[T]) -> frozenset[T] | None:
        """A set that is known to hold, and that has these limits in it."""
        return next((each for each in self._holding if kept <= each), None)

    def recall(self, kept: frozenset[T]) -> Reply[T] | None:
        if (larger := self.holding(kept)) is not None:
            return Reply(Outcome.HOLDS, larger)
        for failing, reply in self._replies.items():
            if reply.outcome is Outcome.FAILS and failing <= kept and self.holding(failing) is None:
                return reply if failing == kept else Reply(Outcome.FAILS, failing)
        reply = self._replies.get(kept, Reply(Outcome.HOLDS))
        return reply if reply.outcome is Outcome.UNKNOWN else None

    def check(self, kept: frozenset[T]) -> Reply[T]:
        if (reply := self.recall(kept)) is None:
            self.note(kept, reply := self._check(kept))
        return reply
