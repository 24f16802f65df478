"""Seeks the least violation of the limits, from as many starts as it is worth."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np

from pyomo_models.solver.problem import Status
from pyomo_models.solver.smoothing import kinked_terms
from pyomo_models.support.arrays import Floats
from relaxation.elastic.definition import Give, Question
from relaxation.limits.limit import Limit, Source
from relaxation.oracles.answers import Trial
from relaxation.oracles.engines import Tactic
from relaxation.oracles.oracle import suspects_of
from relaxation.oracles.solving import NEGLIGIBLE, Form, Solver, ordered
from relaxation.oracles.starts import Starts
from relaxation.oracles.tactics import NEARBY, POLISH

_RESCALINGS = 3
_MANY_LIMITS, _MANY_MEMBERS = 40, 5000  # beyond which a slack for each is dear
# In iterations times the size of the model's expressions. Less will do once several starts agree.
_WORK_ON_STARTS, _WORK_IF_AGREED, _AGREEING_STARTS = 4e6, 3e5, 3
_SAME_MINIMUM = 0.03


@dataclass
class ViolationSearch:
    """`minima` are distinct, and the least comes first. `plan` is set if one has no violation."""

    solver: Solver
    starts: Starts
    trust: Callable[[Trial], int]
    stuck: Trial | None = None  # our own solve with every limit firm
    plan: Trial | None = None
    minima: list[Trial] = field(default_factory=list)
    failures: list[Trial] = field(default_factory=list)

    def follow_rays(self, first: Trial, guess: Floats) -> None:
        """A dual ray names limits that cannot all hold, and few others need a slack."""
        giving: set[Limit] = set()
        trial = first
        while not (trial.fits or giving >= set(self._yielding())):
            named = {each for each in self._yielding() if trial.pull[each.number] > 0} - giving
            giving |= (
                {each for each in named if not each.is_background} or named or set(self._yielding())
            )
            trial = self.scaled(self._least(ordered(giving)), guess, Tactic(warm=False, gap=0.2))
        if trial.fits and trial.bound is not None and first.status is Status.INFEASIBLE:
            trial = replace(trial, status=Status.SOLVED)  # the proof is the first search's
        self._take(trial)

    def broken_by(self, start: Floats) -> list[Limit]:
        """If a start obeys the equations, the user's limits that it breaks."""
        solver = self.solver
        if not self.starts.obeys_equations(start):
            return []
        excess = solver.limits.largest(solver.limits.excess(start)) / solver.scales.limits
        return [each for each in self._written() if excess[each.number] > NEGLIGIBLE]

    def hints(self, start: Floats) -> dict[str, Any]:
        """The usual barrier would undo an initialisation."""
        is_kept = self.starts.is_initialised and self.starts.obeys_equations(start)
        impatiently = {"max_iter": self.solver.patience, "expect_infeasible_problem": "yes"}
        return {**(NEARBY if is_kept else {}), **impatiently}

    def seek(self, first: Floats, once: bool) -> None:
        solver, engines = self.solver, self.solver.engines
        later = chain([self.starts.guess()], self.starts.others())
        starts = chain([first], (each for each in later if not np.array_equal(each, first)))
        spent_before, agreeing = 0, 0
        for number, start in enumerate(starts):
            count = len(self.minima)
            trial = self._from(start, is_first=not number)
            self._take(trial)
            if self.plan is not None and self.trust(self.plan) > 0:
                return
            if not count:
                spent_before = engines.iterations
            agreeing += trial.solved and 0 < count == len(self.minima)
            work = (engines.iterations - spent_before) * solver.system.expression_size
            is_enough = work > (
                _WORK_IF_AGREED if agreeing >= _AGREEING_STARTS else _WORK_ON_STARTS
            )
            if (self.minima or self.plan) and (solver.is_linear or once or is_enough):
                return

    def _from(self, start: Floats, is_first: bool) -> Trial:
        solver = self.solver
        if self.minima:
            giving = suspects_of(solver, self.minima)
            hints = NEARBY if self.starts.is_flowsheet else {}
            patience = solver.patience_after(self.minima[0])
            return self._polished(
                self._least(ordered(giving)), start, {**hints, "max_iter": patience}
            )
        everything = self._yielding()
        if not is_first:
            self.starts.adopt_scales(start)  # nothing has converged in our estimate
        likely = [each for each in self._likely_sets(start) if each] or [everything]
        hints = self.hints(start)
        for form in filter(self._suits, Form if is_first else [solver.form]):
            solver.form = form
            trial = self._polished(self._least(likely[0]), start, hints)
            if trial.solved or trial.status is Status.INFEASIBLE:
                break
        else:
            solver.form = Form.SCALED if is_first else solver.form
        for wider in likely[1:] if is_first else ():
            if not trial.solved:
                trial = self.scaled(self._least(wider), start, Tactic(hints))
        if trial.solved or (trial.fits and not trial.plan.broken(solver.all)):
            return trial
        return self._polished(self._least(everything), start, {})

    def _polished(self, question: Question, start: Floats, hints: dict[str, Any]) -> Trial:
        solver = self.solver
        is_simulated = any(start is each for each in self.starts.made)
        room = 1e-9 * solver.scales.limits[solver.limits.limit_of]
        if is_simulated and self.starts.can_run and np.all(solver.limits.excess(start) <= room):
            # A simulation that fits needs only polishing; the barrier would lead away from it.
            trial = solver.projection(question, start)
            trial = trial or solver.solve(question, start, Tactic(POLISH))
            if trial.fits and not trial.plan.broken(solver.all):
                return trial
        if self.minima:
            return solver.solve(question, start, Tactic(hints))
        return self.scaled(question, start, Tactic(hints))

    def _yielding(self) -> list[Limit]:
        return [each for each in self.solver.all if not each.immovable]

    def _written(self) -> list[Limit]:
        return [each for each in self._yielding() if not (each.is_background or each.is_packaged)]

    def _likely_sets(self, start: Floats) -> Iterator[list[Limit]]:
        """Those that the start breaks or the solver stuck on, then those that the user wrote."""
        solver, stuck, own = self.solver, self.stuck, self._written()
        yield self.broken_by(start)
        is_dear = len(own) > _MANY_LIMITS or sum(len(each.rows) for each in own) > _MANY_MEMBERS
        if stuck is not None and is_dear:
            near = stuck.plan.excess > -1e-2 * solver.scales.limits
            yield [each for each in own if each.source is Source.TARGET or near[each.number]]
        # Zero is often the edge of the range in which the equations mean anything.
        nonzero = [each for each in own if not solver.limits.crosses_zero(each, 0.0)]
        yield nonzero
        if len(nonzero) < len(own):
            yield own

    def _least(self, giving: Sequence[Limit]) -> Question:
        return Question(dict.fromkeys(giving, Give()), minimise=self.solver.by_size(giving))

    def scaled(self, question: Question, start: Floats, tactic: Tactic) -> Trial:
        """Ask again if the answer shows that the variables' magnitudes were misjudged."""
        trial = self.solver.solve(question, start, tactic)
        for _ in range(_RESCALINGS):
            is_final = trial.status is not Status.SOLVED or (
                trial.solved and trial.bound is not None
            )
            if is_final or not self.solver.rescale(trial.point):
                break
            again = self.solver.solve(question, trial.point, tactic)
            again = replace(again, iterations=max(again.iterations, trial.iterations))
            if trial.solved and not again.solved and not trial.plan.broken(self.solver.all):
                break
            trial = again
        return trial

    def _take(self, trial: Trial) -> None:
        solver = self.solver
        if trial.fits and not trial.plan.broken(solver.all):
            if self.plan is None or self.trust(trial) > self.trust(self.plan):
                self.plan = trial
        elif not (trial.solved and solver.clearly_broken(trial.plan, solver.all, Question())):
            self.failures.append(trial)
        else:
            distinct: list[Trial] = []
            for each in sorted([*self.minima, trial], key=lambda each: float(f"{each.total:.6g}")):
                if not any(self._are_alike(each, other) for other in distinct):
                    distinct.append(each)
            self.minima = distinct

    def _are_alike(self, minimum: Trial, lower: Trial) -> bool:
        """Two ways round an obstacle may be equally bad, and still be barred by other limits."""
        own, theirs = (
            {*each.plan.broken(self.solver.all)}
            | {one for one in self._written() if each.pull[one.number] > _SAME_MINIMUM * each.total}
            for each in (minimum, lower)
        )
        return own == theirs and minimum.total <= (1 + _SAME_MINIMUM) * lower.total

    def _suits(self, form: Form) -> bool:
        rows = self.solver.system.equations.rows, self.solver.system.inequalities.rows
        return form is not Form.SMOOTHED or any(map(kinked_terms, rows))
