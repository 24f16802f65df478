"""What a receding-horizon controller does when its limits leave no plan."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_models.control.costs import Costs
from pyomo_models.control.cycle import Budget, CycleProblem, Rescue, Rescuer, Situation
from pyomo_models.control.horizon import Horizon
from pyomo_models.control.steps import Concession
from pyomo_models.plotting.text import number
from pyomo_models.solver.problem import Solution, Status
from pyomo_models.solver.rows import Rows
from pyomo_models.support.arrays import Floats, Indices
from pyomo_models.support.matrices import selector
from relaxation.elastic.definition import BUDGET_MARGIN, Elastic, Give, Measure, Question
from relaxation.limits.catalogue import Limits
from relaxation.limits.limit import Source
from relaxation.limits.preferences import Preferences
from relaxation.oracles.solving import NEGLIGIBLE

_WEIGHT = 100.0


@dataclass(frozen=True)
class LeastRelaxation(Preferences):
    """Lets soft limits give way as little as they must, those of the lowest priority first.

    The options are those of `diagnose`, except that limits on inputs alone are hard unless they
    are named in `soft`.
    """

    def prepare(self, horizon: Horizon, costs: Costs, budget: Budget) -> Rescuer:
        limits = Limits(horizon.structure)
        on_inputs = limits.relations.rows.count(horizon.free & ~horizon.is_moved) == 0
        for limit in limits:
            limit.hard |= bool(on_inputs[limit.rows].all())
        self.apply_to(limits)
        return _Relaxed(horizon, costs, budget, limits)


class _Relaxed:
    """Each soft limit has a slack at each time point. Each priority has a cap on their total."""

    def __init__(self, horizon: Horizon, costs: Costs, budget: Budget, limits: Limits) -> None:
        self._horizon, self._first_slack = horizon, costs.width
        self._limits, self._sizes = list(limits), limits.magnitudes(horizon.scale)
        soft = [each for each in limits if not each.hard]
        elastic = Elastic(limits, Question({each: Give(each.max_slack, "point") for each in soft}))
        twins = _rows_among(limits, horizon)
        is_soft = horizon.is_enforced & (elastic.slack_of[twins] >= 0)
        self._members = members = np.flatnonzero(is_soft)
        self._numbers = limits.limit_of[twins[members]]
        slacks, self._slack_of = np.unique(elastic.slack_of[twins[members]], return_inverse=True)
        self._owner, sizes = elastic.owner[slacks], self._sizes[elastic.owner[slacks]]
        self._caps = elastic.cap[slacks] / sizes
        width = costs.width + len(slacks)
        rows = horizon.limits.rows.take(members, 1 / self._sizes[self._numbers])
        rows = rows.plus(selector(costs.width + self._slack_of, width, -1.0))

        priorities = np.array([self._limits[each].priority for each in self._owner])
        self._levels = [priorities == each for each in np.unique(priorities)[::-1]]
        weights = {each: 1 / (each.sigma or self._sizes[each.number]) for each in soft}
        prices = elastic.prices(Measure(weights))[slacks] * sizes
        self._totals = np.array([prices * own / prices[own].sum() for own in self._levels])
        self._totals = _WEIGHT * self._totals.reshape(len(self._levels), len(slacks))
        totals = Rows.affine(
            sparse.hstack([sparse.csr_array((len(self._levels), costs.width)), self._totals])
        )
        lower, upper = limits.walls
        walls = lower + 2e-8 * horizon.scale, upper - 2e-8 * horizon.scale
        objectives = [totals.take(np.array([level])) for level in range(len(totals))]
        self._stages = [
            CycleProblem(horizon, costs, budget, each, ~is_soft, Rows.stack([rows, totals]), walls)
            for each in ([*objectives, costs.objective] if slacks.size else ())
        ]

    def __call__(self, situation: Situation) -> Rescue:
        if not self._stages:
            return Rescue(Status.INFEASIBLE, "The solver found no plan, and every limit is hard")
        ceilings = situation.ceilings[self._members] / self._sizes[self._numbers]
        slacks = np.zeros(len(self._caps))
        np.fmax.at(slacks, self._slack_of, self._excess(situation, situation.point))
        is_live = np.bincount(self._slack_of, np.isfinite(ceilings)) > 0
        caps, budgets = np.where(is_live, self._caps, 0.0), np.full(len(self._levels), np.inf)
        point = np.concatenate([situation.point, np.minimum(slacks, caps)])

        def solve(stage: CycleProblem) -> Solution:
            here = replace(situation, point=point)
            return stage.solve(here, None, np.concatenate([ceilings, budgets]), caps)

        for level, own in enumerate(self._levels):
            solution = solve(self._stages[level])
            if solution.status is not Status.SOLVED:
                return _no_plan(solution, is_first=not level)
            point = solution.point
            slacks = point[self._first_slack :]
            # A limit that the least violation leaves whole must not pay for a better objective.
            is_broken = np.isin(self._owner, self._owner[slacks > NEGLIGIBLE])
            caps = np.where(own & ~is_broken, np.minimum(caps, 0.5 * NEGLIGIBLE), caps)
            if is_broken[own].any():
                budgets[level] = (self._totals[level] @ slacks) * (1 + BUDGET_MARGIN) + NEGLIGIBLE
        best = solve(self._stages[-1])
        is_best = best.status is Status.SOLVED
        point = best.point if is_best else point
        violations = self._violations(situation, point)
        notes = [
            f"{each.name} {each.side} gives by up to {number(each.peak, 3)}." for each in violations
        ]
        if not is_best:
            notes.append(f"The objective may not be at its best ({best.message}).")
        return Rescue(Status.SOLVED, " ".join(notes), point, violations)

    def _excess(self, situation: Situation, point: Floats) -> Floats:
        """Of each soft member, in units of its limit's size."""
        beyond = self._horizon.limits.rows.values(point) - situation.ceilings
        return beyond[self._members] / self._sizes[self._numbers]

    def _violations(self, situation: Situation, point: Floats) -> tuple[Concession, ...]:
        excess, horizon = self._excess(situation, point), self._horizon
        times = situation.origin + horizon.times[horizon.limits.points[self._members]]
        found = []
        for own in np.unique(self._numbers[excess > NEGLIGIBLE]).tolist():
            peak = excess[self._numbers == own].max()
            during = times[(self._numbers == own) & (excess >= max(1e-2 * peak, NEGLIGIBLE))]
            limit, amount = self._limits[own], float(peak * self._sizes[own])
            found.append(
                Concession(limit.name, limit.side, amount, float(during.min()), float(during.max()))
            )
        return tuple(found)


def _rows_among(limits: Limits, horizon: Horizon) -> Indices:
    """For each member of the horizon's limits, the same member of `limits`."""
    known = {
        (id(limits.relations.owners[row]), limit.sign, limit.source is Source.TARGET): row
        for limit in limits
        for row in limit.rows
    }
    members = enumerate(zip(horizon.limits.owners, horizon.limits.signs.tolist(), strict=True))
    first_target = len(horizon.system.inequalities)
    return np.array([known[id(one), sign, at >= first_target] for at, (one, sign) in members], int)


def _no_plan(solution: Solution, is_first: bool) -> Rescue:
    if solution.status is Status.INFEASIBLE and is_first:
        return Rescue(Status.INFEASIBLE, "The solver found no plan within the hard limits")
    return Rescue(Status.FAILED, f"The solver stopped with '{solution.message}'")
