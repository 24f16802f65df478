"""What a closed-loop run's page says in words and numbers."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from pyomo_models.control.loop import ClosedLoop
from pyomo_models.plotting.text import number, quantity

_LAST_PART = 0.2  # of a run, over which its remaining error is averaged


@dataclass(frozen=True)
class Episode:
    """Cycles in a row with one status."""

    status: str
    start: float
    end: float
    cycles: int
    text: str


def units_of(*runs: ClosedLoop) -> dict[str, str]:
    return {name: unit for run in runs for name, unit in run.table.attrs.get("units", {}).items()}


def tracking(run: ClosedLoop) -> list[list[str]]:
    """For each tracked variable: its name, and its largest, root mean square and final error."""
    units, rows = units_of(run), []
    for name, errors in run.errors.items():
        last = errors.iloc[-max(round(_LAST_PART * len(errors)), 1) :].mean()
        last = 0.0 if abs(last) < 1e-6 * run.table[name].abs().max() else last
        figures = errors.abs().max(), np.sqrt((errors**2).mean()), last
        rows.append([str(name), *(quantity(each, units.get(name, ""), 3) for each in figures)])
    return rows


def estimates(run: ClosedLoop) -> list[list[str]]:
    """For each estimate: its name, last value and deviation, the truth, and its error overall."""
    units, rows = units_of(run), []
    for name in dict.fromkeys([*run.unknowns, *run.readings, *run.deviations]):
        found, unit = run.estimates[name], units.get(name, "")
        row = [
            name,
            quantity(found.iloc[-1], unit),
            number(run.deviations[name].iloc[-1], 2),
            "",
            "",
        ]
        if name in run.table:
            truth = run.table[name].iloc[:-1]
            row[3:] = number(truth.iloc[-1]), number(np.sqrt(((found - truth) ** 2).mean()), 2)
        rows.append(row)
    return rows


def estimator_episodes(run: ClosedLoop) -> Iterator[Episode]:
    """The stretches in which the estimator had more to report than a gap."""
    for status, first, count in _stretches(run, "estimator"):
        if status not in ("ok", "predicted"):
            start, end = run.table.index[[first, first + count]]
            yield Episode(status, start, end, count, run.cycles["estimator_message"].iloc[first])


def _stretches(run: ClosedLoop, column: str) -> Iterator[tuple[str, int, int]]:
    first = 0
    for status, alike in groupby(run.cycles.get(column, ())):
        count = len(list(alike))
        yield status, first, count
        first += count


def excesses(run: ClosedLoop) -> list[str]:
    """By how much the plant itself passed the limits on single variables, at the samples."""
    found, units = [], units_of(run)
    for key, limit in run.limits.items():
        name, _, side = str(key).rpartition(":")
        if name in run.table:
            # A cycle's limit on an output is the one at its end.
            reached = run.table[name].shift(0 if name in run.inputs else -1).iloc[:-1]
            peak = ((reached - limit) * (1 if side == "upper" else -1)).max()
            if peak > 1e-4 * run.table[name].abs().max():
                found.append(f"{name} {side} by {quantity(peak, units.get(name, ''), 3)}")
    return found


def episodes(run: ClosedLoop) -> Iterator[Episode]:
    times, units = run.table.index, units_of(run)
    for status, first, count in _stretches(run, "status"):
        if status != "ok":
            start, end = times[first], times[first + count]
            given = run.violations[(run.violations.index >= start) & (run.violations.index < end)]
            sentences = [
                f"{name} {side} gives by up to "
                f"{quantity(rows['peak'].max(), units.get(name, ''), 3)}, planned for "
                f"t = {number(rows['start'].min(), 3)} to {number(rows['end'].max(), 3)}."
                for (name, side), rows in given.groupby(["name", "side"])
            ]
            messages = dict.fromkeys(run.cycles["message"].iloc[first : first + count])
            yield Episode(status, start, end, count, " ".join(sentences or list(messages)[:3]))
