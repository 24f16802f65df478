"""When each limit binds or is exceeded in a diagnosis's plan."""

from dataclasses import dataclass

import numpy as np

from pyomo_models.support.arrays import Flags, Floats
from relaxation.records import ConflictLimit, Trace
from relaxation.result import Diagnosis

Span = tuple[float, float]


@dataclass(frozen=True)
class Lane:
    limit: ConflictLimit
    binding: list[Span]
    exceeded: list[Span]


def shown_limits(result: Diagnosis) -> list[tuple[ConflictLimit, Trace]]:
    """The limits that matter, those that the plan exceeds first."""
    exceeded = {(each.name, each.side) for each in result.violations}
    pairs = zip(result.limits, result.traces, strict=False)
    return sorted(pairs, key=lambda pair: (pair[0].name, pair[0].side) not in exceeded)


def lanes(result: Diagnosis) -> list[Lane]:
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


def horizon(result: Diagnosis) -> Span:
    times = result.trajectories.times or [time for trace in result.traces for time in trace.times]
    start, end = min(times, default=0.0), max(times, default=1.0)
    return (start, end) if end > start else (min(start, 0.0), max(end, 0.0) or 1.0)


def excess_of(trace: Trace) -> Floats:
    difference = np.array(trace.values, dtype=float) - np.array(trace.limit, dtype=float)
    return difference if trace.side == "upper" else -difference


def _spans(times: Floats, marked: Flags) -> list[Span]:
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return [
        (float(times[first]), float(times[after - 1]))
        for first, after in zip(edges[::2], edges[1::2], strict=True)
    ]
