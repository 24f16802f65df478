"""`ControlProblem`: what to optimise on a hybrid process, and the two routes to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_models.hybrid import collocation
from pyomo_models.hybrid.declaration import name_of, number
from pyomo_models.hybrid.goals import Goals
from pyomo_models.hybrid.nlp import Nlp
from pyomo_models.hybrid.optimiser import optimise
from pyomo_models.hybrid.process import Process
from pyomo_models.hybrid.runs import MAX_EVENTS, TOLERANCE, Plan, Run, Schedule, check_accuracy
from pyomo_models.hybrid.shooting import Shooting
from pyomo_models.hybrid.smoothing import blended_rates
from pyomo_models.hybrid.stages import Stage, declared_stages, simulated_stages
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError, listing

MAX_UNKNOWNS = 1000
_CHECKS = (2, 8, 32)  # of the states' bounds in each interval, until they hold in between
_OVERSHOOT = 1e-3  # of a state's range


@dataclass(frozen=True)
class Result(Plan):
    """A plan, and what simulating it gives. `violations` holds every bound on a state and every
    constraint, with the most by which it is broken."""

    objective: float
    constraints: dict[str, float]
    violations: dict[str, float]
    run: Run
    iterations: int = 0


class ControlProblem:
    """Chooses a process's inputs on each interval, its parameters and the intervals' lengths.

    In the objective and the constraints, states, inputs and time have their final values.
    `process.integral(...)` and `process.rate(...)` may appear too. The bounds of the process's
    variables hold throughout.

    Args:
        lengths: Of the intervals. They are fixed unless `length_bounds` is given.
        inputs: The first guess by name: one number, or one for each interval.
        constraints: Relations by name.
        length_bounds: The shortest and longest interval; the longest may be None.
    """

    def __init__(
        self,
        process: Process,
        lengths: Any,
        inputs: Mapping[Any, Any] | None = None,
        *,
        minimize: Any = None,
        maximize: Any = None,
        constraints: Mapping[str, Any] | None = None,
        length_bounds: tuple[float, float | None] | None = None,
        tolerance: float = TOLERANCE,
        max_events: int = MAX_EVENTS,
    ) -> None:
        if not isinstance(process, Process):
            raise ModelError(f"Expected a hybrid Process, but got {type(process).__name__}.")
        check_accuracy(tolerance, max_events)
        self._process, self._accuracy = process, (tolerance, max_events)
        self._goals = Goals.of(process, minimize, maximize, constraints or {})
        self._length_bounds = None if length_bounds is None else _length_range(length_bounds)
        guess = Plan.of(process, Schedule.of(process, lengths, inputs))
        self._lengths = guess.lengths
        self._inputs = {name: guess.inputs[name] for name in map(name_of, inputs or {})}
        self._shooting()  # to refuse a faulty expression now

    def evaluate(self, plan: Any = None) -> Result:
        """Simulate the first guess, a result, or the values in a model that was made here."""
        return self._result(self._shooting(), self._schedule(plan))

    def gradients(self, plan: Any = None) -> dict[str, Plan]:
        """By adjoints, the derivatives of the 'objective' and of each constraint's body."""
        shooting, schedule = self._shooting(), self._schedule(plan)
        slopes = shooting.jacobian(shooting.simulate(schedule))
        return {
            name: Plan.of(self._process, schedule.with_flat(row))
            for name, row in zip(self._goals.bodies, slopes, strict=True)
        }

    def solve(
        self, start: Any = None, *, options: Mapping[str, Any] | None = None, tee: bool = False
    ) -> Result:
        """Optimise by simulation and adjoint gradients. `options` and `tee` are IPOPT's."""
        schedule, iterations = self._schedule(start), 0
        bounds = self._bounds(schedule)
        if (unknowns := int(np.sum(bounds[0] < bounds[1]))) > MAX_UNKNOWNS:
            raise ModelError(
                f"There are {unknowns:,} values to choose, and the limit is {MAX_UNKNOWNS:,}. "
                "Use fewer intervals, or the multi-stage or smoothed model."
            )
        for checks in _CHECKS:
            nlp = Nlp(self._shooting(checks), *bounds, options or {}, tee)
            schedule, count = optimise(nlp, schedule)
            iterations += count
            result = self._result(self._shooting(), schedule)
            if not (broken := self._overshooting(result)):
                return replace(result, iterations=iterations)
        raise ModelError(
            f"The bounds of {listing(broken)} hold at {_CHECKS[-1]} times in each interval, but "
            "not at the start or in between. Use more intervals, or the multi-stage model."
        )

    def multistage(
        self, stages: Sequence[Any] | None = None, elements: int | None = 6, *, start: Any = None
    ) -> Any:
        """A Pyomo model in which each stage has one mode and a free length.

        `stages` lists, for each interval, the mode in which it starts and then the names of the
        events in it. By default they are those of `start`, or of the first guess. Each stage gets
        `elements` Radau elements; with None the model is not discretised.
        """
        schedule, shooting = self._schedule(start), self._shooting()
        if stages is None:
            chosen = simulated_stages(self._process, shooting.simulate(schedule))
        else:
            chosen = declared_stages(self._process, stages, schedule.lengths)
        return self._collocated(shooting, schedule, chosen, elements)

    def smoothed(self, smoothing: Any, elements: int | None = 6, *, start: Any = None) -> Any:
        """A Pyomo model with one stage per interval, whose modes blend as in `Process.block`."""
        schedule, rates = self._schedule(start), blended_rates(self._process, smoothing)
        stages = [Stage(at, length, rates) for at, length in enumerate(schedule.lengths.tolist())]
        return self._collocated(self._shooting(), schedule, stages, elements)

    def _collocated(
        self, shooting: Shooting, guess: Schedule, stages: list[Stage], elements: int | None
    ) -> Any:
        return collocation.build(shooting, guess, stages, self._length_bounds, elements)

    def _shooting(self, checks: int = 0) -> Shooting:
        return Shooting(self._process, self._goals, *self._accuracy, checks)

    def _schedule(self, plan: Any) -> Schedule:
        if plan is None:
            return Schedule.of(self._process, self._lengths, self._inputs)
        if not isinstance(plan, Plan):
            plan = collocation.plan_in(plan)
        return Schedule.of(self._process, plan.lengths, plan.inputs, plan.parameters)

    def _bounds(self, guess: Schedule) -> tuple[Floats, Floats]:
        process, count = self._process, len(guess.lengths)
        variables = [*process.inputs.values()] * count + [*process.parameters.values()]
        pairs = [self._length_bounds or (length, length) for length in guess.lengths]
        for variable, level in zip(variables, guess.flat[count:], strict=True):
            lower, upper = (level, level) if variable.fixed else variable.bounds
            pairs.append((-np.inf if lower is None else lower, np.inf if upper is None else upper))
            if not pairs[-1][0] <= pairs[-1][1]:
                raise ModelError(f"The bounds of {variable.name} cross: {lower:g} to {upper:g}.")
        return np.array(pairs, dtype=float)[:, 0], np.array(pairs, dtype=float)[:, 1]

    def _result(self, shooting: Shooting, schedule: Schedule) -> Result:
        segments = shooting.simulate(schedule)
        run, (objective, *values) = Run(self._process, segments), shooting.values(segments).tolist()
        constraints = dict(zip(self._goals.relations, values, strict=True))
        extents = [(name, level, level) for name, level in constraints.items()]
        for name in (list(self._process.states)[at] for at in shooting.bounded):
            extents.append((name, run.table[name].min(), run.table[name].max()))
        ranges = [*self._goals.ranges(), *shooting.state_bounds[shooting.bounded]]
        violations = {
            name: float(np.max([lower - least, most - upper, 0.0]))
            for (name, least, most), (lower, upper) in zip(extents, ranges, strict=True)
        }
        plan = vars(Plan.of(self._process, schedule))
        return Result(
            **plan, objective=objective, constraints=constraints, violations=violations, run=run
        )

    def _overshooting(self, result: Result) -> list[str]:
        bounded = [name for name in self._process.states if name in result.violations]
        levels = {name: result.run.table[name].to_numpy() for name in bounded}
        return [
            name
            for name, each in levels.items()
            if result.violations[name] > _OVERSHOOT * np.ptp(each) + 1e-7 * np.abs(each).max()
        ]


def _length_range(bounds: Any) -> tuple[float, float]:
    if not isinstance(bounds, Sequence) or len(bounds) != 2:
        raise ModelError("length_bounds must be a pair: the shortest and the longest interval.")
    shortest = number(bounds[0], "The shortest interval")
    longest = np.inf if bounds[1] is None else number(bounds[1], "The longest interval")
    if not 0 < shortest <= longest:
        raise ModelError(
            f"length_bounds must be positive and in order, not {shortest:g} and {longest:g}."
        )
    return shortest, longest
