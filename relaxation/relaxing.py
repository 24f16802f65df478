"""The best plan that nearly fits. The diagnosis and the transformation both get it from here."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError, unknown_name
from relaxation.elastic.definition import (
    BUDGET_MARGIN,
    SLACKS,
    Elastic,
    Give,
    Measure,
    Norm,
    Question,
)
from relaxation.limits.limit import Limit
from relaxation.oracles.answers import Trial
from relaxation.oracles.solving import NEGLIGIBLE, Solver, ordered
from relaxation.oracles.tactics import is_smooth_in_time, optimise

METHODS = ("lexicographic", "goal_programming")
_MEASURES = ("sum", "squares", "worst_square")
_LINEAR_MARGIN = 1e-5


@dataclass(frozen=True)
class Method:
    method: str = "lexicographic"
    measure: str = "sum"
    slacks: str = "point"
    utopia: float | None = None
    w0: float = 1.0

    def __post_init__(self) -> None:
        for name, choices in (("method", METHODS), ("measure", _MEASURES), ("slacks", SLACKS)):
            if getattr(self, name) not in choices:
                raise unknown_name(f"choice of {name}", str(getattr(self, name)), choices)
        if not isinstance(self.w0, Real) or not 0 < self.w0 <= 1:
            raise ModelError(f"w0 must be above 0 and at most 1, not {self.w0!r}.")
        if self.utopia is not None and not (
            isinstance(self.utopia, Real) and math.isfinite(self.utopia)
        ):
            raise ModelError(f"utopia must be a finite number, not {self.utopia!r}.")
        if not self.is_goal_programming and self.utopia is not None:
            raise ModelError("utopia belongs to method='goal_programming'. Add that, or drop it.")

    @property
    def is_goal_programming(self) -> bool:
        return self.method == "goal_programming"

    def require_fit_for(self, priorities: object) -> None:
        if self.is_goal_programming and priorities:
            raise ModelError("Priorities need method='lexicographic'; goal programming uses sigma.")


@dataclass(frozen=True)
class Relaxed:
    """`question` asks for the best plan with the violation held at its least."""

    question: Question
    trial: Trial


def sigma_of(solver: Solver, limit: Limit) -> float:
    return limit.sigma or solver.size(limit)


def _by_sigma(solver: Solver, limits: Collection[Limit]) -> Measure:
    weights = {each: 1 / sigma_of(solver, each) for each in limits}
    return Measure(
        weights, unit=max((w * solver.size(each) for each, w in weights.items()), default=1)
    )


def goal_programme(solver: Solver, method: Method, soft: Sequence[Limit]) -> Question:
    """Almeida and Secchi's form. Their gamma(t) only sums up dgamma, so its end value suffices."""
    utopia = None if solver.system.objective_component is None else method.utopia
    weights = _by_sigma(solver, soft).weights
    gives = {each: Give(each.max_slack, method.slacks) for each in soft}
    return Question(gives, minimise=Measure(weights, Norm.WORST_SQUARE, 1.0, utopia, method.w0))


def least_relaxation(
    solver: Solver, method: Method, soft: Sequence[Limit], likely: Collection[Limit], start: Floats
) -> Relaxed:
    """Minimise each priority's violation, the highest first, and hold it there.

    Only the `likely` limits get slacks at first. The trial does not fit if no plan was found.
    """
    margin = _LINEAR_MARGIN if solver.is_linear else BUDGET_MARGIN
    if method.measure != "sum":  # near their least, squares let a plan move by the margin's root
        margin = BUDGET_MARGIN**2
    priorities = sorted({each.priority for each in soft}, reverse=True)
    if solver.system.is_discrete or len(priorities) > 1 or method.measure != "sum":
        likely = soft
    question = Question(_gives(method, [each for each in soft if each in likely]))
    if not soft:
        return Relaxed(question, optimise(solver, question, start, tries=1))
    for priority in priorities:
        level = [each for each in soft if each.priority == priority]
        # Squares cannot tell zero from small, so the plain sum decides whether any must give.
        question, trial = _least_sum(solver, method, question, level, start)
        measure = question.minimise
        assert measure is not None
        if trial.fits and method.measure != "sum" and trial.plan.broken(level):
            question = replace(question, minimise=replace(measure, norm=Norm(method.measure)))
            question = _in_own_unit(solver, question, trial)
            measure = question.minimise or measure
            trial = optimise(solver, question, trial.point, shown=True)
        if not trial.fits:
            return Relaxed(question, trial)
        # A limit that the least violation leaves whole must not pay for a better objective.
        start, broken = trial.point, trial.plan.broken(level)
        gives = {
            each: give
            for each, give in question.gives.items()
            if each in broken or each not in level
        }
        budgets = [*question.budgets]
        if broken:
            held = replace(measure, weights={each: measure.weights[each] for each in broken})
            budgets.append((held, trial.total * (1 + margin) + 1e-3 * NEGLIGIBLE * measure.unit))
        question = Question(gives, budgets=budgets)
    if solver.system.objective_component is not None:
        best = optimise(solver, question, start, shown=True)
        if not best.fits:
            return Relaxed(question, trial)
        trial = best
    if method.measure != "sum":  # which alone has many equally good plans
        return Relaxed(question, trial)
    return Relaxed(*_without_spikes(solver, question, trial, margin))


