"""Puts limits and plans in the modeller's terms: names, values, times and kinds."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_models.dynamics.audit.pointwise import bound_was_edited
from pyomo_models.dynamics.system import TIMELESS
from pyomo_models.dynamics.trajectories import (
    doc_and_unit,
    expression_unit,
    finite_list,
    without_idle_values,
)
from pyomo_models.support.arrays import Flags, Floats
from pyomo_models.support.errors import listing
from relaxation.diagnosis.conflicts import Core
from relaxation.diagnosis.probing import NEGLIGIBLE, Prober
from relaxation.diagnosis.verification import Check
from relaxation.limits import Limit, Source
from relaxation.records import Change, Conflict, ConflictLimit, Extent, Kind, Trace, Violation

_BINDING = 3e-5  # of a limit's size; an interior-point solver stops just short of it
_FAINT = 1e-3  # of the peak violation
_MOST_PLACES = 60


class Describer:
    def __init__(self, prober: Prober) -> None:
        self._prober, self._limits = prober, prober.limits
        self._system, self._structure = prober.system, prober.structure
        self._relations = self._limits.relations
        self._first, self._last = self._system.span(
            self._relations.rows, self._structure.open_columns
        )

    def _excess(self, limit: Limit, plan: Floats) -> Floats:
        shown = without_idle_values(self._structure, plan)
        idle = self._relations.rows.count(self._structure.is_idle)[limit.rows] > 0
        excess, raw = (self._relations.rows.values(point)[limit.rows] for point in (shown, plan))
        # Swapping an idle value for its neighbour's must not invent a violation.
        return np.where(idle, np.minimum(excess, raw[~idle].max(initial=raw.max())), raw)

    def _needed(self, limit: Limit, plans: Sequence[Floats]) -> Floats:
        """The excess that all the plans share. The best one also uses new room that it need not."""
        excesses = np.array([self._excess(limit, plan) for plan in plans])
        shared = excesses.min(axis=0)
        return shared if shared.max() > 0.5 * excesses[-1].max() else excesses[-1]

    def violations(self, plan: Floats) -> list[Violation]:
        found = []
        for limit in self._prober.all:
            excess = self._excess(limit, plan)
            if excess.max() > 2 * NEGLIGIBLE * self._prober.size(limit):
                found.append(Violation(peak=float(excess.max()), **self._exceeded(limit, excess)))
        return sorted(found, key=lambda each: each.start or 0.0)

    def change(self, limit: Limit, amount: float, plans: Sequence[Floats]) -> Change:
        details = self._exceeded(limit, self._needed(limit, plans))
        return Change(
            amount=amount, crosses_zero=self._limits.crosses_zero(limit, amount), **details
        )

    def in_reading_order(self, limits: Collection[Limit]) -> list[Limit]:
        return sorted(limits, key=lambda each: (self._is_on_inputs(each), each.name, each.number))

    def identity(self, limit: Limit) -> dict[str, Any]:
        everywhere = np.ones(len(limit.rows), dtype=bool)
        return self.window(limit, np.zeros(len(limit.rows)), everywhere)

    def binding(self, limit: Limit, plan: Floats) -> ConflictLimit:
        """The limit with the times at which the plan reaches it; without any if it never does."""
        excess = self._excess(limit, plan)
        reached = excess > -_BINDING * self._prober.size(limit)
        details = self.window(limit, excess, reached | (excess >= excess.max()))
        never = {} if reached.any() else {"start": None, "end": None, "where": ()}
        return ConflictLimit(hard=limit.hard, **{**details, **never})

    def conflict(
        self, core: Core, plan: Floats | None, giving_way: Mapping[Limit, Sequence[Floats]]
    ) -> Conflict:
        """A limit shows best where it binds in a plan in which it is the one that gives way."""
        limits, binding = [], {}
        for limit in self.in_reading_order(core.limits):
            own = giving_way.get(limit) if core.given_excess is None else None
            for plans in filter(None, (own, None if plan is None else [plan], [core.probe.point])):
                excess = self._needed(limit, plans)
                binding[limit] = excess > -_BINDING * self._prober.size(limit)
                if binding[limit].any():
                    break
            else:
                binding[limit] = excess >= excess.max()
            if self._is_initial(core):
                points = self._relations.points[limit.rows]
                binding[limit] &= (
                    points < points[excess <= 0].min(initial=points.max() + 1)
                    if excess[0] > 0
                    else True
                )
                excess = np.where(points <= 0, excess, np.minimum(excess, excess[0] * (1 - 1e-9)))
            limits.append(
                ConflictLimit(hard=limit.hard, **self.window(limit, excess, binding[limit]))
            )
        return Conflict(self._kind(core, binding), core.minimal, tuple(limits), core.given_excess)

    def _is_initial(self, core: Core) -> bool:
        if core.given_excess is None:
            return False
        (limit,) = core.limits
        at_start = self._relations.points[limit.rows] <= 0
        excess = self._relations.rows.values(core.probe.point)[limit.rows]
        return bool(np.any(excess[at_start] > NEGLIGIBLE * self._prober.size(limit)))

    def _kind(self, core: Core, binding: Mapping[Limit, Flags]) -> Kind:
        if self._is_initial(core):
            return "initial"
        if self._system.mesh is None:
            return "conflict"
        if any(self._tightens(limit, binding[limit]) for limit in core.limits):
            return "intermediate"
        if any(self._is_terminal(limit) for limit in core.limits):
            return "terminal"
        on_process = sum(not self._is_on_inputs(limit) for limit in core.limits)
        return "tendency" if on_process == 1 or len(core.limits) == 1 else "conflict"

    def _tightens(self, limit: Limit, binding: Flags) -> bool:
        """Whether the limit binds at a time at which it is tighter than it was before."""
        points = self._relations.points[limit.rows]
        if TIMELESS in points or self._is_terminal(limit):
            return False
        assert self._system.mesh is not None
        if points.min() > self._system.mesh.boundaries[1] or (
            np.ptp(points) == 0 and points[0] > 0
        ):
            return True
        tightest = np.full(len(self._system.times), np.inf)
        np.minimum.at(tightest, points, limit.sign * self._limits.bounds[limit.rows])
        loosest_so_far = np.maximum.accumulate(np.where(np.isfinite(tightest), tightest, -np.inf))
        tighter = loosest_so_far - tightest > NEGLIGIBLE * self._prober.size(limit)
        return bool(tighter[points[binding]].any())

    def _is_terminal(self, limit: Limit) -> bool:
        return bool(np.all(self._relations.points[limit.rows] == len(self._system.times) - 1))

    def _is_on_inputs(self, limit: Limit) -> bool:
        system, structure = self._system, self._structure
        held = self._relations.rows.take(limit.rows).used_columns() & structure.open_columns
        return bool(
            np.all(structure.is_input[system.series[held]] | (system.points[held] == TIMELESS))
        )

    def _exceeded(self, limit: Limit, excess: Floats) -> dict[str, Any]:
        threshold = min(
            max(_FAINT * excess.max(), NEGLIGIBLE * self._prober.size(limit)), excess.max()
        )
        return self.window(limit, excess, excess >= threshold)

    def window(self, limit: Limit, excess: Floats, marked: Flags) -> dict[str, Any]:
        """The fields of a `LimitWindow` that spans the marked members."""
        bounds = self._stated(limit)
        worst = np.argmax(np.where(marked, excess, -np.inf))
        owner = self._relations.owners[limit.rows[worst]]
        doc, unit = doc_and_unit(owner)
        is_bare = np.array_equal(bounds, self._limits.bounds[limit.rows])
        variable = self._limits.variable_of(limit) if is_bare else None
        if hasattr(owner, "body"):
            other = (
                doc_and_unit(variable)
                if variable is not None
                else ("", expression_unit(owner.body))
            )
            doc, unit = doc or other[0] or f"on {self._quantities(limit)}", unit or other[1]
        start, end = self._times(limit, excess, marked)
        return {
            "name": limit.name,
            "side": limit.side,
            "start": start,
            "end": end,
            "where": self._extents(limit, marked),
            "value": float(bounds[worst]),
            "varies": bool(np.ptp(bounds) > 0),
            "source": limit.source.value,
            "doc": doc,
            "unit": unit,
            "validity": limit.source is Source.BOUND and _is_validity_range(owner, limit.sign),
        }

    def _stated(self, limit: Limit) -> Floats:
        """The numbers that the user wrote. Against zero, the data in the row say more."""
        owners = [self._relations.owners[row] for row in limit.rows]
        if hasattr(owners[0], "body"):
            written = np.array([each.ub if limit.sign > 0 else each.lb for each in owners], float)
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
        self, limit: Limit, excess: Floats, marked: Flags
    ) -> tuple[float | None, float | None]:
        times, points = self._system.times, self._relations.points[limit.rows]
        if not times.size:
            return None, None
        if TIMELESS in points:
            return float(times[0]), float(times[-1])
        first, last = points[marked].min(), points[marked].max()
        if np.ptp(points) == 0 and self._first[limit.rows[0]] != TIMELESS:
            return float(times[self._first[limit.rows].min()]), float(times[last])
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
        places = np.array([locate(owners[row]).space for row in limit.rows[marked]], dtype=float)
        return tuple(
            Extent(axis.local_name, float(along.min()), float(along.max()))
            for axis, along in zip(axes, places.T, strict=True)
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
            limit.name,
            "upper" if limit.sign > 0 else "lower",
            [] if TIMELESS in points else self._system.times[points[worst]].tolist(),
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
        if not locate(owners[limit.rows[0]]).space or np.ptp(points) == 0:
            return [], []
        places, lines = np.unique(
            [locate(owners[row]).space[0] for row in limit.rows], return_inverse=True
        )
        moments, columns = np.unique(points, return_inverse=True)
        field = np.full((len(places), len(moments)), np.nan)
        np.fmax.at(field, (lines, columns), excess)
        kept = np.unique(np.linspace(0, len(places) - 1, _MOST_PLACES).round().astype(int))
        return places[kept].astype(float).tolist(), [finite_list(line) for line in field[kept]]


def _is_validity_range(variable: Any, sign: int) -> bool:
    """Whether a bound is the one that an IDAES property package declared on its own variable."""
    in_package = any(
        base.__name__ == "StateBlockData" for base in type(variable.parent_block()).__mro__
    )
    return in_package and not bound_was_edited(variable, "upper" if sign > 0 else "lower")
