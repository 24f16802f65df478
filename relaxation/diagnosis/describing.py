"""Puts limits and plans in the modeller's terms: names, values, times and kinds."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_models.dynamics.axes.steps import SteppedSet
from pyomo_models.dynamics.system import TIMELESS
from pyomo_models.dynamics.trajectories import (
    doc_and_unit,
    expression_unit,
    finite_list,
    real_times,
    without_idle_values,
)
from pyomo_models.support.arrays import Flags, Floats
from pyomo_models.support.errors import listing
from relaxation.diagnosis.checks import Check
from relaxation.diagnosis.conflicts import Clash
from relaxation.limits.extraction import is_constraint
from relaxation.limits.flowsheets import is_in_state_block
from relaxation.limits.limit import Limit, Source
from relaxation.oracles.solving import NEGLIGIBLE, Solver
from relaxation.results.records import (
    Change,
    Conflict,
    ConflictLimit,
    Extent,
    Kind,
    Trace,
    Violation,
)

_BINDING = 3e-5  # of a limit's size; an interior-point solver stops just short of it
_FAINT = 1e-3  # of the peak violation
_MOST_PLACES = 60


class Describer:
    def __init__(self, solver: Solver) -> None:
        self._solver, self._limits = solver, solver.limits
        self._system, self._structure = solver.system, solver.structure
        self._relations = self._limits.relations
        self._is_idle = self._relations.rows.count(self._structure.is_idle) > 0
        self._values: dict[int, tuple[Floats, tuple[Floats, Floats]]] = {}
        self._first, self._last = self._system.span(
            self._relations.rows, self._structure.open_columns
        )

    def _evaluated(self, plan: Floats) -> tuple[Floats, Floats]:
        """Every member's excess, with and without its idle values replaced."""
        if id(plan) not in self._values:
            points = without_idle_values(self._structure, plan), plan
            # A member in a disjunct that is not chosen is shown as lying well inside its limit.
            inside = -self._solver.scales.limits[self._limits.limit_of]
            both = (
                np.where(np.isneginf(each), inside, each)
                for each in map(self._limits.excess, points)
            )
            self._values[id(plan)] = plan, (next(both), next(both))
        return self._values[id(plan)][1]

    def _excess(self, limit: Limit, plan: Floats) -> Floats:
        idle = self._is_idle[limit.rows]
        excess, raw = (each[limit.rows] for each in self._evaluated(plan))
        # Swapping an idle value for its neighbour's must not invent a violation.
        return np.where(idle, np.minimum(excess, raw[~idle].max(initial=raw.max())), raw)

    def _needed(self, limit: Limit, plans: Sequence[Floats]) -> Floats:
        """The excess that all the plans share. The best one also uses new room that it need not."""
        excesses = np.array([self._excess(limit, plan) for plan in plans])
        shared = excesses.min(axis=0)
        return shared if shared.max() > 0.5 * excesses[-1].max() else excesses[-1]

    def violations(self, exceeded: Collection[Limit], plan: Floats) -> list[Violation]:
        excesses = ((limit, self._excess(limit, plan)) for limit in exceeded)
        found = (
            Violation(peak=float(excess.max()), **self._exceeded(limit, excess, plan))
            for limit, excess in excesses
        )
        return sorted(found, key=lambda each: each.start or 0.0)

    def change(self, limit: Limit, amount: float, plans: Sequence[Floats]) -> Change:
        details = self._exceeded(limit, self._needed(limit, plans), plans[-1])
        crosses_zero = self._limits.crosses_zero(limit, amount)
        return Change(amount=float(amount), crosses_zero=crosses_zero, **details)

    def in_reading_order(self, limits: Collection[Limit]) -> list[Limit]:
        return sorted(limits, key=lambda each: (self._is_on_inputs(each), each.name, each.number))

    def identity(self, limit: Limit, plan: Floats) -> dict[str, Any]:
        everywhere = np.ones(len(limit.rows), dtype=bool)
        return self.window(limit, np.zeros(len(limit.rows)), everywhere, plan)

    def binding(self, limit: Limit, plan: Floats) -> ConflictLimit:
        """The limit with the times at which the plan reaches it; without any if it never does."""
        excess = self._excess(limit, plan)
        reached = excess > -_BINDING * self._solver.size(limit)
        details = self.window(limit, excess, reached | (excess >= excess.max()), plan)
        never = {} if reached.any() else {"start": None, "end": None, "where": ()}
        return ConflictLimit(hard=limit.hard, guard=limit.is_guard, **{**details, **never})

    def conflict(
        self, clash: Clash, plan: Floats | None, giving_way: Mapping[Limit, Sequence[Floats]]
    ) -> Conflict:
        """A limit shows best where it binds in a plan in which it is the one that gives way."""
        limits, binding = [], {}
        for limit in self.in_reading_order(clash.limits):
            own = giving_way.get(limit) if clash.given_excess is None else None
            for plans in filter(None, (own, None if plan is None else [plan], [clash.trial.point])):
                excess = self._needed(limit, plans)
                near = _BINDING * self._solver.size(limit)
                # A vertex rests on many limits for no reason, so only an excess says anything.
                is_vertex = plans is own and not self._system.time_sets and excess.max() > near
                binding[limit] = excess > (near if is_vertex else -near)
                if binding[limit].any():
                    break
            else:
                binding[limit] = excess >= excess.max()
            if self._is_initial(clash):
                points = self._relations.points[limit.rows]
                binding[limit] &= (
                    points < points[excess <= 0].min(initial=points.max() + 1)
                    if excess[0] > 0
                    else True
                )
                excess = np.where(points <= 0, excess, np.minimum(excess, excess[0] * (1 - 1e-9)))
            details = self.window(limit, excess, binding[limit], plans[-1])
            limits.append(ConflictLimit(hard=limit.hard, guard=limit.is_guard, **details))
        return Conflict(
            self._kind(clash, binding), clash.minimal, tuple(limits), clash.given_excess
        )

    def _is_initial(self, clash: Clash) -> bool:
        if clash.given_excess is None or self._system.axis.kind == "space":
            return False
        (limit,) = clash.limits
        at_start = self._relations.points[limit.rows] <= 0
        excess = self._relations.rows.values(clash.trial.point)[limit.rows]
        return bool(np.any(excess[at_start] > NEGLIGIBLE * self._solver.size(limit)))

    def _kind(self, clash: Clash, binding: Mapping[Limit, Flags]) -> Kind:
        if self._is_initial(clash):
            return "initial"
        if self._system.axis.kind != "time":
            return "conflict"
        if any(self._tightens(limit, binding[limit]) for limit in clash.limits):
            return "intermediate"
        if any(self._is_terminal(each) and not self._is_total(each) for each in clash.limits):
            return "terminal"
        on_process = sum(not self._is_on_inputs(limit) for limit in clash.limits)
        return "tendency" if on_process == 1 or len(clash.limits) == 1 else "conflict"

    def _tightens(self, limit: Limit, binding: Flags) -> bool:
        """Whether the limit binds at a time at which it is tighter than it was before."""
        points = self._relations.points[limit.rows]
        if TIMELESS in points or self._is_terminal(limit):
            return False
        assert self._system.mesh is not None
        held = self._relations.rows.take(limit.rows[:1]).used_columns() & self._system.free
        begins = np.isin(self._system.series, self._system.series[held]) & self._system.is_first
        first = self._system.points[begins].min(initial=points.min()) if begins.any() else 0
        lasts = self._system.mesh.lasts
        first_end = lasts[min(np.searchsorted(lasts, first, "right"), len(lasts) - 1)]
        if points.min() > first_end or (np.ptp(points) == 0 and points[0] > first):
            return True
        tightest = np.full(len(self._system.times), np.inf)
        np.minimum.at(tightest, points, limit.sign * self._limits.bounds[limit.rows])
        loosest_so_far = np.maximum.accumulate(np.where(np.isfinite(tightest), tightest, -np.inf))
        tighter = loosest_so_far - tightest > NEGLIGIBLE * self._solver.size(limit)
        return bool(tighter[points[binding]].any())

    def _is_terminal(self, limit: Limit) -> bool:
        last = len(self._system.times) - 1
        return bool(np.all(self._relations.points[limit.rows] == last))

    def _is_total(self, limit: Limit) -> bool:
        """A sum over the horizon is complete at its end, but is no condition on the end."""
        points = self._system.points[self._relations.rows.take(limit.rows).used_columns()]
        return len(np.unique(points[points != TIMELESS])) > max(len(self._system.times) / 2, 2)

    def _is_on_inputs(self, limit: Limit) -> bool:
        system, structure = self._system, self._structure
        held = self._relations.rows.take(limit.rows).used_columns() & structure.open_columns
        return bool(
            np.all(structure.is_input[system.series[held]] | (system.points[held] == TIMELESS))
        )

    def _exceeded(self, limit: Limit, excess: Floats, plan: Floats) -> dict[str, Any]:
        threshold = min(
            max(_FAINT * excess.max(), NEGLIGIBLE * self._solver.size(limit)), excess.max()
        )
        return self.window(limit, excess, excess >= threshold, plan)

    def window(self, limit: Limit, excess: Floats, marked: Flags, plan: Floats) -> dict[str, Any]:
        """The fields of a `LimitWindow` that spans the marked members."""
        bounds = self._stated(limit)
        worst = np.argmax(np.where(marked, excess, -np.inf))
        owner = self._relations.owners[limit.rows[worst]]
        doc, unit = doc_and_unit(owner)
        is_bare = np.array_equal(bounds, self._limits.bounds[limit.rows])
        variable = self._limits.variable_of(limit) if is_bare else None
        if is_constraint(owner):
            other = (
                doc_and_unit(variable)
                if variable is not None
                else ("", expression_unit(owner.body))
            )
            doc, unit = doc or other[0] or f"on {self._quantities(limit)}", unit or other[1]
        start, end = self._times(limit, excess, marked, real_times(self._system, plan))
        return {
            "name": limit.shown,
            "side": limit.side,
            "start": start,
            "end": end,
            "where": self._extents(limit, marked),
            "value": float(bounds[worst]),
            "varies": bool(np.ptp(bounds) > 0),
            "source": limit.source.value,
            "doc": doc,
            "unit": unit,
            "validity": limit.is_packaged and is_in_state_block(owner),
        }

    def _stated(self, limit: Limit) -> Floats:
        """The numbers that the user wrote. Against zero, the data in the row say more."""
        owners = [self._relations.owners[row] for row in limit.rows]
        if is_constraint(owners[0]):
            written = np.array([self._limits.written(row) for row in limit.rows])
            if written.any() and np.isfinite(written).all():
                return written
        return self._limits.bounds[limit.rows]

    def _quantities(self, limit: Limit) -> str:
        system = self._system
        columns = [
            j
            for j in self._relations.rows.columns_of(limit.rows[-1])
            if system.symbols[j].is_variable_type()
        ]
        at_one_time = len(limit.rows) == 1 and len(set(system.points[columns])) == 1
        return (
            listing(
                (
                    system.symbols[j].name if at_one_time else system.places[j].family
                    for j in columns
                ),
                3,
            )
            or "data"
        )

    def _times(
        self, limit: Limit, excess: Floats, marked: Flags, times: Floats
    ) -> tuple[float | None, float | None]:
        points = self._relations.points[limit.rows]
        if not times.size or TIMELESS in points:
            return None, None
        first, last = points[marked].min(), points[marked].max()
        if np.ptp(points) == 0 and self._first[limit.rows[0]] != TIMELESS:
            return float(times[self._first[limit.rows].min()]), float(times[last])
        if self._system.axis.stepped:
            return float(times[first]), float(times[last])
        worst = np.full(len(times) + 1, np.nan)
        np.fmax.at(worst, points, excess)

        def crossing(inside: int, outside: int) -> float:
            if not worst[inside] > 0 > worst[outside] and not worst[inside] > worst[outside] >= 0:
                return float(times[inside])
            share = min(worst[inside] / (worst[inside] - worst[outside]), 1.0)
            return float(times[inside] + share * (times[outside] - times[inside]))

        return crossing(first, first - 1), crossing(last, last + 1)

    def _extents(self, limit: Limit, marked: Flags) -> tuple[Extent, ...]:
        locate, owners = self._system.locate, self._relations.owners
        axes = locate(owners[limit.rows[0]]).axes
        if not axes:
            return ()
        places = zip(*(locate(owners[row]).space for row in limit.rows[marked]), strict=True)
        return tuple(
            Extent(axis.local_name, float(min(along)), float(max(along)))
            for axis, along in zip(axes, places, strict=True)
            if _is_space(axis)
        )

    def traces(self, limits: Sequence[Limit], plan: Floats, check: Check) -> tuple[Trace, ...]:
        return tuple(
            self._trace(limit, plan, check) for limit in limits if limit.source is not Source.DATA
        )

    def _trace(self, limit: Limit, plan: Floats, check: Check) -> Trace:
        points, excess = self._relations.points[limit.rows], self._excess(limit, plan)
        order = np.lexsort((-excess, points))
        worst = order[np.unique(points[order], return_index=True)[1]]
        bounds = self._stated(limit)[worst]
        simulated = check.members[limit.rows][worst] if check.members.size else None
        places, field = self._field(limit, excess)
        return Trace(
            limit.shown,
            "upper" if limit.sign > 0 else "lower",
            [] if TIMELESS in points else real_times(self._system, plan)[points[worst]].tolist(),
            finite_list(bounds + limit.sign * excess[worst]),
            finite_list(bounds),
            []
            if simulated is None or self._is_on_inputs(limit)
            else finite_list(bounds + limit.sign * simulated),
            places,
            field,
        )

    def _field(self, limit: Limit, excess: Floats) -> tuple[list[float], list[list[float | None]]]:
        """The excess by place and time, for a limit that holds along a space set."""
        locate, owners = self._system.locate, self._relations.owners
        points = self._relations.points[limit.rows]
        axes = locate(owners[limit.rows[0]]).axes
        if not axes or not _is_space(axes[0]) or np.ptp(points) == 0:
            return [], []
        places, lines = np.unique(
            [locate(owners[row]).space[0] for row in limit.rows], return_inverse=True
        )
        moments, columns = np.unique(points, return_inverse=True)
        field = np.full((len(places), len(moments)), np.nan)
        np.fmax.at(field, (lines, columns), excess)
        kept = np.unique(np.linspace(0, len(places) - 1, _MOST_PLACES).round().astype(int))
        return places[kept].astype(float).tolist(), [finite_list(line) for line in field[kept]]


def _is_space(axis: Any) -> bool:
    return not isinstance(axis, SteppedSet) or not (axis.within_step or axis.labels)
