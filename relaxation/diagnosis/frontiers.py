"""How much of one limit buys how much of another."""

from collections.abc import Callable
from contextlib import suppress
from itertools import combinations, islice
from typing import Any

import numpy as np

from pyomo_models.support.errors import ModelError
from relaxation.diagnosis.explanation import Explanation
from relaxation.diagnosis.repairs import Shift, best_after
from relaxation.elastic.definition import Give, Measure, Question
from relaxation.limits.catalogue import Limits
from relaxation.limits.limit import Limit, with_margin
from relaxation.limits.preferences import find_limits
from relaxation.oracles.answers import OutOfTimeError, Trial
from relaxation.oracles.tactics import optimise
from relaxation.results.records import Frontier, LimitWindow

_POINTS = 11
_MOST_PAIRS = 3
_NEARLY_FREE = 1e-3


def trade_offs(limits: Limits, wanted: Any) -> Callable[[Explanation], tuple[Frontier, ...]]:
    """Check the request now. The function returned traces it, once the conflicts are known."""
    named = None
    if not isinstance(wanted, bool) and wanted is not None:
        if isinstance(wanted, str) or not hasattr(wanted, "__len__") or len(wanted) != 2:
            raise ModelError("A trade-off is between two limits, such as ('CC:upper', 'T:lower').")
        named = [find_limits(limits, reference) for reference in wanted]

    def trace(explanation: Explanation) -> tuple[Frontier, ...]:
        if not wanted:
            return ()
        cores = [clash.limits for clash in explanation.clashes]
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
                found.append(_frontier(explanation, *pair))
        return tuple(found)

    return trace


def _frontier(explanation: Explanation, first: Limit, second: Limit) -> Frontier:
    """Limits that other conflicts need moved are dropped, so that the pair's own trade shows."""
    solver, start = explanation.oracle.solver, explanation.oracle.minima[0].point
    apart = [each.limits for each in explanation.clashes if not {first, second} & {*each.limits}]
    dropped = {limit for each in apart for limit in each if not limit.immovable}

    def ask(costs: dict[Limit, float], shifts: dict[Limit, float]) -> Trial:
        gives = {limit: Give(limit.max_slack) for limit in costs}
        measure = Measure({limit: cost / solver.size(limit) for limit, cost in costs.items()})
        return optimise(solver, Question(gives, dropped, shifts, measure), start, tries=2)

    def amount(trial: Trial, limit: Limit) -> float:
        return float(trial.plan.excess[limit.number]) if trial.plan.broken([limit]) else 0.0

    # The ends: each limit as small as it can be when the other is all but free.
    ends = [
        ask({one: 1 / _NEARLY_FREE, other: 1.0}, {})
        for one, other in ((first, second), (second, first))
    ]
    firsts, seconds, objectives = [], [], []
    amounts = np.linspace(amount(ends[0], first), amount(ends[1], first), _POINTS)
    for given in np.unique(amounts).tolist() if all(end.solved for end in ends) else ():
        trial = ask({second: 1.0}, {first: with_margin(given, solver.size(first))})
        if trial.solved:
            start, needed = trial.point, amount(trial, second)
            has_objective = solver.system.objective_component is not None and not dropped
            shift = Shift({first: given, second: needed}, trial)
            best = best_after(solver, shift) if has_objective else None
            firsts.append(given)
            seconds.append(needed)
            objectives.append(None if best is None else solver.objective(best.point))
    one, other = (
        LimitWindow(**explanation.describer.identity(each, start)) for each in (first, second)
    )
    return Frontier(one, other, firsts, seconds, objectives)
