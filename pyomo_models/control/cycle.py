"""Solves one cycle's problem, compiled once, from the numbers of the moment."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from pyomo_models.control.costs import Costs
from pyomo_models.control.horizon import Horizon
from pyomo_models.control.steps import Concession
from pyomo_models.solver.ipopt import FOR_SCALED_PROGRAMS, WARM_START, ReducedIpopt
from pyomo_models.solver.problem import Instance, Program, Solution, Status
from pyomo_models.solver.rows import Rows
from pyomo_models.support.arrays import Flags, Floats

_OPTIONS: Mapping[str, Any] = {
    **FOR_SCALED_PROGRAMS,
    "max_iter": 200,
    "acceptable_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-8,
}
# Near a solution MUMPS's own scaling does no harm, and it factorises up to a quarter faster.
_WARM: Mapping[str, Any] = {**WARM_START, "mumps_permuting_scaling": 7, "mumps_scaling": 77}


@dataclass(frozen=True)
class Situation:
    """`point` has the data and a guess. Each member of the limits must stay below its ceiling."""

    point: Floats
    ceilings: Floats  # infinite for members that are past, or not enforced
    now: int  # the mesh point of the measurement
    origin: float  # the time of the run at the first mesh point
    sides: Floats | float = 0.0  # what each row of the physics equals: the model's error


class Budget:
    """The wall time that one cycle may take, and the user's options for its solves."""

    def __init__(self, seconds: float, options: Mapping[str, Any]) -> None:
        self.seconds, self.options, self._end = seconds, dict(options), math.inf

    def start(self) -> None:
        self._end = time.perf_counter() + self.seconds

    def is_spent(self) -> bool:
        return time.perf_counter() > self._end


@dataclass(frozen=True)
class Rescue:
    """A plan with the limits that it exceeds, or else no plan and why."""

    status: Status
    message: str
    point: Floats | None = None
    violations: tuple[Concession, ...] = ()


class Rescuer(Protocol):
    def __call__(self, situation: Situation) -> Rescue: ...


class Recovery(Protocol):
    """What to do when a cycle has no plan. `prepare` may still look at the Pyomo model."""

    def prepare(self, horizon: Horizon, costs: Costs, budget: Budget) -> Rescuer: ...


