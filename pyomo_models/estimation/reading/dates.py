"""Calendar days, in whichever order and spelling a file writes them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pyomo_models.estimation.reading.cells import MONTHS, WEEKDAY
from pyomo_models.support.arrays import Floats, Indices
from pyomo_models.support.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd

DAY = 86400.0
_LEAP_YEAR, _AFTER_LEAP_YEAR = 2004, 2001
_WORDS = {"d": "day", "m": "month", "y": "year"}

Fault = Callable[[int, str], ModelError]  # the error for a row's position and a cause


@dataclass(frozen=True)
class Stamps:
    """Each row is on the day `days[which]`, and `seconds` after its start."""

    days: Sequence[str]
    which: Indices
    seconds: Floats


def read_dates(
    stamps: Stamps, day_first: bool | None, fault: Fault, notes: list[str]
) -> "tuple[Floats, pd.Timestamp | None]":
    """Each row's seconds since the start of the earliest day, and that day if it has a year."""
    counts = [re.fullmatch(r"(\d+) ?d(ays?)?", day) for day in stamps.days]
    if all(counts):
        days = np.array([int(each[1]) for each in counts if each])
        return DAY * days[stamps.which] + stamps.seconds, None
    fields, orders = _fields(stamps, fault)
    if day_first is not None and len(orders) > 1:
        wanted = "dm" if day_first else "md"
        orders = [order for order in orders if wanted in order]
    readings = {order: _elapsed(fields, order, stamps) for order in orders}
    valid = {order: each for order, each in readings.items() if not np.isnan(each).any()}
    if not valid:
        position = max(int(np.isnan(each).argmax()) for each in readings.values())
        raise fault(position, "is not a date. Correct it, or set the option 'time_format'.")
    order = _choose(valid, fields, stamps, day_first is not None, fault, notes)
    if "y" not in order:
        notes.append(
            "The dates have no year. January is taken to follow December, and February to have "
            "28 days unless a row is dated the 29th."
        )
        return valid[order], None
    return valid[order], _dates(*(fields[:, order.index(each)] for each in "ymd")).min()


def _fields(stamps: Stamps, fault: Fault) -> tuple[Indices, list[str]]:
    """Each day's two or three numbers, and the orders in which they may be meant."""
    parsed = [_numbers_of(day) for day in stamps.days]
    for code, (numbers, orders) in enumerate(parsed):
        if not orders or orders != parsed[stamps.which[0]][1] or max(numbers) > 9999:
            position = int((stamps.which == code).argmax())
            like = " like those above it" if position else ""
            raise fault(position, f"is not a date{like}. Correct it, or set 'time_format'.")
    return np.array([numbers for numbers, _ in parsed]), parsed[0][1]


def _numbers_of(day: str) -> tuple[list[int], list[str]]:
    day = re.sub(rf"^\W*{WEEKDAY}|(?<=\d)(st|nd|rd|th)\b|[年月日]", " ", day.casefold())
    tokens = re.findall(r"\d+|[^\W\d_]+", re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", day))
    kinds = "".join(
        "M" if each in MONTHS else {1: "n", 2: "n", 4: "Y"}.get(len(each) * each.isdecimal(), "?")
        for each in tokens
    )
    orders = {
        **dict.fromkeys(("Ynn", "YMn"), "ymd"),
        **dict.fromkeys(("nMY", "nMn"), "dmy"),
        **dict.fromkeys(("MnY", "Mnn"), "mdy"),
        **{"nnY": "dmy mdy", "nnn": "dmy mdy ymd", "nn": "dm md", "nM": "dm", "Mn": "md"},
    }.get(kinds, "")
    return [MONTHS.get(each) or int(each) for each in tokens if orders], orders.split()


def _elapsed(fields: Indices, order: str, stamps: Stamps) -> Floats:
    """NaN where this order gives no date."""
    month, day = (fields[:, order.index(each)] for each in "md")
    if "y" in order:
        year = fields[:, order.index("y")]
        return _midnights(year, month, day)[stamps.which] + stamps.seconds
    month, day = month[stamps.which], day[stamps.which]
    steps = np.diff((31 * month + day) * DAY + stamps.seconds)
    year = np.zeros(len(month), dtype=int)
    if (steps < 0).any():
        year = (np.unwrap(month, period=12) - month) // 12
    leap = (month == 2) & (day == 29)
    year += _LEAP_YEAR - year[leap.argmax()] if leap.any() else _AFTER_LEAP_YEAR - year.min()
    return _midnights(year, month, day) + stamps.seconds


def _dates(year: Indices, month: Indices, day: Indices) -> "pd.Series":
    import pandas as pd

    year = np.where(year < 100, year + np.where(year < 70, 2000, 1900), year)
    return pd.to_datetime(pd.DataFrame({"year": year, "month": month, "day": day}), errors="coerce")


def _midnights(year: Indices, month: Indices, day: Indices) -> Floats:
    dates = _dates(year, month, day)
    return (dates - dates.min()).dt.total_seconds().to_numpy()


def _choose(
    valid: dict[str, Floats],
    fields: Indices,
    stamps: Stamps,
    is_told: bool,
    fault: Fault,
    notes: list[str],
) -> str:
    def differing(one: str, other: str) -> Indices:
        apart = valid[one] - valid[other]
        return np.flatnonzero(np.abs(apart - apart[0]) > 1)

    first, *others = valid
    others = [order for order in others if differing(first, order).size]
    seamless = [order for order in (first, *others) if _is_seamless(valid[order], stamps.which)]
    if not others or (is_told and first in seamless):
        return first
    if len(seamless) == 1:
        words = ", ".join(_WORDS[each] for each in seamless[0])
        notes.append(f"Dates are read as {words}: only so does the record run on at midnight.")
        return seamless[0]
    if "ymd" in others and np.ptp(fields[:, 0]) < np.ptp(fields[:, 2]):
        raise fault(
            int(differing(first, "ymd")[0]),
            "may have the year first. Set the option 'time_format', such as %y/%m/%d.",
        )
    others = [order for order in others if order != "ymd"]
    if others and "." not in stamps.days[0]:
        raise fault(
            int(differing(first, others[0])[0]),
            "may have the day or the month first. Set the option 'day_first'.",
        )
    return first


def _is_seamless(seconds: Floats, which: Indices) -> bool:
    """Whether most steps from one day to the next are like those within a day."""
    order = np.argsort(seconds, kind="stable")
    steps, crosses = np.diff(seconds[order]), np.diff(which[order]) != 0
    is_alike = steps[crosses] <= 2 * steps[~crosses].max(initial=0)
    return not is_alike.size or bool(is_alike.mean() > 0.5)
