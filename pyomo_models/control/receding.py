"""A receding-horizon controller for any Pyomo DAE model."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from pyomo_models.control.costs import Costs
from pyomo_models.control.cycle import Budget, CycleProblem, Recovery, Rescue, Situation
from pyomo_models.control.horizon import SIDES, Horizon
from pyomo_models.control.schedule import Schedule
from pyomo_models.control.signals import Names, by_name, whole_samples
from pyomo_models.control.steps import Step
from pyomo_models.dynamics.axes.mesh import time_sets
from pyomo_models.dynamics.axes.places import as_references
from pyomo_models.dynamics.discretisation.quadrature import reread_accurately
from pyomo_models.dynamics.simulation.entry import on_a_mesh
from pyomo_models.dynamics.trajectories import Trajectories
from pyomo_models.solver.problem import Solution, Status
from pyomo_models.solver.reading import require_concrete
from pyomo_models.support import checks
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError, unknown_name

if TYPE_CHECKING:
    import pandas as pd


class RecedingHorizon:
    """Plans over the span of the model's time set in every cycle, and returns the first move.

    The model is read once and left as it is. Its own objective, if any, is added to the costs
    below. Mappings are keyed by variables or their names. A *signal* is a number, a function of
    the run's time, a pandas Series by time, or a list with a value for each sample from now on.

    Args:
        inputs: The variables to move. Each is held for a sample.
        sample_time: It must divide the span of the time set.
        shrinking: Keep the end of the horizon where it is, as for a batch.
        disturbances: Variables or mutable parameters that are measured, or forecast.
        setpoints: The signal that each tracked variable should follow.
        weights: On each sample's mean squared error, by default 1.
        terminal_weights: On the squared error at the end of the horizon.
        move_penalties: On the square of each change of an input.
        rate_limits: The most by which an input may change per unit of time. They are hard.
        limits_at: Enforce the model's limits at all mesh 'points', or at the 'samples' only.
        recovery: What to do when the limits leave no plan: `relaxation.LeastRelaxation()`.
        deadline: Seconds of wall time after which a cycle falls back on the previous plan.
        elements: Radau elements per sample, for a model that is not discretised.
    """

    def __init__(
        self,
        model: Any,
        inputs: Any,
        sample_time: float,
        *,
        shrinking: bool = False,
        disturbances: Any = None,
        setpoints: Any = None,
        weights: Any = None,
        terminal_weights: Any = None,
        move_penalties: Any = None,
        rate_limits: Any = None,
        limits_at: Literal["points", "samples"] = "points",
        recovery: Recovery | None = None,
        deadline: float | None = None,
        elements: int = 1,
        time: Any = None,
        solver_options: Mapping[str, Any] | None = None,
    ) -> None:
        require_concrete(model)
        if limits_at not in ("points", "samples"):
            raise unknown_name("choice of limits_at", str(limits_at), ("points", "samples"))
        self.sample_time = checks.positive("The sample time", sample_time)
        seconds = (
            math.inf
            if deadline is None
            else checks.positive("The deadline", deadline, or_infinite=True)
        )
        self._budget = Budget(seconds, solver_options or {})
        spans = [axis.last() - axis.first() for axis in time_sets(model, time)] or [sample_time]
        self._samples = whole_samples(spans[0], self.sample_time, "The model's horizon")
        with on_a_mesh(model, self._samples * elements, time) as plain:
            system = reread_accurately(plain)  # the trapezoid rule smears a held input's steps
            roles = as_references(inputs), as_references(disturbances)
            horizon = Horizon(system, *roles, self._samples, limits_at == "samples", shrinking)
            self._horizon = horizon
            costs = _costs(
                horizon, setpoints, weights, terminal_weights, move_penalties, rate_limits
            )
            self._rescue = recovery and recovery.prepare(horizon, costs, self._budget)
            self._schedule = Schedule(horizon, costs, self.sample_time).changed(
                setpoints, None, 0.0
            )
            self._shown = {
                name: series
                for name, series in horizon.number.items()
                if system.grid[series].max() >= 0 and system.used[system.grid[series].max()]
            }
        everything = np.ones(len(horizon.limits), dtype=bool)
        self._problem = CycleProblem(horizon, costs, self._budget, costs.objective, everything)
        self._costs, self._shrinking, self._cycle = costs, shrinking, 0
        self._point = np.zeros(costs.width)
        self._point[: system.width] = np.where(
            np.isfinite(system.values), system.values, horizon.typical
        )
        self._move = self._point[horizon.moves[:, 0]]
        self._warm: Solution | None = None
        self._is_relaxed = False
        self._planned: tuple[int, Floats] | None = None  # the last plan, with its cycle

    def step(
        self, measurement: Any, *, setpoints: Any = None, limits: Any = None, forecasts: Any = None
    ) -> Step:
        """The move for the sample that starts now, from every state and disturbance.

        `setpoints` and `limits` (keyed as in 'T:upper') are signals that stay in force.
        `forecasts` are signals for this cycle; without one, a disturbance keeps its value.
        A call that raises an error changes nothing, and may be repeated.
        """
        self._budget.start()
        horizon, schedule = self._horizon, self._schedule
        time = float(f"{self._cycle * self.sample_time:.14g}")
        if self._shrinking and self._cycle >= self._samples:
            raise ModelError(f"The horizon ended at t = {time:g}. Make a new controller.")
        now = int(horizon.sample_ends[self._cycle]) if self._shrinking else 0
        origin = 0.0 if self._shrinking else time
        ahead = schedule.forecasts(forecasts, time)
        needed = np.concatenate([horizon.states, np.setdiff1d(horizon.disturbances, list(ahead))])
        values, fault = schedule.read(measurement, needed.astype(int))
        end = origin + horizon.times[-1]
        short = [
            f"The forecast of {horizon.names[series]} ends at t = {signal.end:g}, before the "
            f"horizon's end at {end:g}"
            for series, signal in ahead.items()
            if signal.end < end - 1e-3 * self.sample_time
        ]
        if not self._cycle and fault:
            raise ModelError(
                f"In the measurement, {fault}. Give every state and disturbance; a SimulatedPlant "
                "reports the disturbances that it was given."
            )
        sampled, gap = ({}, "") if fault else schedule.sample(ahead, now, origin)
        if not self._cycle and gap:
            raise ModelError(f"{gap}. Fill the gap.")
        fault = f"In the measurement, {fault}" if fault else gap
        if not self._cycle and short:
            raise ModelError(f"{short[0]}. Extend it.")
        schedule = schedule.changed(setpoints, limits, time)
        point = self._point.copy()
        point[horizon.system.grid[horizon.inputs, now]] = self._move
        if fault:
            outcome = Rescue(Status.FAILED, fault)
        else:
            if self._planned is None:
                self._hold_still(point, values)
            schedule.write(point, values, sampled, now, origin)
        situation = Situation(point, schedule.ceilings(point, now, origin), now, origin)
        self._schedule = schedule
        notes = [f"{each}, so its last value is held." for each in short]
        notes += self._let_bounds_outrank_rates(situation)
        if not fault:
            outcome = self._plan(situation)
        return self._conclude(situation, outcome, time, notes)

    @property
    def plan(self) -> "pd.DataFrame":
        """The latest plan, by the time of the run. It is empty before the first."""
        if self._planned is None:
            return Trajectories().to_frame().iloc[:0]
        cycle, point = self._planned
        grid, start = self._horizon.system.grid, cycle * self.sample_time
        times = self._horizon.times + (0.0 if self._shrinking else start)
        series = {
            name: np.where(grid[each] >= 0, point[grid[each]], np.nan).tolist()
            for name, each in self._shown.items()
        }
        table = Trajectories(times.tolist(), series).to_frame()
        return table[table.index >= start - 1e-3 * self.sample_time]

    def _let_bounds_outrank_rates(self, situation: Situation) -> list[str]:
        """An input too far outside its bounds to get back in one move counts as nearer."""
        horizon, sample = self._horizon, self._cycle if self._shrinking else 0
        before, after = horizon.moves[:, sample], horizon.moves[:, sample + 1]
        lower, upper = horizon.box(situation.point[: len(horizon.free)], situation.ceilings)
        given, most = situation.point[before], self._costs.most_change
        is_far = (given < lower[after] - most) | (given > upper[after] + most)
        situation.point[before[is_far]] = given.clip(lower[after], upper[after])[is_far]
        return [
            f"{horizon.names[each]} exceeds its rate limit to get within its bounds."
            for each in horizon.inputs[is_far]
        ]

    def _hold_still(self, point: Floats, values: Mapping[int, float]) -> None:
        """Without a plan to start from, guess that nothing moves."""
        horizon = self._horizon
        held = np.full(len(horizon.names), np.nan)
        held[horizon.structure.rate_of[horizon.states]] = 0.0
        held[horizon.inputs] = self._move
        held[list(values)] = list(values.values())
        guess = held[horizon.system.series]
        columns = np.flatnonzero(horizon.free & np.isfinite(guess))
        point[columns] = guess[columns]

    def _plan(self, situation: Situation) -> Rescue:
        # A conflict tends to last, and proving it anew costs more than relaxing.
        rescued = self._rescue(situation) if self._rescue and self._is_relaxed else None
        outcome = rescued if rescued and rescued.violations else self._within_limits(situation)
        if outcome.point is None and self._rescue and not self._budget.is_spent():
            outcome = rescued or self._rescue(situation)
        self._is_relaxed = bool(outcome.violations)
        if self._budget.is_spent():
            return Rescue(Status.TIME_LIMIT, f"The deadline of {self._budget.seconds:g} s passed")
        return outcome

    def _within_limits(self, situation: Situation) -> Rescue:
        solution = self._problem.solve(situation, self._warm)
        self._warm = solution if solution.status is Status.SOLVED else None
        if solution.status is Status.SOLVED:
            return Rescue(Status.SOLVED, "", solution.point)
        if solution.status is Status.INFEASIBLE:
            return Rescue(Status.INFEASIBLE, "The solver found no plan within the limits")
        return Rescue(solution.status, f"The solver stopped with '{solution.message}'")

    def _conclude(
        self, situation: Situation, outcome: Rescue, time: float, notes: list[str]
    ) -> Step:
        horizon, sample = self._horizon, self._cycle if self._shrinking else 0
        status: Any = "recovered" if outcome.violations else "ok"
        point, columns = situation.point, horizon.moves[:, sample + 1]
        lower, upper = horizon.box(point[: len(horizon.free)], situation.ceilings)
        if outcome.point is not None:
            point = outcome.point[: len(point)]
            self._planned, move = (self._cycle, point.copy()), point[columns]
            notes.insert(0, outcome.message)
        else:
            status = "failed" if outcome.status is Status.INFEASIBLE else "fallback"
            before = point[horizon.moves[:, sample]]
            is_planned = self._planned and self._cycle - self._planned[0] < self._samples
            change = (point[columns] - before) if is_planned else 0.0
            most = self._costs.most_change
            move = (before + np.clip(change, -most, most)).clip(lower[columns], upper[columns])
            instead = "the previous plan is followed" if is_planned else "the inputs are held"
            notes.insert(0, f"{outcome.message}, so {instead}.")
            self._warm = None
        self._move, self._cycle = move, self._cycle + 1
        self._point = point if self._shrinking else self._problem.later(point)
        if self._warm is not None and not self._shrinking:
            self._warm = self._problem.shifted(self._warm)
        next_columns = horizon.system.grid[:, horizon.sample_ends[sample + 1]]
        return Step(
            time,
            {
                horizon.names[each]: number
                for each, number in zip(horizon.inputs, move.tolist(), strict=True)
            },
            status,
            " ".join(filter(None, notes)),
            outcome.violations if outcome.point is not None else (),
            self._schedule.setpoints_at(time),
            {
                f"{horizon.names[series]}:{side}": float(edges[next_columns[series]])
                for side, edges in zip(SIDES.values(), (lower, upper), strict=True)
                for series in np.flatnonzero((next_columns >= 0) & np.isfinite(edges[next_columns]))
            },
        )


def _costs(
    horizon: Horizon, setpoints: Any, weights: Any, terminal: Any, moves: Any, rates: Any
) -> Costs:
    def numbers(given: Any, names: Names, what: str, or_zero: bool = True) -> dict[int, float]:
        return {
            horizon.number[name]: checks.positive(f"In {what}, {name}", each, or_zero=or_zero)
            for name, each in by_name(given, names, what).items()
        }

    everywhere = np.flatnonzero((horizon.system.grid >= 0).all(axis=1))
    chosen = by_name(setpoints, horizon.named(everywhere, "time-indexed variable"), "setpoints")
    if not chosen and horizon.system.objective_component is None:
        raise ModelError("There is nothing to aim for. Give setpoints, or the model an objective.")
    defaults = {horizon.number[name]: 1.0 for name in chosen}
    tracked = horizon.named(list(defaults), "tracked variable")
    inputs = horizon.named(horizon.inputs, "input")
    return Costs(
        horizon,
        defaults | numbers(weights, tracked, "weights"),
        numbers(terminal, tracked, "terminal_weights"),
        numbers(moves, inputs, "move_penalties"),
        numbers(rates, inputs, "rate_limits", or_zero=False),
    )
