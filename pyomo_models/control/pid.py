"""A PID controller with anti-windup and bumpless transfer."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_models.control.signals import (
    Measurement,
    Name,
    Names,
    OverTime,
    as_signal,
    entries,
    number_or_nan,
)
from pyomo_models.control.steps import Step
from pyomo_models.support import checks
from pyomo_models.support.errors import ModelError


class PID:
    """Moves `manipulated` to bring `measured` to `setpoint`, a number or a function of time.

    Each cycle adds a change to the last move, so nothing winds up while a limit holds the input
    back. `gain` is negative if more input lowers the measurement. The derivative acts on the
    measurement alone. `rate_limit` is per unit of time, and `initial` is the input at the start.
    `limits` bound the input. All times are in one unit.
    """

    def __init__(
        self,
        measured: Name,
        manipulated: Name,
        setpoint: OverTime,
        *,
        gain: float,
        sample_time: float,
        integral_time: float = math.inf,
        derivative_time: float = 0.0,
        limits: tuple[float, float] = (-math.inf, math.inf),
        rate_limit: float = math.inf,
        initial: float = 0.0,
    ) -> None:
        self.sample_time = checks.positive("The sample time", sample_time)
        if math.isnan(number_or_nan(gain) + number_or_nan(initial)):
            raise ModelError(f"gain and initial must be finite, not {gain!r} and {initial!r}.")
        if not limits[0] <= limits[1]:
            raise ModelError(f"limits must be a lower and then an upper value, not {limits!r}.")
        self._measured, self._manipulated = (
            getattr(each, "name", each) for each in (measured, manipulated)
        )
        self._setpoint = as_signal(setpoint, "the set-point")
        self._gain, self._limits = gain, limits
        self._reset = self.sample_time / checks.positive(
            "The integral time", integral_time, or_infinite=True
        )
        self._lead = (
            checks.positive("The derivative time", derivative_time, or_zero=True) / self.sample_time
        )
        self._most_change = (
            checks.positive("The rate limit", rate_limit, or_infinite=True) * self.sample_time
        )
        self._move, self._cycle = float(initial), 0
        self._key: str | None = None
        self._last: tuple[float, float, float] | None = None  # error, reading and its change

    def step(self, measurement: Measurement, *, setpoint: OverTime | None = None) -> Step:
        """The next move, from a measurement that names `measured`. A new `setpoint` stays in force.

        Without a usable reading the last move is held, and the status is 'fallback'.
        """
        if setpoint is not None:
            self._setpoint = as_signal(setpoint, "the set-point")
        time, before = self._cycle * self.sample_time, self._last
        target = self._observe(measurement)
        change, message = 0.0, ""
        if self._last is None:
            message = f"{self._key} has no usable measurement, so the last move is held."
        else:
            error, _, slope = self._last
            earlier_error, _, earlier_slope = before or self._last
            change = self._gain * (
                error - earlier_error + self._reset * error - self._lead * (slope - earlier_slope)
            )
        change = min(max(change, -self._most_change), self._most_change)
        self._move = min(max(self._move + change, self._limits[0]), self._limits[1])
        return Step(
            time,
            {self._manipulated: self._move},
            "fallback" if message else "ok",
            message,
            setpoints={str(self._key): target},
            limits={
                f"{self._manipulated}:{side}": float(limit)
                for side, limit in zip(("lower", "upper"), self._limits, strict=True)
                if math.isfinite(limit)
            },
        )

    def track(self, move: Mapping[str, float] | float, measurement: Measurement) -> None:
        """Call this instead of `step` while another controller, or an operator, makes the move."""
        if isinstance(move, Mapping):
            move = move[Names(move, "input").one(self._manipulated)]
        if math.isnan(number_or_nan(move)):
            raise ModelError(f"The move to track must be a finite number, not {move!r}.")
        self._observe(measurement)
        self._move = float(move)

    def _observe(self, measurement: Any) -> float:
        """Take in one sample, and return the set-point at it."""
        given = {
            str(getattr(key, "name", key)): each
            for key, each in entries(measurement, "The measurement")
        }
        if self._key is None:
            self._key = Names(given, "measurement").one(self._measured)
        target = float(self._setpoint.at(np.array([self._cycle * self.sample_time]))[0])
        reading = number_or_nan(given.get(self._key))
        slope = 0.0 if self._last is None else reading - self._last[1]
        self._last = None if math.isnan(reading) else (target - reading, reading, slope)
        self._cycle += 1
        return target
