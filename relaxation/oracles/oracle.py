"""Answers whether a set of limits can hold, once the whole model is known not to."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from pyomo_models.solver.problem import Status
from pyomo_models.support.arrays import Floats, Indices
from relaxation.elastic.definition import Give, Question
from relaxation.limits.limit import Limit, Source
from relaxation.oracles.answers import Answer, Feasible, Infeasible, Trial, Unknown
from relaxation.oracles.engines import Tactic
from relaxation.oracles.solving import SHORT_TRY, Solver, ordered
from relaxation.oracles.tactics import CAREFUL, NEARBY, POLISH, optimise

_SOME_PULL = 1e-5
_AT_THE_LIMIT = 1e-4  # of its size
_OTHER_STARTS = 2
_NO_HOLD = 1e-3  # of a violation, for each size by which a limit moves
_NO_WORSE = 1.05
_FAR_OUT = 1e6  # times a variable's magnitude


def culprits(solver: Solver, trial: Trial, among: Collection[Limit]) -> list[Limit]:
    """The limits that a least violation breaks, or that hold it back."""
    if trial.has_multipliers or (solver.is_exact and not solver.engines.backend.is_chosen):
        held = (each for each in among if trial.pull[each.number] > _SOME_PULL)
    else:  # the solver reports none
        excess = trial.plan.excess
        held = (each for each in among if excess[each.number] > -_AT_THE_LIMIT * solver.size(each))
    return ordered({*trial.plan.broken(among), *held})


def suspects_of(solver: Solver, minima: Sequence[Trial]) -> set[Limit]:
    """The limits that stay elastic. The rest hold at these points, and are cheaper as bounds."""
    found = {each for trial in minima for each in culprits(solver, trial, solver.all)}
    found.update(each for each in solver.all if each.source is Source.TARGET)
    broken = {each for trial in minima for each in trial.plan.broken(solver.all)}
    return {
        each for each in found if not each.immovable and (each in broken or not each.is_background)
    }


class Oracle:
    """`minima` are the distinct least violations found from all `starts`, the best first.

    `limits` are those that a question may drop. The others always hold: walls, guards, signs,
    and the bounds of an IDAES package that took no part in the least violation.
    """

    def __init__(self, solver: Solver, minima: Sequence[Trial], starts: Sequence[Floats]) -> None:
        self.solver, self.minima, self._starts = solver, minima, starts
        self.suspects = suspects_of(solver, minima)
        self.patience = solver.patience_after(minima[0])
        self.limits = [
            each
            for each in solver.all
            if each in self.suspects
            or not (each.immovable or each.is_background or each.is_packaged)
        ]

    def check(
        self,
        kept: Collection[Limit],
        shifts: Mapping[Limit, float],
        without_equations: Indices | None = None,
        without_choices: bool = False,
        known: Sequence[Trial] = (),
        patiently: bool = True,
    ) -> Answer:
        """`known` are least violations of other sets with the same shifts, the lowest first."""
        solver = self.solver
        if without_choices:  # then no disjunct's limit binds
            kept = [each for each in kept if np.all(solver.limits.switches[each.rows] < 0)]
        question = replace(
            self._question(kept, shifts),
            without_equations=without_equations,
            without_choices=without_choices,
        )
        if solver.system.is_discrete and not without_choices:
            return self._with_choices(question, kept)
        return self.answer(question, self.least_violation(question, kept, known, patiently), kept)

    def probe(self, kept: Collection[Limit], shifts: Mapping[Limit, float], near: Trial) -> None:
        """Limits that do not hold a minimum back may still bar the way to a distant plan."""
        if not self.solver.is_exact and len(kept) < len(self.limits):
            self._briefly(self._question(kept, shifts), near.point, NEARBY)

    def _question(self, kept: Collection[Limit], shifts: Mapping[Limit, float]) -> Question:
        giving = ordered(self.suspects.intersection(kept))
        return Question(
            dict.fromkeys(giving, Give()),
            set(self.limits).difference(kept),
            {each: shift for each, shift in shifts.items() if each in kept},
            self.solver.by_size(giving),
        )

    def answer(self, question: Question, trial: Trial, kept: Collection[Limit]) -> Answer:
        solver = self.solver
        if trial.fits and not trial.plan.broken(kept, question.shifts):
            return Feasible(trial)
        if not trial.solved:
            return Unknown(trial.message)
        if not solver.clearly_broken(trial.plan, kept, question):
            return Unknown("the least violation is within the solver's noise")
        return Infeasible(culprits(solver, trial, kept), trial, solver.is_linear)

    def _with_choices(self, question: Question, kept: Collection[Limit]) -> Answer:
        """Where the continuous relaxation fails already, its multipliers name the culprits."""
        solver, start = self.solver, self.minima[0].point
        if solver.is_linear:
            answer = self.check(
                kept, question.shifts, question.without_equations, without_choices=True
            )
            if isinstance(answer, Infeasible):
                return answer
        trial = optimise(solver, question.firmly(), start)
        if trial.fits:
            return Feasible(trial)
        if trial.status is Status.INFEASIBLE:
            return Infeasible(kept, None, proved=True)
        return Unknown(trial.message)

    def least_violation(
        self,
        question: Question,
        kept: Collection[Limit],
        known: Sequence[Trial] = (),
        patiently: bool = True,
    ) -> Trial:
        """The limits may yet hold further out or, in a nonlinear model, in another basin."""
        solver = self.solver

        def is_enough(trial: Trial) -> bool:
            return trial.fits and not trial.plan.broken(kept, question.shifts)

        if solver.is_exact or solver.only_plan is not None:
            trial = optimise(solver, question, self.minima[0].point)
            is_faint = trial.solved and not is_enough(trial) and trial.total < _AT_THE_LIMIT
            if not (solver.is_exact and is_faint):
                return trial
            # A faint least violation may be the optimality tolerance. Firm limits need a proof.
            firm = optimise(solver, question.firmly(), trial.point)
            return firm if is_enough(firm) else trial
        trial = self._followed(question, known, is_enough, 4 if patiently else 1)
        if not (trial.solved or patiently):
            return trial
        if trial.solved and not is_enough(trial) and self._is_far_out(trial):
            # So far out, the slight damping of the variables may be all that keeps the violation.
            trial = solver.solve(
                question, trial.point, Tactic({**NEARBY, **CAREFUL, "kappa_d": 0.0})
            )
            trial = trial if is_enough(trial) else replace(trial, status=Status.FAILED)
        for start, hints in () if solver.is_linear else self._elsewhere(question, kept, trial):
            if is_enough(trial):
                break
            # Far from any limit nothing holds the solver, and it may wander off a good start.
            other = solver.projection(question, start) if hints is POLISH else None
            other = other or self._briefly(question, start, hints)
            if is_enough(other) or (
                other.solved and (not trial.solved or other.total < trial.total)
            ):
                trial = other
        return trial

    def _briefly(self, question: Question, start: Floats, hints: Mapping[str, Any]) -> Trial:
        limit = {"max_iter": min(self.solver.patience, SHORT_TRY)}
        return self.solver.solve(question, start, Tactic({**hints, **limit}))

    def _followed(
        self,
        question: Question,
        known: Sequence[Trial],
        is_enough: Callable[[Trial], bool],
        tries: int,
    ) -> Trial:
        """Drop only the limits that hold the nearest minimum back. The rest keep a solve tame."""
        for trial in known:
            if _stays_least(trial, question.dropped):
                return trial
        if not known:
            return optimise(self.solver, question, self.minima[0].point, tries=tries)
        trial = known[0]
        holding = {each for each in question.dropped if not _stays_least(trial, [each])}
        is_partial = 0 < len(holding) < len(question.dropped)
        for dropped in (holding, question.dropped) if is_partial else (question.dropped,):
            # With fewer limits the violation cannot grow.
            worst = _NO_WORSE * trial.total
            step = replace(question, dropped=dropped)
            trial = optimise(
                self.solver, step, trial.point, tries=tries, worst=worst, patience=self.patience
            )
            if not trial.solved or is_enough(trial) or _stays_least(trial, question.dropped):
                break
        return trial

    def _is_far_out(self, trial: Trial) -> bool:
        solver = self.solver
        matters = ~solver.structure.is_idle & ~solver.structure.is_given
        return bool(np.any(np.abs(trial.point / solver.scales.columns)[matters] > _FAR_OUT))

    def _elsewhere(
        self, question: Question, kept: Collection[Limit], trial: Trial
    ) -> list[tuple[Floats, Mapping[str, Any]]]:
        """The starts and other minima that lead somewhere new without the dropped limits."""
        solver = self.solver
        is_same_model = not question.shifts and question.without_equations is None
        is_same_model &= all(each in kept for each in question.gives)

        def violation(point: Floats, limits: Collection[Limit]) -> float:
            excess = solver.limits.largest(solver.limits.excess(point))
            beyond = ((excess[each.number] - question.shifts.get(each, 0), each) for each in limits)
            return sum(max(amount, 0.0) / solver.size(each) for amount, each in beyond)

        reached = violation(trial.point, kept) if trial.solved else np.inf
        helped = [
            (violation(each, kept), each)
            for each in self._starts
            if not is_same_model or violation(each, question.dropped) > _AT_THE_LIMIT
        ]
        better = sorted((each for each in helped if each[0] < 0.9 * reached), key=lambda x: x[0])
        basins = (
            (each.point, NEARBY)
            for each in self.minima[1:]
            if not (is_same_model and _stays_least(each, question.dropped))
        )
        return [
            *((start, NEARBY if amount else POLISH) for amount, start in better[:_OTHER_STARTS]),
            *islice(basins, _OTHER_STARTS),
        ]


def _stays_least(trial: Trial, dropped: Collection[Limit]) -> bool:
    """Whether a least violation is still one without these limits, by its multipliers."""
    pull = sum(trial.pull[each.number] for each in dropped)
    is_held = pull > min(_NO_HOLD * trial.total, _SOME_PULL) or trial.plan.broken(dropped)
    return trial.solved and trial.has_multipliers and not is_held
