"""Measured runs, on the model's clock."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_models.estimation.measurements import find_column, read_quietly
from pyomo_models.estimation.reading.clocks import SECONDS_IN
from pyomo_models.estimation.reading.names import time_rank, time_stem
from pyomo_models.estimation.signals import Signal
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd

MAX_EXPERIMENTS = 200


@dataclass(frozen=True)
class Samples:
    """One measured series without its gaps. The objective is the sum of `weights * error**2`."""

    times: Floats
    values: Floats
    weights: Floats
    band: float | None = None


@dataclass(frozen=True)
class Experiment:
    name: str
    end: float
    outputs: dict[str, Samples]
    inputs: dict[str, Signal] = field(default_factory=dict)
    initial: dict[str, float | None] = field(default_factory=dict)  # None: to be estimated
    rate_limits: dict[str, tuple[Signal, Signal]] = field(default_factory=dict)


def named_tables(data: Any) -> "dict[str, pd.DataFrame]":
    """From a path or a table, a list of them, or a mapping from names to them."""
    import pandas as pd

    if isinstance(data, Mapping):
        sources = [(str(name), each) for name, each in data.items()]
    else:
        sources = [("", each) for each in (data if isinstance(data, list | tuple) else [data])]
    if not 1 <= len(sources) <= MAX_EXPERIMENTS:
        raise ModelError(f"Give from 1 to {MAX_EXPERIMENTS} experiments, not {len(sources)}.")
    tables: dict[str, pd.DataFrame] = {}
    for position, (name, source) in enumerate(sources, start=1):
        table = read_quietly(source) if isinstance(source, str | os.PathLike) else source
        if not isinstance(table, pd.DataFrame):
            raise ModelError(
                f"An experiment is a path or a pandas DataFrame, not {type(source).__name__}."
            )
        name = name or Path(table.attrs.get("source", "")).stem
        name = name if name and name not in tables else f"{name or 'run'}_{position}"
        tables[name] = _by_time(name, table)
    return tables


def _by_time(name: str, table: "pd.DataFrame") -> "pd.DataFrame":
    import pandas as pd

    if isinstance(table.index, pd.RangeIndex) or table.index.name is None:
        ranks = {each: time_rank(each.strip()) for each in table if isinstance(each, str)}
        if max(ranks.values(), default=0) > 1:
            table = table.set_index(max(ranks, key=ranks.__getitem__))
        elif isinstance(table.index, pd.RangeIndex) and table.index.name is None:
            raise ModelError(f"The table '{name}' has no times. Index it by time: set_index(...).")
    if table.empty or not table.columns.is_unique:
        raise ModelError(f"The table '{name}' is empty, or names two columns alike.")
    index = table.index
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        table = table.set_axis((index - index.min()).total_seconds())
        table.attrs["time_unit"] = "s"
    if table.index.dtype.kind not in "iuf" or not np.isfinite(table.index).all():
        raise ModelError(f"The index of '{name}' must hold a time for every row.")
    ordered = table.sort_index(kind="stable")
    stated = time_stem(str(table.index.name or "").strip())[1].casefold()
    if stated in SECONDS_IN and "time_unit" not in table.attrs:
        ordered = ordered.set_axis(ordered.index * SECONDS_IN[stated])
        ordered.attrs["time_unit"] = stated
    return ordered


def numbers_in(table: "pd.DataFrame", name: str) -> Floats:
    column = find_column(table, name)
    try:
        values = table[column].to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ModelError(f"Column '{column}' must hold numbers: {error}.") from None
    for at in np.flatnonzero(np.isinf(values)):
        raise ModelError(f"Column '{column}' is infinite at time {table.index[at]:g}.")
    return values


def model_times(
    table: "pd.DataFrame", unit: str, horizon: tuple[float, float], from_first: bool
) -> tuple[Floats, list[str]]:
    """The table's times in the model's unit and from its origin, and what had to be assumed."""
    times, notes = table.index.to_numpy(dtype=float), []
    stated, (start, end) = table.attrs.get("time_unit"), horizon
    if stated and unit:
        if unit.casefold() not in SECONDS_IN:
            raise ModelError(
                f"The file's time is in {stated}, and the model's in '{unit}', which is no known "
                "unit of time. Declare it as s, ms, min, h or d."
            )
        times = times / SECONDS_IN[unit.casefold()]
    elif stated:
        factor, span = SECONDS_IN[stated.strip().casefold()], np.ptp(times) or 1.0
        mismatch = math.log(span / (end - start))
        keeps_unit = abs(mismatch - math.log(factor)) < abs(mismatch)
        times = times / factor if keeps_unit else times
        if factor != 1 or abs(mismatch) > math.log(5):
            notes.append(
                f"The model states no unit of time, and is taken to count in "
                f"{stated if keeps_unit else 's'}. State one with ContinuousSet(doc='time [min]')."
            )
    is_foreign = (
        times[0] < start
        or times[0] >= end
        or (times[0] - start > np.ptp(times) and times[-1] > end)
    )
    if times[0] != start and (from_first or is_foreign):
        notes.append(f"The data's time {times[0]:.10g} is taken as the model's start, {start:g}.")
        times = times - times[0] + start
    return times, notes
