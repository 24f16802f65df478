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


@dataclass(frozen=True)
class Memory:
    """Soft limits leave no trace in it, or a lasting violation could hide behind them."""

    stages: tuple[Stage, ...]
    root: Floats  # times its transpose, the covariance of the latest estimate
    upsets: Floats  # the measured disturbances, as last read
    by_states: Floats  # like `root`, for what every series owes to the states
    cycle: int = 0


@dataclass(frozen=True)
class Recursion:
    model: EstimatorModel
    limits: EstimatorLimits
    samples: int
    options: Mapping[str, Any]

    @cached_property
    def window(self) -> Window:
        return Window(self.model, self.limits, self.samples, self.options)

    def start(self) -> Memory:
        model = self.model
        return Memory((), np.diag(model.spread), np.zeros(len(model.upsets)), np.zeros((0, 0)))

    def update(self, memory: Memory, seen: Floats, time: float) -> tuple[Memory, Estimate]:
        """`seen` has a value for each series, or NaN."""
        model, limits = self.model, self.limits
        stage, trouble = self._predicted(memory, seen)
        filtered, root, surprises = self._filtered(stage)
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
            "predicted": ["There is no reading, so this is a prediction."] if is_blind else [],
        }
        status: Any = next((name for name, texts in causes.items() if texts), "ok")
        named = model.horizon.by_name
        return Memory(tuple(stages), root, upsets, by_states, memory.cycle + 1), Estimate(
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

    def _filtered(self, stage: Stage) -> tuple[Stage | None, Floats, list[str]]:
        """Kalman's update in square-root form, with a note on each reading that is far off.

        There is no stage if the update leaves the model's domain.
        """
        model, is_read = self.model, ~np.isnan(stage.readings)
        series, noise = model.measured[is_read], model.noise[is_read]
        misses = (stage.readings[is_read] - stage.point[model.sample.end[series]]) / noise
        reach = model.slopes(stage.point)[series] @ stage.root / noise[:, None]
        rotation, information = np.linalg.qr(np.vstack([reach, np.eye(len(stage.root))]))
        root = solve_triangular(information, stage.root.T, trans="T").T
        point = stage.point.copy()
        point[model.carried] += root @ (misses @ rotation[: len(misses)])
        settled = model.instant.solve(point)
        distances = np.abs(misses) / np.sqrt(1 + np.sum(reach**2, axis=1))
        surprises = [
            f"{model.horizon.names[each]} reads {number(distance, 2)} standard deviations from "
            "its prediction."
            for each, distance in zip(series, distances, strict=True)
            if distance > _SURPRISE
        ]
        return None if settled is None else replace(stage, point=settled), root, surprises
