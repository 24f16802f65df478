"""Finds irreducible infeasible sets of limits with a deletion filter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic

from relaxation.search.knowledge import Knowledge, Outcome, T

_ONE_BY_ONE = 6  # larger sets are filtered in halves first


@dataclass(eq=False)
class Core(Generic[T]):
    """Limits that the oracle has confirmed to fail by themselves."""

    limits: frozenset[T]
    minimal: bool = False


class ConflictSearch(Generic[T]):
    """`cores` is sound at any moment, so the oracle may end the search by raising.

    `limits` are in the order in which to try dropping them. `before_dropping` may add to the
    knowledge a plan that spares the question, and `challenge` one that refutes a finished core.
    """

    def __init__(
        self,
        limits: Sequence[T],
        knowledge: Knowledge[T],
        before_dropping: Callable[[T], object] = lambda _: None,
        challenge: Callable[[frozenset[T]], object] = lambda _: None,
    ) -> None:
        self.limits, self.knowledge, self._before_dropping = limits, knowledge, before_dropping
        self._challenge = challenge
        self._cores: list[Core[T]] = []

    @property
    def cores(self) -> list[Core[T]]:
        """Without any that a later plan has contradicted, or that holds another."""
        alive = [each for each in self._cores if self.knowledge.holding(each.limits) is None]
        distinct = {each.limits: each for each in sorted(alive, key=lambda each: each.minimal)}
        return [
            each for each in distinct.values() if not any(other < each.limits for other in distinct)
        ]

    def find_disjoint(self) -> None:
        """Find conflicts until the limits outside them hold, or the oracle cannot tell."""
        while True:
            taken = {limit for core in self.cores for limit in core.limits}
            rest = frozenset(self.limits) - taken
            if not rest or self.knowledge.check(rest).outcome is not Outcome.FAILS:
                return
            if not self.extract(rest).limits:
                return

    def extract(self, failing: frozenset[T]) -> Core[T]:
        core = Core(failing)
        self._cores.append(core)
        self._follow_culprits(core)
        blocks, is_certain = [self._ordered(core.limits)], True
        is_whole = True
        while blocks:
            block = [each for each in blocks.pop() if each in core.limits]
            if len(block) == 1 or (len(block) > 1 and not is_whole):
                outcome = self._try_without(core, block)
                is_certain &= len(block) > 1 or outcome is not Outcome.UNKNOWN
                if outcome is Outcome.FAILS or len(block) == 1:
                    continue
            is_whole, half = False, len(block) // 2
            if len(block) > _ONE_BY_ONE:
                blocks += [block[half:], block[:half]]
            else:
                blocks += [[each] for each in reversed(block)]
        core.minimal = is_certain or all(
            self.knowledge.holding(core.limits - {each}) is not None for each in core.limits
        )
        self._challenge(core.limits)
        return core

    def _try_without(self, core: Core[T], block: list[T]) -> Outcome:
        rest = core.limits.difference(block)
        if len(block) == 1 and self.knowledge.recall(rest) is None:
            self._before_dropping(block[0])
        outcome = self.knowledge.check(rest).outcome
        if outcome is Outcome.FAILS:
            core.limits = rest
            self._follow_culprits(core)
        return outcome

    def _follow_culprits(self, core: Core[T]) -> None:
        """Culprits are only suggested. Add the limits that a plan breaks until they fail alone."""
        culprits = self.knowledge.check(core.limits).limits & core.limits
        while culprits and culprits != core.limits:
            reply = self.knowledge.check(culprits)
            if reply.outcome is Outcome.FAILS:
                core.limits, culprits = culprits, reply.limits & culprits
            elif reply.outcome is Outcome.HOLDS and not core.limits <= reply.limits:
                culprits |= core.limits - reply.limits
            else:
                return

    def _ordered(self, limits: frozenset[T]) -> list[T]:
        return [each for each in self.limits if each in limits]