class CycleProblem:
    """Minimises `objective` under the physics, the rate limits and the `firm` members.

    `more` are further rows, each kept below a ceiling. They may use further columns after the
    costs' own, which are not negative.
    """

    def __init__(
        self,
        horizon: Horizon,
        costs: Costs,
        budget: Budget,
        objective: Rows,
        firm: Flags,
        more: Rows | None = None,
        walls: tuple[Floats, Floats] | None = None,
    ) -> None:
        self._horizon, self._costs, self._budget, self._walls = horizon, costs, budget, walls
        self._firm = firm & horizon.is_enforced
        as_row = self._firm & (horizon.bounded < 0)
        # Two inequalities that pin a value leave an interior-point solver no room.
        lower, upper = horizon.targets[:, as_row[horizon.targets].all(axis=0)]
        as_row[lower] = False
        self._members = np.flatnonzero(as_row)
        self._pairs = lower, np.searchsorted(self._members, upper)
        self._sizes = horizon.limit_sizes[self._members]
        own = [horizon.physics, costs.rates, horizon.limits.rows.take(as_row, 1 / self._sizes)]
        self._own_rows = Rows.stack(own)
        rows = Rows.stack([self._own_rows.widen(costs.width), *([more] if more else [])])
        self.width = rows.width
        free = np.arange(rows.width) >= costs.width
        free[: len(horizon.free)] = horizon.free
        self._free = free & (rows.used_columns() | objective.widen(rows.width).used_columns())
        self._free[horizon.moves[:, 1:]] = True
        scale = np.concatenate([horizon.scale, np.ones(rows.width - len(horizon.scale))])
        unbounded = np.arange(rows.width) < len(horizon.free)
        unbounded[horizon.bounded[horizon.bounded >= 0]] = False
        if walls is not None:
            unbounded[: len(horizon.free)] &= np.isinf(walls[0]) & np.isinf(walls[1])
        self._ipopt = ReducedIpopt(
            Program(objective.widen(rows.width), rows, self._free, scale),
            unbounded,
            (np.arange(len(rows)) < len(horizon.physics)) & (not horizon.shrinks),
            budget.is_spent if budget.seconds < math.inf else None,
        )
        for hints in (_WARM, {}):  # now, rather than against some cycle's deadline
            self._ipopt.prepare(self._options(hints))
        self._later_rows = np.concatenate(
            [
                horizon.one_sample_on(horizon.physics_families, horizon.physics_points),
                np.arange(len(horizon.physics), len(rows)),
            ]
        )
        system = horizon.system
        self._later_columns = np.arange(rows.width)
        self._later_columns[: system.width] = horizon.one_sample_on(system.series, system.points)

    def solve(
        self,
        situation: Situation,
        earlier: Solution | None = None,
        ceilings: Floats | None = None,
        caps: Floats | None = None,
    ) -> Solution:
        """Warm from the multipliers of `earlier` if that works. `caps` bound further columns."""
        instance = self._instance(situation, ceilings, caps)
        crossed = self._free & (instance.lower > instance.upper)
        if crossed.any() or np.any(instance.row_lower > instance.row_upper):
            nothing = np.zeros(0)
            return Solution(Status.INFEASIBLE, "Limits cross", instance.point, nothing, nothing)
        if earlier is not None:
            warm = replace(
                instance,
                row_multipliers=earlier.row_multipliers * np.isfinite(instance.row_upper),
                bound_multipliers=earlier.bound_multipliers,
            )
            solution = self._ipopt.solve(warm, self._options(_WARM))
            if solution.status in (Status.SOLVED, Status.TIME_LIMIT):
                return solution
        return self._ipopt.solve(instance, self._options({}))

    def shifted(self, solution: Solution) -> Solution:
        """The solution as the next cycle of a moving horizon sees it."""
        return replace(
            solution,
            point=solution.point[self._later_columns],
            row_multipliers=solution.row_multipliers[self._later_rows],
            bound_multipliers=solution.bound_multipliers[self._later_columns],
        )

    def later(self, point: Floats) -> Floats:
        return point[self._later_columns]

    def _options(self, hints: Mapping[str, Any]) -> dict[str, Any]:
        return {**_OPTIONS, **hints, **self._budget.options}

    def _instance(
        self, situation: Situation, more_ceilings: Floats | None, caps: Floats | None
    ) -> Instance:
        horizon, width = self._horizon, len(self._horizon.free)
        point = np.zeros(self.width)
        point[: len(situation.point)] = situation.point
        lower, upper = np.zeros(self.width), np.full(self.width, np.inf)
        if caps is not None:
            upper[self._costs.width :] = caps
        ceilings = np.where(self._firm, situation.ceilings, np.inf)
        low, high = horizon.box(point[:width], ceilings)
        if self._walls is not None:
            low, high = np.maximum(low, self._walls[0]), np.minimum(high, self._walls[1])
        # In a shrinking horizon the past is pinned, and rows that lie wholly in it are let go.
        unknown = horizon.unknown_after(situation.now)
        lower[:width] = np.where(unknown, low, point[:width])
        upper[:width] = np.where(unknown, high, point[:width])
        tops = ceilings[self._members] / self._sizes
        floors = np.full(len(tops), -np.inf)
        partners, at = self._pairs
        floors[at] = -ceilings[partners] / self._sizes[at]
        sides = np.zeros(len(horizon.physics)) + situation.sides
        ones = np.ones(len(self._costs.rates))
        floors, tops = np.concatenate([sides, -ones, floors]), np.concatenate([sides, ones, tops])
        if situation.now:
            past = self._own_rows.count(unknown) == 0
            floors[past], tops[past] = -np.inf, np.inf
        if more_ceilings is not None:
            floors = np.concatenate([floors, np.full(len(more_ceilings), -np.inf)])
            tops = np.concatenate([tops, more_ceilings])
        return Instance(point, lower, upper, floors, tops)
