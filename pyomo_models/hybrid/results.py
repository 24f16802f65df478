"""What a plan of a control problem achieves, by simulation."""

from dataclasses import dataclass

import numpy as np

from pyomo_models.hybrid.runs import Plan, Run, Schedule
from pyomo_models.hybrid.shooting import Shooting

_OVERSHOOT = 1e-3  # of a state's range


@dataclass(frozen=True)
class Result(Plan):
    """A plan, and what simulating it gives.

    Attributes:
        objective: The objective's value.
        constraints: The value of each constraint's body, by its name.
        violations: For each constraint and each bounded state, the most by which it is broken.
        run: The simulation, with its events and its table.
        iterations: Those of IPOPT in the solve that gave the plan.
        cut_short: Whether the search for better event sequences ended at its time limit.
    """

    objective: float
    constraints: dict[str, float]
    violations: dict[str, float]
    run: Run
    iterations: int = 0
    cut_short: bool = False


def result_of(shooting: Shooting, schedule: Schedule, iterations: int = 0) -> Result:
    process, goals = shooting.equations.process, shooting.goals
    segments = shooting.simulate(schedule)
    run, (objective, *values) = Run(process, segments), shooting.values(segments).tolist()
    constraints = dict(zip(goals.relations, values, strict=True))
    extents = [(name, level, level) for name, level in constraints.items()]
    for name in (list(process.states)[at] for at in shooting.bounded):
        extents.append((name, run.table[name].min(), run.table[name].max()))
    ranges = [*goals.ranges(), *shooting.state_bounds[shooting.bounded]]
    violations = {
        name: float(np.max([lower - least, most - upper, 0.0]))
        for (name, least, most), (lower, upper) in zip(extents, ranges, strict=True)
    }
    return Result(
        **vars(Plan.of(process, schedule)),
        objective=objective,
        constraints=constraints,
        violations=violations,
        run=run,
        iterations=iterations,
    )


def overshooting(result: Result) -> list[str]:
    """The states that break their bounds by more than sampling them can avoid."""
    bounded = [name for name in result.run.final if name in result.violations]
    levels = {name: result.run.table[name].to_numpy() for name in bounded}
    return [
        name
        for name, each in levels.items()
        if result.violations[name] > _OVERSHOOT * np.ptp(each) + 1e-7 * np.abs(each).max()
    ]
