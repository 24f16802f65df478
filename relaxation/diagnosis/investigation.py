"""The diagnosis of one discretised model, from the audit to the checked repairs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from pyomo_models.dynamics.audit import checks as audit
from pyomo_models.dynamics.findings import Finding, once_each
from pyomo_models.dynamics.simulation.simulator import Simulator
from pyomo_models.dynamics.trajectories import Trajectories
from pyomo_models.support.arrays import Flags
from relaxation.diagnosis import mesh_findings
from relaxation.diagnosis.conflicts import Clash
from relaxation.diagnosis.describing import Describer
from relaxation.diagnosis.explanation import Explanation, Wanted
from relaxation.diagnosis.faults import check_surplus, evaluation_errors, time_is_up
from relaxation.diagnosis.verdict import Feasibility
from relaxation.diagnosis.verification import Verifier
from relaxation.limits.limit import Source
from relaxation.oracles.answers import OutOfTimeError, Trial
from relaxation.oracles.oracle import Oracle
from relaxation.oracles.solving import Solver
from relaxation.oracles.starts import Starts
from relaxation.result import Diagnosis

_MOST_TRACES = 4  # of a feasible plan's limits


class Investigation:
    """`announce` hears the name of each stage."""

    def __init__(
        self, solver: Solver, wanted: Wanted, seed: int, announce: Callable[[str], None]
    ) -> None:
        self.solver, self._wanted, self._announce = solver, wanted, announce
        self._structure, self._system = solver.structure, solver.system
        simulator = Simulator(self._structure)
        self.verifier = Verifier(solver, simulator)
        self._starts = Starts(solver, simulator, seed)
        self._findings: list[Finding] = []
        self.explanation: Explanation | None = None
        self.solution: Trial | None = None

    def run(self, known: Sequence[Trajectories] = ()) -> Diagnosis:
        feasibility = Feasibility(self.solver, self._starts, self.verifier.trust)
        explained: list[Diagnosis] = []
        try:
            if self._audit_passes():
                self._announce("Solving")
                guess = self._starts.guess()
                feasibility.decide(
                    [plan.onto(self._system, guess) for plan in known],
                    lambda minima: explained.append(self._infeasible(minima, feasibility)),
                )
        except OutOfTimeError:
            stage = "a verdict" if feasibility.plan is None else "the plan was polished"
            self._findings.append(time_is_up(f"before {stage}"))
        self._findings += feasibility.findings
        if feasibility.plan is not None:
            self.solution, self.explanation = feasibility.plan, None
            self.verifier.on_mesh.clear()
            return self._finish(self._feasible(self.solution))
        if explained:
            return self._finish(explained[0])
        is_faulty = any(each.fatal for each in self._findings)
        return self._finish(Diagnosis("faulty_model" if is_faulty else "undetermined"))

    def rough_elements(self) -> Flags:
        assert self._system.mesh is not None
        rough = np.zeros(self._system.mesh.elements, dtype=bool)
        for check in self.verifier.on_mesh:
            rough |= check.rough_elements if check.rough_elements.size else False
        return rough

    def _audit_passes(self) -> bool:
        system, structure, point = self._system, self._structure, self.solver.limits.data_point
        self._findings += audit.audit_lapses(structure)
        self._findings += evaluation_errors(system, point, among=system.free)
        if any(each.fatal for each in self._findings):
            return False
        self._findings += evaluation_errors(system, self._starts.as_given())
        self._findings += check_surplus(self.solver, self._starts)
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
        fatal_first = sorted(findings, key=lambda each: not each.fatal)
        return replace(diagnosis, findings=tuple(once_each(fatal_first)))

    def _feasible(self, trial: Trial) -> Diagnosis:
        self._announce("Simulating")
        solver, check, plan = self.solver, self.verifier.final(trial), trial.point
        # A limit that the process merely starts on is of no interest.
        points = solver.limits.relations.points
        is_early = (points >= 0) & (points < 0.1 * len(self._system.times))
        excess = solver.limits.largest(np.where(is_early, -np.inf, trial.plan.members))
        breached = {breach.limit for breach in check.breaches}
        closest = sorted(
            (each for each in solver.all if each.source is not Source.TARGET and not each.is_guard),
            key=lambda each: (
                each not in breached,
                -round(excess[each.number] / solver.size(each), 4),
            ),
        )
        shown, describer = list(islice(closest, _MOST_TRACES)), Describer(solver)
        is_unbounded = any(each.code == "unbounded" for each in self._findings)
        objective = None if is_unbounded else solver.objective(plan)
        is_curved = not solver.is_linear or self._system.objective.curved(self._system.free).any()
        return Diagnosis(
            "feasible",
            shortfall=0.0,
            objective=objective,
            local_optimum=objective is not None and bool(is_curved) and trial.bound is None,
            residual=trial.plan.residual(solver.all, {}),
            findings=tuple(mesh_findings.simulation_findings(check, "the solution")),
            verification=check.record(),
            limits=tuple(describer.binding(limit, plan) for limit in shown),
            traces=describer.traces(shown, plan, check),
            trajectories=Trajectories.at(self._structure, plan),
        )

    def _infeasible(self, minima: list[Trial], feasibility: Feasibility) -> Diagnosis:
        solver, closest = self.solver, minima[0]
        # No conflict need be sought if the closest plan, once simulated, keeps every limit.
        if not self._system.axis.stepped and mesh_findings.is_mesh_error(
            solver, Clash(solver.all, closest, False), [self.verifier.check(closest)]
        ):
            self.verifier.final(closest)
            clashes = (Clash([each], closest, False) for each in closest.plan.broken(solver.all))
            errors = (mesh_findings.mesh_error(solver, each, fatal=True) for each in clashes)
            return Diagnosis("faulty_model", findings=tuple(islice(errors, _MOST_TRACES)))
        oracle = Oracle(solver, minima, list(self._starts.made))
        tell = self._wanted.on_answer
        wanted = replace(
            self._wanted, on_answer=lambda text: feasibility.once_sure(lambda: tell(text))
        )
        self.explanation = Explanation(oracle, self.verifier, wanted, self._announce)
        result = self.explanation.run()
        if feasibility.awaits_plain_solve:
            self._announce("Waiting for the model's own solve to end")
        return result
