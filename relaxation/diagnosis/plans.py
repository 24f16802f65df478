"""The best plan after a repair, and the best plan that nearly fits without one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pyomo_models.support.arrays import Floats
from relaxation.diagnosis.conflicts import Core
from relaxation.diagnosis.elastic import Give, Question
from relaxation.diagnosis.probing import NEGLIGIBLE, Probe, Prober
from relaxation.diagnosis.repairs import Shift, with_margin
from relaxation.limits import Limit, Source

_MARGIN, _WIDE_MARGIN = 1e-4, 1e-3
_NEARLY_AS_GOOD = 1.5


def best_after(prober: Prober, shift: Shift) -> Floats | None:
    """The best plan with the limits moved, or None if the solver does not find it."""
    room = {
        limit: with_margin(amount, prober.size(limit)) for limit, amount in shift.amounts.items()
    }
    if prober.system.objective_component is not None:
        question = Question(shifts=room)
    else:
        # Any plan is as good as another, so take the one that uses the new room least.
        data = {limit: room[limit] for limit in room if limit.source is Source.DATA}
        gives = {
            limit: Give(1.0, room[limit], pointwise=True) for limit in room if limit not in data
        }
        if all(len(limit.rows) == 1 for limit in gives):
            return shift.point
        question = Question(gives, shifts=data, minimise=list(gives))
    probe = _persist(prober, question, shift.point)
    if not probe.solved and question.shifts and not question.gives:
        wider = {limit: amount * (1 + _WIDE_MARGIN) for limit, amount in room.items()}
        probe = _persist(prober, Question(shifts=wider), shift.point)
    return probe.point if probe.solved else None


def relaxed_plan(
    prober: Prober, cores: Sequence[Core], shifts: Sequence[Shift], start: Floats
) -> Floats | None:
    """The least violation over time, level by level, and then the best objective.

    A repair's plan is taken instead if it is nearly as good, since it breaks fewer limits.
    """
    of_limits = [
        each for each in shifts if all(limit.source is not Source.DATA for limit in each.amounts)
    ]
    giving = {limit for core in cores for limit in core.limits if not limit.hard}
    giving.update(limit for each in of_limits for limit in each.amounts)
    if any(all(limit.hard for limit in core.limits) for core in cores):
        return None
    top = max(limit.priority for limit in giving)
    giving.update(limit for limit in prober.all if not limit.hard and limit.priority < top)
    ranked = len({limit.priority for limit in giving}) > 1
    # Exceeding a limit by more than what repairs the model would only make a spike.
    peaks: dict[Limit, float] = {}
    for each in [] if ranked else of_limits:
        for limit, amount in each.amounts.items():
            peaks[limit] = max(
                peaks.get(limit, 0.0), with_margin(amount, prober.size(limit)) * (1 + _WIDE_MARGIN)
            )
    # Leave zero uncrossed where other limits can give instead.
    physical = [
        each
        for each in of_limits
        if not any(prober.limits.crosses_zero(*change) for change in each.amounts.items())
    ]
    if physical and not ranked:
        needed = {limit for each in physical for limit in each.amounts}
        giving = {
            limit
            for limit in giving
            if limit in needed or not prober.limits.crosses_zero(limit, 0.0)
        }
        start = physical[0].point
    gives = {
        limit: Give(
            prober.size(limit) / (limit.sigma or prober.size(limit)),
            min(limit.max_slack, peaks.get(limit, np.inf)),
            pointwise=True,
        )
        for limit in prober.ordered(giving)
    }
    simple = [each.plan for each in of_limits if not ranked and each.amounts.keys() <= giving]
    return _by_levels(prober, gives, start, simple)


def _total_violation(prober: Prober, gives: Mapping[Limit, Give], point: Floats) -> float:
    excess, total = prober.limits.relations.rows.values(point).clip(min=0.0), 0.0
    for limit, give in gives.items():
        pieces, durations = prober.limits.pieces(limit, "point")
        worst = np.zeros(pieces.max() + 2)
        np.maximum.at(worst, pieces, excess[limit.rows] * durations)
        total += give.cost * worst.sum() / prober.size(limit)
    return total


def _by_levels(
    prober: Prober, gives: Mapping[Limit, Give], start: Floats, simple: Sequence[Floats]
) -> Floats | None:
    question, point = Question(gives), start
    for priority in sorted({limit.priority for limit in gives}, reverse=True):
        level = [limit for limit in gives if limit.priority == priority]
        dearest = max(gives[limit].cost for limit in level)
        costs = {limit: replace(gives[limit], cost=gives[limit].cost / dearest) for limit in level}
        question = replace(question, gives={**question.gives, **costs})
        probe = _persist(prober, replace(question, minimise=level), point)
        totals = [_total_violation(prober, gives, each) for each in simple]
        least = _total_violation(prober, gives, probe.point) if probe.solved else np.inf
        if simple and min(totals) <= _NEARLY_AS_GOOD * least:
            return simple[int(np.argmin(np.round(np.array(totals) / min(totals), 3)))]
        if not probe.solved:
            return None
        point, broken = probe.point, prober.broken(probe, level)
        # A limit that the least violation leaves whole must not pay for a better objective.
        kept = {
            limit: give
            for limit, give in question.gives.items()
            if limit not in level or limit in broken
        }
        budget = [(broken, probe.total * (1 + _MARGIN) + 1e-3 * NEGLIGIBLE)] if broken else []
        question = replace(question, gives=kept, budgets=[*question.budgets, *budget])
    if prober.system.objective_component is None:
        return point
    best = _persist(prober, question, point)
    return best.point if best.solved else point


def _persist(prober: Prober, question: Question, start: Floats) -> Probe:
    probe = prober.persist(question, start)
    return probe if probe.solved else prober.ask(question, start, nearby=False, max_iter=200)
