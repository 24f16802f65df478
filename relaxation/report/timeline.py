"""When each limit binds or is exceeded in a diagnosis's plan."""

from dataclasses import dataclass

import numpy as np

from pyomo_models.plotting.text import quantity
from pyomo_models.support.arrays import Flags, Floats
from relaxation.results.content import Content
from relaxation.results.records import ConflictLimit, Trace

Span = tuple[float, float]


@dataclass(frozen=True)
class Lane:
    limit: ConflictLimit
    binding: list[Span]
    exceeded: list[Span]


def shown_limits(result: Content) -> list[tuple[ConflictLimit, Trace]]:
    """The limits that matter, those that the plan exceeds first."""
    exceeded = {(each.name, each.side) for each in result.violations}
    pairs = zip(result.limits, result.traces, strict=False)
    return sorted(pairs, key=lambda pair: (pair[0].name, pair[0].side) not in exceeded)


def drawn_limits(result: Content) -> list[tuple[ConflictLimit, Trace]]:
    """A bound that nothing breaks or moves adds little to the plot of its other side."""
    changes = (each for repair in result.repairs for each in repair.changes)
    moving = {(each.name, each.side) for each in (*result.violations, *changes)}
    names = {name for name, _ in moving}
    return [
        (limit, trace)
        for limit, trace in shown_limits(result)
        if (limit.name, limit.side) in moving or limit.name not in names
    ]


def lanes(result: Content) -> list[Lane]:
    found = []
    for limit, trace in shown_limits(result):
        if trace.times:
            times, excess = np.array(trace.times), excess_of(trace)
            sizes = np.abs(np.array([*trace.values, *trace.limit], dtype=float))
            faint = 3e-5 * (np.nanmax(sizes) or 1.0)
            near = np.inf if limit.source == "target" else faint  # a target always binds
            peak = max(
                (
                    each.peak
                    for each in result.violations
                    if (each.name, each.side) == (limit.name, limit.side)
                ),
                default=None,
            )
            # Without a plan there are no violations to go by, only the closest attempt.
            least = 1e-3 * peak if peak else np.inf if result.trajectories.times else faint
            beyond = excess > least
            found.append(Lane(limit, _spans(times, excess >= -near), _spans(times, beyond)))
    return found


def horizon(result: Content) -> Span:
    times = result.trajectories.times or [time for trace in result.traces for time in trace.times]
    start, end = min(times, default=0.0), max(times, default=1.0)
    return (start, end) if end > start else (min(start, 0.0), max(end, 0.0) or 1.0)


def ticks(result: Content) -> list[tuple[float, str]]:
    """Round places along the axis, in the user's own labels."""
    from matplotlib.ticker import MaxNLocator

    (start, end), axis = horizon(result), result.axis
    locator = MaxNLocator(4 if axis.labels else 5, steps=[1, 2, 2.5, 5, 10], integer=axis.stepped)
    places = (float(each) for each in locator.tick_values(start, end) if start <= each <= end)
    return [
        (at, axis.label(at) if axis.labels else quantity(at, result.time_unit)) for at in places
    ]


def excess_of(trace: Trace) -> Floats:
    difference = np.array(trace.values, dtype=float) - np.array(trace.limit, dtype=float)
    return difference if trace.side == "upper" else -difference


def _spans(times: Floats, marked: Flags) -> list[Span]:
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return [
        (float(times[first]), float(times[after - 1]))
        for first, after in zip(edges[::2], edges[1::2], strict=True)
    ]
