"""Decides whether any plan meets every limit, without taking the solver's first word for it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np

from pyomo_models.dynamics.findings import Finding, finding
from pyomo_models.solver.problem import Status
from pyomo_models.solver.shapes import has_kink
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import listing
from relaxation.diagnosis.conflicts import suspects_of
from relaxation.diagnosis.elastic import Give, Question
from relaxation.diagnosis.faults import evaluation_errors, find_contradiction
from relaxation.diagnosis.probing import POLISH, Probe, Prober
from relaxation.diagnosis.starts import Starts
from relaxation.limits import Source

_RESCALINGS = 3
_MANY_LIMITS = 40
_MANY_MEMBERS = 10_000  # limits times the points at which each applies
_LAST_ITERATIONS = 3000


_FALSE_INFEASIBILITY = finding(
    "false_infeasibility",
    [],
    "From the model's starting values the solver reports infeasibility, yet a plan exists that "
    "meets every limit.",
    "Start the solver from this plan, or from a simulation.",
)


@dataclass
class Feasibility:
    """`plan` if one meets every limit. Else `minima`, the least violations, if any was found."""

    prober: Prober
    starts: Starts
    is_real: Callable[[Probe], bool]
    is_faithful: Callable[[Probe], bool]
    plan: Probe | None = None
    minima: list[Probe] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    first_status: Status = Status.FAILED
    _failures: list[Probe] = field(default_factory=list)

    def decide(self, known: Sequence[Floats] = ()) -> None:
        """`known` are plans from a coarser mesh."""
        prober, guess = self.prober, self.starts.guess()
        first = self._scaled(
            Question(), known[0] if known else self.starts.first(), **self._impatiently()
        )
        self.first_status = first.status
        if first.solved and not prober.broken(first):
            self.plan = first
            self._compare_with_plain_solve(first)
            return
        artefact = None
        own = [guess]
        if len(prober.all) > _MANY_LIMITS or len(prober.limits.relations.rows) > _MANY_MEMBERS:
            start = self.starts.first()
            if self._likely_limits_suffice(first, start) and np.array_equal(start, guess):
                own = []
        for start in (
            () if self.minima and prober.is_linear else chain(known, own, self.starts.others())
        ):
            probe = self._least_violation(start)
            if probe.balanced and not prober.broken(probe):
                if self.is_real(probe):
                    self.accept(probe)
                    return
                artefact = artefact or probe
            elif probe.solved:
                self._remember(probe)
            else:
                self._failures.append(probe)
            if prober.is_linear and (self.minima or artefact):
                break
        if artefact is not None:
            self.accept(artefact)
        elif not self.minima:
            self._explain_failure()

    def _impatiently(self) -> dict[str, Any]:
        """An infeasible problem can wander for thousands of slow iterations."""
        return {"max_iter": min(100, self.prober.patience), "expect_infeasible_problem": "yes"}

    def _likely_limits_suffice(self, stuck: Probe, guess: Floats) -> bool:
        """A slack for each of many limits is dear. Those that the solver stuck on may do."""
        prober = self.prober
        near = [
            limit
            for limit in prober.all
            if not limit.immovable
            and (
                limit.source is Source.TARGET
                or stuck.excess[limit.number] > -1e-2 * prober.size(limit)
            )
        ]
        if near:
            probe = self._scaled(
                Question(dict.fromkeys(near, Give()), minimise=near), guess, **self._impatiently()
            )
            if probe.solved and prober.broken(probe):
                self._remember(probe)
                return suspects_of(prober, [probe]) <= set(near)
        return False

    def _scaled(self, question: Question, start: Floats, **hints: Any) -> Probe:
        """Ask again if the answer shows that the variables' magnitudes were misjudged."""
        probe = self.prober.ask(question, start, nearby=False, **hints)
        for _ in range(_RESCALINGS):
            if not probe.solved or not self.prober.rescale(probe.point):
                break
            probe = self.prober.ask(question, probe.point, nearby=False, **hints)
        return probe

    def _least_violation(self, start: Floats) -> Probe:
        prober = self.prober
        if self.minima:
            giving = list(prober.ordered(suspects_of(prober, self.minima)))
        else:
            giving = [limit for limit in prober.all if not limit.immovable]
        question = Question(dict.fromkeys(giving, Give()), minimise=giving)
        if any(start is each for each in self.starts.made) and not prober.broken_at(start):
            # A simulation that fits needs only polishing; the barrier would lead away from it.
            polished = prober.ask(question, start, **POLISH)
            if polished.balanced and not prober.broken(polished):
                return polished
        if not self.minima:
            return self._scaled(question, start)
        return prober.ask(question, start, nearby=False, max_iter=prober.patience)

    def _remember(self, probe: Probe) -> None:
        if all(abs(probe.total - other.total) > 1e-3 * other.total for other in self.minima):
            self.minima = sorted([*self.minima, probe], key=lambda each: each.total)

    def accept(self, feasible: Probe) -> None:
        """Go from a plan that fits to the best one."""
        self.plan = feasible
        self._optimise(feasible)
        if self.first_status is Status.INFEASIBLE:
            self.findings.append(_FALSE_INFEASIBILITY)
        elif not any(each.code == "unbounded" for each in self.findings):
            self._compare_with_plain_solve(self.plan)

    def _compare_with_plain_solve(self, plan: Probe) -> None:
        """Our solves are scaled and started with care. Tell the user if theirs will fail."""
        prober = self.prober
        plain = prober.ask_as_written()
        if plain.status is Status.INFEASIBLE:
            self.findings.append(_FALSE_INFEASIBILITY)
        elif plain.solved and not prober.broken(plain):
            theirs, ours = (prober.system.objective.values(each.point)[0] for each in (plain, plan))
            if theirs < ours - 1e-6 * prober.scales.objective and self.is_faithful(plain):
                self.plan = plain

    def _optimise(self, feasible: Probe) -> None:
        prober = self.prober
        objective = prober.system.objective_component
        if objective is None:
            return
        for nearby in (True, False):
            best = prober.ask(Question(), feasible.point, nearby, max_iter=_LAST_ITERATIONS)
            cause = f"the solver stopped with '{best.message}'"
            if best.solved and not prober.broken(best):
                if self._trust(best) >= self._trust(feasible):
                    self.plan = best
                    return
                cause = (
                    "a better plan exists on this mesh, but simulation shows it to be an artefact"
                )
            elif Status.UNBOUNDED in (best.status, self.first_status):
                self.findings.append(unbounded(prober, best))
                return
        message = (
            f"The plan meets every limit, but {objective.name} may not be at its best: {cause}."
        )
        self.findings.append(
            finding(
                "solver_limit",
                [objective.name],
                message,
                "Solve again from this plan, on a finer mesh if need be.",
            )
        )

    def _trust(self, probe: Probe) -> tuple[bool, bool]:
        return self.is_real(probe), self.is_faithful(probe)

    def _explain_failure(self) -> None:
        prober = self.prober
        contradiction = find_contradiction(prober, prober.physics, self.starts)
        if contradiction is not None:
            self.findings.append(contradiction)
            return
        system = prober.system
        rows = system.equations.rows, system.inequalities.rows
        is_kinked = any(has_kink(terms.shape) for each in rows for terms in each.groups)
        reasons = listing(probe.message for probe in self._failures)
        limited = any(
            probe.status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT) for probe in self._failures
        )
        self.findings += (
            each
            for probe in self._failures[:1]
            for each in evaluation_errors(prober.system, probe.point)
        )
        self.findings.append(
            finding(
                "solver_limit",
                [],
                f"None of {len(self._failures)} attempts to find the least violation "
                f"converged ({reasons}).",
                ("Raise the solver's iteration or time limit, or give" if limited else "Give")
                + " better starting values."
                + (" Smooth the model's abs, floor or Expr_if." if is_kinked else ""),
            )
        )


def unbounded(prober: Prober, diverged: Probe) -> Finding:
    system = prober.system
    reach = np.nan_to_num(np.abs(diverged.point / prober.scales.columns))
    names = list(
        dict.fromkeys(
            system.places[column].family
            for column in np.argsort(-reach)
            if reach[column] >= 1e-3 * reach.max()
        )
    )
    objective = system.objective_component.name  # type: ignore[union-attr]
    return finding(
        "unbounded",
        [objective, *names[:6]],
        f"The objective {objective} improves without end as {listing(names)} grows.",
        "Add the limit that stops it in reality, or check the objective's sense.",
    )
