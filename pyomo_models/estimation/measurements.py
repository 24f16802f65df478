"""The one reader of measurement files."""

import re
import warnings
from collections.abc import Iterable
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pyomo_models.estimation.clocks import SECONDS_IN, form_of, read_times, seconds_in
from pyomo_models.estimation.columns import GAPS, Column, Numbers, gather
from pyomo_models.estimation.headers import find_header, match_name, time_rank, time_stem
from pyomo_models.estimation.sheets import HEAD_ROWS, Sheet, open_sheet
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError, listing, unknown_name
from pyomo_models.support.files import StrPath

if TYPE_CHECKING:
    import pandas as pd


def read_measurements(
    path: StrPath,
    *,
    columns: Iterable[str] | None = None,
    time: str | None = None,
    time_unit: str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> "pd.DataFrame":
    """A CSV, TSV or xlsx file as float columns, with NaN for gaps, by sorted time in seconds.

    `columns` reads only those, and `time` names the time column. The other options settle what
    a file can leave ambiguous; the error says when one is needed. Columns without any number
    are left out. `attrs["units"]` holds the units that the file states, and `attrs["time_unit"]`
    the one in which it gave time, or None.
    """
    import pandas as pd

    if time_unit is not None:
        seconds_in(time_unit)
    try:
        source = open_sheet(Path(path), encoding, sheet)
        found, units = _read_columns(source, time)
        numbers = Numbers(found, source.separator, decimal)
        clock, others = _split_off_time(found, units, time)
        unit = time_unit or _unit_of(clock, units) or clock.unit()
        seconds = read_times(clock, numbers, unit, day_first)
        order = np.argsort(seconds, kind="stable")
        _refuse_repeats(clock, seconds, order)
        chosen, wordy = _choose(others, columns)
        values = {column.name: numbers.read(column)[order] for column in chosen}
    except ModelError as error:
        raise ModelError(f"Cannot read '{path}': {error}") from None
    if source.guessed_encoding and re.search(r"[^\0-\x7f°µ]", "".join(values)):
        warnings.warn(
            f"'{path}' does not state its code page. As {source.guessed_encoding}, its columns are "
            f"{listing(values)}. If they are misspelt, set the option 'encoding'.",
            stacklevel=2,
        )
    table = pd.DataFrame(values, index=pd.Index(seconds[order], name="time"))
    table.attrs.update(
        source=str(path),
        units={name: units[name] for name in values if units[name]},
        text_columns=wordy,
        time_unit=unit if form_of(clock) == "number" else "s",
    )
    return table


def find_column(table: "pd.DataFrame", name: str) -> str:
    """The column's own spelling of a name, which may differ in letter case and spaces."""
    names = [column for column in table.columns if isinstance(column, str)]
    found = match_name(name, names)
    if found is not None:
        return found
    where = f" of '{table.attrs['source']}'" if "source" in table.attrs else ""
    if match_name(name, table.attrs.get("text_columns", ())):
        raise ModelError(f"Column '{name}'{where} holds text, and no numbers.")
    raise ModelError(str(unknown_name("column", name, names)).replace("'.", f"'{where}.", 1))


def _read_columns(source: Sheet, time: str | None) -> tuple[list[Column], dict[str, str]]:
    head = list(islice(source.rows, HEAD_ROWS))
    header = find_header(head, time)
    rows = chain(head[header.first_data :], source.rows)
    data = (row for row in rows if not row[1][0].startswith("# "))
    found = gather(data, header.names, ragged=source.separator is None)
    for position, column in enumerate(found[1:], start=2):
        if not column.name and column.holds_values():
            raise ModelError(f"column {position} holds numbers but has no name. Give it one.")
    return found, dict(zip(header.names, header.units, strict=True))


def _split_off_time(
    columns: list[Column], units: dict[str, str], name: str | None
) -> tuple[Column, list[Column]]:
    if name is None:
        clock = _likeliest_time(columns, units)
    else:
        name = match_name(name, units)
        clock = next(column for column in columns if column.name == name)
    others = [column for column in columns if column is not clock and column.name]
    # A date and a clock time in two columns are one time.
    partner = {"clock": "date", "date": "clock"}.get(form_of(clock))
    halves = [c for c in others if form_of(c) == partner and time_rank(c.name)]
    if len(halves) == 1:
        day, hour = (halves[0], clock) if partner == "date" else (clock, halves[0])
        days = [cell.removesuffix("T00:00:00") for cell in day.cells()]
        if ":" not in days[0]:
            text = "\n".join(map(" ".join, zip(days, hour.cells(), strict=True)))
            clock = Column(clock.name, text, clock.rows)
    return clock, others


def _likeliest_time(columns: list[Column], units: dict[str, str]) -> Column:
    def rank(column: Column) -> tuple[int, bool]:
        counted = form_of(column) == "number"
        unit = units[column.name] or time_stem(column.name)[1]
        by_name = time_rank(column.name)
        if by_name == 1 and (column is not columns[0] or (unit and unit not in SECONDS_IN)):
            by_name = 0  # a temperature
        is_first = column is columns[0]
        timed = is_first and (not counted or (unit or column.name).casefold() in SECONDS_IN)
        return by_name or int(timed), counted

    ranks = [rank(column) for column in columns]
    best = [column for column, own in zip(columns, ranks, strict=True) if own == max(ranks)]
    if not max(ranks)[0] or (len(best) > 1 and max(ranks)[1]):
        names = listing(column.name for column in (best if max(ranks)[0] else columns))
        raise ModelError(f"which column is time: {names}? Name it with the option 'time'.")
    return best[0]


def _unit_of(clock: Column, units: dict[str, str]) -> str | None:
    unit = units[clock.name] or time_stem(clock.name)[1]
    if not unit and clock.name.casefold() in SECONDS_IN:
        return clock.name
    if unit.casefold() in GAPS:
        return None
    if unit.casefold() not in SECONDS_IN and form_of(clock) == "number":
        raise ModelError(
            f"column '{clock.name}' is in '{unit}', which is no known unit of time. "
            "Set the option 'time_unit' to s, ms, min, h or d."
        )
    return unit


def _refuse_repeats(clock: Column, seconds: Floats, order: Floats) -> None:
    repeats = np.flatnonzero(np.diff(seconds[order]) == 0)
    if repeats.size:
        first, again = order[repeats[0]], order[repeats[0] + 1]
        raise clock.fault(
            again,
            f"repeats the time of row {clock.rows[first]}. Delete one of the rows, or give each "
            "experiment a file of its own.",
        )


def _choose(columns: list[Column], wanted: Iterable[str] | None) -> tuple[list[Column], list[str]]:
    """The columns to read as numbers, and the names of those that hold only text."""
    by_name = {column.name: column for column in columns}
    if wanted is not None:
        chosen = {}
        for name in [wanted] if isinstance(wanted, str) else wanted:
            found = match_name(name, by_name)
            if found is None:
                raise unknown_name("column", name, by_name)
            chosen[found] = by_name[found]
        return list(chosen.values()), []
    wordy = [
        column.name
        for column in columns
        if (form_of(column) != "number" and time_rank(column.name))
        or not (column.holds_values() or column.is_blank())
    ]
    if len(wordy) == len(columns):
        raise ModelError("it has no column of numbers beside the time.")
    return [column for column in columns if column.name not in wordy], wordy
