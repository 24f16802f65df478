"""Finds by how little some limits must move to make the whole model feasible, and the plan then."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from pyomo_models.solver.problem import Status
from relaxation.diagnosis.conflicts import Evidence
from relaxation.diagnosis.verification import Verifier
from relaxation.elastic.definition import Give, Measure, Question
from relaxation.limits.limit import Limit, Source, with_margin
from relaxation.oracles.answers import Infeasible, Trial
from relaxation.oracles.solving import Solver, ordered
from relaxation.oracles.tactics import optimise
from relaxation.search.knowledge import Outcome, Reply
from relaxation.search.repairs import RepairSearch

_FIRM = 100.0  # the cost of a limit that should hold, against one that is to give
_OTHER_MINIMA = 2
_BACK_OFFS = 2
_CLOSE = 1.02  # a shift that simulation confirms may be this much larger than one that it does not
_WIDE_MARGIN = 1e-3

Combination = frozenset[Limit]


@dataclass(frozen=True, eq=False)
class Shift:
    """The least amounts by which some limits must move, and a plan that then fits."""

    amounts: Mapping[Limit, float]
    trial: Trial
    is_least: bool = True  # false if the amounts are enough, but the solver stopped short
    least: float | None = None  # a proved lower bound, for one limit
    best: Trial | None = None  # the best plan with these amounts, once it is known
    sparing: Trial | None = None  # the plan that uses the new room least
    refuted: tuple[Trial, ...] = ()  # plans that fail in simulation, where `trial` does not

    @property
    def shown(self) -> Trial:
        return self.trial if self.best is None or self.best in self.refuted else self.best

    @property
    def moves_data(self) -> bool:
        return any(limit.source is Source.DATA for limit in self.amounts)

    def size(self, solver: Solver) -> float:
        return sum(amount / solver.size(limit) for limit, amount in self.amounts.items())


def shift_question(solver: Solver, giving: Sequence[Limit], suspects: set[Limit]) -> Question:
    """A local solver needs a way to the answer, so the suspects give too, at a high cost."""
    firm = [] if solver.is_exact else ordered(suspects.difference(giving))
    gives = {**{each: Give(each.max_slack) for each in giving}, **dict.fromkeys(firm, Give())}
    weights = {**solver.by_size(giving).weights, **solver.by_size(firm, _FIRM).weights}
    return Question(gives, minimise=Measure(weights, unit=_FIRM / 3 if firm else 1.0))


def shift_of(solver: Solver, combination: Combination, trial: Trial) -> Shift:
    needed = ordered(trial.plan.broken(combination) or combination)
    amounts = {limit: float(trial.plan.excess[limit.number]) for limit in needed}
    least = None
    if len(combination) == 1 and trial.bound is not None:
        least = min(trial.bound * solver.size(needed[0]), amounts[needed[0]]) * (1 - 1e-6)
    elif len(combination) == 1 and trial.solved and solver.is_linear and solver.is_exact:
        is_affine = needed[0].source is not Source.DATA
        least = amounts[needed[0]] * (1 - 1e-6) if is_affine else None
    return Shift(amounts, trial, trial.solved, least if least and least > 0 else None)


class Repairer:
    def __init__(self, evidence: Evidence, verifier: Verifier) -> None:
        self._evidence, self._oracle, self._solver = evidence, evidence.oracle, evidence.solver
        self._verifier = verifier
        self._shifts: dict[Combination, Shift] = {}
        self._schedule: Trial | None = None  # choices that spare one repair often spare the next
        data = [each for each in self._solver.limits if each.source is Source.DATA]
        other_side = {each: data[at ^ 1] for at, each in enumerate(data) if not each.hard}
        movable = [each for each in (*self._oracle.limits, *data) if not each.hard]
        self.search = RepairSearch(
            evidence.search,
            sorted(movable, key=lambda limit: limit.priority),
            self._attempt,
            other_side,
            [frozenset([each]) for each in evidence.excused],
        )
        evidence.before_dropping = lambda limit: self.search.attempt(frozenset([limit]))

    @property
    def found(self) -> list[Shift]:
        return [self._shifts[each] for each in self.search.found]

    def _attempt(self, combination: Combination) -> Reply[Limit]:
        solver, giving = self._solver, ordered(combination)
        others = [limit for limit in solver.all if limit not in combination]
        question = shift_question(solver, giving, self._oracle.suspects)
        rest = frozenset(self._oracle.limits) - combination
        known = self._evidence.knowledge.recall(rest) if all(map(_can_be_dropped, giving)) else None
        if known is not None and known.outcome is Outcome.FAILS:
            return known
        trials = [
            each
            if self._answers(each, combination)
            else optimise(solver, question, each.point, tries=2, patience=self._oracle.patience)
            for each in self._oracle.minima[: 1 + _OTHER_MINIMA]
            if self._would_give(each, combination)
        ]
        usable = (each for each in trials if each.solved or (each.fits and each.bound is not None))
        enough = [each for each in usable if not each.plan.broken(others)]
        if not enough:
            # The cost of giving may have outweighed the others, so ask without any.
            witness = self._with_room(combination, others)
            if isinstance(witness, Reply):
                return witness
            least = optimise(solver, shift_question(solver, giving, set()), witness.point)
            enough = [least if least.solved else replace(witness, status=Status.FAILED, bound=None)]
        by_total = sorted(enough, key=lambda each: each.total)
        shift = self._real([shift_of(solver, combination, each) for each in by_total], others)
        self._shifts.setdefault(frozenset(shift.amounts), shift)
        return Reply(Outcome.HOLDS, frozenset(shift.amounts))

    def _with_room(self, combination: Combination, others: list[Limit]) -> Trial | Reply[Limit]:
        """A plan that keeps the other limits while these give as far as they may."""
        solver, oracle, evidence = self._solver, self._oracle, self._evidence
        if all(map(_can_be_dropped, combination)):
            reply = evidence.knowledge.check(frozenset(oracle.limits) - combination)
            if reply.outcome is not Outcome.HOLDS:
                return reply
            return next(evidence.witnesses(others, excusing=False), Reply(Outcome.UNKNOWN))
        elastic = ordered(oracle.suspects - combination)
        capped = {each: Give(each.max_slack) for each in combination if not _can_be_dropped(each)}
        question = Question(
            {
                **dict(sorted(capped.items(), key=lambda pair: pair[0].number)),
                **dict.fromkeys(elastic, Give()),
            },
            combination.difference(capped),
            minimise=solver.by_size(elastic),
        )
        trial = oracle.least_violation(question, others)
        if trial.fits and not trial.plan.broken(others):
            return trial
        answer = oracle.answer(question, trial, others)
        if isinstance(answer, Infeasible) and not solver.system.is_discrete:
            return Reply(Outcome.FAILS, frozenset(answer.culprits))
        is_refuted = isinstance(answer, Infeasible) or (
            solver.is_exact and trial.status is Status.INFEASIBLE
        )
        return Reply(Outcome.FAILS, frozenset(others)) if is_refuted else Reply(Outcome.UNKNOWN)

    def _would_give(self, minimum: Trial, combination: Combination) -> bool:
        """A limit that hardly holds a minimum back stays put, even at a hundredth of the cost."""
        if self._solver.is_exact or not minimum.has_multipliers:
            return True
        pulls = (minimum.pull[each.number] for each in combination)
        return not all(map(_can_be_dropped, combination)) or max(pulls) * _FIRM > 0.5

    def _answers(self, minimum: Trial, combination: Combination) -> bool:
        """A least violation that breaks one limit alone is that limit's least shift already."""
        broken = minimum.plan.broken(self._solver.all)
        return (
            combination == set(broken)
            and len(broken) == 1
            and minimum.plan.excess[broken[0].number] <= broken[0].max_slack
            and not self._solver.system.is_discrete
        )

    def _real(self, shifts: list[Shift], others: list[Limit]) -> Shift:
        """On a stiff model the least shift can be an artefact of the mesh. Prefer a real one."""
        solver, check = self._solver, self._verifier.check
        if solver.is_linear or solver.system.is_discrete:
            return shifts[0]
        for shift in shifts:
            if not check(shift.trial).is_artefact:
                return self._confirmed(shift, shifts)
        combination = frozenset(shifts[0].amounts)
        if not all(map(_can_be_dropped, combination)):
            return shifts[0]
        self._oracle.check([each for each in self._oracle.limits if each in others], {})
        fitting = self._evidence.witnesses(set(solver.all) - combination, excusing=False)
        larger = sorted(
            (shift_of(solver, combination, each) for each in fitting),
            key=lambda each: each.size(solver),
        )
        return next((each for each in larger if not check(each.trial).is_artefact), shifts[0])

    def _confirmed(self, least: Shift, others: Sequence[Shift]) -> Shift:
        """A shift that simulation confirms, if there is one hardly larger than the least."""
        if self._verifier.check(least.trial).verified is not False:
            return least
        for shift in chain(others, self._backed_off(least)):
            is_close = shift.size(self._solver) <= _CLOSE * least.size(self._solver)
            if is_close and self._verifier.check(shift.trial).verified:
                return replace(shift, refuted=(least.trial,))
        return least

    def _backed_off(self, least: Shift) -> Iterator[Shift]:
        """Plans that keep clear of the other limits by more than simulation took them beyond."""
        solver, shift = self._solver, least
        question = shift_question(solver, ordered(least.amounts), set())
        clearance: dict[Limit, float] = {}
        for _ in range(_BACK_OFFS):
            breaches = [
                each
                for each in self._verifier.check(shift.trial).breaches
                if each.limit not in least.amounts and each.limit.source is not Source.TARGET
            ]
            if not breaches:
                return
            for each in breaches:
                clearance[each.limit] = clearance.get(each.limit, 0.0) - 2 * each.amount
            trial = optimise(
                solver, replace(question, shifts=dict(clearance)), shift.trial.point, tries=3
            )
            shift = shift_of(solver, frozenset(least.amounts), trial)
            if not trial.solved or shift.size(solver) > _CLOSE * least.size(solver):
                return
            yield shift

    def with_best_plan(self, shift: Shift) -> Shift:
        solver, check = self._solver, self._verifier.check
        has_objective = solver.system.objective_component is not None
        # A vertex uses the new room wherever that is no worse, and so says little of the times.
        sparing = None
        if solver.is_exact or not has_objective:
            sparing = most_sparing(solver, shift, self._schedule or shift.trial)
            self._schedule = sparing if solver.system.is_discrete else None
        best = best_after(solver, shift) if has_objective else sparing
        if best is None:
            return replace(shift, sparing=sparing)
        if not solver.is_exact and check(best).is_artefact and not check(shift.trial).is_artefact:
            return shift
        if check(best).verified is False and check(shift.trial).verified:
            shift = replace(shift, refuted=(*shift.refuted, best))
        if best.plan.broken(shift.amounts, room_after(solver, shift)):  # it needed the wider room
            amounts = {
                each: max(old, best.plan.excess[each.number]) for each, old in shift.amounts.items()
            }
            shift = replace(shift, amounts=amounts)
        return replace(shift, best=best, sparing=sparing)


