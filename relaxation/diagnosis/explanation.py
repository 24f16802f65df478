"""Explains an infeasible model: its conflicts, its repairs and the best plan that nearly fits."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from pyomo_models.dynamics.findings import Finding, finding
from pyomo_models.dynamics.trajectories import Trajectories
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import listing
from relaxation.diagnosis import mesh_findings, proving
from relaxation.diagnosis.checks import Check
from relaxation.diagnosis.conflicts import Clash, Evidence
from relaxation.diagnosis.data_repairs import Found, data_repairs
from relaxation.diagnosis.describing import Describer
from relaxation.diagnosis.faults import time_is_up
from relaxation.diagnosis.repairs import Repairer, Shift, room_after
from relaxation.diagnosis.verification import Verifier
from relaxation.elastic.definition import Question
from relaxation.limits.limit import Limit, Source
from relaxation.oracles.answers import OutOfTimeError, Trial
from relaxation.oracles.oracle import Oracle
from relaxation.oracles.tactics import optimise
from relaxation.relaxing import Method, goal_programme, least_relaxation
from relaxation.result import Diagnosis
from relaxation.results.records import Conflict, Repair, Verification

_LARGE, _ABSURD = 10.0, 100.0  # times a limit's own size
_LEADING = 3  # repairs, for whose sake the mesh is refined
_PATIENCE, _PATIENCE_SHARE = 60.0, 6.0  # seconds, or times what the verdict took


@dataclass(frozen=True)
class Wanted:
    """`prove` is in seconds. `on_answer` hears the first repair as soon as there is one."""

    method: Method = field(default_factory=Method)
    prove: float | None = None
    on_answer: Callable[[str], None] = lambda _: None


class Explanation:
    def __init__(
        self, oracle: Oracle, verifier: Verifier, wanted: Wanted, announce: Callable[[str], None]
    ) -> None:
        self.oracle, self._solver, self._verifier = oracle, oracle.solver, verifier
        self._wanted, self._announce = wanted, announce
        self.describer = Describer(self._solver)
        self._evidence = Evidence(oracle, lambda trial: verifier.trust(trial) > 0)
        self._repairer = Repairer(self._evidence, verifier)
        self.clashes: list[Clash] = []
        self._shifts: list[Shift] = []
        self._plan: Trial | None = None
        self._proof = proving.Proof(self._solver.is_linear)
        self._data_repairs: list[Repair] = []
        self._by_integrality: set[Clash] = set()
        self._findings: list[Finding] = []
        self._assumptions: list[str] = []

    def run(self) -> Diagnosis:
        engines = self._solver.engines
        if engines.deadline == math.inf:
            spent = time.process_time() - engines.began
            engines.patience_ends = (
                time.process_time()
                + (self._wanted.prove or 0)
                + max(_PATIENCE, _PATIENCE_SHARE * spent)
            )
        try:
            with data_repairs(self.oracle, self._verifier) as found:
                self._search()
                self._announce("Checking the data")
                self._take(found())
        except OutOfTimeError:
            self._findings.append(
                time_is_up("during the search, so it may have missed some answers")
            )
            self.clashes = self.clashes or self._evidence.clashes()
            self._shifts = self._shifts or self._repairer.found
        finally:
            engines.patience_ends = math.inf
        self._announce("Simulating")
        return self._diagnosis()

    def _search(self) -> None:
        evidence, repairer = self._evidence, self._repairer
        self._announce("Finding the conflicts")
        evidence.search.find_disjoint()
        self._announce("Finding the repairs")
        repairer.search.find_all()
        self._shifts = sorted(repairer.found, key=self._preference)
        for shift in self._shifts[:1]:
            moves = (
                f"{each.shown} {each.side} by {amount:.4g}"
                for each, amount in shift.amounts.items()
            )
            self._wanted.on_answer(f"Infeasible. One repair moves {listing(moves)}.")
        self._proof = proving.without_search(self.oracle)
        if self._wanted.prove and not (self._solver.is_linear or self._solver.is_exact):
            self._announce("Proving")
            self._proof, self._shifts = proving.by_search(
                self.oracle, self._proof, self._shifts, self._wanted.prove
            )
        self._announce("Finding the best plans")
        for at, shift in enumerate(self._shifts):
            if not self._is_absurd(shift):
                self._shifts[at] = repairer.with_best_plan(shift)
        self._plan = self._relaxed_plan()
        self.clashes = evidence.clashes()
        self._by_integrality = set(filter(evidence.needs_whole_numbers, self.clashes))
        self._findings += mesh_findings.control_grid_findings(evidence, self.clashes)

    def _take(self, found: Found) -> None:
        engines, self._data_repairs = self._solver.engines, found.repairs
        engines.solves += found.solves
        engines.iterations += found.iterations
        if found.is_cut_short:
            raise OutOfTimeError

    def _relaxed_plan(self) -> Trial | None:
        solver, method, cores = self._solver, self._wanted.method, self._evidence.search.cores
        conflicts = [*(core.limits for core in cores), *([each] for each in self._evidence.excused)]
        if any(all(limit.hard for limit in conflict) for conflict in conflicts):
            return None
        soft = [each for each in solver.all if not each.hard]
        of_limits = [each for each in self._shifts if not each.moves_data]
        # Leave zero uncrossed where other limits can give instead, unless the user ranked them.
        physical = [each for each in of_limits if not self._crosses_zero(each)]
        if physical and not any(each.priority or each.sigma for each in soft):
            needed = {limit for each in physical for limit in each.amounts}
            soft = [
                each for each in soft if each in needed or not solver.limits.crosses_zero(each, 0)
            ]
        start = self.oracle.minima[0]
        if any(each not in soft for each in start.plan.broken(solver.all)):
            start = next((each.trial for each in (*physical, *of_limits)), start)
        if method.is_goal_programming:
            method = self._with_utopia(
                method, [each for conflict in conflicts for each in conflict]
            )
            trial = optimise(solver, goal_programme(solver, method, soft), start.point, shown=True)
        else:
            likely = {
                *self.oracle.suspects,
                *(limit for each in of_limits for limit in each.amounts),
            }
            trial = least_relaxation(solver, method, soft, likely, start.point).trial
        others = [each.shown for each in (*physical, *of_limits)]
        if not trial.fits:
            return next(iter(others), None)
        # A plan that breaks its limits in one sharp spike may do so by grace of the mesh.
        if self._verifier.check(trial).verified is False and not method.is_goal_programming:
            return next((each for each in others if self._verifier.check(each).verified), trial)
        return trial

    def _with_utopia(self, method: Method, involved: Sequence[Limit]) -> Method:
        """By default, the best objective that any repair, or dropping the conflicts, allows."""
        solver = self._solver
        if method.utopia is not None or solver.system.objective_component is None:
            return method
        question = Question(dropped=[each for each in involved if not each.hard])
        free = optimise(solver, question, self.oracle.minima[0].point, tries=1)
        trials = [self.oracle.minima[0], *(each.shown for each in self._shifts)]
        values = (
            solver.system.objective.values(each.point)[0]
            for each in [*trials, *[free] * free.solved]
        )
        utopia = solver.system.sense * float(min(values))
        self._assumptions.append(
            f"Goal programming aims at {utopia:.6g}. Set another with --utopia."
        )
        return replace(method, utopia=utopia)

    def _crosses_zero(self, shift: Shift) -> bool:
        return any(self._solver.limits.crosses_zero(*change) for change in shift.amounts.items())

    def _is_absurd(self, shift: Shift) -> bool:
        return shift.size(self._solver) > _ABSURD

    def _preference(self, shift: Shift) -> tuple[float, ...]:
        check = self._verifier.known(shift.shown)
        return (
            self._is_absurd(shift),
            self._crosses_zero(shift) or any(limit.is_packaged for limit in shift.amounts),
            max(limit.priority for limit in shift.amounts),
            check is not None and check.verified is False,
            round(shift.size(self._solver), 6),
            *(limit.number for limit in shift.amounts),
        )

    def _diagnosis(self) -> Diagnosis:
        solver, describer, plan = self._solver, self.describer, self._plan
        shown = plan or self.oracle.minima[0]
        check = self._verifier.final(shown)
        checks = {shift: self._check(shift) for shift in self._shifts}
        shifts = sorted(self._shifts, key=self._preference)
        exceeded = [] if plan is None else solver.clearly_broken(plan.plan, solver.all, Question())
        involved = {limit for clash in self.clashes for limit in clash.limits if not limit.is_guard}
        involved.update(exceeded, (limit for shift in shifts for limit in shift.amounts))
        traced = describer.in_reading_order(
            [each for each in involved if each.source is not Source.DATA]
        )

        of_same_model = [check, *(checks[each] for each in shifts if not each.moves_data)]
        spurious = [
            each
            for each in self.clashes
            if mesh_findings.is_mesh_error(solver, each, of_same_model)
        ]
        real = [each for each in self.clashes if each not in spurious]
        findings = [*self._findings, *self._unsettled(shifts)]
        findings += (mesh_findings.mesh_error(solver, each, fatal=not real) for each in spurious)
        if spurious and not real:
            return Diagnosis(
                "faulty_model", findings=tuple(each for each in findings if each.fatal)
            )
        if plan is not None:
            findings += mesh_findings.simulation_findings(check, "the relaxed plan")
        giving_way = {limit: _plans(shift) for shift in reversed(shifts) for limit in shift.amounts}
        conflicts = [
            replace(
                describer.conflict(each, None if plan is None else plan.point, giving_way),
                integrality=each in self._by_integrality,
            )
            for each in real
        ]
        excused = {each: float(shown.plan.excess[each.number]) for each in exceeded}
        return Diagnosis(
            "infeasible",
            objective=None if plan is None else solver.objective(plan.point),
            conflicts=tuple(sorted(conflicts, key=_first_things_first)),
            repairs=tuple(self._record(shift, checks[shift], traced) for shift in shifts),
            data_repairs=tuple(self._data_repairs),
            violations=tuple(describer.violations(exceeded, shown.point)),
            findings=tuple(findings),
            assumptions=tuple(self._assumptions),
            verification=Verification(None, "there is no plan") if plan is None else check.record(),
            shortfall=min((each.size(solver) for each in shifts), default=None),
            local=not self._proof.holds,
            proof=self._proof.sentence,
            residual=None if plan is None else plan.plan.residual(solver.all, excused),
            all_repairs=self._repairer.search.is_complete and bool(real),
            limits=tuple(describer.binding(limit, shown.point) for limit in traced),
            traces=describer.traces(traced, shown.point, check),
            trajectories=Trajectories.at(solver.structure, plan.point) if plan else Trajectories(),
        )

    def _unsettled(self, shifts: Sequence[Shift]) -> list[Finding]:
        open_ones = [
            *self._repairer.search.undecided,
            *(each.amounts for each in shifts if not each.is_least),
        ]
        if not (names := [limit.shown for each in open_ones for limit in each]):
            return []
        message = (
            f"The solver could not settle how far {listing(names)} must move to repair the model."
        )
        return [
            finding("solver_limit", names, message, "Move that limit yourself and diagnose again.")
        ]

    def _check(self, shift: Shift) -> Check:
        if self._is_absurd(shift):
            return Check(None, "the change is too large to be of use")
        # An unphysical plan is no reason to refine the mesh.
        is_sensible = not self._crosses_zero(shift) and shift.size(self._solver) < _LARGE
        judges_mesh = is_sensible and shift in self._shifts[:_LEADING]
        for refuted in shift.refuted:
            self._verifier.final(refuted, judges_mesh)
        return self._verifier.final(shift.shown, judges_mesh)

    def _record(self, shift: Shift, check: Check, traced: Sequence[Limit]) -> Repair:
        solver, plan = self._solver, shift.shown
        reason = check.explanation
        changes = (
            replace(self.describer.change(limit, amount, _plans(shift)), least=shift.least)
            for limit, amount in shift.amounts.items()
        )
        return Repair(
            changes=tuple(changes),
            objective=None if shift.best is None else solver.objective(shift.best.point),
            verified=check.verified,
            reason=f"{reason}; {mesh_findings.breach_remedy(check)}" if check.breaches else reason,
            traces=self.describer.traces(traced, plan.point, check),
            trajectories=Trajectories.at(solver.structure, plan.point),
            residual=plan.plan.residual(solver.all, room_after(solver, shift)),
            far_fetched=self._is_absurd(shift) or (check.is_artefact and self._crosses_zero(shift)),
        )


def _plans(shift: Shift) -> list[Floats]:
    """Those whose shared excess shows when the repair is needed."""
    return [
        each.point for each in ([shift.sparing] if shift.sparing else [shift.trial, shift.shown])
    ]


def _first_things_first(conflict: Conflict) -> tuple[bool, list[str]]:
    return conflict.kind != "initial", [limit.name for limit in conflict.limits]
