"""What cannot be told from a table alone: the conventions of particular loggers."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from pyomo_models.estimation.reading.cells import is_value
from pyomo_models.estimation.reading.clocks import TimeOptions, read_times
from pyomo_models.estimation.reading.columns import Column, gather, stacked
from pyomo_models.estimation.reading.headers import named, tidy
from pyomo_models.estimation.reading.layouts import Series
from pyomo_models.estimation.reading.numbers import Numbers
from pyomo_models.estimation.reading.sheets import Row
from pyomo_models.estimation.reading.validity import CAMPBELL_CODES
from pyomo_models.support.errors import ModelError

_WINCC = ["VarName", "TimeString", "VarValue", "Validity", "Time_ms"]
_X = "X_Value"

Settings = dict[str, Row]  # a LabVIEW segment's header, by the first cell of each row


def certain_codes(head: Sequence[Row]) -> tuple[float, ...]:
    """The codes that this file's logger writes for a missing value."""
    return CAMPBELL_CODES if head[0][1][0].strip() in ("TOA5", "TOACI1") else ()


def hobo_decimal(head: Sequence[Row], numbers: Numbers) -> str | None:
    """HOBO loggers write three decimals, which elsewhere could be thousands."""
    if not any("LGR S/N" in cell for _, cells in head[:2] for cell in cells) or numbers.proven:
        return None
    return "," if any("," in cell for _, cells in head[2:] for cell in cells) else "."


def with_one_wincc_clock(columns: list[Column]) -> list[Column]:
    """WinCC's 'Time_ms' counts millionths of a day. It serves where the date's text cannot."""
    if [column.name for column in columns[:5]] != _WINCC:
        return columns
    tags, stamps, values, validity, count = columns[:5]
    is_coarse = len(set(zip(tags.cells(), stamps.cells(), strict=True))) < len(stamps.rows)
    if is_coarse and "E" not in count.text:  # which a spreadsheet would have rounded
        mark = "," if "," in count.text else "."
        seconds = Numbers([count], None, mark).read(count) * 0.0864
        stamps = Column(stamps.name, "", stamps.rows, "s", np.round(seconds - seconds.min(), 3))
    return [tags, stamps, values, validity]


def is_labview(head: Sequence[Row]) -> bool:
    return head[0][1][0].strip() == "LabVIEW Measurement"


def read_labview(rows: Iterable[Row], notes: list[str]) -> list[Series]:
    """Each channel of an .lvm file, through all its segments."""
    channels: dict[tuple[str, int], list[tuple[Settings, int, Column, Column]]] = {}
    for settings, columns in _segments(rows):
        clock = columns[0]
        for at, column in enumerate(columns):
            if column.name == _X:
                clock = column
            elif column.name not in ("", "Comment"):
                channels.setdefault((column.name, at), []).append((settings, at, clock, column))
    if not channels:
        raise ModelError(f"it has no rows of data below a row that begins with '{_X}'.")
    return [each for segments in channels.values() for each in _channel(segments, notes)]


def _segments(rows: Iterable[Row]) -> Iterator[tuple[Settings, list[Column]]]:
    def is_data(row: Row) -> bool:
        return not row[1][0].strip() or is_value(row[1][0])

    settings: Settings = {}
    for holds_data, run in groupby(rows, is_data):
        if not holds_data:
            settings = settings | {cells[0].strip(): (number, cells) for number, cells in run}
        elif _X in settings:
            cells = [tidy(cell) for cell in settings[_X][1]]
            cells += ["Comment"] * (cells[-1] != "Comment")
            units = [_setting(settings, "Y_Unit_Label", at) for at in range(len(cells))]
            names, units = named(cells, units)
            columns = gather(run, names, len(names) - 1)
            yield settings, [replace(c, unit=unit) for c, unit in zip(columns, units, strict=True)]


def _setting(settings: Settings, key: str, at: int) -> str:
    """A channel's entry in the header, which stands above the channel's own column."""
    cells = settings.get(key, (0, []))[1]
    return cells[at].strip() if 0 < at < len(cells) else ""


def _channel(
    segments: list[tuple[Settings, int, Column, Column]], notes: list[str]
) -> list[Series]:
    clocks: list[Column] = []
    columns, began, end = [], "", -np.inf
    for settings, at, clock, column in segments:
        own = {key: _setting(settings, key, at) for key in settings}
        if own.get("X_Dimension", "Time") not in ("Time", ""):
            raise ModelError(f"'{column.name}' runs over {own['X_Dimension']}, and not over time.")
        if len(clock.gaps) == len(clock.rows):
            start, step = (_number(settings, own, key) for key in ("X0", "Delta_X"))
            seconds = start + step * np.arange(len(clock.rows))
            notes.append("The rows have no times, so they follow from X0 and Delta_X.")
        else:
            seconds = Numbers([clock], None, "," if "," in clock.text else ".").read(clock)
        used = np.delete(np.arange(len(seconds)), np.intersect1d(clock.gaps, column.gaps))
        if not used.size:
            continue
        seconds, stamp = seconds[used], f"{own.get('Date', '')} {own.get('Time', '')}"
        if seconds[0] <= end:  # each segment counts from its own start
            both = Column("Time", f"{began}\n{stamp}", np.full(2, settings[_X][0]))
            apart = read_times(both, Numbers([], None, None), TimeOptions(), []).seconds
            seconds = seconds + apart[1] - apart[0]
            if seconds[0] <= end:
                raise ModelError(
                    f"the segment from row {clock.rows[0]} on begins before the last one ends. "
                    "Give each a file of its own."
                )
            notes.append("Each segment is placed in time by the date and time in its header.")
        began, end = began or stamp, seconds[-1]
        clocks.append(Column(_X, "", clock.rows[used], "s", np.round(seconds, 12)))
        columns.append(column.split([used])[0])
    return [Series(stacked(clocks), [stacked(columns)])] if clocks else []


def _number(settings: Settings, own: dict[str, str], key: str) -> float:
    try:
        return float(own.get(key, "").replace(",", "."))
    except ValueError:
        raise ModelError(
            f"the rows below row {settings[_X][0]} have no times, and the header gives no {key}. "
            "Write the file with an X column."
        ) from None
