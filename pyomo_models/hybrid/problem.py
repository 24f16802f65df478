"""`ControlProblem`: what to optimise on a hybrid process, and the two routes to it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel
from pyomo.core.expr import RelationalExpression

from pyomo_models.hybrid import collocation, edges
from pyomo_models.hybrid.declaration import Formula, Levels, Named, Smoothing, name_of, number
from pyomo_models.hybrid.feasibility import Feasibility
from pyomo_models.hybrid.goals import Goals
from pyomo_models.hybrid.nlp import Nlp, UndefinedStartError
from pyomo_models.hybrid.process import Process
from pyomo_models.hybrid.results import Result, result_of
from pyomo_models.hybrid.runs import MAX_EVENTS, TOLERANCE, Plan, Schedule, check_accuracy
from pyomo_models.hybrid.search import SECONDS, NoPlanError, best_plan
from pyomo_models.hybrid.shooting import Shooting
from pyomo_models.hybrid.smoothing import blended_rates
from pyomo_models.hybrid.stages import Stage, declared_stages, simulated_stages
from pyomo_models.support import checks
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError

MAX_UNKNOWNS = 1000


class ControlProblem:
    """Chooses a process's inputs on each interval, its parameters and the intervals' lengths.

    In the objective and the constraints, states, inputs and time have their final values.
    `process.integral(...)` and `process.rate(...)` may appear too. The bounds of the process's
    variables hold throughout.

    Args:
        process: Its variables and data are read anew at each call, and never changed.
        lengths: Of the intervals. They are fixed unless `length_bounds` is given.
        inputs: The first guess by name: one number, or one for each interval.
        minimize: The objective, or give `maximize`. With neither, any feasible plan will do.
        constraints: Relations by name, such as `{"arrive": model.level == 1}`.
        length_bounds: The shortest and longest interval; the longest may be None.
        tolerance: The integrator's relative tolerance.
        max_events: A simulation with more events fails.
    """

    def __init__(
        self,
        process: Process,
        lengths: Levels,
        inputs: Named[Levels] | None = None,
        *,
        minimize: Formula | None = None,
        maximize: Formula | None = None,
        constraints: Mapping[str, RelationalExpression] | None = None,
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

    def evaluate(self, plan: Plan | ConcreteModel | None = None) -> Result:
        """Simulate a plan, and return its objective, constraints, violations and run.

        Args:
            plan: A result, or a model from `multistage` or `smoothed`. By default the first guess.
        """
        return result_of(self._shooting(), self._schedule(plan))

    def gradients(self, plan: Plan | ConcreteModel | None = None) -> dict[str, Plan]:
        """Differentiate the objective and the constraints at a plan, given as for `evaluate`.

        Returns:
            For "objective" and each constraint's name, the derivatives by the `lengths`, the
            `inputs` and the `parameters`. They come from one backward pass of the adjoints.
        """
        shooting, schedule = self._shooting(), self._schedule(plan)
        slopes = shooting.jacobian(shooting.simulate(schedule))
        return {
            name: Plan.of(self._process, schedule.with_flat(row))
            for name, row in zip(self._goals.bodies, slopes, strict=True)
        }

    def solve(
        self,
        start: Plan | ConcreteModel | None = None,
        *,
        options: Mapping[str, str | float] | None = None,
        tee: bool = False,
        search: float = SECONDS,
    ) -> Result:
        """Optimise by simulation and adjoint gradients, across event sequences.

        Args:
            start: As for `evaluate`. If it is given, other event sequences are tried only where
                IPOPT fails from it.
            options: IPOPT's own.
            tee: Whether IPOPT prints its iterations.
            search: The most seconds of processor time for trying other event sequences. With 0,
                IPOPT runs from the start alone.

        Returns:
            The best local optimum found, simulated.

        Raises:
            NoPlanError: If there is none. It holds the `closest` plan.
        """
        seconds = checks.positive("search", search, or_zero=True)
        schedule = self._schedule(start)
        nlp = Nlp(self._shooting(), *self._bounds(schedule), options or {}, tee)
        if not (unknowns := int(np.sum(nlp.lower < nlp.upper))):
            raise ModelError(
                "There is nothing to choose. Declare inputs or parameters that are not fixed, or "
                "give length_bounds."
            )
        if unknowns > MAX_UNKNOWNS:
            raise ModelError(
                f"There are {unknowns:,} values to choose, and the limit is {MAX_UNKNOWNS:,}. "
                "Use fewer intervals, or the multi-stage or smoothed model."
            )
        return best_plan(nlp, schedule, seconds, widely=start is None)

    def multistage(
        self,
        stages: Sequence[str | Sequence[str]] | None = None,
        elements: int | None = 6,
        *,
        start: Plan | ConcreteModel | None = None,
    ) -> ConcreteModel:
        """Build a Pyomo model in which each stage has one mode and a free length.

        The model fixes the event sequence, so its optimum or infeasibility holds for that alone.

        Args:
            stages: For each interval, the mode in which it starts and then the names of the
                events in it. By default they are those of `start`. Without either they are the
                first guess's, unless those cannot meet the limits and `solve` comes closer.
            elements: Radau elements in each stage. With None the model is not discretised.
            start: As for `evaluate`. Its simulation gives the variables their values.
        """
        schedule, shooting = self._schedule(start), self._shooting()
        if stages is not None:
            chosen = declared_stages(self._process, stages, schedule.lengths)
        else:
            schedule = self._promising(shooting, schedule) if start is None else schedule
            chosen = simulated_stages(self._process, shooting.simulate(schedule))
        return collocation.build(shooting, schedule, chosen, self._length_bounds, elements)

    def smoothed(
        self,
        smoothing: Smoothing,
        elements: int | None = 6,
        *,
        start: Plan | ConcreteModel | None = None,
    ) -> ConcreteModel:
        """Build a Pyomo model with one stage per interval, in which the modes are blended.

        Args:
            smoothing: As for `Process.block`.
            elements: As for `multistage`, like `start`.
        """
        schedule, rates = self._schedule(start), blended_rates(self._process, smoothing)
        stages = [Stage(at, length, rates) for at, length in enumerate(schedule.lengths.tolist())]
        return collocation.build(self._shooting(), schedule, stages, self._length_bounds, elements)

    def _promising(self, shooting: Shooting, guess: Schedule) -> Schedule:
        """The guess, unless its stages cannot meet the limits and another plan's come closer."""
        if not any(self._process.transitions.values()):
            return guess
        try:
            nlp = Nlp(shooting, *self._bounds(guess), {}, tee=False)
        except ModelError:  # bounds that cross are for the diagnosis to report
            return guess
        if not 0 < np.sum(nlp.lower < nlp.upper) <= MAX_UNKNOWNS:
            return guess
        own = Feasibility(nlp, guess).trial(guess)
        if own is None or own.feasible or edges.solved_stages(nlp, guess) is not None:
            return guess
        try:
            found: Result | None = best_plan(nlp, guess, SECONDS, widely=True)
        except NoPlanError as error:
            found = error.closest
        except UndefinedStartError:
            found = None
        return guess if found is None else Schedule.read(self._process, found)

    def _shooting(self) -> Shooting:
        return Shooting(self._process, self._goals, *self._accuracy)

    def _schedule(self, plan: Any) -> Schedule:
        if plan is None:
            return Schedule.of(self._process, self._lengths, self._inputs)
        return Schedule.read(
            self._process, plan if isinstance(plan, Plan) else collocation.plan_in(plan)
        )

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
