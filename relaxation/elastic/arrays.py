"""Writes an `Elastic` out as a scaled program."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_models.solver.problem import Choices, Instance, Program, Solution, Status
from pyomo_models.solver.rows import Rows, Terms
from pyomo_models.support.arrays import Flags, Floats, Indices
from pyomo_models.support.matrices import selector
from relaxation.elastic.definition import Elastic
from relaxation.elastic.scales import Scales
from relaxation.limits.catalogue import Limits
from relaxation.limits.limit import Source

SETTLED = "settled by the data"
_ROUNDING = 1e-7
_MOST_WEIGHT = 1000.0
_OVERDRAFT_PRICE = 1000.0  # in objectives, for a limit's size
_PRODUCT = (("symbol", 0), ("symbol", 1), ("product", 2))


def inside_walls(limits: Limits, scales: Scales) -> tuple[Floats, Floats]:
    """IPOPT widens every bound a little, which would take a root just outside its domain."""
    lower, upper = limits.walls
    system = limits.system
    if not system.equations.rows.groups and not limits.relations.rows.groups:
        inset = system.objective.nonlinear_pattern.sum(axis=0) > 0
    else:
        inset = np.ones(system.width, dtype=bool)
    inset &= ~system.integer & (not system.is_discrete)
    return lower + inset * _inset(lower, scales.columns), upper - inset * _inset(
        upper, scales.columns
    )


def _inset(bounds: Floats, scale: Floats) -> Floats:
    return 2e-9 * np.maximum(np.abs(np.where(np.isfinite(bounds), bounds, 0.0)), scale)


class ScaledProgram:
    """Firm limits on one variable become its bounds.

    `balances` are the equations that a plan must obey, unscaled, with their `families`. `settled`
    is the solution where the data alone give it.
    """

    def __init__(self, elastic: Elastic, scales: Scales, start: Floats) -> None:
        self._elastic, self._scales = elastic, scales
        self._limits = limits = elastic.limits
        system, question = limits.system, elastic.question
        self._moving = [
            each for each in {*question.gives, *question.shifts} if each.source is Source.DATA
        ]
        free = limits.structure.open_columns.copy()
        omitted = [each.equations for each in self._moving]
        if question.without_equations is not None:
            omitted.append(question.without_equations)
        for datum in (each for each in self._moving if not each.equations.size):
            free |= limits.relations.rows.take(datum.rows).used_columns()
        self.equations = np.setdiff1d(
            limits.physics, np.concatenate([limits.physics[:0], *omitted])
        )
        point = np.where(free, start[: system.width], limits.data_point)
        self._size = scales.limits[limits.limit_of]
        self._shift = np.array([question.shifts.get(each, 0.0) for each in limits])[limits.limit_of]
        is_data = np.array([each.source is Source.DATA for each in limits], dtype=bool)
        self._is_equality = is_data[limits.limit_of]
        self._overdraws = question.overdraft & (self._shift > 0) & ~self._is_equality
        lower, upper = self._sort_members(free, point)
        self.width = width = elastic.width + (question.more_time or question.overdraft)

        physics = self._physics(self.equations)
        self.live = self.equations[system.equations.rows.count(free)[self.equations] > 0]
        is_live = np.isin(self.equations, self.live)
        members = np.flatnonzero(self._as_row)
        limit_rows = self._limit_rows(members)
        is_datum = np.isin(limits.limit_of[members], [each.number for each in self._moving])
        self.balances = Rows.stack([physics, limit_rows.take(is_datum)])
        self.families = np.append(
            system.equations.families[self.equations],
            np.full(is_datum.sum(), len(system.equations)),
        )
        self.balance_scales = np.append(
            scales.equations[self.equations], self._size[members[is_datum]]
        )
        rule_switches = system.switches_of(system.rules)
        rules = np.flatnonzero((rule_switches < 0) | (not question.without_choices))
        parts = [
            physics.take(is_live, 1 / scales.equations[self.live]),
            limit_rows.take(np.arange(len(members)), 1 / self._size[members]),
            system.rules.rows.take(rules, 1 / scales.rules[rules]),
            *self._side_rows(),
        ]
        constraints = Rows.stack(parts)
        is_equality = np.zeros(len(constraints), dtype=bool)
        is_equality[: len(self.live)] = True
        is_equality[len(self.live) + np.flatnonzero(self._is_equality[members])] = True
        switches = np.full(len(constraints), -1)
        own = np.append(limits.switches[members], rule_switches[rules])
        switches[len(self.live) : len(self.live) + len(own)] = own

        objective, extra = self._objective(), width - system.width
        used = constraints.used_columns() | objective.used_columns()
        choices = None
        if system.is_discrete and not question.without_choices:
            choices = Choices(np.pad(system.integer, (0, extra)), switches, system.ordered_sets)
            used[np.concatenate([own[own >= 0], *(each for _, each in system.ordered_sets)])] = True
        scale = np.concatenate([scales.steps, scales.limits[elastic.owner], np.ones(extra)])[:width]
        for envelope in elastic.envelopes:
            scale[envelope.columns] = envelope.unit
        unknown = np.pad(free, (0, extra), constant_values=True) & used
        centre = np.pad(scales.centres, (0, extra))
        self.program = Program(objective, constraints, unknown, scale, centre, choices)
        point = np.where(free, np.minimum(np.maximum(point, lower), upper), point)
        if choices is not None:
            point = np.where(system.integer, np.round(point), point)
        self.instance = Instance(
            np.pad(elastic.extended(point), (0, width - elastic.width)),
            np.pad(lower, (0, extra)),
            np.concatenate([upper, elastic.cap, np.full(extra, np.inf)])[:width],
            np.where(is_equality, 0.0, -np.inf),
            np.zeros(len(constraints)),
        )
        self.settled: Solution | None = None
        if self._contradiction or not unknown.any():
            status = Status.INFEASIBLE if self._contradiction else Status.SOLVED
            multipliers = np.zeros(len(constraints)), np.zeros(width)
            self.settled = Solution(status, SETTLED, self.instance.point, *multipliers)

    def _physics(self, equations: Indices) -> Rows:
        """With more time, each rate that the mesh gives is less by the share that is added."""
        structure = self._limits.structure
        rows = structure.system.equations.rows.take(equations).widen(self.width)
        if not self._elastic.question.more_time:
            return rows
        is_rate = np.isin(structure.system.series, structure.rate_of)
        entries = rows.linear.tocoo()
        chosen = structure.is_discretisation[equations][entries.row] & is_rate[entries.col]
        columns = np.column_stack([entries.col[chosen], np.full(chosen.sum(), self.width - 1)])
        numbers = np.zeros((len(columns), 0))
        stretch = Terms(_PRODUCT, columns, numbers, entries.row[chosen], entries.data[chosen])
        return replace(rows, groups=(*rows.groups, stretch))

    def _side_rows(self) -> list[Rows]:
        """Each must not be positive."""
        elastic, question, rows = self._elastic, self._elastic.question, []
        for each in elastic.envelopes:
            below = each.rows.plus(selector(each.columns, self.width, -1.0))
            rows.append(below.take(np.arange(len(below)), 1 / each.unit))
        for total, (measure, budget) in zip(elastic.totals, question.budgets, strict=True):
            row = _at_most(total, budget, measure.unit)
            rows.append(row.plus(self._last_column(-np.ones(1))) if question.overdraft else row)
        if question.worst_objective is not None:
            objective = self._limits.system.objective
            rows.append(_at_most(objective, question.worst_objective, self._scales.objective))
        return rows

    def _objective(self) -> Rows:
        # With a weight near one on each time point, accuracy does not fall as the mesh grows.
        system, question = self._limits.system, self._elastic.question
        self.weight = float(np.clip(len(system.times), 10.0, _MOST_WEIGHT))
        if question.more_time:
            rows = Rows.affine(self._last_column(np.ones(1)))
        elif question.minimise is not None and self._elastic.goal is not None:
            rows, self.weight = self._elastic.goal, self.weight / question.minimise.unit
        elif question.overdraft:
            price = self._scales.objective * _OVERDRAFT_PRICE
            rows = system.objective.plus(self._last_column(np.array([price])))
            self.weight /= price
        else:
            rows, self.weight = system.objective, self.weight / self._scales.objective
        return rows.take(np.array([0]), self.weight).widen(self.width)

    def _last_column(self, factors: Floats) -> sparse.csr_array:
        """That of the added time, or of the overdraft."""
        column = selector(np.full(len(factors), self.width - 1), self.width, factors)
        column.eliminate_zeros()
        return column

    def _sort_members(self, free: Flags, point: Floats) -> tuple[Floats, Floats]:
        """Decide which members become rows and which bounds. Returns the columns' bounds."""
        limits, question = self._limits, self._elastic.question
        is_active = [
            each in self._moving if each.source is Source.DATA else each not in question.dropped
            for each in limits
        ]
        active = np.array(is_active, dtype=bool)[limits.limit_of]
        active &= (limits.switches < 0) | (not question.without_choices)
        beyond = (limits.relations.rows.values(point) - self._shift) / self._size
        has_no_unknown = (limits.relations.rows.count(free) == 0) & (limits.switches < 0)
        # A start that lies on its limit leaves no interior there, and a meaningless multiplier.
        active &= ~(has_no_unknown & (beyond <= _ROUNDING))
        self.is_firm = firm = active & (self._elastic.slack_of < 0)
        columns, signs, edges = limits.as_bounds(free, point)
        as_bound = firm & (columns >= 0) & ~self._is_equality & ~self._overdraws
        constant = firm & has_no_unknown
        self._as_row = active & ~as_bound & ~constant
        self._merge_firm_targets(firm & (self._shift == 0))

        slopes = np.abs(limits.relations.rows.linear @ free.astype(float))
        slopes = np.where(as_bound, slopes, 1.0)
        edges = edges + signs * self._shift / slopes
        lower, upper = inside_walls(limits, self._scales)
        np.maximum.at(lower, columns[as_bound & (signs < 0)], edges[as_bound & (signs < 0)])
        np.minimum.at(upper, columns[as_bound & (signs > 0)], edges[as_bound & (signs > 0)])
        distance = np.abs(edges - np.where(signs < 0, lower[columns], upper[columns]))
        tightest = as_bound & (distance <= 2 * _inset(edges, self._scales.columns[columns]))
        self._bounding = np.flatnonzero(tightest), columns[tightest], (signs / slopes)[tightest]
        if limits.system.is_discrete and not question.without_choices:
            lower = np.where(limits.system.integer, np.ceil(lower - _ROUNDING), lower)
            upper = np.where(limits.system.integer, np.floor(upper + _ROUNDING), upper)
        crossed = free & (lower - upper > 4e-8 * self._scales.steps)
        self._contradiction = bool(crossed.any() or constant.any())
        return np.minimum(lower, upper), upper

    def _target_pairs(self) -> list[tuple[Indices, Indices]]:
        targets = [each.rows for each in self._limits if each.source is Source.TARGET]
        return list(zip(targets[::2], targets[1::2], strict=True))

    def _merge_firm_targets(self, firm: Flags) -> None:
        """Two inequalities that pin a value leave an interior-point solver no room."""
        for lower, upper in self._target_pairs():
            if firm[lower].all() and firm[upper].all():
                self._as_row[lower] = False
                self._is_equality[upper] = True

    def _limit_rows(self, members: Indices) -> Rows:
        slacks = self._elastic.slack_of[members]
        gives = slacks >= 0
        minus_slack = selector((self._elastic.first + slacks) * gives, self.width, -1.0 * gives)
        minus_slack.eliminate_zeros()
        rows = self._limits.relations.rows.take(members).plus(minus_slack)
        if self._overdraws.any():
            rows = rows.plus(self._last_column(-(self._size * self._overdraws)[members]))
        return replace(rows, constant=rows.constant - self._shift[members])

    def point(self, solution: Solution) -> Floats:
        """Back within the bounds that IPOPT widened. At a wall that would upset the balances.

        What is fixed keeps its value, even where a simulation has run over it.
        """
        width, instance = self._limits.system.width, self.instance
        lower, upper = instance.lower.copy(), instance.upper.copy()
        inside = inside_walls(self._limits, self._scales)
        for own, inset, wall in zip((lower, upper), inside, self._limits.walls, strict=True):
            own[:width] = np.where(own[:width] == inset, wall, own[:width])
        point = np.where(self.program.free, np.clip(solution.point, lower, upper), solution.point)
        fixed = np.flatnonzero(~self._limits.system.free & ~self.program.free[:width])
        point[fixed] = instance.point[fixed]
        if self.program.choices is not None:
            point = np.where(self.program.choices.integer, np.round(point) + 0.0, point)
        return point

    def multipliers(self, solution: Solution) -> tuple[Floats, Floats]:
        """Of each equation and each member of the limits, per unit of that row as it is written."""
        limits, count = self._limits, len(self.live)
        on_equations = np.zeros(len(limits.system.equations))
        on_equations[self.live] = (
            solution.row_multipliers[:count] / self._scales.equations[self.live]
        )
        members, rows = np.zeros(len(self._size)), np.flatnonzero(self._as_row)
        members[rows] = solution.row_multipliers[count:][: len(rows)] / self._size[rows]
        bounding, columns, directions = self._bounding
        members[bounding] = solution.bound_multipliers[columns] * directions
        for lower, upper in self._target_pairs():
            net = members[upper] - members[lower]
            members[upper], members[lower] = net, -net
        return on_equations / self.weight, members.clip(min=0.0) / self.weight


def _at_most(row: Rows, ceiling: float, unit: float) -> Rows:
    return replace(row, constant=row.constant - ceiling).take(np.array([0]), 1 / unit)
