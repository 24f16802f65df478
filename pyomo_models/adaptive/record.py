"""Signals on a uniform grid, from a table or from a running loop."""

import math
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from pyomo_models.support import checks
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd

MAX_SAMPLES = 200_000
MIN_SAMPLES = 5
_LARGEST_VALUE = 1e100  # squares must not overflow
_GAP_IN_STEPS, _GAP_IN_RECORDS = 10, 0.02


@dataclass(frozen=True)
class Record:
    """A `held` signal keeps each value until the next sample. The others are smooth."""

    step: float
    signals: Mapping[str, Floats]
    held: Collection[str] = ()
    start: float = 0.0
    _pieces: dict[str, Floats] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(next(iter(self.signals.values())))

    @property
    def duration(self) -> float:
        return self.step * (len(self) - 1)

    @property
    def times(self) -> Floats:
        return self.start + self.step * np.arange(len(self))

    @property
    def is_complete(self) -> bool:
        return all(np.isfinite(values).all() for values in self.signals.values())

    def deviations(self, names: Sequence[str], point: Mapping[str, float]) -> Floats:
        return np.column_stack([self.signals[name] - point[name] for name in names])

    def delayed(self, delays: Mapping[str, float]) -> "Record":
        """Each signal as it arrives after its delay, from the time when all of them are known."""
        if not any(delays.values()):
            return self
        first, times = math.ceil(max(delays.values()) / self.step), self.times
        signals = {
            name: np.interp(times[first:] - delays.get(name, 0.0), times, values)
            for name, values in self.signals.items()
        }
        return Record(self.step, signals, self.held, self.start + first * self.step)

    def pieces(self, name: str) -> Floats:
        """The polynomial of each step in a time from 0 to 1, lowest power first."""
        if name not in self._pieces:
            values = self.signals[name]
            self._pieces[name] = (
                values[None, :-1].copy()
                if name in self.held
                else CubicSpline(np.arange(len(values)), values).c[::-1]
            )
        return self._pieces[name]


def from_table(table: "pd.DataFrame", names: Sequence[str], held: Collection[str] = ()) -> Record:
    """Resample at the usual step, over the time that all the columns cover."""
    if not hasattr(table, "columns"):
        raise ModelError(
            f"The data must be a pandas table indexed by time, not a {type(table).__name__}. "
            "Read a file with pyomo_models.estimation.read_measurements."
        )
    checks.known("column", names, table.columns)
    times = _times(table)
    columns = {name: _column(table, name, times) for name in names}
    start = max(at[0] for at, _ in columns.values())
    end = min(times[-1] if name in held else at[-1] for name, (at, _) in columns.items())
    if end <= start:
        raise ModelError("The columns cover no time in common. Choose columns of the same run.")
    for name, (at, _) in columns.items():
        if name not in held:
            _refuse_gaps(name, at, end - start)
    steps = np.diff(times)
    usual = np.median(steps)
    # The median of a jittering clock is biased, and that would add up over the record.
    near = steps[np.abs(steps - usual) <= 0.5 * usual]
    count = round((end - start) / (near.mean() if len(near) else usual))
    if count >= MAX_SAMPLES:
        raise _too_long(count + 1)
    grid, step = np.linspace(start, end, max(count, MIN_SAMPLES - 1) + 1, retstep=True)
    signals = {
        name: _step_means(*column, grid) if name in held else PchipInterpolator(*column)(grid)
        for name, column in columns.items()
    }
    return Record(float(step), signals, tuple(held), float(start))


def _times(table: "pd.DataFrame") -> Floats:
    if len(table) > MAX_SAMPLES:
        raise _too_long(len(table))
    if len(table) < MIN_SAMPLES:
        raise ModelError(
            f"The record has {len(table)} samples, and at least {MIN_SAMPLES} are needed. "
            "Record for longer."
        )
    if table.index.dtype.kind not in "iuf":
        raise ModelError("The table's index must be the time as a number. Convert it to seconds.")
    times = table.index.to_numpy(dtype=float)
    if not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise ModelError("The times must rise from row to row. Sort them, and drop repeated ones.")
    return times


def _column(table: "pd.DataFrame", name: str, times: Floats) -> tuple[Floats, Floats]:
    try:
        values = table[name].to_numpy(dtype=float, na_value=np.nan).reshape(len(times))
    except (TypeError, ValueError):
        raise ModelError(f"'{name}' is not one column of numbers. Choose another.") from None
    present = ~np.isnan(values)
    if present.sum() < 2:
        raise ModelError(f"The column '{name}' has fewer than two values. Choose another.")
    if (huge := np.abs(values) > _LARGEST_VALUE).any():
        raise ModelError(
            f"The column '{name}' is {values[huge][0]:g} at time {times[huge][0]:g}. "
            "Correct that value, or leave it empty."
        )
    return times[present], values[present]


def _refuse_gaps(name: str, times: Floats, duration: float) -> None:
    steps = np.diff(times)
    at = steps.argmax()
    if steps[at] > max(_GAP_IN_STEPS * np.median(steps), _GAP_IN_RECORDS * duration):
        raise ModelError(
            f"'{name}' has no values between times {times[at]:g} and {times[at + 1]:g}, which is "
            "too long to interpolate. Use the data on one side of the gap."
        )


def _step_means(times: Floats, values: Floats, grid: Floats) -> Floats:
    """A held signal's mean over each step, so that jitter does not delay it by a whole one."""
    ends = np.append(grid, 2 * grid[-1] - grid[-2])
    knots = np.append(times, max(times[-1], ends[-1]) + 1)
    area = np.append(0, np.cumsum((values - values[0]) * np.diff(knots)))
    return values[0] + np.diff(np.interp(ends, knots, area)) / np.diff(ends)


def _too_long(count: int) -> ModelError:
    return ModelError(
        f"The record has {count:,} samples at its usual step, and the limit is {MAX_SAMPLES:,}. "
        "Average or shorten it."
    )


def reading(sample: Mapping[str, float], name: str) -> float:
    """One signal of a sample, as NaN if it is not a usable number."""
    checks.known("signal", name, sample.keys())
    try:
        value = float(sample[name])
    except (TypeError, ValueError):
        return math.nan
    return value if abs(value) <= _LARGEST_VALUE else math.nan


class History:
    """The latest samples of a loop. A held input is given as it was since the sample before."""

    def __init__(self, names: Sequence[str], held: Collection[str], step: float, most: int) -> None:
        self._names, self._held, self._step = names, held, step
        self._rows: deque[list[float]] = deque(maxlen=most)

    def __len__(self) -> int:
        return len(self._rows)

    def append(self, sample: Mapping[str, float]) -> None:
        row = [reading(sample, name) for name in self._names]
        for at, name in enumerate(self._names):
            if self._rows and name in self._held:
                self._rows[-1][at] = row[at]
        self._rows.append(row)

    def latest(self, count: int) -> Record:
        columns = np.array(list(islice(self._rows, len(self._rows) - count, None))).T
        return Record(self._step, dict(zip(self._names, columns, strict=True)), self._held)
