"""Turns a column of numbers, clock times or dates into seconds."""

import re
from dataclasses import dataclass, replace
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from pyomo_models.estimation.reading.cells import Form
from pyomo_models.estimation.reading.columns import Column
from pyomo_models.estimation.reading.dates import DAY, Stamps, read_dates
from pyomo_models.estimation.reading.numbers import Numbers
from pyomo_models.estimation.reading.stamps import take_apart
from pyomo_models.estimation.reading.summer_time import without_summer_time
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
_UNIX_TIMES = (1e9, 4e9)  # the years 2001 to 2096
_SPREADSHEET_DAYS = (36526, 73050)  # 2000 to 2099
_PACKED_DATE = re.compile(r"(19|20)\d\d(0\d|1[0-2])[0-3]\d([0-2]\d([0-5]\d){1,2})?")


@dataclass(frozen=True)
class TimeOptions:
    """What the user says of a file's times."""

    unit: str | None = None
    day_first: bool | None = None
    format: str | None = None
    zone: str | None = None

    def __post_init__(self) -> None:
        if self.unit is not None:
            seconds_in(self.unit)
        try:
            if self.zone is not None:
                ZoneInfo(self.zone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ModelError(
                f"Unknown time zone '{self.zone}'. Give one such as Europe/Berlin."
            ) from None


@dataclass(frozen=True)
class Times:
    seconds: Floats
    unit: str | None  # in which the file gave them, if that is known
    is_dated: bool = False  # so that a time cannot come twice, as it can in an experiment


def seconds_in(unit: str) -> float:
    if unit.strip().casefold() not in SECONDS_IN:
        raise unknown_name("time unit", unit, ("s", "ms", "min", "h", "d"))
    return SECONDS_IN[unit.strip().casefold()]


def read_times(column: Column, numbers: Numbers, options: TimeOptions, notes: list[str]) -> Times:
    """Plain numbers keep their origin. Clock times and dates count from the earliest."""
    if options.format is not None:
        return _from_format(column, options)
    if column.form is Form.NUMBER:
        values = numbers.read(column)
        if options.unit or not _are_packed_dates(column, values):
            return _from_numbers(column, values, options.unit, notes)
        notes.append(f"'{column.name}' is read as year, month and day without marks between.")
        column = replace(column, text="\n".join(f"{each:.0f}" for each in values), numbers=None)
    elif _are_clock_times(column):
        column = replace(column, text=re.sub(r"(\d)[-.](\d\d)[-.]", r"\1:\2:", column.text))
    return _from_stamps(column, options, notes)


def _are_packed_dates(column: Column, values: Floats) -> bool:
    """As in 20240131 or 20240131120000."""
    is_long = values.min() > 1e11 or "dat" in column.name.casefold()
    ends = (_PACKED_DATE.fullmatch(f"{each:.15g}") for each in (values.min(), values.max()))
    return is_long and all(ends)


def _are_clock_times(column: Column) -> bool:
    """As in 10-00-05, where the fields make no sense as a date."""
    if not re.match(r" *\d\d?([-.])\d\d\1\d\d([.,]\d+)? *(\n|$)", column.text):
        return False
    found = re.findall(r"^ *(\d+)[-.](\d+)[-.](\d+)", column.text, re.MULTILINE)
    lead, second, third = np.array(found, dtype=float).T
    is_no_day = (second == 0) | (second > 31) | (np.minimum(lead, second) > 12)
    # Or else the last field would be a year that changes from row to row, and cannot be a day.
    is_quick = (np.diff(third) != 0).sum() > max(len(third) / 2, 2) and third.max() > 31
    return bool((lead < 24).all() and (is_no_day.any() or is_quick))


def _from_numbers(column: Column, values: Floats, unit: str | None, notes: list[str]) -> Times:
    low, high = values.min(), values.max()
    if unit is None:
        days = _SPREADSHEET_DAYS[0] < low < high < _SPREADSHEET_DAYS[1]
        if days and ("dat" in column.name.casefold() or high - low < 0.6 * len(values)):
            raise column.fault(0, "may count a spreadsheet's days. Set 'time_unit' to d or s.")
        if _skips_from_59_to_100(values):
            raise column.fault(
                0, "may be hhmmss. Set the option 'time_format' to %H%M%S, or 'time_unit' to s."
            )
        if low > _UNIX_TIMES[1]:
            unit = _unit_of_unix_time(column, low)
            notes.append(f"'{column.name}' is read as Unix time in {unit}.")
    factor = 1.0 if unit is None else seconds_in(unit)
    if low * factor > _UNIX_TIMES[0]:
        return Times(np.round((values - low) * factor, 6), unit or "s", is_dated=True)
    return Times(values if factor == 1 else np.round(values * factor, 9), unit)


def _unit_of_unix_time(column: Column, earliest: float) -> str:
    for unit in ("ms", "us", "ns"):
        if _UNIX_TIMES[0] < earliest * SECONDS_IN[unit] < _UNIX_TIMES[1]:
            return unit
    raise column.fault(0, "is too large for seconds. Set the option 'time_unit'.")


def _skips_from_59_to_100(values: Floats) -> bool:
    if len(values) < 10 or values.min() < 0 or values.max() >= 240000:
        return False
    if (values[:100] % 100 >= 60).any() or (values % 100 >= 60).any():
        return False
    steps = np.diff(values)
    skips = steps[np.diff(values // 100) == 1] - 40
    return bool(skips.size and 0 < np.median(steps) == np.median(skips))


def _from_stamps(column: Column, options: TimeOptions, notes: list[str]) -> Times:
    parts = take_apart(column)
    is_dated = parts.days != [""]
    lead, second, third, part = map(
        np.nan_to_num, (parts.lead, parts.second, parts.third, parts.part)
    )
    is_short = np.isnan(parts.third) & ~parts.has_half & (not is_dated)
    scale = SECONDS_IN.get((options.unit or "").casefold())
    in_minutes = is_short & (~np.isnan(parts.part) | (scale == 60))
    for at in np.flatnonzero(is_short & ~in_minutes & (scale != 3600)):
        raise column.fault(at, "may be hh:mm or mm:ss. Set 'time_unit' to h or min.")
    seconds = np.where(in_minutes, 60 * lead + second, 3600 * lead + 60 * second + third) + part
    if is_dated:
        for at in np.flatnonzero(seconds > DAY):
            raise column.fault(at, "is not a time of day. Correct it, or set 'time_format'.")
        stamps = Stamps(parts.days, parts.which, seconds)
        seconds, first_day = read_dates(stamps, options.day_first, column.fault, notes)
        if np.isnan(parts.offset[0]):
            seconds = without_summer_time(column, seconds, first_day, options.zone, notes)
    elif seconds.max() < (period := 3600.0 if in_minutes.any() else DAY):
        seconds = _unwrapped(column, seconds, period)
    seconds = seconds - np.nan_to_num(parts.offset)
    return Times(np.round(seconds - seconds.min(), 6), "s", is_dated)


def _from_format(column: Column, options: TimeOptions) -> Times:
    import pandas as pd

    cells, form = column.cells(), options.format or ""
    if re.fullmatch(r"(%[ymdHMS])+", form):  # a number has lost its leading zeros
        cells = [cell.zfill(len(form)) for cell in cells]
    try:
        stamps = pd.to_datetime(pd.Series(cells), format=form, utc=True, errors="coerce")
    except (ValueError, re.error) as error:
        raise ModelError(f"the option 'time_format' is no format: {error}.") from None
    for at in np.flatnonzero(stamps.isna()):
        raise column.fault(at, f"does not fit the time_format '{form}'.")
    first_day = stamps.min().normalize()
    seconds = (stamps - first_day).dt.total_seconds().to_numpy()
    is_dated = bool(re.search("%[dj]", form))
    if not is_dated:
        seconds = _unwrapped(column, seconds, DAY)
    elif "%z" not in form.lower() and options.zone:
        seconds = without_summer_time(
            column, seconds, first_day.tz_localize(None), options.zone, []
        )
    return Times(np.round(seconds - seconds.min(), 6), "s", is_dated)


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
