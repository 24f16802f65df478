"""How much of one limit buys how much of another."""

from collections.abc import Callable
from contextlib import suppress
from itertools import combinations, islice
from typing import Any

import numpy as np

from pyomo_models.support.errors import ModelError
from relaxation.diagnosis.conflicts import ConflictSearch
from relaxation.diagnosis.elastic import Give, Question
from relaxation.diagnosis.investigation import Investigation
from relaxation.diagnosis.plans import best_after
from relaxation.diagnosis.probing import OutOfTimeError, Probe
from relaxation.diagnosis.repairs import Shift, with_margin
from relaxation.limits import Limit
from relaxation.preferences import find_limits
from relaxation.records import Frontier, LimitWindow

_POINTS = 11
_MOST_PAIRS = 3
_NEARLY_FREE = 1e-3


def trade_offs(investigation: Investigation, wanted: Any) -> Callable[[], tuple[Frontier, ...]]:
    """Check the request now. The function returned traces it, once the conflicts are known."""
    limits = investigation.prober.limits
    named = None
    if not isinstance(wanted, bool) and wanted is not None:
        if isinstance(wanted, str) or not hasattr(wanted, "__len__") or len(wanted) != 2:
            raise ModelError("A trade-off is between two limits, such as ('CC:upper', 'T:lower').")
        named = [find_limits(limits, reference) for reference in wanted]

    def trace() -> tuple[Frontier, ...]:
        search = investigation.search
        if not wanted or search is None:
            return ()
        cores = [core.limits for core in search.cores]
        if named is None:
            soft = ([limit for limit in core if not limit.hard] for core in cores)
            pairs = list(
                islice(
                    dict.fromkeys(pair for core in soft for pair in combinations(core, 2)),
                    _MOST_PAIRS,
                )
            )
        else:
            first, second = (
                max(sides, key=lambda limit: any(limit in core for core in cores))
                for sides in named
            )
            pairs = [(first, second)] if first is not second else []
        found = []
        with suppress(OutOfTimeError):
            for pair in pairs:
                found.append(_frontier(investigation, search, *pair))
        return tuple(found)

    return trace


def _frontier(
    investigation: Investigation, search: ConflictSearch, first: Limit, second: Limit
) -> Frontier:
    """Limits that other conflicts need moved are dropped, so that the pair's own trade shows."""
    prober = search.prober
    apart = [
        core.limits
        for core in search.cores
        if first not in core.limits and second not in core.limits
    ]
    dropped = {limit for core in apart for limit in core if not limit.immovable}
    start = search.minima[0].point

    def ask(gives: dict[Limit, Give], shifts: dict[Limit, float]) -> Probe:
        return prober.ask(Question(gives, dropped, shifts, minimise=list(gives)), start)

    def amount(probe: Probe, limit: Limit) -> float:
        return max(float(probe.excess[limit.number]), 0.0) if prober.broken(probe, [limit]) else 0.0

    # The ends: each limit as small as it can be when the other is all but free.
    ends = [
        ask({one: Give(1 / _NEARLY_FREE, one.max_slack), other: Give(1.0, other.max_slack)}, {})
        for one, other in ((first, second), (second, first))
    ]
    rows: list[tuple[float, float, float | None]] = []
    if all(end.solved for end in ends):
        for given in np.unique(
            np.linspace(amount(ends[0], first), amount(ends[1], first), _POINTS)
        ).tolist():
            probe = ask(
                {second: Give(1.0, second.max_slack)},
                {first: with_margin(given, prober.size(first))},
            )
            if probe.solved:
                start, needed = probe.point, amount(probe, second)
                has_objective = prober.system.objective_component is not None and not dropped
                best = (
                    best_after(prober, Shift({first: given, second: needed}, start))
                    if has_objective
                    else None
                )
                rows.append((given, needed, None if best is None else prober.objective(best)))
    windows = [LimitWindow(**investigation.describer.identity(limit)) for limit in (first, second)]
    return Frontier(
        windows[0],
        windows[1],
        [row[0] for row in rows],
        [row[1] for row in rows],
        [row[2] for row in rows],
    )
