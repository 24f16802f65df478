"""Puts readings in order of time, and joins those of several clocks into one table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from pyomo_models.estimation.reading.columns import Column
from pyomo_models.support.arrays import Floats, Indices
from pyomo_models.support.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd

MAX_CELLS = 100_000_000  # rows times columns, where every signal brings its own times


@dataclass(frozen=True)
class Readings:
    """Numbers that share their times. `places` are their positions in `clock`."""

    clock: Column
    places: Indices
    seconds: Floats
    values: dict[str, Floats]

    def take(self, at: Indices) -> "Readings":
        values = {name: each[at] for name, each in self.values.items()}
        return replace(self, places=self.places[at], seconds=self.seconds[at], values=values)


def in_order(
    parts: Sequence[Readings], is_dated: bool, breaks: Sequence[int], notes: list[str]
) -> list[Readings]:
    """Each by time. `breaks` are rows of text within the table, after which time must go on."""
    remarks: dict[str, str] = {}  # one of each kind, however many signals share it
    ordered = [_sorted(each, is_dated, breaks, remarks) for each in parts]
    notes += remarks.values()
    return ordered


def _sorted(
    readings: Readings, is_dated: bool, breaks: Sequence[int], remarks: dict[str, str]
) -> Readings:
    steps = np.diff(readings.seconds)
    if (steps > 0).all():
        return readings
    rows = readings.clock.rows[readings.places]
    if (steps > 0).any() and not is_dated:
        for after in np.searchsorted(rows, breaks):
            if 0 < after < len(rows) and steps[after - 1] < 0:
                raise readings.clock.fault(
                    readings.places[after],
                    "starts the time again below a row of text. Give each run a file of its own.",
                )
    if (steps < 0).any() and (steps > 0).any():
        back = rows[1:][steps < 0][0]
        remarks["sorted"] = (
            f"Time steps back at row {back}, so the rows are sorted. If another run begins "
            "there, give it a file of its own."
        )
    ordered = readings.take(np.argsort(readings.seconds, kind="stable"))
    return _with_repeats(ordered, is_dated, remarks)


def _with_repeats(readings: Readings, is_dated: bool, remarks: dict[str, str]) -> Readings:
    if np.diff(readings.seconds).all():
        return readings
    table = np.column_stack(list(readings.values.values()))
    is_again = np.append(False, np.diff(readings.seconds) == 0)
    # A logger's event has a row without readings, at a time that may have one already.
    is_filled = ~np.isnan(table).all(axis=1)
    groups = np.cumsum(~is_again) - 1
    is_kept = is_filled | (~is_again & (np.bincount(groups, is_filled) == 0)[groups])
    if is_dated:  # downloads that overlap
        same = ((table[1:] == table[:-1]) | (np.isnan(table[1:]) & np.isnan(table[:-1]))).all(
            axis=1
        )
        is_copy = is_again & is_filled & np.append(False, same & (np.diff(readings.places) > 1))
        if is_copy.any():
            remarks["copies"] = "Rows that repeat an earlier row's date and readings are left out."
        is_kept &= ~is_copy
    readings = readings.take(np.flatnonzero(is_kept))
    for at in np.flatnonzero(np.diff(readings.seconds) == 0)[:1]:
        first, again = readings.clock.rows[readings.places[at : at + 2]]
        remarks["replicates"] = (
            f"Rows with the same time, such as {first} and {again}, are kept as replicates."
        )
    return readings


def join(parts: Sequence[Readings]) -> "pd.DataFrame":
    """A signal has a gap wherever only others were read. Replicates get a row each."""
    import pandas as pd

    if all(np.array_equal(each.seconds, parts[0].seconds) for each in parts[1:]):
        values = {name: column for each in parts for name, column in each.values.items()}
        return pd.DataFrame(values, index=pd.Index(parts[0].seconds, name="time"))
    times = np.unique(np.concatenate([each.seconds for each in parts]))
    moments = [np.searchsorted(times, each.seconds) for each in parts]
    turns = [np.arange(len(each)) - np.searchsorted(each, each) for each in moments]
    counts = np.ones(len(times), dtype=int)
    for moment, turn in zip(moments, turns, strict=True):
        np.maximum.at(counts, moment, turn + 1)
    names = [name for each in parts for name in each.values]
    if counts.sum() * len(names) > MAX_CELLS:
        raise ModelError(
            f"its {len(names):,} signals at {counts.sum():,} times make more than {MAX_CELLS:,} "
            "cells. Choose some with the option 'columns'."
        )
    table, starts = np.full((len(names), counts.sum()), np.nan), np.cumsum(counts) - counts
    lines = iter(table)
    for each, moment, turn in zip(parts, moments, turns, strict=True):
        for column in each.values.values():
            next(lines)[starts[moment] + turn] = column
    index = pd.Index(np.repeat(times, counts), name="time")
    return pd.DataFrame(table.T, index=index, columns=names, copy=False)
