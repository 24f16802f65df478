"""Turns a column of numbers, clock times or dates into seconds."""

import re
import warnings
from typing import Any

import numpy as np

from pyomo_models.estimation.columns import GAPS, Column, Numbers
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError, unknown_name

SECONDS_IN = {
    spelling: seconds
    for seconds, spellings in {
        1e-9: "ns",
        1e-6: "us μs microseconds",
        1e-3: "ms msec millis millisecond milliseconds",
        1.0: "s sec secs second seconds sek sekunden",
        60.0: "min mins minute minutes minuten mm:ss",
        3600.0: "h hr hrs hour hours std stunden hh:mm",
        86400.0: "d day days",
    }.items()
    for spelling in spellings.split()
}
_CLOCK = re.compile(r"(\d+):([0-5]?\d)(?::([0-5]?\d))?([.,]\d+)? ?(?:([ap])\.?m\.?)?", re.I)
_LOCAL_DATE = re.compile(r"(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d),?[ T]*(.*)")
_YEAR_FIRST = re.compile(r"\d{4}([./-])\d\d?\1\d|\d{8}T\d")
_ZONE = re.compile(r":\d\d[.\d]* ?(Z|UTC|GMT|[-+]\d\d(:?\d\d)?)$")
_UNIX_TIMES = (1e9, 4e9)  # the years 2001 to 2096
_SPREADSHEET_DAYS = (36526, 73050)  # 2000 to 2099


def seconds_in(unit: str) -> float:
    if unit.strip().casefold() not in SECONDS_IN:
        raise unknown_name("time unit", unit, ("s", "ms", "min", "h", "d"))
    return SECONDS_IN[unit.strip().casefold()]


def form_of(column: Column) -> str:
    """'date', 'clock' or 'number', by the first cell."""
    first = column.text.lstrip()[:100].partition("\n")[0].strip()
    if _CLOCK.fullmatch(first):
        return "clock"
    named_month = re.search(r"[A-Za-z]{3}", first) and len(re.findall(r"\d+", first)) > 1
    is_date = _LOCAL_DATE.match(first) or _YEAR_FIRST.match(first) or named_month
    return "date" if is_date and column.unit() is None else "number"


def read_times(
    column: Column, numbers: Numbers, unit: str | None, day_first: bool | None
) -> Floats:
    """Plain numbers keep their origin. Clock times and dates count from the earliest."""
    cells = column.cells()
    if not GAPS.isdisjoint(map(str.casefold, cells)):
        gap = next(n for n, cell in enumerate(cells) if cell.casefold() in GAPS)
        raise column.fault(gap, "gives the row no time. Fill it in, or delete the row.")
    form = form_of(column)
    if form == "date":
        return _from_dates(column, cells, day_first)
    if form == "clock":
        return _from_clock(column, cells, unit)
    return _from_numbers(column, numbers.read(column), unit)


def _from_numbers(column: Column, values: Floats, unit: str | None) -> Floats:
    low, high = values.min(), values.max()
    if unit is None:
        days = _SPREADSHEET_DAYS[0] < low < high < _SPREADSHEET_DAYS[1]
        if days and ("dat" in column.name.casefold() or high - low < 0.6 * len(values)):
            raise column.fault(0, "may count a spreadsheet's days. Set 'time_unit' to d or s.")
        if low > _UNIX_TIMES[1]:
            raise column.fault(0, "is too large for seconds. Set the option 'time_unit'.")
    factor = 1.0 if unit is None else seconds_in(unit)
    if low * factor > _UNIX_TIMES[0]:
        return np.round((values - low) * factor, 6)
    return values if factor == 1 else np.round(values * factor, 9)


