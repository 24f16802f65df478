"""When each limit binds or is exceeded in a diagnosis's plan."""

from dataclasses import dataclass

import numpy as np

from pyomo_models.arrays import Flags, Floats
from relaxation.records import ConflictLimit, Trace
from relaxation.result import Diagnosis

Span = tuple[float, float]


@dataclass(frozen=True)
class Lane:
    limit: ConflictLimit
    binding: list[Span]
    exceeded: list[Span]


def lanes(result: Diagnosis) -> list[Lane]:
    found = []
    for limit, trace in zip(result.limits, result.traces, strict=False):
        if trace.times:
            times, excess = np.array(trace.times), excess_of(trace)
            sizes = np.abs(np.array([*trace.values, *trace.limit], dtype=float))
            near = 3e-5 * (np.nanmax(sizes) or 1.0)
            peak = max(
                (
                    each.peak
                    for each in result.violations
                    if (each.name, each.side) == (limit.name, limit.side)
                ),
                default=None,
            )
            beyond = excess > (near if peak is None else 1e-3 * peak)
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
