"""Answers whether a set of limits can hold, once the whole model is known not to."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pyomo_models.solver.problem import Status
from pyomo_models.support.arrays import Floats, Indices
from relaxation.elastic.definition import Give, Measure, Question
from relaxation.limits.limit import Limit, Source
from relaxation.oracles.answers import Answer, Feasible, Infeasible, Trial, Unknown
from relaxation.oracles.engines import Tactic
from relaxation.oracles.solving import Solver, ordered
from relaxation.oracles.tactics import CAREFUL, NEARBY, POLISH, optimise

_SOME_PULL = 1e-5
_AT_THE_LIMIT = 1e-4  # of its size
_OTHER_STARTS = 2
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
    ) -> Answer:
        solver = self.solver
        if without_choices:  # then no disjunct's limit binds
            kept = [each for each in kept if np.all(solver.limits.switches[each.rows] < 0)]
        giving = ordered(self.suspects.intersection(kept))
        question = Question(
            dict.fromkeys(giving, Give()),
            set(self.limits).difference(kept),
            {each: shift for each, shift in shifts.items() if each in kept},
            solver.by_size(giving),
            without_equations=without_equations,
            without_choices=without_choices,
        )
        if solver.system.is_discrete and not without_choices:
            return self._with_choices(question, kept)
        return self.answer(question, self.least_violation(question, kept), kept)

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
        trial = optimise(solver, replace(question, gives={}, minimise=Measure({})), start)
        if trial.fits:
            return Feasible(trial)
        if trial.status is Status.INFEASIBLE:
            return Infeasible(kept, None, proved=True)
        return Unknown(trial.message)

    def least_violation(self, question: Question, kept: Collection[Limit]) -> Trial:
        """The limits may yet hold further out or, in a nonlinear model, in another basin."""
        solver = self.solver

        def violation(point: Floats) -> float:
            excess = solver.limits.largest(solver.limits.excess(point))
            beyond = ((excess[each.number] - question.shifts.get(each, 0.0), each) for each in kept)
            return sum(max(amount, 0.0) / solver.size(each) for amount, each in beyond)

        def is_enough(trial: Trial) -> bool:
            return trial.fits and not trial.plan.broken(kept, question.shifts)

        trial = optimise(solver, question, self.minima[0].point)
        if (
            solver.is_exact
            and trial.solved
            and not is_enough(trial)
            and trial.total < _AT_THE_LIMIT
        ):
            # A faint least violation may be the optimality tolerance. Firm limits need a proof.
            firm = optimise(solver, replace(question, gives={}, minimise=Measure({})), trial.point)
            return firm if is_enough(firm) else trial
        if solver.is_exact or solver.only_plan is not None or is_enough(trial):
            return trial
        if trial.solved and np.abs(trial.point / solver.scales.columns).max() > _FAR_OUT:
            # So far out, the slight damping of the variables may be all that keeps the violation.
            trial = solver.solve(
                question, trial.point, Tactic({**NEARBY, **CAREFUL, "kappa_d": 0.0})
            )
            trial = trial if is_enough(trial) else replace(trial, status=Status.FAILED)
        if solver.is_linear:
            return trial
        reached = violation(trial.point) if trial.solved else np.inf
        better = sorted(
            (each for each in self._starts if violation(each) < 0.9 * reached), key=violation
        )
        basins = [each.point for each in self.minima[1 : 1 + _OTHER_STARTS]]
        for start in better[:_OTHER_STARTS] + basins:
            if is_enough(trial):
                break
            hints = {
                **(NEARBY if violation(start) else POLISH),
                "max_iter": min(solver.patience, 100),
            }
            other = solver.solve(question, start, Tactic(hints))
            if is_enough(other) or (
                other.solved and (not trial.solved or other.total < trial.total)
            ):
                trial = other
        return trial
