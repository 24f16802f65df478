"""Optimises a shooting problem, also where the optimum lies on a kink.

Where an event passes an interval's end, the gradients jump, and the best plan often changes its
inputs exactly at an event. IPOPT then hops from side to side for ever. So that interval is tied
to the event, which makes the problem smooth, and the answer is kept if neither side is better.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pyomo_models.hybrid.forward import Events, NthEvent
from pyomo_models.hybrid.guards import EventError
from pyomo_models.hybrid.nlp import Attempt, Kink, Nlp
from pyomo_models.hybrid.results import Result, overshooting, result_of
from pyomo_models.hybrid.runs import Schedule
from pyomo_models.hybrid.shooting import Shooting
from pyomo_models.support.errors import listing

CHECKS = (2, 8, 32)  # of the states' bounds in each interval, until they hold in between
_ROUNDS = 12
_NUDGE = 1e-5  # of an interval, to get to one side of a kink
_SLIGHT = 1e-4  # in the solver's scaled terms


class NotConvergedError(Exception):
    """The message says why. `visited` holds IPOPT's last plan with each event sequence."""

    def __init__(self, cause: str, visited: Mapping[Events, Schedule]) -> None:
        super().__init__(cause)
        self.visited = visited


def optimise(nlp: Nlp, schedule: Schedule) -> Result:
    """The local optimum that IPOPT reaches from `schedule`."""
    iterations = 0
    for checks in CHECKS:
        checking = replace(nlp, shooting=nlp.shooting.checking(checks))
        schedule, count = _across_kinks(checking, schedule)
        iterations += count
        result = result_of(nlp.shooting, schedule, iterations)
        if not (broken := overshooting(result)):
            return result
    raise NotConvergedError(
        f"The bounds of {listing(broken)} hold at {CHECKS[-1]} times in each interval, but not at "
        "the start or in between. Use more intervals, or the multi-stage model.",
        {},
    )


def _across_kinks(nlp: Nlp, schedule: Schedule) -> tuple[Schedule, int]:
    """The best schedule, and the number of iterations that it took."""
    visited: dict[Events, Schedule] = {}
    ties: dict[int, NthEvent] = {}
    passed: list[Kink] = []
    iterations = 0
    for _ in range(_ROUNDS):
        try:
            attempt = nlp.solve(schedule, ties, passed)
        except EventError:
            if not ties:
                raise
            ties.popitem()
            continue
        iterations += attempt.iterations
        visited |= attempt.visited
        if attempt.solved:
            schedule = attempt.schedule
            if not (wrong := [at for at in ties if not _rests_on(nlp.shooting, attempt, ties, at)]):
                return schedule, iterations
            del ties[wrong[0]]
        elif attempt.kink is not None:
            schedule, ties[attempt.kink[0]] = attempt.schedule, attempt.kink[1]
            passed.append(attempt.kink)
        elif ties and not (attempt.stalled or nlp.is_out_of_time()):
            ties.popitem()
        else:
            break
    raise NotConvergedError(_cause(attempt, passed), visited)


def _rests_on(shooting: Shooting, attempt: Attempt, ties: Mapping[int, NthEvent], at: int) -> bool:
    """Whether the Lagrangian rises when the interval ends either before or after its event."""
    schedule, goals = attempt.schedule, len(shooting.goals.bodies)
    tied = shooting.simulate(schedule, ties)
    others = {other: event for other, event in ties.items() if other != at}
    row = len(attempt.multipliers) - len(ties) + sorted(ties).index(at)
    move = np.zeros(len(schedule.flat))
    move[at : at + 2] = schedule.lengths[at : at + 2].min() * np.array([1, -1])
    level = attempt.multipliers @ shooting.jacobian(tied) @ move
    for side in (-1, 1):
        nudged = schedule.with_flat(schedule.flat + side * _NUDGE * move)
        try:
            segments = shooting.simulate(nudged, others)
            slope = np.delete(attempt.multipliers, row) @ shooting.jacobian(segments) @ move
        except EventError:
            return False
        # A guard or reset that uses an input makes a step there, and no kink.
        step = shooting.values(segments)[:goals] - shooting.values(tied)[:goals]
        is_step = np.any(np.abs(step * attempt.weights[:goals]) > 10 * _SLIGHT)
        if is_step or side * (slope - level) < -_SLIGHT:
            return False
    return True


def _cause(attempt: Attempt, passed: list[Kink]) -> str:
    cause = "it kept returning to a kink" if attempt.solved or attempt.kink else attempt.message
    notes = (
        [] if attempt.failure is None else [f"A simulation on the way failed. {attempt.failure}"]
    )
    if passed:
        interval, (name, _) = passed[-1]
        notes.append(f"The event '{name}' kept crossing the end of interval {interval}.")
    return " ".join([f"IPOPT stopped ({cause}).", *notes])
