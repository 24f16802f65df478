"""Finds the fewest limits whose constant shift makes the whole model feasible."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from pyomo_models.support.arrays import Floats
from relaxation.diagnosis.conflicts import ConflictSearch
from relaxation.diagnosis.elastic import Give, Question
from relaxation.diagnosis.probing import NEGLIGIBLE, Probe, Prober
from relaxation.diagnosis.verification import Verifier
from relaxation.limits import Limit, Source

MOST_COMBINATIONS = 12
_MOST_FAILURES = 60
_FIRM = 1000.0  # the cost of a limit that should hold, against one that is to give
_OTHER_MINIMA = 2
_BACK_OFFS = 2
_CLOSE = 1.02  # a shift that simulation confirms may be this much larger than one that it does not

Combination = frozenset[Limit]


@dataclass(frozen=True)
class Shift:
    """The least amounts by which some limits must move, and a plan that then fits."""

    amounts: Mapping[Limit, float]
    point: Floats
    best: Floats | None = None  # the best plan with these amounts, once it is known
    refuted: tuple[Floats, ...] = ()  # plans that fail in simulation, where `point` does not

    @property
    def plan(self) -> Floats:
        if self.best is None or any(self.best is each for each in self.refuted):
            return self.point
        return self.best

    def size(self, prober: Prober) -> float:
        return sum(amount / prober.size(limit) for limit, amount in self.amounts.items())


class RepairSearch:
    """A repair must touch every conflict. One that fails shows a conflict not yet known."""

    def __init__(self, conflicts: ConflictSearch, verifier: Verifier) -> None:
        self._conflicts, self._prober, self._verifier = conflicts, conflicts.prober, verifier
        self._data = [
            each for each in self._prober.limits if each.source is Source.DATA and not each.hard
        ]
        self._outcomes: dict[Combination, Shift | Probe] = {}
        self._refuted: set[Combination] = set()
        self.undecided: list[Combination] = []
        self.complete = False

    @property
    def found(self) -> list[Shift]:
        shifts = [each for each in self._outcomes.values() if isinstance(each, Shift)]
        fewest = min((len(shift.amounts) for shift in shifts), default=0)
        return list(
            {
                frozenset(each.amounts): each for each in shifts if len(each.amounts) == fewest
            }.values()
        )

    def find_all(self) -> None:
        size = 1
        while size <= sum(not limit.hard for limit in self._prober.limits):
            while (combination := next(self._candidates(frozenset(), size), None)) is not None:
                if size > 1 and (
                    len(self.found) >= MOST_COMBINATIONS or len(self._refuted) > _MOST_FAILURES
                ):
                    return
                outcome = self.attempt(combination)
                if isinstance(outcome, Probe):
                    self._learn_from(combination, outcome)
            if self.found:
                break
            size += 1
        self.complete = True

    def _candidates(
        self, chosen: Combination, size: int, barred: Combination = frozenset()
    ) -> Iterator[Combination]:
        """Untried combinations of at most `size` limits that touch every known conflict."""
        has_data = any(limit.source is Source.DATA for limit in chosen)
        untouched = (
            []
            if has_data
            else [core.limits for core in self._conflicts.cores if chosen.isdisjoint(core.limits)]
        )
        if untouched:
            options = min(untouched, key=len)
        elif chosen in self._refuted:
            failure = self._outcomes[chosen]
            options = self._conflicts.holding_back(failure) if isinstance(failure, Probe) else []
        else:
            if not isinstance(self._outcomes.get(chosen), Shift) and chosen not in self.undecided:
                yield chosen
            return
        needed = 1 if self._data else max(1, _disjoint(untouched))
        if len(chosen) + needed > size:
            return
        moved = {limit.name for limit in chosen if limit.source is Source.DATA}
        usable = [
            each
            for each in [*options, *self._data]
            if not each.hard and each not in chosen | barred
        ]
        for limit in sorted(usable, key=lambda limit: limit.priority):
            if limit.source is not Source.DATA or limit.name not in moved:
                yield from self._candidates(chosen | {limit}, size, barred)
                barred |= {limit}

    def _learn_from(self, combination: Combination, failure: Probe) -> None:
        if not failure.solved:
            self.undecided.append(combination)
            return
        self._refuted.add(combination)
        if all(_can_be_dropped(limit) for limit in combination):
            rest = [limit for limit in self._prober.all if limit not in combination]
            if self._prober.broken(failure, rest, self._conflicts.excused):
                self._conflicts.extract(failure, rest)
            # The search for that conflict may have found a plan instead.
            fitting = self._conflicts.witness(rest)
            if fitting and not self._prober.broken(fitting, rest):
                self._refuted.remove(combination)
                self._outcomes[combination] = self._shift(combination, fitting)

    def attempt(self, combination: Combination) -> Shift | Probe:
        """The least shifts of these limits, or the solve that shows that they do not suffice."""
        if combination not in self._outcomes:
            self._outcomes[combination] = self._attempt(combination)
        return self._outcomes[combination]

    def _attempt(self, combination: Combination) -> Shift | Probe:
        prober, minima = self._prober, self._conflicts.minima
        others = [limit for limit in prober.all if limit not in combination]
        giving = {limit: Give(1.0, limit.max_slack) for limit in prober.ordered(combination)}
        firm = {limit: Give(_FIRM) for limit in others if limit in self._conflicts.suspects}
        question = Question({**giving, **firm}, minimise=[*giving, *firm])
        probes = [
            each if self._answers(each, combination) else self._conflicts.ask(question, each.point)
            for each in minima[: 1 + _OTHER_MINIMA]
        ]
        enough = [probe for probe in probes if probe.solved and not prober.broken(probe, others)]
        if not enough:
            # The cost of giving may have outweighed the others, so ask without any.
            released = Question(
                {
                    **{
                        limit: Give(0.0, limit.max_slack)
                        for limit in giving
                        if not _can_be_dropped(limit)
                    },
                    **dict.fromkeys(firm, Give()),
                },
                dropped={limit for limit in giving if _can_be_dropped(limit)},
                minimise=list(firm) or others,
            )
            start = min(probes, key=lambda probe: (not probe.solved, probe.total))
            probe = self._conflicts.ask(released, (start if start.solved else minima[0]).point)
            probe = self._conflicts.second_opinion(released, probe, others, {})
            if not probe.balanced or prober.broken(probe, others):
                return probe
            least = self._conflicts.ask(Question(giving, minimise=list(giving)), probe.point)
            enough = [least if least.solved else probe]
            if not least.solved:
                self.undecided.append(combination)  # the amount is enough, but may not be the least
        shifts = [
            self._shift(combination, probe)
            for probe in sorted(enough, key=lambda probe: probe.total)
        ]
        if prober.is_linear:
            return shifts[0]
        # On a stiff model the smallest shift can be an artefact of the mesh. A larger one that is
        # real serves the user better.
        for shift in shifts:
            if not self._verifier.check(shift.point).is_artefact:
                return self._confirmed(shift, shifts)
        self._conflicts.least_violation(others)
        fitting = (each for each in prober.history if not prober.broken(each, others))
        fallbacks = (
            self._shift(combination, each)
            for each in fitting
            if all(map(_can_be_dropped, combination))
        )
        real = (
            each
            for each in sorted(fallbacks, key=lambda each: each.size(prober))
            if not self._verifier.check(each.point).is_artefact
        )
        return next(real, shifts[0])

    def _confirmed(self, least: Shift, others: Sequence[Shift]) -> Shift:
        """A shift that simulation confirms, if there is one hardly larger than the least."""
        if self._verifier.check(least.point).verified is not False:
            return least
        prober = self._prober
        for shift in chain(others, self._backed_off(least)):
            is_close = shift.size(prober) <= _CLOSE * least.size(prober)
            if is_close and self._verifier.check(shift.point).verified:
                return replace(shift, refuted=(least.point,))
        return least

    def _backed_off(self, least: Shift) -> Iterator[Shift]:
        """Plans that keep clear of the other limits by more than simulation took them beyond."""
        prober, shift = self._prober, least
        giving = {limit: Give(1.0, limit.max_slack) for limit in least.amounts}
        clearance: dict[Limit, float] = {}
        for _ in range(_BACK_OFFS):
            breaches = [
                each
                for each in self._verifier.check(shift.point).breaches
                if each.limit not in giving and each.limit.source is not Source.TARGET
            ]
            if not breaches:
                return
            for each in breaches:
                clearance[each.limit] = clearance.get(each.limit, 0.0) - 2 * each.amount
            question = Question(giving, shifts=dict(clearance), minimise=list(giving))
            probe = prober.persist(question, shift.point)
            shift = self._shift(frozenset(giving), probe)
            if not probe.solved or shift.size(prober) > _CLOSE * least.size(prober):
                return
            yield shift

    def _answers(self, minimum: Probe, combination: Combination) -> bool:
        """A least violation that breaks one limit alone is that limit's least shift already."""
        broken = self._prober.broken(minimum)
        return (
            len(broken) == 1
            and combination == set(broken)
            and minimum.excess[broken[0].number] <= broken[0].max_slack
        )

    def _shift(self, combination: Combination, probe: Probe) -> Shift:
        needed = self._prober.ordered(self._prober.broken(probe, combination))
        return Shift(
            {limit: float(probe.excess[limit.number]) for limit in needed or combination},
            probe.point,
        )


def with_margin(amount: float, size: float) -> float:
    """At the least shift the feasible set has no interior, and solvers stall on it."""
    return amount * (1 + 1e-5) + NEGLIGIBLE * min(size, 1e3 * amount or size)


def _can_be_dropped(limit: Limit) -> bool:
    return limit.source is not Source.DATA and limit.max_slack == np.inf


def _disjoint(sets: Sequence[Sequence[Limit]]) -> int:
    """How many of the sets share no soft limit; a repair needs at least that many changes."""
    taken: set[Limit] = set()
    count = 0
    for limits in sorted(sets, key=len):
        soft = {limit for limit in limits if not limit.hard}
        if taken.isdisjoint(soft):
            taken |= soft
            count += 1
    return count
