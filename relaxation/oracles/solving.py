"""Puts one question to a solver, scaled, and has the judge look at what comes back."""

import math
from collections.abc import Callable, Collection, Iterable
from copy import copy
from dataclasses import replace
from enum import Enum

import numpy as np

from pyomo_models.solver.problem import Solution, Status
from pyomo_models.solver.smoothing import Smoothed
from pyomo_models.support.arrays import Floats, Indices
from relaxation.elastic.arrays import ScaledProgram
from relaxation.elastic.definition import Elastic, Measure, Question
from relaxation.elastic.scales import Scales
from relaxation.judge import Plan, judge
from relaxation.limits.catalogue import Limits
from relaxation.limits.limit import Limit, Source
from relaxation.oracles.answers import Trial
from relaxation.oracles.cleaning import projected, without_noise
from relaxation.oracles.engines import Engines, Tactic

NEGLIGIBLE = 1e-6  # of a scale: what an interior-point solver cannot tell from zero
SHORT_TRY = 100  # iterations
_WORK_PER_TRY = 500_000  # iterations times variables, where there are other ways to try
_IN_OWN_UNITS = {"nlp_scaling_method": "gradient-based", "mumps_scaling": 7, "kappa_d": 1e-5}


class Form(Enum):
    """How the solver gets to see the model, in the order in which they are tried."""

    SCALED = "scaled"
    SMOOTHED = "scaled, and without kinks"
    OWN_UNITS = "in the user's own units"