def _from_clock(column: Column, cells: list[str], unit: str | None) -> Floats:
    seconds, period = np.empty(len(cells)), 86400.0
    for position, cell in enumerate(cells):
        match = _CLOCK.fullmatch(cell)
        if match is None:
            raise column.fault(position, "is not a clock time like those above it.")
        first, second, third, fraction, half = match.groups()
        lead = int(first) % 12 + 12 * (half.lower() == "p") if half else int(first)
        rest = float("0." + fraction[1:]) if fraction else 0.0
        scale = SECONDS_IN.get((unit or "").casefold())
        if third or half or (scale == 3600 and not fraction):
            seconds[position] = 3600 * lead + 60 * int(second) + int(third or 0) + rest
        elif fraction or scale == 60:
            seconds[position], period = 60 * lead + int(second) + rest, 3600.0
        else:
            raise column.fault(position, "may be hh:mm or mm:ss. Set 'time_unit' to h or min.")
    if seconds.max() < period:
        seconds = _unwrapped(column, seconds, period)
    return np.round(seconds - seconds.min(), 6)


def _unwrapped(column: Column, seconds: Floats, period: float) -> Floats:
    """Carries a clock past midnight, where the order of the rows leaves no doubt."""
    steps = np.diff(seconds)
    if np.ptp(seconds) <= period / 2 or (steps >= 0).all() or (steps <= 0).all():
        return seconds
    unwrapped = np.unwrap(seconds, period=period)
    onward = np.diff(unwrapped)
    if (onward >= 0).all() or (onward <= 0).all():
        return unwrapped
    raise column.fault(
        int(np.argmax(steps < 0)) + 1,
        "is out of order, or on the next day. Sort the rows, or add dates.",
    )


def _from_dates(column: Column, cells: list[str], day_first: bool | None) -> Floats:
    if not _LOCAL_DATE.match(cells[0]):
        return _elapsed(column, cells)
    parts = []
    for position, cell in enumerate(cells):
        match = _LOCAL_DATE.fullmatch(cell)
        if match is None:
            raise column.fault(position, "is not a date like those above it.")
        parts.append(match.groups())

    def reading(day_leads: bool) -> Floats:
        texts = [
            f"{year:0>4}".replace("00", "20", len(year) == 2)
            + (f"-{b:0>2}-{a:0>2} {clock}" if day_leads else f"-{a:0>2}-{b:0>2} {clock}")
            for a, _, b, year, clock in parts
        ]
        return _elapsed(column, texts)

    years = [int(part[3]) for part in parts]
    if len(parts[0][3]) == 2 and len({part[0] for part in parts}) == 1 < len(set(years)):
        position = next(at for at, year in enumerate(years) if year != years[0])
        raise column.fault(position, "may have the year first. Write years with four digits.")
    if day_first is not None:
        return reading(day_first)
    if parts[0][1] == "." or any(int(part[0]) > 12 for part in parts):
        return reading(True)
    if any(int(part[2]) > 12 for part in parts):
        return reading(False)
    one, other = reading(True), reading(False)
    differs = one - one[0] != other - other[0]
    if differs.any():
        raise column.fault(
            int(differs.argmax()),
            "may have the day or the month first. Set the option 'day_first'.",
        )
    return one


def _elapsed(column: Column, texts: list[str]) -> Floats:
    import pandas as pd

    texts = re.sub(r"(:\d\d),(?=\d)", r"\1.", "\n".join(texts)).split("\n")
    zoned = np.array([_ZONE.search(text) is not None for text in texts])
    if zoned.any() != zoned.all():
        raise column.fault(
            int(np.argmax(zoned != zoned[0])), "and the first row must both have a time zone."
        )
    stamps: Any = pd.to_datetime(pd.Series(texts), format="ISO8601", utc=True, errors="coerce")
    if stamps.isna().any():
        # The lenient parser would complete a bare '12:30' or 'May' with today's date.
        whole = [
            text if _YEAR_FIRST.match(text) or re.search(r"[A-Za-z]{3}.*\d\d", text) else ""
            for text in texts
        ]
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # an unknown time zone would be dropped
            try:
                stamps = pd.to_datetime(pd.Series(whole), format="mixed", utc=True, errors="coerce")
            except Warning as warning:
                raise ModelError(f"column '{column.name}': {warning}") from None
    if stamps.isna().any():
        raise column.fault(int(stamps.isna().argmax()), "is not a date. Write 2024-01-31 12:00:00.")
    return np.round((stamps - stamps.min()).dt.total_seconds().to_numpy(), 9)
