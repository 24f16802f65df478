"""What a receding-horizon controller does when its limits leave no plan."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_models.control.costs import Costs
from pyomo_models.control.cycle import Budget, CycleProblem, Rescue, Rescuer, Situation
from pyomo_models.control.horizon import Horizon
from pyomo_models.control.steps import Concession
from pyomo_models.dynamics.system import TIMELESS
from pyomo_models.solver.problem import Solution, Status
from pyomo_models.solver.rows import Rows, selector
from pyomo_models.support.arrays import Floats
from relaxation.diagnosis.probing import NEGLIGIBLE
from relaxation.limits import Limit, Limits, Source
from relaxation.preferences import Preferences
from relaxation.report.wording import number

_MARGIN = 1e-4  # at the least violation itself the feasible set has no interior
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
        owners = _limit_of_members(horizon, limits)
        is_soft = horizon.is_enforced & np.array([not each.hard for each in owners], dtype=bool)
        self._members = members = np.flatnonzero(is_soft)
        self._limits = list(limits)
        self._numbers = np.array([owners[each].number for each in members], dtype=int)
        self._sizes = limits.magnitudes(horizon.scale)
        points = horizon.limits.points[members]
        keys, self._slack_of = np.unique(
            np.column_stack([self._numbers, points]), axis=0, return_inverse=True
        )
        self._slack_of, self._owner = self._slack_of.ravel(), keys[:, 0]
        slacks = [self._limits[each] for each in self._owner]
        self._caps = np.array([each.max_slack for each in slacks]) / self._sizes[self._owner]
        width = costs.width + len(slacks)
        rows = horizon.limits.rows.take(members, 1 / self._sizes[self._numbers])
        rows = rows.plus(selector(costs.width + self._slack_of, width, -1.0))

        priorities = np.array([each.priority for each in slacks])
        self._levels = [priorities == each for each in np.unique(priorities)[::-1]]
        prices = self._shares(keys[:, 1]) * [
            self._sizes[each.number] / (each.sigma or self._sizes[each.number]) for each in slacks
        ]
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
            for each in ([*objectives, costs.objective] if slacks else ())
        ]

    def _shares(self, points: Floats) -> Floats:
        """Each slack's share of its limit's time, so that a target weighs as much as a bound."""
        mesh = self._horizon.system.mesh
        assert mesh is not None
        durations = np.where(points == TIMELESS, 1.0, mesh.weights[points])
        return durations / np.bincount(self._owner, durations)[self._owner]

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
                budgets[level] = (self._totals[level] @ slacks) * (1 + _MARGIN) + NEGLIGIBLE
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


def _limit_of_members(horizon: Horizon, limits: Limits) -> list[Limit]:
    known = {
        (id(limits.relations.owners[row]), limit.sign, limit.source is Source.TARGET): limit
        for limit in limits
        for row in limit.rows
    }
    members = enumerate(zip(horizon.limits.owners, horizon.limits.signs.tolist(), strict=True))
    first_target = len(horizon.system.inequalities)
    return [known[id(owner), sign, at >= first_target] for at, (owner, sign) in members]


def _no_plan(solution: Solution, is_first: bool) -> Rescue:
    if solution.status is Status.INFEASIBLE and is_first:
        return Rescue(Status.INFEASIBLE, "The solver found no plan within the hard limits")
    return Rescue(Status.FAILED, f"The solver stopped with '{solution.message}'")
