"""The diagnosis of one discretised model, from the audit to the checked repairs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from pyomo_models.dynamics.audit import checks as audit
from pyomo_models.dynamics.findings import Finding, finding, once_each
from pyomo_models.dynamics.simulation.simulator import Simulator
from pyomo_models.dynamics.trajectories import Trajectories
from pyomo_models.support.arrays import Flags, Floats
from pyomo_models.support.errors import listing
from relaxation.diagnosis import mesh_findings, plans
from relaxation.diagnosis.conflicts import ConflictSearch, Core, FeasibleAfterAllError
from relaxation.diagnosis.describing import Describer
from relaxation.diagnosis.faults import check_surplus, evaluation_errors
from relaxation.diagnosis.probing import OutOfTimeError, Probe, Prober
from relaxation.diagnosis.repairs import RepairSearch, Shift
from relaxation.diagnosis.starts import Starts
from relaxation.diagnosis.verdict import Feasibility
from relaxation.diagnosis.verification import Check, Verifier
from relaxation.limits import Limit, Source
from relaxation.records import Conflict, Repair, Verification
from relaxation.result import Diagnosis

_MOST_TRACES = 4  # of a feasible plan's limits
_OUT_OF_TIME = Check(None, "the time limit was reached")


class Investigation:
    """`announce` hears the name of each stage. `checks` ends up with every simulation's outcome."""

    def __init__(self, prober: Prober, seed: int, announce: Callable[[str], None]) -> None:
        self.prober, self._announce = prober, announce
        self._structure, self._system = prober.structure, prober.system
        simulator = Simulator(self._structure)
        self._verifier = Verifier(prober, simulator)
        self._starts = Starts(prober, simulator, seed)
        self.describer = Describer(prober)
        self._findings: list[Finding] = []
        self.checks: list[Check] = []
        self.search: ConflictSearch | None = None
        self.solution: Floats | None = None

    def run(self, known: Sequence[Trajectories] = ()) -> Diagnosis:
        feasibility = Feasibility(self.prober, self._starts, self._is_real, self._is_faithful)
        try:
            if self._audit_passes():
                self._announce("Solving")
                guess = self._starts.guess()
                feasibility.decide([plan.onto(self._system, guess) for plan in known])
                if feasibility.plan is None and feasibility.minima:
                    try:
                        minima = feasibility.minima
                        return self._finish(self._mesh_alone(minima[0]) or self._infeasible(minima))
                    except FeasibleAfterAllError as surprise:
                        feasibility.accept(surprise.probe)
        except OutOfTimeError:
            self._findings.append(
                _time_is_up(
                    "before a verdict"
                    if feasibility.plan is None
                    else "before the plan was polished"
                )
            )
        self._findings += feasibility.findings
        if feasibility.plan is not None:
            self.solution = feasibility.plan.point
            return self._finish(self._feasible(self.solution))
        is_faulty = any(each.fatal for each in self._findings)
        return self._finish(Diagnosis("faulty_model" if is_faulty else "undetermined"))

    def rough_elements(self) -> Flags:
        assert self._system.mesh is not None
        rough = np.zeros(self._system.mesh.elements, dtype=bool)
        for check in self.checks:
            rough |= check.rough_elements if check.rough_elements.size else False
        return rough

    def _audit_passes(self) -> bool:
        system, structure, point = self._system, self._structure, self.prober.limits.data_point
        self._findings += audit.audit_lapses(structure)
        self._findings += evaluation_errors(system, point, among=system.free)
        if any(each.fatal for each in self._findings):
            return False
        self._findings += evaluation_errors(system, self._starts.as_given())
        self._findings += check_surplus(self.prober, self._starts)
        return not any(each.fatal for each in self._findings)

    def _finish(self, diagnosis: Diagnosis) -> Diagnosis:
        findings = [*self._findings, *diagnosis.findings]
        if not any(each.code == "over_specified" for each in findings):
            structural = audit.high_index(self._structure) or audit.under_specified(self._structure)
            if diagnosis.verdict == "feasible" and any(each.fatal for each in structural):
                diagnosis = Diagnosis("faulty_model")
            else:
                structural = [replace(each, fatal=False) for each in structural]
            findings += structural
        return replace(
            diagnosis, findings=tuple(once_each(sorted(findings, key=lambda each: not each.fatal)))
        )

    def _is_real(self, probe: Probe) -> bool:
        """False where a plan keeps its limits only because the mesh cannot follow the process."""
        return bool(self._verifier.check(probe.point).verified) or self._is_faithful(probe)

    def _is_faithful(self, probe: Probe) -> bool:
        """False where the simulated process strays from the plan, and so from its objective."""
        check = self._verifier.check(probe.point)
        return check.verified is None or (check.deviation or 0.0) < mesh_findings.NOTABLE_DEVIATION

    def _with_best_plan(self, shift: Shift) -> Shift:
        best = plans.best_after(self.prober, shift)
        if best is None:
            return shift
        new, old = self._verifier.check(best), partial(self._verifier.check, shift.point)
        if new.is_artefact and not old().is_artefact:
            return shift
        if new.verified is False and old().verified:
            shift = replace(shift, refuted=(*shift.refuted, best))
        return replace(shift, best=best)

    def _check(self, plan: Floats, judges_mesh: bool = True) -> Check:
        if self.prober.is_out_of_time():
            return _OUT_OF_TIME
        check = self._verifier.check(plan)
        if judges_mesh:
            self.checks.append(check)
        return check

    def _feasible(self, plan: Floats) -> Diagnosis:
        self._announce("Simulating")
        prober, check = self.prober, self._check(plan)
        # A limit that the process merely starts on is of no interest.
        points = prober.limits.relations.points
        is_early = (points >= 0) & (points < 0.1 * len(self._system.times))
        members = np.where(is_early, -np.inf, prober.limits.relations.rows.values(plan))
        excess = prober.limits.largest(members) / prober.scales.limits
        breached = {breach.limit for breach in check.breaches}
        closest = sorted(
            prober.all, key=lambda limit: (limit not in breached, -round(excess[limit.number], 4))
        )
        shown = list(
            islice((limit for limit in closest if limit.source is not Source.TARGET), _MOST_TRACES)
        )
        is_unbounded = any(each.code == "unbounded" for each in self._findings)
        return Diagnosis(
            "feasible",
            shortfall=0.0,
            objective=None if is_unbounded else prober.objective(plan),
            findings=tuple(mesh_findings.simulation_findings(check, "the solution")),
            verification=_verification(check),
            limits=tuple(self.describer.binding(limit, plan) for limit in shown),
            traces=self.describer.traces(shown, plan, check),
            trajectories=Trajectories.at(self._structure, plan),
        )

    def _mesh_alone(self, closest: Probe) -> Diagnosis | None:
        """No conflict need be sought if the closest plan, once simulated, keeps every limit."""
        prober, check = self.prober, self._verifier.check(closest.point)
        if not mesh_findings.is_mesh_error(prober, Core(prober.all, closest), [check]):
            return None
        self.checks.append(check)
        cores = (Core([limit], closest) for limit in prober.broken(closest)[:_MOST_TRACES])
        findings = tuple(mesh_findings.mesh_error(prober, core, fatal=True) for core in cores)
        return Diagnosis("faulty_model", findings=findings)

    def _infeasible(self, minima: list[Probe]) -> Diagnosis:
        prober = self.prober
        self.search = search = ConflictSearch(prober, minima, self._starts.made, self._is_real)
        repairs = RepairSearch(search, self._verifier)
        findings: list[Finding] = []
        improved: list[Shift] = []
        plan = None
        try:
            self._announce("Finding the conflicts")
            search.find_all(lambda limit: repairs.attempt(frozenset([limit])))
            self._announce("Finding the repairs")
            repairs.find_all()
            self._announce("Finding the best plans")
            for shift in sorted(repairs.found, key=self._preference):
                improved.append(self._with_best_plan(shift))
            plan = plans.relaxed_plan(prober, search.cores, improved, minima[0].point)
            findings += mesh_findings.control_grid_findings(search)
        except OutOfTimeError:
            findings.append(
                _time_is_up("during the search, so conflicts and repairs may be incomplete")
            )
            search.settle_for_less()
        search.revise()
        if repairs.undecided:
            names = [limit.name for combination in repairs.undecided for limit in combination]
            message = (
                f"The solver could not settle how far {listing(names)} must move to repair "
                "the model."
            )
            findings.append(
                finding(
                    "solver_limit", names, message, "Move that limit yourself and diagnose again."
                )
            )

        self._announce("Simulating")
        shown = plan if plan is not None else minima[0].point
        check = self._check(shown)
        violations = self.describer.violations(plan) if plan is not None else []
        involved = {limit for core in search.cores for limit in core.limits}
        involved.update(limit for shift in repairs.found for limit in shift.amounts)
        involved.update(
            limit
            for limit in prober.all
            if any((each.name, each.side) == (limit.name, limit.side) for each in violations)
        )
        traced = self.describer.in_reading_order(involved)
        shifts = improved + sorted(repairs.found, key=self._preference)[len(improved) :]
        records = [self._repair(shift, traced) for shift in shifts]
        giving_way = {
            limit: (shift.point, shift.plan)
            for shift in reversed(shifts)
            for limit in shift.amounts
        }
        conflicts = [self.describer.conflict(core, plan, giving_way) for core in search.cores]

        of_same_model = [check] + [
            each
            for shift, (_, each) in zip(shifts, records, strict=True)
            if all(limit.source is not Source.DATA for limit in shift.amounts)
        ]
        spurious = [
            core
            for core in search.cores
            if mesh_findings.is_mesh_error(prober, core, of_same_model)
        ]
        real = [core for core in search.cores if core not in spurious]
        findings += (mesh_findings.mesh_error(prober, core, fatal=not real) for core in spurious)
        if not real:
            return Diagnosis(
                "faulty_model", findings=tuple(each for each in findings if each.fatal)
            )
        if plan is not None:
            findings += mesh_findings.simulation_findings(check, "the relaxed plan")
        return Diagnosis(
            "infeasible",
            objective=None if plan is None else prober.objective(plan),
            conflicts=tuple(
                sorted(
                    (
                        each
                        for each, core in zip(conflicts, search.cores, strict=True)
                        if core in real
                    ),
                    key=_first_things_first,
                )
            ),
            repairs=tuple(repair for repair, _ in records),
            violations=tuple(violations),
            findings=tuple(findings),
            verification=_verification(check)
            if plan is not None
            else Verification(None, "there is no plan"),
            shortfall=min((each.size(prober) for each in shifts), default=None),
            local=not prober.is_linear,
            all_repairs=repairs.complete and not repairs.undecided,
            limits=tuple(
                self.describer.binding(limit, shown)
                for limit in traced
                if limit.source is not Source.DATA
            ),
            traces=self.describer.traces(traced, shown, check),
            trajectories=Trajectories() if plan is None else Trajectories.at(self._structure, plan),
        )

    def _preference(self, shift: Shift) -> tuple[bool, float, float]:
        amounts, prober = shift.amounts, self.prober
        return (
            any(prober.limits.crosses_zero(limit, amount) for limit, amount in amounts.items()),
            max(limit.priority for limit in amounts),
            round(shift.size(prober), 6),
        )

    def _repair(self, shift: Shift, traced: Sequence[Limit]) -> tuple[Repair, Check]:
        plan = shift.plan
        # An unphysical plan is no reason to refine the mesh.
        judges_mesh = not self._preference(shift)[0]
        check = self._check(plan, judges_mesh)
        for refuted in shift.refuted:
            self._check(refuted, judges_mesh)
        reason = _verification(check).reason
        repair = Repair(
            changes=tuple(
                self.describer.change(limit, amount, (shift.point, plan))
                for limit, amount in shift.amounts.items()
            ),
            objective=None if shift.best is None else self.prober.objective(shift.best),
            verified=check.verified,
            reason=f"{reason}; {mesh_findings.breach_remedy(check)}" if check.breaches else reason,
            traces=self.describer.traces(traced, plan, check),
            trajectories=Trajectories.at(self._structure, plan),
        )
        return repair, check


def _first_things_first(conflict: Conflict) -> tuple[bool, list[str]]:
    return conflict.kind != "initial", [limit.name for limit in conflict.limits]


def _verification(check: Check) -> Verification:
    breaches = "; ".join(map(mesh_findings.describe_breach, check.breaches[:3]))
    return Verification(
        check.verified, check.reason or (breaches and f"in simulation {breaches}"), check.deviation
    )


def _time_is_up(stage: str) -> Finding:
    return finding("solver_limit", [], f"The time limit was reached {stage}.", "Allow more time.")
