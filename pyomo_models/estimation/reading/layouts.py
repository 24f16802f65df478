"""Which column is time, and which columns it times."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_models.estimation.reading.cells import GAPS, Form
from pyomo_models.estimation.reading.clocks import SECONDS_IN
from pyomo_models.estimation.reading.columns import Column
from pyomo_models.estimation.reading.names import match_name, time_rank, time_stem
from pyomo_models.estimation.reading.numbers import Numbers
from pyomo_models.support.errors import ModelError, listing, unknown_name

NO_TIME = "gives the row no time. Fill it in, or delete the row."
_MILLISECONDS = re.compile(r"millitm|ms|msec|millis(econds?)?", re.IGNORECASE)
_CLOCK_WITH_DASHES = re.compile(r" *\d\d?([-.])\d\d\1\d\d(?!\d)")
_ZONE = re.compile(r"(UTC|GMT)[-+][\d:]+|[-+]\d\d:\d\d|[CEW]ES?T|MES?Z|[ECMP][SD]T|GMT|BST")
_TIME_OF = re.compile(r"(.*?)[ ._-]*(time ?stamp|time|zeit)[ ._]*\d*|t[ _]?\d+", re.IGNORECASE)


@dataclass(frozen=True)
class Series:
    """Columns that share a clock, row for row."""

    clock: Column
    columns: list[Column]


def find_clocks(columns: Sequence[Column], name: str | None, has_names: bool) -> list[int]:
    """The position of the time column; or of each, where every signal has its own."""
    names = [column.name for column in columns]
    if name is not None:
        found = match_name(name, dict.fromkeys(names))
        if found is None:
            raise unknown_name("time column", name, names)
        return [names.index(found)]
    stamped = [at for at, column in enumerate(columns) if column.form is not Form.NUMBER]
    if repeated := _repeated_clocks(columns):
        return repeated
    if not has_names:
        return stamped[:1] or [0]
    ranks = [_rank(column, at == 0) for at, column in enumerate(columns)]
    best = [at for at, rank in enumerate(ranks) if rank == max(ranks)]
    surely, counted = max(ranks)
    if not surely and stamped:
        return stamped[:1]
    if not surely or (len(best) > 1 and counted):
        choices = listing(filter(None, (names[at] for at in best) if surely else names))
        raise ModelError(f"which column is time: {choices}? Name it with the option 'time'.")
    return best[:1]


def _rank(column: Column, is_first: bool) -> tuple[int, bool]:
    counted = column.form is Form.NUMBER
    unit = column.unit or time_stem(column.name)[1]
    by_name = time_rank(column.name)
    if by_name == 1 and (not is_first or (unit and unit not in SECONDS_IN)):
        by_name = 0  # a temperature
    timed = is_first and (not counted or (unit or column.name).casefold() in SECONDS_IN)
    return by_name or int(timed), counted


def _repeated_clocks(columns: Sequence[Column]) -> list[int]:
    """As in 'time, T, time, F': clocks of one kind, each with as many columns after it."""

    def kind(column: Column) -> object:
        if column.form is not Form.NUMBER:
            return column.form
        named = (
            None
            if re.match(r"T[ _]?\d", column.name)
            else _TIME_OF.fullmatch(time_stem(column.name)[0])
        )
        return (bool(named[1]),) if named else time_rank(column.name) > 1 and (False,)

    first = kind(columns[0])
    found = [at for at, column in enumerate(columns) if first and kind(column) == first]
    steps = set(np.diff(found).tolist())
    return found if len(steps) == 1 and min(steps) > 1 and found[-1] < len(columns) - 1 else []


def require_plain_clock(columns: Sequence[Column], numbers: Numbers) -> None:
    """Without names, the first column is time only if it rises, and the second could not be."""
    steps = np.diff(numbers.read(columns[0], []))
    has_rival = False
    if len(columns) > 2 and len(steps) > 1 and (steps == 1).all():  # it may only count the rows
        second = np.diff(numbers.read(columns[1], []))
        has_rival = bool((second > 0).all() and np.ptp(second) < 0.2 * second.mean())
    if (steps < 0).any() or not (steps > 0).any() or has_rival:
        raise ModelError(
            "it has no row of names, and its first column may not be time. Say which is with "
            "the option 'time', such as column_1."
        )


def require_one_timeline(series: Series, numbers: Numbers) -> None:
    """A count of time that starts again may only be the time of day, or of one run."""
    dated = [column for column in series.columns if column.form is Form.DATE]
    if series.clock.form is not Form.NUMBER or not dated:
        return
    steps, dates = np.diff(numbers.read(series.clock)), dated[0].labels[0]
    is_new = np.diff(np.maximum.accumulate(dates)) > 0
    for at in np.flatnonzero(is_new & (steps < 0)) if (steps > 0).any() else ():
        raise series.clock.fault(
            at + 1,
            f"steps back, while '{dated[0].name}' goes on. Name the column to go by with the "
            "option 'time'.",
        )


def split_by_clock(columns: Sequence[Column], clocks: Sequence[int]) -> list[Series]:
    if len(clocks) == 1:
        clock = columns[clocks[0]]
        return [_with_whole_clock(clock, list(columns))]
    found = []
    for start, end in zip(clocks, [*clocks[1:], len(columns)], strict=True):
        clock, *others = columns[start:end]
        signal = _TIME_OF.fullmatch(clock.name)
        own = (signal[1] or "") if signal else "" if time_rank(clock.name) else clock.name
        if own and re.fullmatch(rf"({re.escape(own)})?[ ._-]*(valuey?)?", others[0].name, re.I):
            others[0] = replace(others[0], name=own)
        # A shorter record leaves its columns empty at the end.
        unused = np.intersect1d(clock.gaps, others[0].gaps)
        used = [np.delete(np.arange(len(clock.rows)), unused)]
        if used[0].size:
            clock, *others = (column.split(used)[0] for column in (clock, *others))
            found.append(Series(clock, others))
    return found


def _with_whole_clock(clock: Column, columns: list[Column]) -> Series:
    """A date, a clock time, milliseconds and a zone in columns of their own are one time."""
    position = columns.index(clock)
    others = [column for column in columns if column is not clock]
    near = (c for c in others if time_rank(c.name) or abs(columns.index(c) - position) == 1)
    for half in near:
        day, hour = sorted((clock, half), key=lambda c: (not _is_day(c), time_rank(c.name)))
        if _is_day(day) and (hour.form is Form.CLOCK or _CLOCK_WITH_DASHES.match(hour.text)):
            for column in (day, hour):
                for at in column.gaps:
                    raise column.fault(at, NO_TIME)
            days = day.text.replace("T00:00:00", "").split("\n")
            stamps = map(" ".join, zip(days, hour.text.split("\n"), strict=True))
            clock = replace(clock, text="\n".join(stamps))
            others.remove(half)
            break
    for column in list(others) if clock.form is not Form.NUMBER else ():
        if endings := _endings(clock, column):
            clock = replace(clock, text="\n".join(map(str.__add__, clock.cells(), endings)))
            others.remove(column)
    return Series(clock, others)


def _is_day(column: Column) -> bool:
    first = column.text[:100].partition("\n")[0].removesuffix("T00:00:00").strip()
    lacks_year = time_rank(column.name) == 2 and re.fullmatch(r"\d\d?([/-]\d\d?|\.\d\d?\.)", first)
    return ":" not in first and (column.form is Form.DATE or bool(lacks_year))


def _endings(clock: Column, column: Column) -> list[str]:
    """What a column of milliseconds or of zones adds to each stamp, if it is one."""
    if _MILLISECONDS.fullmatch(column.name) and re.match(r".*:\d\d:\d\d *(\n|$)", clock.text):
        cells = column.cells()
        if all(cell.isdigit() and len(cell) < 4 for cell in cells):
            return [f".{cell:0>3}" for cell in cells]
    is_bare = re.match(r"[^:\n]*:\d\d(:[\d.,]+)?( ?[AP]M)? *(\n|$)", clock.text)
    if is_bare and _ZONE.match(column.text) and all(map(_ZONE.fullmatch, column.labels[1])):
        return [f" {cell}" for cell in column.cells()]
    return []


def unit_of(clock: Column) -> str | None:
    """The unit of time that the file states."""
    unit = clock.unit or time_stem(clock.name)[1]
    if not unit and clock.name.casefold() in SECONDS_IN:
        return clock.name
    if unit.casefold() in GAPS:
        return clock.unit_in_cells if clock.form is Form.NUMBER else None
    if unit.casefold() not in SECONDS_IN:
        if clock.form is not Form.NUMBER:
            return None  # such as a time zone
        raise ModelError(
            f"column '{clock.name}' is in '{unit}', which is no known unit of time. "
            "Set the option 'time_unit' to s, ms, min, h or d."
        )
    return unit
