"""Decides whether any plan meets every limit, without taking the solver's first word for it."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pyomo_models.dynamics.findings import Finding, finding
from pyomo_models.dynamics.matching import undetermined_columns
from pyomo_models.solver.problem import Status
from pyomo_models.support.arrays import Floats
from relaxation.diagnosis import faults
from relaxation.diagnosis.minima import ViolationSearch
from relaxation.elastic.definition import Question
from relaxation.oracles.answers import FeasibleAfterAllError, PlainSolvedError, Trial
from relaxation.oracles.engines import Tactic
from relaxation.oracles.plain import PlainSolve
from relaxation.oracles.solving import SHORT_TRY, Solver
from relaxation.oracles.starts import Starts
from relaxation.oracles.tactics import NEARBY, optimise

_LAST_ITERATIONS = 3000

_FALSE_INFEASIBILITY = finding(
    "false_infeasibility",
    [],
    "From the model's starting values the solver reports infeasibility, yet a plan exists that "
    "meets every limit.",
    "Start the solver from this plan, or from a simulation.",
)


class Feasibility:
    """`plan` if one meets every limit. Else `minima`, the least violations, if any was found.

    `trust` ranks a plan by simulation: 0 for an artefact of the mesh, 1 for one that keeps its
    limits but strays, and 2 for one that the process follows.
    """

    def __init__(
        self, solver: Solver, starts: Starts, trust: Callable[[Trial], int] = lambda _: 2
    ) -> None:
        self.solver, self.starts, self.trust = solver, starts, trust
        self.plan: Trial | None = None
        self.findings: list[Finding] = []
        self._search = ViolationSearch(solver, starts, trust)
        self._plain: PlainSolve | None = None

    @property
    def minima(self) -> list[Trial]:
        return self._search.minima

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
            self.plan, self.findings = success.trial, []
            self.solver.rescale(success.trial.point)
            self._solve_firmly(start)
            return
        if self.plan is not None and status is Status.INFEASIBLE:
            self.findings.insert(0, _FALSE_INFEASIBILITY)
        elif self.plan is None and self.minima and status is Status.TIME_LIMIT:
            self.findings.append(faults.time_is_up("before the model's own solve had ended"))

    @property
    def awaits_plain_solve(self) -> bool:
        return self._plain is not None and self._plain.is_running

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
            self.findings += faults.explain_failure(self.solver, self.starts, self._search.failures)
            return
        try:
            explain(self.minima)
        except FeasibleAfterAllError as surprise:
            self._accept(surprise.trial)

    def _decide_exactly(self) -> None:
        solver, guess = self.solver, self.starts.guess()
        is_curved = solver.system.objective.curved(solver.system.free).any()
        question = Question().firmly() if is_curved else Question()
        first = self._search.scaled(question, guess, Tactic(warm=False, gap=1e-4))
        if first.status is Status.UNBOUNDED:
            first = self._search.scaled(Question().firmly(), guess, Tactic(warm=False))
        elif (
            first.fits and not is_curved and (solver.system.axis.stepped or first.bound is not None)
        ):
            self._settle(first)
            return
        if first.fits:
            self._accept(first)
            return
        if first.status is Status.TIME_LIMIT:
            self._search.failures.append(first)
            return
        self._search.follow_rays(first, guess)
        if self._search.plan is not None:
            self._accept(self._search.plan)

    def _decide_locally(self, start: Floats, known: Sequence[Floats]) -> None:
        solver, is_rigid = self.solver, self._is_rigid()
        if not is_rigid and not self._search.broken_by(start):
            self._solve_firmly(start)
        if self.plan is not None:
            return
        # The other starts were tried on the coarser mesh.
        once = bool(known) or (is_rigid and solver.system.axis.kind == "time")
        self._search.seek(start, once)
        if self._search.plan is not None:
            self._accept(self._search.plan)
        elif is_rigid and len(self.minima) == 1:
            solver.only_plan = self.minima[0]

    def _solve_firmly(self, start: Floats) -> None:
        search = self._search
        hints = search.hints(start) | {"max_iter": min(SHORT_TRY, self.solver.patience)}
        search.stuck = search.scaled(Question(), start, Tactic(hints))
        if search.stuck.solved:
            self._prefer(search.stuck)

    def _is_rigid(self) -> bool:
        """Whether the equations alone determine all that is limited or costed."""
        solver = self.solver
        system, is_open = solver.system, solver.structure.open_columns
        matter = solver.limits.relations.rows.used_columns() | system.objective.used_columns()
        pattern = system.equations.rows.pattern[solver.limits.physics][:, is_open]
        return not np.any(undetermined_columns(pattern) & matter[is_open])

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
        return plain + ([] if self._search.stuck is None else [self._search.stuck.status])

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
