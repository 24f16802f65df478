"""Reads what users give a controller: named values, and signals over time."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_models.dynamics.axes.places import Locator, names_for, select
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError, listing, unknown_name

if TYPE_CHECKING:
    import pandas as pd
    from pyomo.contrib.mpc import ScalarData, TimeSeriesData

# A variable or mutable parameter: the component, a slice of it, or its name.
Name: TypeAlias = str | ComponentBase | IndexedComponent_slice
# Keys are names. They are not typed so, because a dict of strings would then not fit.
Numbers: TypeAlias = Mapping[Any, float]
Measurement: TypeAlias = Union[Mapping[Any, float | None], "pd.Series", "ScalarData"]
OverTime: TypeAlias = Union[float, Callable[[float], float], Sequence[float], "pd.Series"]
Signals: TypeAlias = Union[Mapping[Any, OverTime], "pd.DataFrame", "TimeSeriesData"]

_SAME_TIME = 1e-9  # of a sample


def entries(given: Any, what: str) -> list[tuple[Any, Any]]:
    """The pairs of a mapping, a pandas object, or pyomo.contrib.mpc's scalar or series data."""
    if hasattr(given, "get_time_points"):
        import pandas as pd

        times = given.get_time_points()
        return [(str(key), pd.Series(each, times)) for key, each in given.get_data().items()]
    if hasattr(given, "get_data"):
        given = given.get_data()
    if given is None:
        return []
    if not hasattr(given, "items"):
        raise ModelError(f"{what} must map names to values, but is a {type(given).__name__}.")
    return list(given.items())


class Names:
    """Finds what a user's name, component or slice stands for, and remembers it."""

    def __init__(self, names: Iterable[str], what: str, locate: Locator | None = None) -> None:
        self.all, self._what = list(names), what
        self._locate = locate or Locator([])
        self._found = {name: [name] for name in self.all}

    def matches(self, key: Any) -> list[str]:
        if hasattr(key, "ctype") or hasattr(key, "wildcard_keys"):
            return [name for each in names_for(key, self._locate) for name in self.matches(each)]
        wanted = str(key)
        if wanted not in self._found:
            chosen = {
                name for each in names_for(wanted, self._locate) for name in select(each, self.all)
            }
            self._found[wanted] = [name for name in self.all if name in chosen]
        return self._found[wanted]

    def some(self, key: Any) -> list[str]:
        if not (found := self.matches(key)):
            raise unknown_name(self._what, str(key), self.all)
        return found

    def one(self, key: Any) -> str:
        found = self.some(key)
        if len(found) > 1:
            raise ModelError(f"'{key}' could be {listing(found)}. Name one of them.")
        return found[0]


@dataclass(frozen=True)
class Signal:
    """A value at any time of the run, which is known up to `end` and held after it."""

    at: Callable[[Floats], Floats]
    end: float = math.inf


def as_signal(
    given: Any, name: str, now: float = 0.0, sample_time: float | None = None, gaps: bool = False
) -> Signal:
    """From a number, a function of time, a pandas Series, or a value per sample from `now` on.

    With `gaps`, values need not be finite, and the caller checks those that it uses.
    """
    if isinstance(given, Real):
        number = _numbers([given], name, gaps)[0]
        return Signal(lambda times: np.full(len(times), number))
    if callable(given):
        return Signal(lambda times: _numbers([given(time) for time in times.tolist()], name, gaps))
    values = _numbers(given, name, gaps)
    if hasattr(given, "iloc"):
        starts = _numbers(given.index, f"the times of {name}")
        if np.any(np.diff(starts) <= 0):
            raise ModelError(f"The times of {name} must increase. Sort them, and drop repeats.")
        end = starts[-1] + (sample_time or 0.0)
    elif sample_time is not None:
        starts = now + sample_time * np.arange(len(values))
        end = starts[-1] + sample_time
    else:
        raise ModelError(f"{name} must be a number, a function of time or a pandas Series.")
    return Signal(
        lambda times: values[(np.searchsorted(starts, times, "right") - 1).clip(min=0)], end
    )


def _numbers(given: Any, name: str, gaps: bool = False) -> Floats:
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not values.size or not (gaps or np.isfinite(values).all()):
        raise ModelError(f"Expected finite numbers for {name}, but got {repr(given)[:60]}.")
    return values


def number_or_nan(given: Any) -> float:
    try:
        number = float(given)
    except (TypeError, ValueError):
        return math.nan
    return number if math.isfinite(number) else math.nan


def whole_samples(span: float, sample_time: float, what: str) -> int:
    count = round(span / sample_time) if math.isfinite(span) else 0
    if count < 1 or abs(span / sample_time - count) > _SAME_TIME * count:
        raise ModelError(
            f"{what}, {span:g}, is not a whole number of samples of {sample_time:g}. Change "
            f"one of them; a sample time of {span / max(count, 1):g} would fit."
        )
    return count


def time_of(cycle: int, sample_time: float) -> float:
    """Rounded, so that the third sample of 0.1 is found in a table at 0.3."""
    return float(f"{cycle * sample_time:.14g}")


def name_and_side(key: Any) -> tuple[Any, str | None]:
    """The parts of 'T:upper' or `(model.T, 'upper')`. The side is None if there is none."""
    if isinstance(key, tuple) and len(key) == 2:
        return key
    if isinstance(key, str) and key.endswith((":lower", ":upper")):
        name, _, side = key.rpartition(":")
        return name, side
    return key, None


def by_name(given: Any, names: Names, what: str) -> dict[str, Any]:
    return {name: each for key, each in entries(given, what) for name in names.some(key)}
