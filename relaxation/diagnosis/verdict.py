"""Decides whether any plan meets every limit, without taking the solver's first word for it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np

from pyomo_models.dynamics.findings import Finding, finding
from pyomo_models.dynamics.matching import undetermined_columns
from pyomo_models.solver.problem import Status
from pyomo_models.solver.smoothing import kinked_terms
from pyomo_models.support.arrays import Floats
from relaxation.diagnosis import faults
from relaxation.elastic.definition import Give, Measure, Question
from relaxation.limits.limit import Limit, Source
from relaxation.oracles.answers import Trial
from relaxation.oracles.engines import Tactic
from relaxation.oracles.oracle import suspects_of
from relaxation.oracles.solving import Form, Solver, ordered
from relaxation.oracles.starts import Starts
from relaxation.oracles.tactics import NEARBY, POLISH, optimise

_RESCALINGS = 3
_MANY_LIMITS, _MANY_MEMBERS = 40, 5000  # beyond which a slack for each is dear
_LAST_ITERATIONS = 3000
# In iterations times the size of the model's expressions. Less will do once several starts agree.
_WORK_ON_STARTS, _WORK_IF_AGREED, _AGREEING_STARTS = 4e6, 3e5, 3
_SAME_MINIMUM = 0.03

_FALSE_INFEASIBILITY = finding(
    "false_infeasibility",
    [],
    "From the model's starting values the solver reports infeasibility, yet a plan exists that "
    "meets every limit.",
    "Start the solver from this plan, or from a simulation.",
)


@dataclass
class Feasibility:
    """`plan` if one meets every limit. Else `minima`, the least violations, if any was found.

    `trust` ranks a plan by simulation: 0 for an artefact of the mesh, 1 for one that keeps its
    limits but strays, and 2 for one that the process follows.
    """

    solver: Solver
    starts: Starts
    trust: Callable[[Trial], int] = lambda _: 2
    plan: Trial | None = None
    minima: list[Trial] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    _statuses: list[Status] = field(default_factory=list)  # of the solves with every limit firm
    _failures: list[Trial] = field(default_factory=list)

    def decide(self, known: Sequence[Floats] = ()) -> None:
        """`known` are plans from a coarser mesh."""
        if self.solver.is_exact:
            self._decide_exactly()
        else:
            self._decide_locally(known)
        if self.plan is None and not self.minima:
            self.findings += faults.explain_failure(self.solver, self.starts, self._failures)

    def _decide_exactly(self) -> None:
        solver, guess = self.solver, self.starts.guess()
        is_curved = solver.system.objective.curved(solver.system.free).any()
        question = Question(minimise=Measure({}) if is_curved else None)
        first = self._scaled(question, guess, Tactic(warm=False, gap=1e-4))
        if first.status is Status.UNBOUNDED:
            first = self._scaled(Question(minimise=Measure({})), guess, Tactic(warm=False))
        elif (
            first.fits and not is_curved and (solver.system.axis.stepped or first.bound is not None)
        ):
            self._settle(first)
            return
        if first.fits:
            self.accept(first)
            return
        if first.status is Status.TIME_LIMIT:
            self._failures.append(first)
            return
        # A dual ray names limits that cannot all hold, and few others need a slack.
        giving: set[Limit] = set()
        trial = first
        while not (trial.fits or giving >= set(self._yielding())):
            named = {each for each in self._yielding() if trial.pull[each.number] > 0} - giving
            giving |= (
                {each for each in named if not each.is_background} or named or set(self._yielding())
            )
            trial = self._scaled(self._least(ordered(giving)), guess, Tactic(warm=False, gap=0.2))
        if trial.fits and trial.bound is not None and first.status is Status.INFEASIBLE:
            trial = replace(trial, status=Status.SOLVED)  # the proof is the first search's
        self._take(trial)
        if self.plan is not None:
            self.accept(self.plan)

    def _decide_locally(self, known: Sequence[Floats]) -> None:
        solver = self.solver
        plain = solver.as_written()
        self._statuses.append(plain.status)
        if plain.solved:
            self.plan = plain
            solver.rescale(plain.point)
        is_rigid = self._is_rigid()
        start = known[0] if known else self.starts.first()
        stuck = None
        if self.plan is not None or not is_rigid:
            impatiently = {
                "max_iter": min(100, solver.patience),
                "expect_infeasible_problem": "yes",
            }
            stuck = self._scaled(Question(), start, Tactic(impatiently))
            self._statuses.append(stuck.status)
            if stuck.solved:
                self._prefer(stuck)
        if self.plan is not None:
            self._note_false_infeasibility()
            return
        self._seek_least_violation(known, stuck, is_rigid and solver.system.axis.kind == "time")
        if self.plan is not None:
            self.accept(self.plan)
        elif is_rigid and len(self.minima) == 1:
            solver.only_plan = self.minima[0]

    def _seek_least_violation(
        self, known: Sequence[Floats], stuck: Trial | None, once: bool
    ) -> None:
        solver, engines = self.solver, self.solver.engines
        own = [self.starts.guess()]
        once = once or bool(known)  # the other starts were tried on the coarser mesh
        spent_before, agreeing = 0, 0
        for number, start in enumerate(chain(known, own, self.starts.others())):
            count = len(self.minima)
            trial = self._from(start, stuck, is_first=not number)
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

    def _from(self, start: Floats, stuck: Trial | None, is_first: bool) -> Trial:
        solver = self.solver
        if self.minima:
            giving = suspects_of(solver, self.minima)
            return self._polished(
                self._least(ordered(giving)), start, {"max_iter": solver.patience}
            )
        everything = self._yielding()
        if not is_first and solver.appraise(start, Status.FAILED).plan.imbalance < 1:
            solver.rescale(start)  # nothing has converged in our estimate, and this has run
        likely = [each for each in self._likely_sets(stuck) if each] or [everything]
        hints = {"max_iter": solver.patience, "expect_infeasible_problem": "yes"}
        for form in filter(self._suits, Form if is_first else [solver.form]):
            solver.form = form
            # A flowsheet comes initialised in its own units; the usual barrier would undo that.
            is_kept = form is Form.OWN_UNITS and any(each.is_packaged for each in solver.all)
            own = {**NEARBY, **hints} if is_kept else hints
            trial = self._polished(self._least(likely[0]), start, own)
            if trial.solved or trial.status is Status.INFEASIBLE:
                break
        else:
            solver.form = Form.SCALED if is_first else solver.form
        for wider in likely[1:] if is_first else ():
            if not trial.solved:
                trial = self._scaled(self._least(wider), start, Tactic(hints))
        if trial.solved or (trial.fits and not trial.plan.broken(solver.all)):
            return trial
        return self._polished(self._least(everything), start, {})

    def _polished(self, question: Question, start: Floats, hints: dict[str, Any]) -> Trial:
        solver = self.solver
        is_simulated = any(start is each for each in self.starts.made)
        if is_simulated and np.all(
            solver.limits.excess(start) <= 1e-9 * solver.scales.limits[solver.limits.limit_of]
        ):
            # A simulation that fits needs only polishing; the barrier would lead away from it.
            trial = solver.solve(question, start, Tactic(POLISH))
            if trial.fits and not trial.plan.broken(solver.all):
                return trial
        if self.minima:
            return solver.solve(question, start, Tactic(hints))
        return self._scaled(question, start, Tactic(hints))

    def _yielding(self) -> list[Limit]:
        return [each for each in self.solver.all if not each.immovable]

    def _likely_sets(self, stuck: Trial | None) -> Iterator[list[Limit]]:
        """Of many limits those that the solver stuck on, and then those that the user wrote."""
        solver = self.solver
        own = [each for each in self._yielding() if not (each.is_background or each.is_packaged)]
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

    def _scaled(self, question: Question, start: Floats, tactic: Tactic) -> Trial:
        """Ask again if the answer shows that the variables' magnitudes were misjudged."""
        trial = self.solver.solve(question, start, tactic)
        for _ in range(_RESCALINGS):
            is_final = trial.status is not Status.SOLVED or (
                trial.solved and trial.bound is not None
            )
            if is_final or not self.solver.rescale(trial.point):
                break
            again = self.solver.solve(question, trial.point, tactic)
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
            self._failures.append(trial)
        else:
            distinct: list[Trial] = []
            for each in sorted([*self.minima, trial], key=lambda each: float(f"{each.total:.6g}")):
                if not distinct or each.total > (1 + _SAME_MINIMUM) * distinct[-1].total:
                    distinct.append(each)
            self.minima = distinct

    def _is_rigid(self) -> bool:
        """Whether the equations alone determine all that is limited or costed."""
        solver = self.solver
        system, is_open = solver.system, solver.structure.open_columns
        matter = solver.limits.relations.rows.used_columns() | system.objective.used_columns()
        pattern = system.equations.rows.pattern[solver.limits.physics][:, is_open]
        return not np.any(undetermined_columns(pattern) & matter[is_open])

    def _suits(self, form: Form) -> bool:
        rows = self.solver.system.equations.rows, self.solver.system.inequalities.rows
        return form is not Form.SMOOTHED or any(map(kinked_terms, rows))

    def _prefer(self, trial: Trial) -> None:
        """Take a better optimum, unless simulation trusts it less."""
        solver, held = self.solver, self.plan
        if held is not None:
            new, old = (solver.system.objective.values(each.point)[0] for each in (trial, held))
            margin = 1e-6 * solver.scales.objective
            if not new < old + margin or self.trust(trial) < self.trust(held):
                return
        self.plan = trial

    def _note_false_infeasibility(self) -> None:
        if self._statuses[:1] == [Status.INFEASIBLE]:
            self.findings.append(_FALSE_INFEASIBILITY)

    def accept(self, feasible: Trial) -> None:
        """Go from a plan that fits to the best one."""
        self.plan, solver = feasible, self.solver
        solver.only_plan, solver.on_plan = None, lambda _: None
        self._note_false_infeasibility()
        objective = solver.system.objective_component
        is_curved = solver.system.objective.curved(solver.system.free).any()
        if solver.is_exact and is_curved and not solver.system.is_discrete:
            plain = solver.as_written()
            self.plan = plain if plain.solved else feasible
        if objective is None and not solver.is_exact:
            return
        for best in self._attempts_at_best(feasible):
            if best.solved and self.plan is not feasible:
                self._prefer(best)
                return
            if best.fits and (best.solved or best.bound is not None):
                if self.trust(best) >= self.trust(feasible) or solver.is_exact:
                    self._settle(best)
                    return
                cause = (
                    "a better plan exists on this mesh, but simulation shows it to be an artefact"
                )
            elif Status.UNBOUNDED in (best.status, *self._statuses):
                self.findings.append(faults.unbounded(solver, best))
                return
            else:
                cause = f"the solver stopped with '{best.message}'"
        if objective is not None and self.plan is feasible:
            self.findings.append(_not_the_best(objective.name, cause))

    def _attempts_at_best(self, feasible: Trial) -> Iterator[Trial]:
        solver = self.solver
        if solver.is_exact:
            yield optimise(solver, Question(), feasible.point, shown=True)
        for hints in () if solver.system.is_discrete else (NEARBY, {}):
            tactic = Tactic({**hints, "max_iter": _LAST_ITERATIONS}, warm=False)
            yield solver.solve(Question(), feasible.point, tactic)

    def _settle(self, best: Trial) -> None:
        self.plan, objective = best, self.solver.system.objective_component
        if objective is not None and not best.solved and best.bound is not None:
            bound = self.solver.system.sense * best.bound
            cause = (
                f"the search was cut short, and has proved only that {bound:.6g} cannot be beaten"
            )
            self.findings.append(_not_the_best(objective.name, cause))


def _not_the_best(objective: str, cause: str) -> Finding:
    return finding(
        "solver_limit",
        [objective],
        f"The plan meets every limit, but {objective} may not be at its best: {cause}.",
        "Solve again from this plan, with more time or on a finer mesh.",
    )