def room_after(solver: Solver, shift: Shift) -> dict[Limit, float]:
    return {
        limit: with_margin(amount, solver.size(limit)) for limit, amount in shift.amounts.items()
    }


def best_after(solver: Solver, shift: Shift) -> Trial | None:
    """The best plan with the limits moved, or None if the solver does not find it."""
    room = room_after(solver, shift)
    trial = optimise(solver, Question(shifts=room), shift.trial.point, shown=True)
    if not trial.solved and not solver.is_exact:
        wider = {limit: amount * (1 + _WIDE_MARGIN) for limit, amount in room.items()}
        trial = optimise(solver, Question(shifts=wider), shift.trial.point, shown=True)
    return trial if trial.solved or (trial.fits and trial.bound is not None) else None


def most_sparing(solver: Solver, shift: Shift, near: Trial) -> Trial | None:
    room = room_after(solver, shift)
    data = {limit: room[limit] for limit in room if limit.source is Source.DATA}
    gives = {limit: Give(room[limit], "point") for limit in room if limit not in data}
    if all(len(limit.rows) == 1 for limit in gives) and not solver.is_exact:
        return shift.trial
    question = Question(gives, shifts=data, minimise=solver.by_size(gives))
    trial = optimise(solver, question, near.point, shown=True)
    return trial if trial.fits else None


def _can_be_dropped(limit: Limit) -> bool:
    return limit.source is not Source.DATA and limit.max_slack == np.inf
