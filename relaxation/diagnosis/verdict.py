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
from relaxation.elastic.definition import Give, Question
from relaxation.limits.limit import Limit, Source
from relaxation.oracles.answers import FeasibleAfterAllError, Trial
from relaxation.oracles.engines import Tactic
from relaxation.oracles.oracle import suspects_of
from relaxation.oracles.plain import PlainSolve, PlainSolvedError
from relaxation.oracles.solving import NEGLIGIBLE, SHORT_TRY, Form, Solver, ordered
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
    _plain: PlainSolve | None = None
    _firm: Trial | None = None  # our own solve with every limit firm
    _failures: list[Trial] = field(default_factory=list)

    def decide(
        self, known: Sequence[Floats] = (), explain: Callable[[list[Trial]], None] = lambda _: None
    ) -> None:
        """`known` are plans from a coarser mesh. `explain` gets the minima, if there is no plan.

        Its work is void if there is a `plan` in the end.
        """
        if self.solver.is_exact:
            self._decide_exactly()
            self._conclude(explain)
            return
        start = known[0] if known else self.starts.first()
        self._plain = PlainSolve(self.solver)
        try:
            with self._plain.assumed_to_fail():
                self._decide_locally(start, known)
                self._conclude(explain)
                status = self._plain.status()
        except PlainSolvedError as success:
            self.plan, self.minima, self.findings = success.trial, [], []
            self.solver.rescale(success.trial.point)
            self._solve_firmly(start)
            return
        if self.plan is not None and status is Status.INFEASIBLE:
            self.findings.insert(0, _FALSE_INFEASIBILITY)
        elif self.plan is None and self.minima and status is Status.TIME_LIMIT:
            self.findings.append(faults.time_is_up("before the model's own solve had ended"))

    def once_sure(self, action: Callable[[], None]) -> None:
        """Do it as soon as the user's own solve can no longer overrule the minima."""
        if self._plain is None:
            action()
        else:
            self._plain.once_failed(action)

    def _conclude(self, explain: Callable[[list[Trial]], None]) -> None:
        if self.plan is not None:
            return
        if not self.minima:
            self.findings += faults.explain_failure(self.solver, self.starts, self._failures)
            return
        try:
            explain(self.minima)
        except FeasibleAfterAllError as surprise:
            self._accept(surprise.trial)

    def _decide_exactly(self) -> None:
        solver, guess = self.solver, self.starts.guess()
        is_curved = solver.system.objective.curved(solver.system.free).any()
        question = Question().firmly() if is_curved else Question()
        first = self._scaled(question, guess, Tactic(warm=False, gap=1e-4))
        if first.status is Status.UNBOUNDED:
            first = self._scaled(Question().firmly(), guess, Tactic(warm=False))
        elif (
            first.fits and not is_curved and (solver.system.axis.stepped or first.bound is not None)
        ):
            self._settle(first)
            return
        if first.fits:
            self._accept(first)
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
            self._accept(self.plan)

    def _decide_locally(self, start: Floats, known: Sequence[Floats]) -> None:
        solver, is_rigid = self.solver, self._is_rigid()
        if not is_rigid and not self._broken_by(start):
            self._solve_firmly(start)
        if self.plan is not None:
            return
        # The other starts were tried on the coarser mesh.
        once = bool(known) or (is_rigid and solver.system.axis.kind == "time")
        self._seek_least_violation(start, once)
        if self.plan is not None:
            self._accept(self.plan)
        elif is_rigid and len(self.minima) == 1:
            solver.only_plan = self.minima[0]

    def _solve_firmly(self, start: Floats) -> None:
        hints = self._hints(start) | {"max_iter": min(SHORT_TRY, self.solver.patience)}
        self._firm = self._scaled(Question(), start, Tactic(hints))
        if self._firm.solved:
            self._prefer(self._firm)

    def _broken_by(self, start: Floats) -> list[Limit]:
        """If a start obeys the equations, the user's limits that it breaks."""
        solver = self.solver
        if not self.starts.obeys_equations(start):
            return []
        excess = solver.limits.largest(solver.limits.excess(start)) / solver.scales.limits
        return [each for each in self._written() if excess[each.number] > NEGLIGIBLE]

    def _hints(self, start: Floats) -> dict[str, Any]:
        """The usual barrier would undo an initialisation."""
        is_kept = self.starts.is_initialised and self.starts.obeys_equations(start)
        impatiently = {"max_iter": self.solver.patience, "expect_infeasible_problem": "yes"}
        return {**(NEARBY if is_kept else {}), **impatiently}

    def _seek_least_violation(self, first: Floats, once: bool) -> None:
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
        hints = self._hints(start)
        for form in filter(self._suits, Form if is_first else [solver.form]):
            solver.form = form
            trial = self._polished(self._least(likely[0]), start, hints)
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
        if (
            is_simulated
            and self.starts.can_run
            and np.all(
                solver.limits.excess(start) <= 1e-9 * solver.scales.limits[solver.limits.limit_of]
            )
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

    def _written(self) -> list[Limit]:
        return [each for each in self._yielding() if not (each.is_background or each.is_packaged)]

    def _likely_sets(self, start: Floats) -> Iterator[list[Limit]]:
        """Those that the start breaks or the solver stuck on, then those that the user wrote."""
        solver, stuck, own = self.solver, self._firm, self._written()
        yield self._broken_by(start)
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
            self._failures.append(trial)
        else:
            distinct: list[Trial] = []
            for each in sorted([*self.minima, trial], key=lambda each: float(f"{each.total:.6g}")):
                if not any(self._are_alike(each, other) for other in distinct):
                    distinct.append(each)
            self.minima = distinct

    def _are_alike(self, minimum: Trial, lower: Trial) -> bool:
        """Two ways round an obstacle may be equally bad, and still break different limits."""
        own, theirs = (each.plan.broken(self.solver.all) for each in (minimum, lower))
        return own == theirs and minimum.total <= (1 + _SAME_MINIMUM) * lower.total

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

    def _accept(self, feasible: Trial) -> None:
        """Go from a plan that fits to the best one."""
        self.plan, solver = feasible, self.solver
        solver.only_plan, solver.on_plan = None, lambda _: None
        objective = solver.system.objective_component
        is_curved = solver.system.objective.curved(solver.system.free).any()
        if solver.is_exact and is_curved and not solver.system.is_discrete:
            plain = PlainSolve(solver).trial()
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
            elif Status.UNBOUNDED in (best.status, *self._firm_statuses()):
                self.findings.append(faults.unbounded(solver, best))
                return
            else:
                cause = f"the solver stopped with '{best.message}'"
        if objective is not None and self.plan is feasible:
            self.findings.append(_not_the_best(objective.name, cause))

    def _firm_statuses(self) -> list[Status]:
        plain = [] if self._plain is None else [self._plain.status()]
        return plain + ([] if self._firm is None else [self._firm.status])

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
