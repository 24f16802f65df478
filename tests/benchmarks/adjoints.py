"""The coupled tanks' cost with 50 parameters: adjoint gradient against central differences."""

import statistics

import numpy as np

from pyomo_models.hybrid.goals import Goals
from pyomo_models.hybrid.runs import MAX_EVENTS, TOLERANCE, Schedule
from pyomo_models.hybrid.shooting import Shooting
from pyomo_models.processes import coupled_tanks_process
from tests.benchmarks.measuring import in_fresh_process, report, timed

INTERVALS, STEP = 25, 1e-4


def compiled():
    """Both inflows on 25 intervals. Neither method pays for compiling."""
    tanks = coupled_tanks_process()
    cost = tanks.integral((tanks.model.x2 - 1) ** 2 + (tanks.model.u1 - 2.5) ** 2)
    draws = np.random.default_rng(0).random((2, INTERVALS))
    schedule = Schedule.of(tanks, [0.6] * INTERVALS, {"u1": 1 + 2 * draws[0], "u2": draws[1]})
    return Shooting(tanks, Goals.of(tanks, cost, None, {}), TOLERANCE, MAX_EVENTS), schedule


def by_adjoint(shooting, schedule):
    return shooting.jacobian(shooting.simulate(schedule))[0, INTERVALS:]


def by_differences(shooting, schedule):
    def cost(move):
        return shooting.values(shooting.simulate(schedule.with_flat(schedule.flat + move)))[0]

    moves = STEP * np.eye(len(schedule.flat))[INTERVALS:]
    return np.array([(cost(move) - cost(-move)) / (2 * STEP) for move in moves])


def one_gradient():
    return by_adjoint(*compiled())


def run():
    parts = compiled()
    rounds = [
        (timed(lambda: by_adjoint(*parts)), timed(lambda: by_differences(*parts))) for _ in range(3)
    ]
    ours, theirs = (statistics.median(pair[side][0] for pair in rounds) for side in (0, 1))
    (_, adjoint), (_, differences) = rounds[0]
    assert len(adjoint) == 50
    yield report("adjoint, forward pass included, median of 3 [s]", ours)
    yield report("central differences, median of 3 [s]", theirs)
    yield report("speed-up", theirs / ours, at_least=5)
    yield report("largest difference", np.abs(adjoint - differences).max(), at_most=1e-5)
    yield report("peak memory [MB]", in_fresh_process(one_gradient)[1], at_most=500)
