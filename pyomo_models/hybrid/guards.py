"""Finds where guards come to hold, and says so when that cannot be decided."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from pyomo_models.hybrid.equations import SAMPLES, Mode
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError

_BAND = 10  # tolerances, within which a guard counts as zero
_DOMAIN_ROOM = 100  # bands, so that a state may settle on the edge of its domain
_FRACTIONS = np.linspace(0, 1, SAMPLES)


class EventError(ModelError):
    """A simulation or a gradient stopped at `time`, because of the guards named in `guards`."""

    def __init__(self, message: str, time: float = np.nan, guards: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.time, self.guards = float(time), tuple(guards)


@dataclass(frozen=True)
class Hit:
    exit: int
    time: float
    located: bool = True  # the guard's zero sets the time; else a jump made it hold
    grazing: bool = False
    fresh: bool = False  # the guard had been clear of zero since the segment began


@dataclass
class Accuracy:
    tolerance: float
    horizon: float
    sizes: Floats  # the largest magnitude so far, of each state and integral


class Watch:
    """The guards of one mode, from one starting point on."""

    def __init__(
        self, mode: Mode, time: float, state: Floats, held: Floats, accuracy: Accuracy, count: int
    ) -> None:
        self._mode, self._held, self._accuracy, self._count = mode, held, accuracy, count
        self._start = time
        self._measure(time, state)
        self.values = self._table[:, 0]
        self._require_defined(self.values, time)
        self._armed = self.values < -self.bands

    def _measure(self, time: float, state: Floats) -> None:
        accuracy, count = self._accuracy, self._count
        self._table = self._mode.guards(time, state, self._held)
        slopes = np.abs(self._table[:, 3 : count + 4])
        slopes[~np.isfinite(slopes)] = 0.0
        self.scales = slopes[:, 1:] @ accuracy.sizes[:count] + 1e-3 * slopes[:, 0] * abs(time)
        self.bands = _BAND * accuracy.tolerance * self.scales
        self._room = self._mode.is_domain * _DOMAIN_ROOM * self.bands

    def due(self) -> list[Hit]:
        """What happens at the starting point itself. On a guard, the direction decides."""
        hits = []
        for at in np.flatnonzero(~self._armed).tolist():
            way, value = self._mode.exits[at], self.values[at]
            if not way.moves:
                if value > 0 or (value == 0 and not way.strict):
                    hits.append(Hit(at, self._start, located=False))
            elif value > self.bands[at] + self._room[at]:
                hits.append(Hit(at, self._start, located=False))
            elif way.target is not None and self._crosses(at):
                hits.append(Hit(at, self._start))
        return hits

    def near(self, time: float, state: Floats) -> list[str]:
        self._measure(time, state)
        close = np.abs(self._table[:, 0]) <= _DOMAIN_ROOM * self.bands
        return [way.name for way, is_close in zip(self._mode.exits, close, strict=True) if is_close]

    def _crosses(self, at: int) -> bool:
        """Whether the guard, where last measured, is sure to rise clear of zero."""
        speed, acceleration = self._table[at, 1:3]
        band = self.bands[at]
        return bool(
            speed * self._accuracy.horizon > band and not speed**2 < -2 * acceleration * band
        )

    def first_in(self, step: Any) -> Hit | None:
        """The first event within one step's interpolant."""
        if not self._mode.exits:
            return None
        times = step.t_old + (step.t - step.t_old) * _FRACTIONS
        times[-1] = step.t
        states = step(times)
        self._measure(step.t, states[:, -1])
        samples = self._mode.sampled_guards(times, states, self._held)
        values, speeds = samples[:, :, 0] - self._room, samples[:, :, 1]
        reach = 2 * (times[1] - times[0]) * np.abs(speeds).max(axis=0) + self.bands
        clear = values.max(axis=0) < -reach
        self._armed |= clear
        found = [
            self._search(at, step, times, values[:, at], speeds[:, at])
            for at in np.flatnonzero(~clear).tolist()
            if self._mode.exits[at].moves
        ]
        hit = min(filter(None, found), key=lambda each: each.time, default=None)
        if hit is None or self._mode.is_domain[hit.exit]:
            return hit
        self._measure(hit.time, step(hit.time))
        grazing = hit.grazing or not self._crosses(hit.exit)
        if grazing and hit.fresh:
            raise grazing_error(self._mode.exits[hit.exit].name, hit.time)
        return Hit(hit.exit, hit.time, grazing=grazing, fresh=hit.fresh)

    def _search(
        self, at: int, step: Any, times: Floats, values: Floats, speeds: Floats
    ) -> Hit | None:
        def read(time: float, what: int) -> float:
            reading = self._mode.guards(time, step(time), self._held)[at, what]
            return float(reading if what else reading - self._room[at])

        # With its turning points among the samples, the guard cannot cross and return unseen.
        points = [(times[0], values[0], False)]
        for k in range(1, SAMPLES):
            if speeds[k - 1] * speeds[k] < 0 or (speeds[k] == 0 and speeds[k - 1] > 0):
                turn = _root(lambda time: read(time, 1), times[k - 1], times[k])
                points.append((turn, read(turn, 0), speeds[k - 1] > 0))
            points.append((times[k], values[k], False))
        band, below = self.bands[at], None
        for k, (time, value, is_peak) in enumerate(points):
            if np.isnan(value):
                self._require_defined(np.where(np.arange(len(self.bands)) == at, value, 0), time)
            armed = bool(self._armed[at])
            if armed and is_peak and abs(value) <= band and not self._mode.is_domain[at]:
                return Hit(at, time, grazing=True, fresh=True)
            if value > band or (armed and value >= 0):
                if below is None:
                    return Hit(at, times[0], fresh=armed)
                zero = _root(lambda time: read(time, 0), points[below][0], points[below + 1][0])
                return Hit(at, zero, fresh=armed)
            below = k if value <= 0 else below
            self._armed[at] |= value < -band
        return None

    def _require_defined(self, values: Floats, time: float) -> None:
        for at in np.flatnonzero(np.isnan(values)).tolist():
            name = self._mode.exits[at].name
            raise EventError(
                f"The guard of '{name}' is undefined at t = {time:.6g}. Write it without the "
                "root, logarithm or division that fails there.",
                time,
                [name],
            )


def grazing_error(name: str, time: float) -> EventError:
    return EventError(
        f"The guard of '{name}' is grazed at t = {time:.6g}: it is reached at zero speed, so "
        "rounding would decide whether the event happens, and no gradient exists. Move the guard "
        "or the inputs a little.",
        time,
        [name],
    )


def _root(function: Callable[[float], float], left: float, right: float) -> float:
    first, second = function(left), function(right)
    if not first * second < 0:  # rounding put the zero on an end
        return float(left if abs(first) <= abs(second) else right)
    return float(brentq(function, left, right, xtol=1e-15 * (right - left), disp=False))