def _in_own_unit(solver: Solver, question: Question, near: Trial) -> Question:
    """With what is minimised counted as one at a plan near the answer."""
    assert question.minimise is not None
    unit = Elastic(solver.limits, question).total(near.point) or 1.0
    return replace(question, minimise=replace(question.minimise, unit=unit))


def _gives(method: Method, limits: Collection[Limit]) -> dict[Limit, Give]:
    return {each: Give(each.max_slack, method.slacks) for each in ordered(limits)}


def _least_sum(
    solver: Solver, method: Method, question: Question, level: Sequence[Limit], start: Floats
) -> tuple[Question, Trial]:
    """A firm limit gets its slacks once a multiplier shows that giving there would be cheaper."""
    measure = _by_sigma(solver, level)
    while True:
        question = replace(question, minimise=measure)
        trial = optimise(solver, question, start, shown=True)
        firm = [each for each in level if each not in question.gives]
        if trial.solved and (trial.has_multipliers or not trial.total):
            start, firm = trial.point, _worth_giving(solver, method, measure, firm, trial)
        if not firm:
            return question, trial
        question = replace(question, gives=_gives(method, [*question.gives, *firm]))


def _worth_giving(
    solver: Solver, method: Method, measure: Measure, firm: Collection[Limit], trial: Trial
) -> list[Limit]:
    elastic = Elastic(solver.limits, Question(_gives(method, firm)))
    members = np.flatnonzero(elastic.slack_of >= 0)
    savings = np.bincount(elastic.slack_of[members], trial.on_members[members], len(elastic.cap))
    owners = elastic.owner[savings > (1 + 1e-3) * elastic.prices(measure)]
    return [each for each in firm if each.number in owners]


def _without_spikes(
    solver: Solver, question: Question, trial: Trial, margin: float
) -> tuple[Question, Trial]:
    """Many plans may be equally good. Take the flattest, and cap its peaks there."""
    system, timed = solver.system, [each for each in question.gives if len(each.rows) > 1]
    has_objective = system.objective_component is not None
    is_linear = solver.is_linear and not system.objective.curved(system.free).any()
    if not timed or (has_objective and not is_linear):
        return question, trial
    (value,) = system.objective.values(trial.point)
    worst = value + margin * (abs(value) + solver.scales.objective) if has_objective else None
    norm = Norm.SQUARES if is_smooth_in_time(solver) else Norm.PEAKS  # which stays linear
    lowest = replace(
        question, minimise=replace(_by_sigma(solver, timed), norm=norm), worst_objective=worst
    )
    flat = optimise(solver, _in_own_unit(solver, lowest, trial), trial.point, shown=True, tries=1)
    if not flat.solved:
        return question, trial
    gives = dict(question.gives)
    for each in timed:
        peak = max(float(flat.plan.excess[each.number]), 0.0)
        cap = peak * (1 + margin) + NEGLIGIBLE * min(solver.size(each), peak)
        gives[each] = replace(gives[each], cap=min(cap, each.max_slack))
    return replace(question, gives=gives), flat
