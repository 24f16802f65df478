"""Turns a question about limits into a scaled nonlinear program."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from pyomo_models.solver.problem import Instance, Program, Solution, Status
from pyomo_models.solver.rows import Rows, selector
from pyomo_models.support.arrays import Flags, Floats, Indices
from relaxation.limits import Limit, Limits, Source

_ROUNDING = 1e-9
_MOST_WEIGHT = 1000.0


@dataclass(frozen=True)
class Scales:
    columns: Floats  # magnitudes
    centres: Floats  # the solver works on `(column - centre) / step`
    steps: Floats
    equations: Floats
    limits: Floats
    objective: float


@dataclass(frozen=True)
class Give:
    """Lets a limit give way by up to `cap`, at a `cost` per unit of its own size."""

    cost: float = 1.0
    cap: float = np.inf
    pointwise: bool = False  # otherwise by one shift for the whole horizon


@dataclass(frozen=True)
class Question:
    """Limits that are not named hold as they are. The default asks for the best plan."""

    gives: Mapping[Limit, Give] = field(default_factory=dict)
    dropped: Collection[Limit] = ()
    shifts: Mapping[Limit, float] = field(default_factory=dict)
    minimise: Collection[Limit] = ()  # whose cost replaces the model's objective
    budgets: Sequence[tuple[Collection[Limit], float]] = ()
    without_equations: Indices | None = None


def inside_walls(limits: Limits, scales: Scales) -> tuple[Floats, Floats]:
    """IPOPT widens every bound a little, which would take a root just outside its domain."""
    lower, upper = limits.walls
    return lower + _inset(lower, scales.columns), upper - _inset(upper, scales.columns)


def _inset(bounds: Floats, scale: Floats) -> Floats:
    return 2e-8 * np.maximum(np.abs(np.where(np.isfinite(bounds), bounds, 0.0)), scale)


class Elastic:
    """Slack columns follow the system's own. Enforced limits on one variable become its bounds."""

    def __init__(
        self, limits: Limits, scales: Scales, physics: Indices, question: Question, start: Floats
    ) -> None:
        self._limits, self._scales, self._question = limits, scales, question
        self._system = system = limits.system
        self._moving = [
            each for each in {*question.gives, *question.shifts} if each.source is Source.DATA
        ]
        self.is_whole_model = not self._moving and question.without_equations is None
        self.settled: Solution | None = None

        free = limits.structure.open_columns.copy()
        omitted = [
            np.zeros(0, int) if question.without_equations is None else question.without_equations
        ]
        for datum in self._moving:
            omitted.append(datum.equations)
            if not datum.equations.size:
                free |= limits.relations.rows.take(datum.rows).used_columns()
        self.equations = np.setdiff1d(physics, np.concatenate(omitted))
        point = np.where(free, start[: system.width], limits.data_point)
        self._size = scales.limits[limits.limit_of]
        self._shift = self._by_member({**dict.fromkeys(limits, 0.0), **question.shifts})
        self._lay_out_slacks()
        lower, upper = self._sort_members(free, point)

        width = system.width + len(self._cost)
        live = self.equations[system.equations.rows.count(free)[self.equations] > 0]
        self._first_limit_row = len(live)
        balances = system.equations.rows.take(live, 1 / scales.equations[live])
        budgets = [self._cost_of(members) for members, _ in question.budgets]
        constraints = Rows.stack([balances.widen(width), self._limit_rows(), *budgets])
        ceilings = (self._shift / self._size)[self._as_row]
        floors = np.where(self._is_equality[self._as_row], ceilings, -np.inf)
        totals = np.array([total for _, total in question.budgets])
        # With a weight near one on each time point, accuracy does not fall as the mesh grows.
        self._weight = float(np.clip(len(system.times), 10.0, _MOST_WEIGHT))
        if question.minimise:
            objective = self._cost_of(question.minimise).take(np.array([0]), self._weight)
        else:
            objective = system.objective.take(np.array([0]), self._weight / scales.objective).widen(
                width
            )

        point = np.where(free, np.minimum(np.maximum(point, lower), upper), point)
        wanted = np.concatenate([free, np.ones(len(self._cost), dtype=bool)])
        unknown = wanted & (constraints.used_columns() | objective.used_columns())
        scale = np.concatenate([scales.steps, np.ones(len(self._cost))])
        centre = np.concatenate([scales.centres, np.zeros(len(self._cost))])
        self.program = Program(objective, constraints, unknown, scale, centre)
        self.instance = Instance(
            np.concatenate([point, self._starting_slacks(point)]),
            np.concatenate([lower, np.zeros(len(self._cost))]),
            np.concatenate([upper, self._cap]),
            np.concatenate([np.zeros(len(live)), floors, np.full(len(totals), -np.inf)]),
            np.concatenate([np.zeros(len(live)), ceilings, totals]),
        )
        if self._contradiction or not unknown.any():
            status = Status.INFEASIBLE if self._contradiction else Status.SOLVED
            multipliers = np.zeros(len(constraints)), np.zeros(width)
            self.settled = Solution(
                status, "settled by the data", self.instance.point, *multipliers
            )

    def _by_member(self, per_limit: Mapping[Limit, float]) -> Floats:
        return np.array([per_limit[limit] for limit in self._limits], dtype=float)[
            self._limits.limit_of
        ]

    def _lay_out_slacks(self) -> None:
        self._slack_of = np.full(len(self._size), -1)
        costs, caps, owners = [np.zeros(0)], [np.zeros(0)], [np.zeros(0, dtype=int)]
        count = 0
        horizon = np.ptp(self._system.times) if self._system.mesh else 1.0
        for limit, give in self._question.gives.items():
            pointwise = give.pointwise and limit.source is not Source.DATA
            pieces, durations = self._limits.pieces(limit, "point" if pointwise else "constant")
            _, first, local = np.unique(pieces, return_index=True, return_inverse=True)
            self._slack_of[limit.rows] = count + local
            count += len(first)
            costs.append(give.cost * durations[first] / horizon)
            caps.append(np.full(len(first), give.cap / self._scales.limits[limit.number]))
            owners.append(np.full(len(first), limit.number))
        self._cost, self._cap, self._slack_owner = map(np.concatenate, (costs, caps, owners))

    def _sort_members(self, free: Flags, point: Floats) -> tuple[Floats, Floats]:
        """Decide which members become rows and which bounds. Returns the columns' bounds."""
        limits, question = self._limits, self._question
        active = np.zeros(len(self._size), dtype=bool)
        self._is_equality = active.copy()
        for limit in limits:
            is_data = limit.source is Source.DATA
            active[limit.rows] = limit in self._moving if is_data else limit not in question.dropped
            self._is_equality[limit.rows] = is_data
        beyond = (limits.relations.rows.values(point) - self._shift) / self._size
        has_no_unknown = limits.relations.rows.count(free) == 0
        # A start that lies on its limit leaves no interior there, and a meaningless multiplier.
        active &= ~(has_no_unknown & (beyond <= 100 * _ROUNDING))
        firm = active & (self._slack_of < 0)
        columns, signs, edges = limits.as_bounds(free, point)
        as_bound = firm & (columns >= 0) & ~self._is_equality
        constant = firm & has_no_unknown
        self._as_row = active & ~as_bound & ~constant
        self._merge_firm_targets(firm & (self._shift == 0))

        slopes = np.abs(limits.relations.rows.linear @ free.astype(float))
        slopes = np.where(as_bound, slopes, 1.0)
        edges = edges + signs * self._shift / slopes
        lower, upper = inside_walls(limits, self._scales)
        np.maximum.at(lower, columns[as_bound & (signs < 0)], edges[as_bound & (signs < 0)])
        np.minimum.at(upper, columns[as_bound & (signs > 0)], edges[as_bound & (signs > 0)])
        tightest = as_bound & (
            np.abs(edges - np.where(signs < 0, lower[columns], upper[columns]))
            <= _inset(edges, self._scales.columns[columns]) * 2
        )
        self._bound_members = (
            np.flatnonzero(tightest),
            columns[tightest],
            (signs / slopes)[tightest],
        )

        crossed = free & (lower - upper > 4e-8 * self._scales.steps)
        self._contradiction = bool(crossed.any() or constant.any())
        return np.minimum(lower, upper), upper

    def _merge_firm_targets(self, firm: Flags) -> None:
        """Two inequalities that pin a value leave an interior-point solver no room."""
        targets = [limit for limit in self._limits if limit.source is Source.TARGET]
        for lower, upper in zip(targets[::2], targets[1::2], strict=True):
            if firm[lower.rows].all() and firm[upper.rows].all():
                self._as_row[lower.rows] = False
                self._is_equality[upper.rows] = True

    def _limit_rows(self) -> Rows:
        members = np.flatnonzero(self._as_row)
        slacks = self._slack_of[members]
        width = self._system.width + len(self._cost)
        minus_slack = selector(
            (self._system.width + slacks) * (slacks >= 0), width, -1.0 * (slacks >= 0)
        )
        minus_slack.eliminate_zeros()
        return self._limits.relations.rows.take(members, 1 / self._size[members]).plus(minus_slack)

    def _cost_of(self, members: Collection[Limit]) -> Rows:
        costs = self._cost * np.isin(self._slack_owner, [limit.number for limit in members])
        return Rows.affine(
            sparse.csr_array(np.concatenate([np.zeros(self._system.width), costs])[None, :])
        )

    def _starting_slacks(self, point: Floats) -> Floats:
        beyond = (self._limits.relations.rows.values(point) - self._shift) / self._size
        slacks, elastic = np.zeros(len(self._cost)), self._slack_of >= 0
        np.maximum.at(slacks, self._slack_of[elastic], np.nan_to_num(beyond[elastic], posinf=0.0))
        return np.minimum(slacks, self._cap)

    def point(self, solution: Solution) -> Floats:
        """Back within the bounds that IPOPT widened. At a wall that would upset the balances."""
        width, (lower, upper) = self._system.width, inside_walls(self._limits, self._scales)
        lower = np.where(self.instance.lower[:width] > lower, self.instance.lower[:width], -np.inf)
        upper = np.where(self.instance.upper[:width] < upper, self.instance.upper[:width], np.inf)
        point = solution.point[:width]
        return np.where(self.program.free[:width], np.clip(point, lower, upper), point)

    def excess(self, point: Floats) -> Floats:
        return self._limits.largest(self._limits.relations.rows.values(point))

    def total(self, solution: Solution) -> float:
        return float(self._cost_of(self._question.minimise).values(solution.point)[0])

    def pull(self, solution: Solution) -> Floats:
        """Each limit's multipliers, summed and in units of the cost."""
        limits = self._limits
        members = np.zeros(len(self._size))
        rows = np.flatnonzero(self._as_row)
        members[rows] = solution.row_multipliers[self._first_limit_row :][: len(rows)]
        bounding, columns, directions = self._bound_members
        members[bounding] = solution.bound_multipliers[columns] * directions * self._size[bounding]
        targets = [limit for limit in limits if limit.source is Source.TARGET]
        for lower, upper in zip(targets[::2], targets[1::2], strict=True):
            net = members[upper.rows] - members[lower.rows]
            members[upper.rows], members[lower.rows] = net, -net
        members[limits.is_given] = 0.0
        return np.bincount(limits.limit_of, members.clip(min=0.0), len(limits)) / self._weight