class Solver:
    """The scales, `form` and `only_plan` are settled with the verdict, and then stay.

    `on_plan` hears of every plan that obeys the whole model's physics.
    """

    def __init__(self, limits: Limits, engines: Engines) -> None:
        self.limits, self.engines = limits, engines
        self.system, self.structure, self.all = limits.system, limits.structure, limits.all
        self.scales = Scales.estimated(limits)
        self.patience = int(np.clip(_WORK_PER_TRY / self.system.width, 60, 300))
        everything = self.system.equations.rows, self.system.rules.rows, limits.relations.rows
        self.is_linear = not any(
            rows.curved(self.structure.open_columns).any() for rows in everything
        )
        self.is_exact = engines.is_exact(self.is_linear, self.system.is_discrete)
        self.form = Form.SCALED
        self.only_plan: Trial | None = None  # where the physics leaves the limits no freedom
        self.on_plan: Callable[[Trial], None] = lambda _: None

    def with_limits(self, limits: Limits) -> "Solver":
        """For the same limits with more data."""
        other = copy(self)
        sizes = limits.magnitudes(self.scales.columns)
        sizes[: len(self.limits)] = self.scales.limits
        other.limits, other.scales = limits, replace(self.scales, limits=sizes)
        other.only_plan, other.on_plan = None, lambda _: None
        return other

    def patience_after(self, solved: Trial) -> int:
        """A like question that takes far more iterations than this one did has lost its way."""
        return min(self.patience, max(SHORT_TRY, 4 * solved.iterations))

    def rescale(self, solution: Floats) -> bool:
        """Adopt a solution's magnitudes if the estimate was far out, and say whether it was."""
        corrected = self.scales.corrected(self.limits, solution)
        self.scales = corrected or self.scales
        return corrected is not None

    def solve(self, question: Question, start: Floats, tactic: Tactic) -> Trial:
        elastic = Elastic(self.limits, question)
        if (settled := self._by_the_only_plan(elastic)) is not None:
            return settled
        scales = self.scales
        if self.form is Form.OWN_UNITS:
            scales = replace(
                scales, steps=np.ones_like(scales.steps), equations=np.ones_like(scales.equations)
            )
            tactic = replace(tactic, hints={**tactic.hints, **_IN_OWN_UNITS})
        scaled = ScaledProgram(elastic, scales, start)
        trial = self._judged(elastic, scaled, scaled.settled or self._run(scaled, tactic))
        if trial.fits and _leaves_physics_alone(question):
            self.on_plan(trial)
        return trial

    def _run(self, scaled: ScaledProgram, tactic: Tactic) -> Solution:
        program, instance = scaled.program, scaled.instance
        if self.form is not Form.SMOOTHED or tactic.globally or program.choices is not None:
            return self.engines.run(program, instance, tactic)
        typical = np.append(self.scales.typical, instance.point[self.system.width :])
        smooth = Smoothed(program, instance, typical)
        return smooth.restore(self.engines.run(smooth.program, smooth.instance, tactic))

    def projection(self, question: Question, start: Floats) -> Trial | None:
        """The plan next to a start that nearly obeys the equations, if it breaks no kept limit."""
        trial = self.appraise(start, Status.SOLVED, question)
        if not trial.solved or trial.plan.broken(self._kept(question), question.shifts):
            return None
        if _leaves_physics_alone(question):
            self.on_plan(trial)
        return trial

    def appraise(self, point: Floats, status: Status, question: Question | None = None) -> Trial:
        """A point from elsewhere, as an answer to a question or to the model as it stands."""
        elastic = Elastic(self.limits, question or Question())
        scaled = ScaledProgram(elastic, self.scales, point)
        zeros = np.zeros(len(scaled.program.constraints)), np.zeros(scaled.width)
        point = np.append(point, scaled.instance.point[len(point) :])
        return self._judged(elastic, scaled, Solution(status, status.value, point, *zeros))

    def _judged(self, elastic: Elastic, scaled: ScaledProgram, solution: Solution) -> Trial:
        """A solve that stopped half-way counts only if it is balanced in our scales as well."""
        question, point = elastic.question, scaled.point(solution)
        errors = np.nan_to_num(scaled.balances.values(point) / scaled.balance_scales, nan=np.inf)
        counts = solution.status is Status.SOLVED or bool(np.all(np.abs(errors) < NEGLIGIBLE))
        plan = self._judge(scaled, point, question)
        if solution.status is Status.SOLVED and self._is_noisy(plan, question):
            least = elastic.total(plan.point)
            point, plan = self._cleaned(elastic, scaled, point, plan)
            if (
                question.minimise
                and elastic.total(plan.point) > 1.01 * least + NEGLIGIBLE * question.minimise.unit
            ):
                solution = replace(solution, status=Status.FAILED)  # it is no longer the least
        if question.overdraft and point[-1] > NEGLIGIBLE / 100:
            solution, counts = replace(solution, status=Status.FAILED), False
        on_equations, on_members = scaled.multipliers(solution)
        own = np.where(self.limits.is_given, 0.0, on_members)
        pull = np.bincount(self.limits.limit_of, own, len(self.limits)) * self.scales.limits
        return Trial(
            solution.status,
            solution.message,
            plan,
            counts and self._fits(plan, question),
            float(point[-1]) if question.more_time else elastic.total(plan.point),
            on_equations,
            on_members,
            pull,
            None if solution.bound is None else solution.bound / scaled.weight,
            solution.iterations,
        )

    def _judge(self, scaled: ScaledProgram, point: Floats, question: Question) -> Plan:
        choices_too = not question.without_choices
        return judge(self.limits, point, scaled.balances, scaled.families, choices_too)

    def _fits(self, plan: Plan, question: Question) -> bool:
        return plan.obeys_physics and not plan.broken(self._kept(question), _room(question))

    def _kept(self, question: Question) -> list[Limit]:
        return [each for each in self.all if each not in question.dropped]

    def _is_noisy(self, plan: Plan, question: Question) -> bool:
        broken = plan.broken(self._kept(question), question.shifts)
        faint = set(broken) - set(self.clearly_broken(plan, broken, question))
        return bool(faint) or not self._fits(plan, question)

    def _cleaned(
        self, elastic: Elastic, scaled: ScaledProgram, point: Floats, plan: Plan
    ) -> tuple[Floats, Plan]:
        question, limits, extra = elastic.question, self.limits, len(point) - self.system.width
        families = np.append(self.system.families, self.system.width + np.arange(extra))
        is_own = scaled.program.free & (np.arange(len(point)) < self.system.width)
        kept = self._kept(question)
        giving = self.clearly_broken(plan, question.gives, question)
        room = np.full(len(limits), np.inf)
        for limit in kept:
            room[limit.number] = (_room(question) if limit in giving else question.shifts).get(
                limit, 0
            )
        members = np.flatnonzero(np.isfinite(room[limits.limit_of] + plan.members))
        ceilings = limits.relations.rows.take(members).widen(len(point))
        ceilings = replace(ceilings, constant=ceilings.constant - room[limits.limit_of[members]])
        best = point, plan
        for start in (without_noise(point, families, is_own, scaled.program.scale), point):
            cleaned = projected(scaled, start, families, ceilings, plan.sizes[members])
            judged = self._judge(scaled, cleaned, question)
            if self._fits(judged, question):
                best = cleaned, judged
                if not self._is_noisy(judged, question):
                    break
        return best

    def _by_the_only_plan(self, elastic: Elastic) -> Trial | None:
        only, question = self.only_plan, elastic.question
        if only is None or not _leaves_physics_alone(question):
            return None
        fits = self._fits(only.plan, question)
        status = Status.SOLVED if fits else Status.INFEASIBLE
        total = elastic.total(only.point)
        return replace(only, status=status, message=status.value, fits=fits, total=total)

    def clearly_broken(self, plan: Plan, among: Iterable[Limit], question: Question) -> list[Limit]:
        """By more than the solver's own noise, too."""
        noise = NEGLIGIBLE / 100 if self.is_exact and self.is_linear else NEGLIGIBLE
        return [
            each
            for each in plan.broken(among, question.shifts)
            if plan.excess[each.number] - question.shifts.get(each, 0.0) > noise * self.size(each)
        ]

    def imbalance(self, point: Floats, equations: Indices) -> Floats:
        residuals = self.system.equations.rows.values(point) / self.scales.equations
        return np.abs(np.nan_to_num(residuals[equations], nan=np.inf))

    def size(self, limit: Limit) -> float:
        return float(self.scales.limits[limit.number])

    def by_size(self, limits: Collection[Limit], cost: float = 1.0) -> Measure:
        return Measure({limit: cost / self.size(limit) for limit in limits})

    def objective(self, point: Floats) -> float | None:
        if self.system.objective_component is None:
            return None
        number = self.system.sense * float(self.system.objective.values(point)[0])
        return number if math.isfinite(number) else None


def ordered(limits: Iterable[Limit]) -> list[Limit]:
    return sorted(limits, key=lambda limit: limit.number)


def _room(question: Question) -> dict[Limit, float]:
    """The most by which each limit may be exceeded."""
    caps = {
        each: question.shifts.get(each, 0.0) + give.cap for each, give in question.gives.items()
    }
    return {**question.shifts, **caps}


def _leaves_physics_alone(question: Question) -> bool:
    moves_data = any(each.source is Source.DATA for each in (*question.gives, *question.shifts))
    is_partial = question.without_equations is not None or question.without_choices
    return not (moves_data or is_partial or question.more_time)
