"""One cycle of estimation: predict, correct, fit the window, and look at the limits.

With a window of no samples this is the extended Kalman filter.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from pyomo_models.control.estimators.limits import EstimatorLimits
from pyomo_models.control.estimators.model import EstimatorModel
from pyomo_models.control.estimators.window import Stage, Window
from pyomo_models.control.steps import Estimate
from pyomo_models.plotting.text import number
from pyomo_models.support.arrays import Floats

_SURPRISE = 5.0  # standard deviations between a reading and its prediction
_SPIKE = 10.0  # times the sensor's last distance, or one standard deviation


@dataclass(frozen=True)
class Memory:
    """Soft limits leave no trace in it, or a lasting violation could hide behind them."""

    stages: tuple[Stage, ...]
    root: Floats  # times its transpose, the covariance of the latest estimate
    upsets: Floats  # the measured disturbances, as last read
    by_states: Floats  # like `root`, for what every series owes to the states
    credible: Floats  # how far from its prediction each sensor's next reading may lie
    cycle: int = 0


@dataclass(frozen=True)
class Recursion:
    model: EstimatorModel
    limits: EstimatorLimits
    samples: int
    options: Mapping[str, Any]
    skips_spikes: bool

    @cached_property
    def window(self) -> Window:
        return Window(self.model, self.limits, self.samples, self.options)

    def start(self) -> Memory:
        model = self.model
        upsets, anything = np.zeros(len(model.upsets)), np.full(len(model.measured), np.inf)
        return Memory((), np.diag(model.spread), upsets, np.zeros((0, 0)), anything)

    def update(self, memory: Memory, seen: Floats, time: float) -> tuple[Memory, Estimate]:
        """`seen` has a value for each series, or NaN."""
        model, limits = self.model, self.limits
        stage, trouble = self._predicted(memory, seen)
        reach = model.slopes(stage.point)[model.measured] @ stage.root / model.noise[:, None]
        stage, credible, surprises = self._screened(stage, reach, memory.credible)
        filtered, root = self._filtered(stage, reach)
        stages = [*memory.stages, stage][-self.samples - 1 :]
        if (
            not self.samples
            and filtered
            and not limits.excess(filtered.point)[limits.is_hard].any()
        ):
            stages = [filtered]
        else:
            fitted, failure = self.window.fit(stages, limits.is_hard)
            trouble += [f"The fit stopped with '{failure}', so it is skipped."] if failure else []
            stages = fitted or [*stages[:-1], filtered or stage]
        point = stages[-1].point
        slopes, count = model.slopes(point), len(model.horizon.states)
        spreads, by_states = slopes @ root, slopes[:, :count] @ root[:count]
        if (excess := limits.excess(point)).any() and not trouble:
            holds = limits.uncontradicted(point, spreads)
            if excess[holds].any():
                point = (self.window.fit(stages, holds)[0] or stages)[-1].point
        upsets = np.where(np.isnan(seen[model.upsets]), memory.upsets, seen[model.upsets])

        violations, is_blind = limits.violations(point, time), np.isnan(stage.readings).all()
        causes = {
            "fallback": trouble,
            "recovered": [f"{v.name} {v.side} gives by {number(v.peak, 3)}." for v in violations],
            "suspect": surprises,
            "predicted": ["There is no usable reading, so this is a prediction."]
            if is_blind
            else [],
        }
        status: Any = next((name for name, texts in causes.items() if texts), "ok")
        named = model.horizon.by_name
        return Memory(tuple(stages), root, upsets, by_states, credible, memory.cycle + 1), Estimate(
            time,
            named(model.shown, point[model.sample.end[model.shown]]) | named(model.upsets, upsets),
            named(model.shown, np.linalg.norm(spreads[model.shown], axis=1)),
            status,
            " ".join(text for texts in causes.values() for text in texts),
            violations,
            named(model.measured, stage.readings),
            tuple(model.horizon.names[each] for each in model.unknowns),
        )

    def _predicted(self, memory: Memory, seen: Floats) -> tuple[Stage, list[str]]:
        model, sample = self.model, self.model.sample
        point = (memory.stages[-1].point if memory.stages else model.first).copy()
        inputs = model.horizon.inputs[~np.isnan(seen[model.horizon.inputs])]
        point[sample.end[inputs]] = seen[inputs]
        point[sample.end[model.upsets]] = memory.upsets if memory.stages else seen[model.upsets]
        point[sample.lines[:-1]], point[sample.errors] = point[sample.end], 0.0
        ahead = (model.advance if memory.stages else model.settle)(point, memory.root)
        trouble = (
            [] if ahead else ["The model's equations have no solution from the last estimate."]
        )
        point, root = ahead or (point, model.widened(memory.root))
        return Stage(point, seen[model.measured], point[model.carried], root), trouble

    def _misses(self, stage: Stage) -> Floats:
        model = self.model
        return (stage.readings - stage.point[model.sample.end[model.measured]]) / model.noise

    def _screened(
        self, stage: Stage, reach: Floats, credible: Floats
    ) -> tuple[Stage, Floats, list[str]]:
        """The stage without spikes, what is credible next, and a note on each reading far off.

        One wild reading could spoil a parameter for good. The wilder a jump, the longer it must
        last before it is believed: a sample for each factor of ten.
        """
        distances = np.abs(self._misses(stage)) / np.sqrt(1 + np.sum(reach**2, axis=1))
        is_spike = (distances > credible) & self.skips_spikes
        notes = [
            f"{self.model.horizon.names[self.model.measured[at]]} reads "
            f"{number(stage.readings[at])}, which is {number(distances[at], 2)} standard "
            f"deviations from its prediction{', so it is set aside' if is_spike[at] else ''}."
            for at in np.flatnonzero(distances > _SURPRISE)
        ]
        further = _SPIKE * np.where(is_spike, credible, np.maximum(distances, 1.0))
        kept = replace(stage, readings=np.where(is_spike, np.nan, stage.readings))
        return kept, np.where(np.isnan(distances), credible, further), notes

    def _filtered(self, stage: Stage, reach: Floats) -> tuple[Stage | None, Floats]:
        """Kalman's update in square-root form. There is no stage if it leaves the model's domain.

        `reach` is a square root of the covariance of the predicted readings, over their noise.
        """
        model, is_read = self.model, ~np.isnan(stage.readings)
        rotation, information = np.linalg.qr(np.vstack([reach[is_read], np.eye(len(stage.root))]))
        root = solve_triangular(information, stage.root.T, trans="T").T
        point = stage.point.copy()
        point[model.carried] += root @ (self._misses(stage)[is_read] @ rotation[: is_read.sum()])
        settled = model.instant.solve(point)
        return None if settled is None else replace(stage, point=settled), root
