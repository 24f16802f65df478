"""Known functions of time: inputs, rate limits and weights."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError


@dataclass(frozen=True)
class Signal:
    """Values from `times` on, held or joined by lines; or else any `function` of time."""

    times: Floats = field(default_factory=lambda: np.zeros(1))
    values: Floats = field(default_factory=lambda: np.zeros(1))
    linear: bool = False
    function: Callable[[float], Any] | None = None
    name: str = ""

    @classmethod
    def given(cls, name: str, setting: Any) -> "Signal":
        """From a number or a function."""
        if callable(setting):
            return cls(function=setting, name=name)
        if not isinstance(setting, Real) or math.isnan(setting):
            raise ModelError(f"{name} must be a number or a function of time, not {setting!r}.")
        return cls(values=np.array([float(setting)]), name=name)

    @classmethod
    def sampled(cls, name: str, times: Floats, values: Floats, linear: bool = False) -> "Signal":
        """Gaps are bridged, the first value also holds earlier, and the last at a time counts."""
        known = ~np.isnan(values)
        if not known.any():
            raise ModelError(f"{name} has no values.")
        times, values = times[known], values[known]
        is_again = np.diff(times) == 0
        differs = is_again & (np.diff(values) != 0)
        # A step may be logged as two rows, but runs that differ throughout are no replicates.
        if differs.sum() > 1 and len(set(times[1:][differs])) > len(set(times)) / 2:
            raise ModelError(
                f"{name} has several values at most times, such as {times[1:][differs][0]:g}. "
                "Give each experiment a table of its own."
            )
        is_last = np.append(~is_again, True)
        times, values = times[is_last], values[is_last]
        changes = values[1:] != values[:-1]
        kept = np.append(True, changes) | (linear & np.append(changes, False))
        return cls(times[kept], values[kept], linear, name=name)

    @property
    def breaks(self) -> Floats:
        """The times at which it jumps or bends."""
        return self.times if self.linear and len(self.times) > 1 else self.times[1:]

    @property
    def is_constant(self) -> bool:
        return self.function is None and len(self.values) == 1

    def at(self, times: Floats) -> Floats:
        if self.function is not None:
            try:
                values = np.array([float(self.function(time)) for time in times.tolist()])
            except Exception as error:  # the user's code
                raise ModelError(f"{self.name} fails: {type(error).__name__}: {error}") from error
            if np.isnan(values).any():
                raise ModelError(f"{self.name} is NaN at time {times[np.isnan(values)][0]:g}.")
            return values
        if self.linear:
            return np.interp(times, self.times, self.values)
        return self.values[np.maximum(np.searchsorted(self.times, times, "right") - 1, 0)]

    def means(self, ends: Floats) -> Floats:
        """Over each interval between `ends`."""
        cuts = np.union1d(ends, self.times.clip(ends[0], ends[-1]))
        areas = self.at((cuts[:-1] + cuts[1:]) / 2) * np.diff(cuts)
        return np.add.reduceat(areas, np.searchsorted(cuts, ends[:-1])) / np.diff(ends)


def rate_sides(name: str, limit: Any, read: Callable[[str, Any], Signal]) -> tuple[Signal, Signal]:
    """The lower and upper limit, from a pair or from one limit on the magnitude."""
    what = f"The rate limit of {name}"
    if isinstance(limit, tuple) or (isinstance(limit, list) and len(limit) == 2):
        if len(limit) != 2:
            raise ModelError(f"{what} must be one limit, or a pair (lower, upper).")
        lower, upper = (
            read(what, absent if side is None else side)
            for side, absent in zip(limit, (-math.inf, math.inf), strict=True)
        )
    else:
        upper = read(what, limit)
        size = upper.function
        negated = None if size is None else lambda time: -size(time)
        lower = Signal(upper.times, -upper.values, upper.linear, negated, what)
    if lower.function is None and upper.function is None:
        require_ordered(lower, upper, np.union1d(lower.times, upper.times))
    return lower, upper


def require_ordered(lower: Signal, upper: Signal, times: Floats) -> None:
    low, high = lower.at(times), upper.at(times)
    for at in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf)):
        raise ModelError(
            f"{upper.name} is empty: from {low[at]:g} to {high[at]:g}. Give a positive number, or "
            "a pair (lower, upper)."
        )
