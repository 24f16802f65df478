"""Passes an estimator's answers on to a controller."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from pyomo_models.control.estimators.entry import Estimator
from pyomo_models.control.horizon import Horizon
from pyomo_models.control.offsets import GAIN
from pyomo_models.control.steps import Estimate
from pyomo_models.dynamics.system import System
from pyomo_models.support.arrays import Floats, Indices
from pyomo_models.support.errors import ModelError, listing

_RIDGE = 1e-4  # of a sensor's variance, for sensors that no change of state can reconcile


class Coupling:
    """An estimator with a wrong model settles beside its readings, which would leave an offset.

    So a controller that corrects its model also moves the estimate back onto the readings'
    mean. The estimator never learns of that, and answers as it would on its own.
    """

    def __init__(self, estimator: Estimator, sample_time: float) -> None:
        if not isinstance(estimator, Estimator):
            raise ModelError("estimator must be a MovingHorizonEstimator or ExtendedKalmanFilter.")
        if not np.isclose(sample_time, estimator.sample_time, rtol=1e-9, atol=0):
            raise ModelError(
                f"The controller samples every {sample_time:g}, and its estimator every "
                f"{estimator.sample_time:g}. Give both the same sample time."
            )
        self._estimator, self._model = estimator, estimator._recursion.model
        self._residuals = np.zeros(len(self._model.measured))  # readings less their estimates
        self._cycle = estimator._memory.cycle

    def disturbances_in(self, system: System, inputs: Sequence[Any]) -> list[str]:
        """The estimator's unknowns and disturbances that the controller has, and does not move."""
        own, families = self._model.horizon, {place.family for place in system.places}
        for each in inputs:
            families -= {system.places[column].family for column in system.find_columns(each)}
        places = (own.system.places[each] for each in own.system.first_columns[own.disturbances])
        return [place.family for place in places if place.family in families]

    def attach(self, horizon: Horizon) -> None:
        """Find the estimator's variables in the controller's model."""
        self._horizon, model = horizon, self._model
        known, moved = self._twins(model.shown), self._twins(model.horizon.inputs)
        if lacking := [horizon.names[each] for each in horizon.states if each not in known]:
            raise ModelError(
                f"The estimator does not know {listing(lacking)}. Build it from the controller's "
                "model, or from one with the same names."
            )
        if set(moved) != set(horizon.inputs):
            names = listing(horizon.names[each] for each in horizon.inputs)
            raise ModelError(f"The controller moves {names}. Give its estimator the same inputs.")
        self._sensors = self._twins(model.measured)

    @contextmanager
    def updating(
        self, measurement: Any, move: Floats, planned: Floats | None
    ) -> Iterator[tuple[Estimate, dict[str, float]]]:
        """The estimate, and the values to plan from. If the block raises, both are forgotten.

        `planned` has what a corrected model expected of each series, and is None for a plain one.
        """
        horizon, before = self._horizon, (self._estimator._memory, self._residuals)
        if before[0].cycle != self._cycle:
            raise ModelError(
                "The estimator was updated outside this controller, so their clocks differ. "
                "Give each controller its own estimator, and let step() update it."
            )
        try:
            estimate = self._estimator.update(measurement, horizon.by_name(horizon.inputs, move))
            values = horizon.read(measurement)[0]
            given = [each for each in (*horizon.inputs, *horizon.disturbances) if each in values]
            found = {horizon.names[each]: values[each] for each in given} | estimate.values
            yield estimate, found if planned is None else found | self._unbiased(estimate, planned)
        except BaseException:
            self._estimator._memory, self._residuals = before
            raise
        self._cycle += 1

    def _twins(self, series: Indices) -> Indices:
        """The controller's series for each of the estimator's, or -1."""
        names = self._model.horizon.names
        return np.array([next(iter(self._horizon.read({names[s]: 0})[0]), -1) for s in series], int)

    def _unbiased(self, estimate: Estimate, planned: Floats) -> dict[str, float]:
        """In a gap the estimator follows its wrong model, so the plan stands in for the reading."""
        model, states = self._model, self._horizon.states
        readings = np.array(list(estimate.readings.values()))
        if np.isnan(readings).all():
            return self._horizon.by_name(states, planned[states])
        found = np.array([estimate.values[name] for name in estimate.readings])
        self._residuals = self._residuals + GAIN * np.nan_to_num(readings - found - self._residuals)
        expected = np.where(
            np.isnan(readings) & (self._sensors >= 0), planned[self._sensors], np.nan
        )
        wanted = np.where(np.isnan(expected), self._residuals, expected - found)
        # The likeliest change of the states that moves the sensors by that much.
        spreads = self._estimator._memory.by_states
        reach = spreads[model.measured] / model.noise[:, None]
        gram = reach @ reach.T + _RIDGE * np.eye(len(reach))
        shifts = spreads @ reach.T @ np.linalg.solve(gram, wanted / model.noise)
        shifts[model.measured] = wanted
        named = model.horizon.by_name(model.shown, shifts[model.shown])
        return {name: estimate.values[name] + each for name, each in named.items()}
