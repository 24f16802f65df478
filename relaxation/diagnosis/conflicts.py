"""Finds sets of limits that cannot hold together, and makes each irreducible."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from pyomo_models.solver.problem import Status
from pyomo_models.support.arrays import Floats, Indices
from relaxation.diagnosis.elastic import Give, Question
from relaxation.diagnosis.probing import CAREFUL, NEGLIGIBLE, POLISH, Probe, Prober
from relaxation.limits import Limit, Source

_SOME_PULL = 1e-4
_RETRIES = 2


class FeasibleAfterAllError(Exception):
    """A later solve met every limit, which the first ones had missed."""

    def __init__(self, probe: Probe) -> None:
        super().__init__()
        self.probe = probe


@dataclass(eq=False)
class Core:
    """Limits that cannot all hold. `probe` is the solve that shows it."""

    limits: list[Limit]
    probe: Probe
    minimal: bool = False
    given_excess: float | None = None  # set where the data alone break the limit


class ConflictSearch:
    """`minima` are the distinct least-violation points found from all starts, the best first."""

    def __init__(
        self,
        prober: Prober,
        minima: list[Probe],
        starts: list[Floats],
        is_real: Callable[[Probe], bool],
    ) -> None:
        self.prober, self.minima, self._is_real = prober, minima, is_real
        self._starts = starts
        self._fruitless: Counter[int] = Counter()  # failed solves, by the `id` of their start
        self.cores: list[Core] = []
        # The start's own excess is excused, so that the limit's later conflicts still show.
        self.excused: dict[Limit, float] = {}
        self.suspects = suspects_of(prober, minima)

    def find_all(self, shortcut: Callable[[Limit], object]) -> None:
        """`shortcut` tries to repair the model by one limit, which also shows that limit needed."""
        self._find_given()
        remaining = set(self.prober.all)
        probe: Probe | None = None if self.excused else self.minima[0]
        while True:
            if probe is None:
                if self.witness(remaining):
                    return
                probe = self.least_violation(remaining)
            if not probe.solved or not self.prober.broken(probe, remaining, self.excused):
                return
            alone = not self.cores and len(self.prober.broken(probe, remaining, self.excused)) == 1
            core = self.extract(probe, remaining, shortcut if alone else None)
            if core not in self.cores and self.witness(remaining):
                return
            remaining -= {limit for limit in core.limits if not limit.immovable}
            probe = None

    def revise(self) -> None:
        """Never report a conflict that some later solve has contradicted."""
        for core in [core for core in self.cores if core.given_excess is None]:
            while (probe := self.witness(core.limits)) and (
                missed := self.prober.broken(probe, None, self.excused)
            ):
                core.limits, core.minimal = list(self.prober.ordered(core.limits + missed)), False
            others = (
                other for other in self.cores if other is not core and other.given_excess is None
            )
            if any(set(other.limits) <= set(core.limits) for other in others):
                self.cores.remove(core)

    def settle_for_less(self) -> None:
        """With no time left, the limits that hold the least violation back are the best answer."""
        if not self.cores:
            self.cores.append(Core(self.holding_back(self.minima[0]), self.minima[0]))

    def _find_given(self) -> None:
        prober, best = self.prober, self.minima[0]
        rows = prober.limits.relations.rows
        excess = prober.limits.largest(
            np.where(prober.limits.is_given, rows.values(best.point), -np.inf)
        )
        for limit in prober.all:
            if excess[limit.number] > NEGLIGIBLE * prober.size(limit):
                self.excused[limit] = float(excess[limit.number])
                self.cores.append(Core([limit], best, True, self.excused[limit]))

    def extract(
        self,
        probe: Probe,
        among: Collection[Limit],
        shortcut: Callable[[Limit], object] | None = None,
    ) -> Core:
        """Record an irreducible conflict, given a solve that shows `among` to be inconsistent."""
        core = Core(self._involved(probe, among), probe)
        self.cores.append(core)  # at once, so that a time limit leaves the best answer so far
        self._isolate(core, among)
        certain = self._confirm(core, among)
        if self.witness(among):  # a later start showed that these limits can hold after all
            self.cores.remove(core)
            return core
        for limit in sorted(core.limits, key=lambda limit: probe.pull[limit.number]):
            if limit not in core.limits or limit.immovable:
                continue
            rest = [other for other in core.limits if other is not limit]
            if shortcut is not None and not limit.hard and not self.witness(rest):
                shortcut(limit)
            if self.witness(rest):
                continue
            without = self.least_violation(rest, start=core.probe.point)
            if self.witness(rest):
                continue
            if not without.solved:
                certain = False
            elif self.prober.broken(without, rest, self.excused):
                core.limits, core.probe = rest, without
        walls = [limit for limit in self._involved(core.probe, self.prober.all) if limit.immovable]
        core.limits = list(
            self.prober.ordered({*walls, *(each for each in core.limits if not each.immovable)})
        )
        core.minimal = certain and not self._rests_on_artefact(core)
        if any(other is not core and other.limits == core.limits for other in self.cores):
            self.cores.pop()
        return core

    def _rests_on_artefact(self, core: Core) -> bool:
        """Without a limit, a plan may fit only by going where the mesh cannot follow."""
        prober = self.prober
        if prober.is_linear or len(core.limits) == 1 or not self._is_real(self.minima[0]):
            return False
        for limit in (each for each in core.limits if not each.immovable):
            rest = [other for other in core.limits if other is not limit]
            fitting = (
                each for each in prober.history if not prober.broken(each, rest, self.excused)
            )
            if not any(map(self._is_real, islice(fitting, 1 + _RETRIES))):
                return True
        return False

    def _isolate(self, core: Core, among: Collection[Limit]) -> None:
        """Each separate conflict breaks a limit, so keeping one broken limit keeps one of them."""
        broken = self.prober.broken(core.probe, among, self.excused)
        if len(broken) > 1:
            rest = [limit for limit in core.limits if limit not in broken[1:]]
            probe = self.least_violation(rest, start=core.probe.point)
            if probe.solved and self.prober.broken(probe, rest, self.excused):
                core.limits, core.probe = self._involved(probe, rest), probe

    def _confirm(self, core: Core, among: Collection[Limit]) -> bool:
        """Multipliers only suggest the members. Add limits until the set fails by itself."""
        while True:
            probe = self.witness(core.limits) or self.least_violation(core.limits, core.probe.point)
            if not probe.solved and not probe.balanced:
                return False
            if self.prober.broken(probe, core.limits, self.excused):
                core.probe = probe if probe.solved else core.probe
                return probe.solved
            missed = self.prober.broken(probe, among, self.excused)
            if not missed:
                return False
            core.limits = core.limits + missed

    def _involved(self, probe: Probe, among: Collection[Limit]) -> list[Limit]:
        prober = self.prober
        broken = prober.broken(probe, among, self.excused)
        if probe.pull.any():
            held = [limit for limit in among if probe.pull[limit.number] > _SOME_PULL]
        else:  # the solver reports no multipliers
            held = [
                limit for limit in among if probe.excess[limit.number] > -1e-4 * prober.size(limit)
            ]
        return list(prober.ordered({*broken, *held}))

    def holding_back(self, probe: Probe) -> list[Limit]:
        return self._involved(probe, self.prober.all)

    def witness(self, limits: Collection[Limit]) -> Probe | None:
        """An earlier solve whose point keeps these limits."""
        prober = self.prober
        fitting = (each for each in prober.history if not prober.broken(each, limits, self.excused))
        return next(fitting, None)

    def least_violation(
        self,
        limits: Collection[Limit],
        start: Floats | None = None,
        without_equations: Indices | None = None,
    ) -> Probe:
        """Minimise the violation of some limits, with all the others dropped."""
        kept = set(limits)
        elastic = [each for each in self.prober.ordered(kept) if each in self.suspects]
        question = Question(
            gives=dict.fromkeys(elastic, Give()),
            dropped={
                limit for limit in self.prober.all if limit not in kept and not limit.immovable
            },
            shifts={limit: excess for limit, excess in self.excused.items() if limit in kept},
            minimise=elastic or self.prober.all,
            without_equations=without_equations,
        )
        probe = self.ask(question, self.minima[0].point if start is None else start)
        return self.second_opinion(question, probe, kept, self.excused)

    def second_opinion(
        self,
        question: Question,
        probe: Probe,
        limits: Collection[Limit],
        shifts: Mapping[Limit, float],
    ) -> Probe:
        """The limits may yet hold further out or, in a nonlinear model, in another basin."""
        prober = self.prober
        if probe.solved and prober.broken(probe, limits, shifts) and prober.is_far_out(probe.point):
            # So far out, the slight damping of the variables may be all that keeps the violation.
            probe = prober.ask(question, probe.point, kappa_d=0.0, **CAREFUL)
            if prober.broken(probe, limits, shifts):
                probe = replace(probe, status=Status.FAILED)
        if prober.is_linear or not prober.broken(probe, limits, shifts):
            return probe

        def violation(point: Floats) -> float:
            excess = prober.limits.largest(prober.limits.relations.rows.values(point))
            return sum(
                max(excess[each.number] - shifts.get(each, 0.0), 0.0) / prober.size(each)
                for each in limits
            )

        better = [each for each in self._starts if violation(each) < 0.9 * violation(probe.point)]
        basins = [each.point for each in self.minima[1 : 1 + _RETRIES]]
        for start in sorted(better, key=violation)[:_RETRIES] + basins:
            if self._fruitless[id(start)] >= _RETRIES and violation(start) > 0:
                continue
            hints = POLISH if violation(start) == 0 else {}
            other = prober.ask(question, start, max_iter=min(prober.patience, 100), **hints)
            self._fruitless[id(start)] += not other.solved
            fits = other.balanced and not prober.broken(other, limits, shifts)
            if fits or (other.solved and (not probe.solved or other.total < probe.total)):
                probe = other
                if fits:
                    break
        self._notice_feasible(probe)
        return probe

    def ask(self, question: Question, start: Floats) -> Probe:
        """Ask with retries. The verdict is overturned if the answer meets every limit."""
        probe = self.prober.persist(question, start)
        for minimum in self.minima[:_RETRIES]:
            if probe.solved:
                break
            probe = self.prober.ask(question, minimum.point, nearby=False, max_iter=200, **CAREFUL)
        self._notice_feasible(probe)
        return probe

    def _notice_feasible(self, probe: Probe) -> None:
        is_whole = any(probe is each for each in self.prober.history)
        if is_whole and not self.prober.broken(probe) and self._is_real(probe):
            raise FeasibleAfterAllError(probe)


def suspects_of(prober: Prober, minima: list[Probe]) -> set[Limit]:
    """The limits that stay elastic. The rest hold at these points, and are cheaper as bounds."""
    return {
        limit
        for limit in prober.all
        if not limit.immovable
        and (
            limit.source is Source.TARGET
            or any(
                probe.excess[limit.number] > -1e-4 * prober.size(limit)
                and (
                    probe.pull[limit.number] > _SOME_PULL
                    or probe.excess[limit.number] > 0
                    or not probe.pull.any()
                )
                for probe in minima
            )
        )
    }
