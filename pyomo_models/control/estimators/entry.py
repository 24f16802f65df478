"""`MovingHorizonEstimator` and `ExtendedKalmanFilter`: what users give them, and get back."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from pyomo.core import Block
from pyomo.dae import ContinuousSet

from pyomo_models.control.estimators.limits import EstimatorLimits
from pyomo_models.control.estimators.model import EstimatorModel
from pyomo_models.control.estimators.recursion import Recursion
from pyomo_models.control.horizon import Horizon, sampled
from pyomo_models.control.signals import Measurement, Name, Numbers, entries, time_of
from pyomo_models.control.steps import Estimate
from pyomo_models.dynamics.axes.places import as_references
from pyomo_models.support import checks
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError, listing

MOST_SAMPLES = 200  # in a window

_ARGUMENTS = """
    The model is read once and left as it is. Mappings are keyed by variables or their names, and
    each spread is a standard deviation in the variable's own units.

    Args:
        model: A Pyomo model with a `ContinuousSet` for time, such as the controller's.
        inputs: The variables that are moved. Each is held for a sample.
        sample_time: It must divide the span of the time set.
        measured: The spread of each sensor's noise.
        disturbances: Variables or mutable parameters that are measured without noise.
        unknowns: Mutable parameters or fixed variables to estimate, each with the spread of its
            change in one sample: 0 for a constant.
        initial: First guesses of states and unknowns, by default the model's own values.
        uncertainty: The spread of those guesses, by default 10 % of a state's magnitude and
            50 % of an unknown's.
        process_noise: The spread of each state's unexplained change in one sample. By default
            it is half the sensors' noise, both taken as shares of their variables' magnitudes.
        hard: Limits, as in 'h:upper', that never give way. Limits of zero are hard already.
        soft: Limits of zero that may give way like the others.
        skip_spikes: Treat a reading that jumps far from its prediction as a gap, until it lasts.
        elements: Radau elements per sample, for a model that is not discretised.
        time: The time set, where the model has several continuous sets.
        solver_options: IPOPT's own.
"""


@dataclass(eq=False, repr=False)
class Estimator:
    """What the two estimators share."""

    model: Block
    inputs: Name | Sequence[Name]
    sample_time: float
    measured: Numbers
    _: KW_ONLY
    disturbances: Name | Sequence[Name] | None = None
    unknowns: Numbers | None = None
    initial: Numbers | None = None
    uncertainty: Numbers | None = None
    process_noise: Numbers | None = None
    hard: Name | Sequence[Name] | None = None
    soft: Name | Sequence[Name] | None = None
    skip_spikes: bool = True
    elements: int = 1
    time: ContinuousSet | str | None = None
    solver_options: Mapping[str, float | str] | None = None

    def _prepare(self, window: int) -> None:
        self.sample_time = checks.positive("The sample time", self.sample_time)
        unknown = [key for key, _ in entries(self.unknowns, "unknowns")]
        roles = as_references(self.inputs), as_references(self.disturbances) + unknown
        spreads = self.initial, self.uncertainty, self.process_noise
        with sampled(self.model, self.sample_time, self.elements, self.time) as (system, samples):
            self._horizon = Horizon(system, *roles, samples, only_at_samples=False, shrinks=False)
            own = EstimatorModel(self._horizon, self.measured, self.unknowns, *spreads)
            limits = EstimatorLimits(own, self.hard, self.soft)
        options = dict(self.solver_options or {})
        self._recursion = Recursion(own, limits, window, options, self.skip_spikes)
        if window or options:  # compiled and checked now; a filter seldom needs it
            _ = self._recursion.window
        self._memory = self._recursion.start()

    def update(self, measurement: Measurement, move: Measurement | None = None) -> Estimate:
        """The estimate at the next sample instant. The first call is for time zero.

        `measurement` has the readings and the disturbances; one that is absent or NaN is a gap.
        `move` has the inputs that were held since the last call. An input in `measurement`
        outranks it, and one in neither stays as it was. A call that raises changes nothing.
        """
        seen, note = self._read(measurement, move)
        time = time_of(self._memory.cycle, self.sample_time)
        self._memory, estimate = self._recursion.update(self._memory, seen, time)
        return replace(estimate, message=f"{estimate.message} {note}".strip())

    def _read(self, measurement: Any, move: Any) -> tuple[Floats, str]:
        """The value of each series, or NaN, and a note on disturbances and moves that lack one."""
        model, horizon, cycle = self._recursion.model, self._horizon, self._memory.cycle
        values, fault = horizon.read(measurement, model.upsets)
        # A gap must be told from a misspelling, so at first even a gap has to be named.
        if not cycle and (
            fault := fault or horizon.read(measurement, model.measured, gaps=True)[1]
        ):
            raise ModelError(
                f"In the measurement, {fault}. Give every disturbance, and every reading or NaN "
                "for a gap."
            )
        seen, inputs = np.full(len(horizon.names), np.nan), horizon.read(move)[0]
        seen[horizon.inputs] = [inputs.get(each, np.nan) for each in horizon.inputs]
        seen[list(values)] = list(values.values())
        notes = [f"In the measurement, {fault}, so its last value is held."] if fault else []
        if cycle and (lacking := horizon.inputs[np.isnan(seen[horizon.inputs])]).size:
            names = listing(horizon.names[each] for each in lacking)
            if cycle == 1:
                raise ModelError(f"The first move of {names} is not known. Give it in move.")
            notes.append(f"No move of {names} is given, so it is taken as unchanged.")
        return seen, " ".join(notes)


@dataclass(eq=False, repr=False)
class ExtendedKalmanFilter(Estimator):
    __doc__ = f"""Estimates states and unknowns from noisy readings, linearising once per sample.
    {_ARGUMENTS}"""

    def __post_init__(self) -> None:
        self._prepare(0)


@dataclass(eq=False, repr=False, kw_only=True)
class MovingHorizonEstimator(Estimator):
    __doc__ = f"""Estimates states and unknowns by fitting the model to the latest readings.

    The arrival cost, which stands for all earlier readings, comes from a Kalman recursion.
    {_ARGUMENTS}        window: The number of samples that are fitted.
    """

    window: int = 10

    def __post_init__(self) -> None:
        self._prepare(checks.whole("The window", self.window, 1, MOST_SAMPLES))
