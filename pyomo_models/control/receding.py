"""A receding-horizon controller for any Pyomo DAE model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from pyomo.core import Block
from pyomo.dae import ContinuousSet

from pyomo_models.control.costs import costs_from
from pyomo_models.control.cycle import Budget, CycleProblem, Recovery, Rescue, Situation
from pyomo_models.control.estimators.coupling import Coupling
from pyomo_models.control.estimators.entry import Estimator
from pyomo_models.control.horizon import SIDES, Horizon, sampled
from pyomo_models.control.offsets import Offsets
from pyomo_models.control.schedule import Schedule
from pyomo_models.control.signals import Measurement, Name, Numbers, Signals, time_of
from pyomo_models.control.steps import Estimate, Step
from pyomo_models.dynamics.axes.places import as_references
from pyomo_models.dynamics.trajectories import Trajectories
from pyomo_models.solver.problem import Solution, Status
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
        model: A Pyomo model with a `ContinuousSet` for time, discretised or not.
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
        estimator: Finds the states from the outputs that are measured. Its unknowns are used too.
        offset_free: Correct the model once its predictions keep missing on one side.
        deadline: Seconds of wall time after which a cycle falls back on the previous plan.
        elements: Radau elements per sample, for a model that is not discretised.
        time: The time set, where the model has several continuous sets.
        solver_options: IPOPT's own.
    """

    def __init__(
        self,
        model: Block,
        inputs: Name | Sequence[Name],
        sample_time: float,
        *,
        shrinking: bool = False,
        disturbances: Name | Sequence[Name] | None = None,
        setpoints: Signals | None = None,
        weights: Numbers | None = None,
        terminal_weights: Numbers | None = None,
        move_penalties: Numbers | None = None,
        rate_limits: Numbers | None = None,
        limits_at: Literal["points", "samples"] = "points",
        recovery: Recovery | None = None,
        estimator: Estimator | None = None,
        offset_free: bool = True,
        deadline: float | None = None,
        elements: int = 1,
        time: ContinuousSet | str | None = None,
        solver_options: Mapping[str, float | str] | None = None,
    ) -> None:
        if limits_at not in ("points", "samples"):
            raise unknown_name("choice of limits_at", str(limits_at), ("points", "samples"))
        self.sample_time = checks.positive("The sample time", sample_time)
        seconds = (
            math.inf
            if deadline is None
            else checks.positive("The deadline", deadline, or_infinite=True)
        )
        self._budget = Budget(seconds, solver_options or {})
        if not (moved := as_references(inputs)):
            raise ModelError("A controller needs something to move. Name it with inputs=[...].")
        self._coupling = None if estimator is None else Coupling(estimator, self.sample_time)
        with sampled(model, self.sample_time, elements, time) as (system, samples):
            upsets = as_references(disturbances)
            upsets += self._coupling.disturbances_in(system, moved) if self._coupling else []
            horizon = Horizon(system, moved, upsets, samples, limits_at == "samples", shrinking)
            self._horizon, self._samples = horizon, samples
            if self._coupling:
                self._coupling.attach(horizon)
            costs = costs_from(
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
            # A batch that tracks nothing has no steady state, and so no offset.
            tracked = list(costs.setpoint_columns)
            self._offsets = Offsets(
                horizon, tracked, offset_free and bool(tracked or not shrinking)
            )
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
        self,
        measurement: Measurement,
        *,
        setpoints: Signals | None = None,
        limits: Signals | None = None,
        forecasts: Signals | None = None,
    ) -> Step:
        """The move for the sample that starts now.

        `measurement` has every state and disturbance, or with an estimator, what that reads.
        An input in it counts as the move before.
        `setpoints` and `limits` (keyed as in 'T:upper') are signals that stay in force.
        `forecasts` are signals for this cycle; without one, a disturbance keeps its value.
        A call that raises an error changes nothing, and may be repeated.
        """
        self._budget.start()
        if self._coupling is None:
            return self._step(measurement, None, setpoints, limits, forecasts)
        horizon, sample = self._horizon, min(self._cycle, self._samples) if self._shrinking else 0
        columns = horizon.system.grid[:, horizon.sample_ends[sample]]
        planned = np.where(columns >= 0, self._point[columns], np.nan)
        with self._coupling.updating(
            measurement, self._move, planned if self._offsets.is_correcting else None
        ) as (estimate, completed):
            return self._step(completed, estimate, setpoints, limits, forecasts)

    def _step(
        self,
        measurement: Any,
        estimate: Estimate | None,
        setpoints: Any,
        limits: Any,
        forecasts: Any,
    ) -> Step:
        horizon, schedule = self._horizon, self._schedule
        time = time_of(self._cycle, self.sample_time)
        if self._shrinking and self._cycle >= self._samples:
            raise ModelError(f"The horizon ended at t = {time:g}. Make a new controller.")
        now = int(horizon.sample_ends[self._cycle]) if self._shrinking else 0
        origin = 0.0 if self._shrinking else time
        ahead = schedule.forecasts(forecasts, time)
        needed = np.concatenate([horizon.states, np.setdiff1d(horizon.disturbances, list(ahead))])
        values, fault = horizon.read(measurement, needed.astype(int))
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
        foreseen, gap = ({}, "") if fault else schedule.sample(ahead, now, origin)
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
            schedule.write(point, values, foreseen, now, origin)
        ceilings = schedule.ceilings(point, now, origin)
        self._schedule = schedule
        is_blind = estimate and np.isnan(list(estimate.readings.values())).all()
        self._offsets.observe({} if fault or is_blind else values)
        situation = Situation(point, ceilings, now, origin, self._offsets.sides)
        notes = [f"{each}, so its last value is held." for each in short]
        notes += self._let_bounds_outrank_rates(situation)
        if not fault:
            outcome = self._plan(situation)
        # A constant correction can carry a state through a limit that the plant only approaches.
        is_uncorrected = outcome.status is Status.INFEASIBLE and bool(np.any(situation.sides))
        if is_uncorrected:
            outcome = self._plan(replace(situation, sides=0.0))
        step = self._conclude(situation, outcome, time, notes)
        if is_uncorrected and outcome.point is not None:
            note = "The corrected model has no plan within the limits, so the plain one is used."
            step = replace(step, status="fallback", message=f"{note} {step.message}".strip())
        if not fault:
            planned = point if outcome.point is None else outcome.point
            self._offsets.expect(planned, self._move, self._cycle - 1 if self._shrinking else 0)
        return replace(step, estimate=estimate, corrections=self._offsets.corrections)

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
            horizon.by_name(horizon.inputs, move),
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
