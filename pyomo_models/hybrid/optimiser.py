"""Optimises a shooting problem, also where the optimum lies on a kink.

Where an event passes an interval's end, the gradients jump, and the best plan often changes its
inputs exactly at an event. IPOPT then hops from side to side for ever. So that interval is tied
to the event, which makes the problem smooth, and the answer is kept if neither side is better.
"""

from collections.abc import Mapping

import numpy as np

from pyomo_models.hybrid.forward import NthEvent
from pyomo_models.hybrid.guards import EventError
from pyomo_models.hybrid.nlp import Attempt, Kink, Nlp
from pyomo_models.hybrid.runs import Schedule
from pyomo_models.hybrid.shooting import Shooting
from pyomo_models.support.errors import ModelError

_ROUNDS = 12
_NUDGE = 1e-5  # of an interval, to get to one side of a kink
_SLIGHT = 1e-4  # in the solver's scaled terms


def optimise(nlp: Nlp, schedule: Schedule) -> tuple[Schedule, int]:
    """The best schedule, and the number of iterations that it took."""
    if not np.any(nlp.lower < nlp.upper):
        raise ModelError(
            "There is nothing to choose. Declare inputs or parameters that are not fixed, or give "
            "length_bounds."
        )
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
        if attempt.solved:
            schedule = attempt.schedule
            if not (wrong := [at for at in ties if not _rests_on(nlp.shooting, attempt, ties, at)]):
                return schedule, iterations
            del ties[wrong[0]]
        elif attempt.kink is not None:
            schedule, ties[attempt.kink[0]] = attempt.schedule, attempt.kink[1]
            passed.append(attempt.kink)
        elif ties:
            ties.popitem()
        else:
            break
    raise _failure(attempt, passed)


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


def _failure(attempt: Attempt, passed: list[Kink]) -> ModelError:
    cause = "it kept returning to a kink" if attempt.solved or attempt.kink else attempt.message
    notes = (
        [] if attempt.failure is None else [f"A simulation on the way failed. {attempt.failure}"]
    )
    if passed:
        interval, (name, _) = passed[-1]
        notes.append(f"The event '{name}' kept crossing the end of interval {interval}.")
    return ModelError(
        " ".join(
            [
                f"IPOPT found no solution ({cause}). Try another first guess, or pass the "
                "multi-stage or smoothed model to relaxation.diagnose to see what conflicts.",
                *notes,
            ]
        )
    )
