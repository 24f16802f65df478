"""The adaptive predictive controller: observer, Laguerre law, re-identification and PID."""

import logging
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from pyomo_models.adaptive.actuators import Actuator
from pyomo_models.adaptive.adaptation import Adaptation
from pyomo_models.adaptive.laguerre import LaguerreMPC, LaguerreTuning
from pyomo_models.adaptive.linear import LinearModel
from pyomo_models.adaptive.observers import IntegralObserver
from pyomo_models.adaptive.prediction import MAX_LEAD
from pyomo_models.adaptive.record import History, reading
from pyomo_models.adaptive.reidentification import Decision, Reidentifier
from pyomo_models.control.pid import PID
from pyomo_models.control.signals import Names, entries
from pyomo_models.control.steps import Step
from pyomo_models.support import checks
from pyomo_models.support.errors import ModelError, listing

logger = logging.getLogger(__name__)

_LONGEST_BRIDGE = 2  # missing readings in a row that the histories fill with the last good one


@dataclass
class _Design:
    """What follows from one model. There is a law for each set of inputs that it has driven."""

    model: LinearModel
    observer: IntegralObserver
    laws: dict[tuple[str, ...], LaguerreMPC] = field(default_factory=dict)


class LaguerreController:
    """Controls one output by Laguerre MPC, and by PID whenever it cannot.

    `fallback` is a PID for each manipulated input. They give the names, the sample time and the
    limits, and the first gives the set point. Give a fixed `model`, an `adaptation` that finds its
    own, or both. A PID drives its input before `start`, while the model omits it, and while it is
    `parked`. With `offset_free` the observer also estimates a constant load, without which a
    wrong model leaves a steady error.
    """

    def __init__(
        self,
        fallback: PID | Sequence[PID],
        disturbances: str | Sequence[str] = (),
        *,
        model: LinearModel | None = None,
        adaptation: Adaptation | None = None,
        tuning: LaguerreTuning | None = None,
        observer_window: float = 500.0,
        offset_free: bool = True,
        start: float = 0.0,
        parked: Collection[str] = (),
    ) -> None:
        actuators = [Actuator.of(pid) for pid in _listed(fallback)]
        if len({(each.output, each.pid.sample_time) for each in actuators}) != 1:
            raise ModelError("Give one or more PIDs, all with the same output and sample time.")
        if model is None and adaptation is None:
            raise ModelError("The controller needs a model or an adaptation. Give one or both.")
        self._lead = actuators[0]
        self.sample_time, self._output = self._lead.pid.sample_time, self._lead.output
        self._measured = (*checks.names(disturbances), self._output)
        inputs = (*self._measured[:-1], *(each.name for each in actuators))
        checks.distinct(self._output, inputs)
        self._actuators = {each.name: each for each in actuators}
        self._moves = {each.name: each.initial for each in actuators}
        self._tuning = tuning or LaguerreTuning()
        checks.known("manipulated input", self._tuning.weights, self._actuators)
        self._parked = checks.known("manipulated input", parked, self._actuators)
        self._window = checks.positive("observer_window", observer_window)
        self._offset_free = offset_free
        self._start = checks.finite("start", start)
        samples = int(self._window / self.sample_time + 0.5) + 1
        checks.whole("The number of samples in observer_window", samples, 2, 100_000)
        signals = (*inputs, self._output)
        self._history = History(signals, self._actuators, self.sample_time, samples + MAX_LEAD)
        self._design: _Design | None = None
        if model is not None:
            checks.known("output", model.output, [self._output])
            checks.known("input or disturbance", model.inputs, inputs)
            self._design = self._designed(model)
        self._identifier = adaptation and Reidentifier(
            inputs,
            self._output,
            self.sample_time,
            adaptation,
            held=self._actuators,
            model=model,
            vet=self._designed,
        )
        self._cycle, self._message = 0, ""
        self._keys: dict[str, str] = {}
        self._last_good = dict.fromkeys(self._measured, (-math.inf, math.nan))  # cycle and value

    @property
    def model(self) -> LinearModel | None:
        return self._design.model if self._design else None

    @property
    def log(self) -> tuple[Decision, ...]:
        """The decisions of the re-identification."""
        return tuple(self._identifier.log) if self._identifier else ()

    def step(self, measurement: Any, *, parked: Collection[str] | None = None) -> Step:
        """The next move. A new `parked` stays in force."""
        if parked is not None:
            self._parked = checks.known("manipulated input", parked, self._actuators)
        time = self._cycle * self.sample_time
        readings, setpoint = self._read(measurement), self._lead.setpoint(time)
        self._remember(readings)
        try:
            planned, message = self._plan(time, readings, setpoint), ""
        except ModelError as error:
            is_blind = math.isnan(readings[self._output])
            planned, message = {}, f"{error} {'The move is held' if is_blind else 'PID drives'}."
        seen = {self._output: readings[self._output]}
        for name, actuator in self._actuators.items():
            if name in planned:
                actuator.pid.track(planned[name], seen)
                self._moves[name] = planned[name]
            else:
                (self._moves[name],) = actuator.pid.step(seen).move.values()
        if planned and (rest := [f"'{name}'" for name in self._moves if name not in planned]):
            message = f"PID drives {listing(rest)}: parked, or not in the model."
        if message != self._message:
            logger.info("'%s' at %g: %s", self._output, time, message or "MPC drives.")
        self._cycle, self._message = self._cycle + 1, message
        limits = {
            f"{name}:{side}": limit
            for name, actuator in self._actuators.items()
            for side, limit in zip(("lower", "upper"), actuator.limits, strict=True)
            if math.isfinite(limit)
        }
        status: Any = "ok" if planned else "fallback"
        setpoints = {self._output: setpoint}
        return Step(time, dict(self._moves), status, message, setpoints=setpoints, limits=limits)

    def _read(self, measurement: Any) -> dict[str, float]:
        """A signal that the first measurement lacks is misnamed; later it is only missing."""
        given = {
            str(getattr(key, "name", key)): value
            for key, value in entries(measurement, "The measurement")
        }
        if not self._keys:
            self._keys = {name: Names(given, "measurement").one(name) for name in self._measured}
        return {
            name: reading(given, key) if key in given else math.nan
            for name, key in self._keys.items()
        }

    def _remember(self, readings: Mapping[str, float]) -> None:
        sample = dict(self._moves)
        for name, value in readings.items():
            if not math.isnan(value):
                self._last_good[name] = (self._cycle, value)
            cycle, last = self._last_good[name]
            sample[name] = last if self._cycle - cycle <= _LONGEST_BRIDGE else math.nan
        self._history.append(sample)
        decision = self._identifier.update(sample) if self._identifier else None
        if decision and decision.model and decision.model is not self.model:
            self._design = self._designed(decision.model)  # this has vetted it already

    def _plan(self, time: float, readings: Mapping[str, float], target: float) -> dict[str, float]:
        design = self._design
        needed = [self._output, *(design.model.inputs if design else ())]
        if missing := [f"'{name}'" for name in needed if math.isnan(readings.get(name, 0.0))]:
            raise ModelError(f"There is no usable reading of {listing(missing)}.")
        if design is None:
            raise ModelError("There is no model yet.")
        if time < self._start:
            raise ModelError(f"MPC starts at {self._start:g}.")
        model, observer = design.model, design.observer
        driven = self._driven(model)
        if not driven:
            raise ModelError("Every input is parked, or not in the model.")
        if len(self._history) < (count := observer.samples + observer.lead):
            raise ModelError("The observer's window is not full yet.")
        record, point = self._history.latest(count), model.operating_point
        state = observer.final_state(
            record.deviations(model.inputs, point),
            record.signals[self._output][observer.lead :] - point[self._output],
        )
        slopes = {
            name: (record.signals[name][-1] - record.signals[name][-2]) / self.sample_time
            for name in model.inputs
            if name in readings
        }
        signals, load = {**readings, **self._moves}, state[0] if self._offset_free else 0.0
        past = {name: record.signals[name][:-1] for name in model.inputs}
        law = self._law(design, driven)
        return law.move(state[-model.order :], signals, target, slopes, load, past)

    def _driven(self, model: LinearModel) -> tuple[str, ...]:
        return tuple(u for u in self._actuators if u in model.inputs and u not in self._parked)

    def _designed(self, model: LinearModel) -> _Design:
        """Raises `ModelError` for a model that cannot be observed or controlled."""
        held = [name for name in model.inputs if name in self._actuators]
        if not held:
            raise ModelError("The model has no manipulated input. Include one, and excite it.")
        observed = _with_load(model) if self._offset_free else model
        design = _Design(model, IntegralObserver(observed, self._window, self.sample_time, held))
        if driven := self._driven(model):
            self._law(design, driven)
        return design

    def _law(self, design: _Design, driven: tuple[str, ...]) -> LaguerreMPC:
        if driven not in design.laws:
            weights = {name: self._tuning.weights.get(name, 1.0) for name in driven}
            design.laws[driven] = LaguerreMPC(
                design.model,
                driven,
                self.sample_time,
                limits={name: self._actuators[name].limits for name in driven},
                rate_limits={name: self._actuators[name].rate_limit for name in driven},
                tuning=replace(self._tuning, weights=weights),
            )
        law = design.laws[driven]
        if law.spectral_radius >= 1:
            raise ModelError(
                f"With this tuning the loop is unstable even on the model: its spectral radius is "
                f"{law.spectral_radius:.3g}. Raise the weights, lengthen the horizon, or sample "
                "faster."
            )
        return law


def _with_load(model: LinearModel) -> LinearModel:
    """The model's equation differentiated once. Its first state is a constant load."""
    numerators = {name: (0.0, *b) for name, b in model.numerators.items()}
    return LinearModel(model.output, (0.0, *model.denominator), numerators, delays=model.delays)


def _listed(fallback: Any) -> list[Any]:
    return list(fallback) if isinstance(fallback, Sequence) else [fallback]
