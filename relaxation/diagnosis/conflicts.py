"""Joins the oracle to the search for conflicts, and keeps the plans that bear on each."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

import numpy as np

from relaxation.judge import TOLERANCE
from relaxation.limits.limit import Limit
from relaxation.oracles.answers import Feasible, FeasibleAfterAllError, Infeasible, Trial
from relaxation.oracles.oracle import Oracle, culprits
from relaxation.oracles.solving import ordered
from relaxation.search.conflicts import ConflictSearch
from relaxation.search.knowledge import Knowledge, Outcome, Reply

_WITNESSES_SIMULATED = 3


@dataclass(frozen=True, eq=False)
class Clash:
    """Limits that cannot all hold, with the least violation that shows it."""

    limits: list[Limit]
    trial: Trial
    minimal: bool
    given_excess: float | None = None  # set where the data alone break the limit


class Evidence:
    """`excused` is what the given start exceeds limits by, so that later conflicts still show.

    `before_dropping` may try to repair the model by one limit, which shows that limit needed.
    """

    def __init__(self, oracle: Oracle, is_real: Callable[[Trial], bool]) -> None:
        self.oracle, self.solver, self._is_real = oracle, oracle.solver, is_real
        self.closest = closest = oracle.minima[0]
        self.plans: list[Trial] = []
        self.before_dropping: Callable[[Limit], object] = lambda _: None
        self._patient = True
        self._least: dict[frozenset[Limit], Trial] = {}
        limits, plan = self.solver.limits, closest.plan
        is_broken = limits.is_given & (plan.members > TOLERANCE * plan.sizes)
        excess = limits.largest(np.where(is_broken, plan.members, -np.inf))
        self.excused = {
            each: float(excess[each.number]) for each in limits.all if excess[each.number] > 0
        }
        self.knowledge: Knowledge[Limit] = Knowledge(self._check)
        least_pull_first = sorted(oracle.limits, key=lambda each: closest.pull[each.number])
        self.search = ConflictSearch(
            least_pull_first, self.knowledge, self._try_repair, self._probe
        )
        for trial in oracle.minima:
            self.note(trial)
        if not self.excused and not self.solver.system.is_discrete:
            everything = frozenset(oracle.limits)
            self._least[everything] = closest
            named = frozenset(culprits(self.solver, closest, oracle.limits))
            self.knowledge.note(everything, Reply(Outcome.FAILS, named))
        self.solver.on_plan = self.note

    def _try_repair(self, limit: Limit) -> None:
        is_alone = len(self.closest.plan.broken(self.oracle.limits)) == 1
        if is_alone and not (limit.hard or self.excused) and len(self.search.cores) == 1:
            self.before_dropping(limit)

    def _probe(self, limits: frozenset[Limit]) -> None:
        self.oracle.probe(limits, self.excused, self._least.get(limits, self.closest))

    def note(self, trial: Trial) -> None:
        if not trial.plan.broken(self.solver.all):
            raise FeasibleAfterAllError(trial)
        self.plans.append(trial)
        self.knowledge.note(frozenset(), self._kept_by(trial))

    def _kept_by(self, trial: Trial) -> Reply[Limit]:
        limits = self.oracle.limits
        return Reply(Outcome.HOLDS, frozenset(limits) - {*trial.plan.broken(limits, self.excused)})

    def _check(self, kept: frozenset[Limit]) -> Reply[Limit]:
        larger = (trial for limits, trial in self._least.items() if kept <= limits)
        known = sorted(larger, key=lambda each: each.total)
        answer = self.oracle.check(kept, self.excused, known=known, patiently=self._patient)
        if isinstance(answer, Feasible):
            return self._kept_by(answer.trial)
        if isinstance(answer, Infeasible):
            self._least[kept] = answer.evidence or self.closest
            return Reply(Outcome.FAILS, frozenset(answer.culprits))
        self._patient = False  # a model on which every tactic has failed once will do so again
        return Reply(Outcome.UNKNOWN)

    def witnesses(self, limits: Collection[Limit], excusing: bool = True) -> Iterator[Trial]:
        shifts = self.excused if excusing else {}
        return (each for each in self.plans if not each.plan.broken(limits, shifts))

    def clashes(self) -> list[Clash]:
        found = [Clash([each], self.closest, True, excess) for each, excess in self.excused.items()]
        standing = [
            each for each in self.solver.all if each not in self.oracle.limits and not each.is_sign
        ]
        for core in self.search.cores:
            trial = self._least.get(core.limits, self.closest)
            # What always holds is part of the cause wherever it holds the violation back.
            walls = culprits(self.solver, trial, standing)
            minimal = core.minimal and not self._rests_on_artefact(core.limits)
            found.append(Clash(ordered({*core.limits, *walls}), trial, minimal))
        return found

    def _rests_on_artefact(self, limits: frozenset[Limit]) -> bool:
        """Without a limit, a plan may fit only by going where the mesh cannot follow."""
        if self.solver.is_linear or len(limits) == 1 or not self._is_real(self.closest):
            return False
        return not all(
            any(
                self._is_real(trial)
                for trial, _ in zip(
                    self.witnesses(limits - {each}), range(_WITNESSES_SIMULATED), strict=False
                )
            )
            for each in limits
        )

    def needs_whole_numbers(self, clash: Clash) -> bool:
        """Whether the limits could hold if the integer variables were continuous."""
        system = self.solver.system
        is_plain = system.integer.any() and not len(system.rules) and not system.ordered_sets
        if (
            not is_plain
            or clash.given_excess is not None
            or np.any(self.solver.limits.switches >= 0)
        ):
            return False
        answer = self.oracle.check(clash.limits, self.excused, without_choices=True)
        return isinstance(answer, Feasible)
