"""Finds where a table begins among title rows, and the names and units of its columns."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from pyomo_models.estimation.reading.cells import is_gap, is_value
from pyomo_models.estimation.reading.clocks import SECONDS_IN
from pyomo_models.estimation.reading.names import match_name, split_unit, time_rank
from pyomo_models.estimation.reading.sheets import Row
from pyomo_models.support.errors import ModelError

_MOST_ROWS_OF_UNITS = 4
_NARROW_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")
_SERIAL_NUMBERS = re.compile(r" \(?LGR S/N:.*")  # that HOBO loggers add to 'Temp, °C'

Table = list[list[str]]


@dataclass(frozen=True)
class Header:
    names: list[str]
    units: list[str]
    first_data: int  # position among the rows searched
    is_made_up: bool = False


def find_header(rows: Sequence[Row], time: str | None, separator: str | None) -> Header:
    table = [[tidy(cell) for cell in cells] for _, cells in rows]
    at, first_data = _by_time_name(table, time) or _above_numbers(table)
    if at is None:
        width = max(map(_filled_width, table[first_data : first_data + 2]))
        names = [f"column_{number}" for number in range(1, width + 1)]
        return Header(names, [""] * width, first_data, is_made_up=True)
    names = table[at]
    if separator == " " and len(names) > len(table[first_data]):
        names = re.findall(r"\S+(?: [(\[].*?[)\]])?", " ".join(names).strip())
    below = table[at + 1] if first_data > at + 1 else []
    return Header(*named(names, below), first_data)


def named(cells: Sequence[str], stated: Sequence[str]) -> tuple[list[str], list[str]]:
    """Names and units, from a row of names and a row of units."""
    names = [_SERIAL_NUMBERS.sub("", cell) for cell in cells]
    units = [unit.strip("()[] ") for unit in [*stated, *[""] * len(names)][: len(names)]]
    stems = []
    for name, cell in zip(names, cells, strict=True):
        if re.search(r" [(\[]", name):
            stem, unit = split_unit(name)
            stems.append((stem.rstrip(","), unit))
        else:
            stem, _, unit = name.partition(", ") if name != cell else (name, "", "")
            stems.append((stem, unit))
    counts = Counter(stem for stem, _ in stems)
    for position, (stem, unit) in enumerate(stems):
        if unit and counts[stem] == 1:
            names[position], units[position] = stem, unit
    return names, units


def tidy(cell: str) -> str:
    visible = re.sub("[\ufeff\u200b]", "", unicodedata.normalize("NFC", cell))
    visible = visible.translate(_NARROW_BRACKETS)
    return " ".join(visible.split()).lstrip("#;").strip() if visible != "#N/A" else ""


def _filled_width(cells: list[str]) -> int:
    return max((position for position, cell in enumerate(cells, start=1) if cell), default=0)


def _by_time_name(table: Table, time: str | None) -> tuple[int, int] | None:
    """The first row that names time above a value, and the first row of data."""

    def names_time(cell: str) -> bool:
        return time_rank(cell) > 0 if time is None else match_name(time, [cell]) is not None

    def under(position: int, start: int, count: int) -> list[str]:
        return [
            row[position] if position < len(row) else "" for row in table[start : start + count]
        ]

    for at, cells in enumerate(table):
        if sum(map(bool, cells)) < 2:
            continue
        for position in (n for n, cell in enumerate(cells) if names_time(cell)):
            for below in range(at + 1, min(at + 2 + _MOST_ROWS_OF_UNITS, len(table))):
                row = table[below]
                if any(map(names_time, row)) and not any(map(is_value, row)):
                    break  # the row above was a title, such as 'Date, 2024-01-31'
                first, *later = under(position, below, 3)
                if any(map(is_value, row)) and first.strip("()[] ").casefold() not in SECONDS_IN:
                    is_header = not any(map(is_value, cells)) and any(map(is_value, later))
                    if is_value(first) or (is_header and not any(map(names_time, row))):
                        return at, below
                    break
    return None


def _above_numbers(table: Table) -> tuple[int | None, int]:
    """The row of names, if there is one, and the first row of data."""
    starts = {
        at: (len(cells), next(n for n, cell in enumerate(cells) if is_value(cell)))
        for at, cells in enumerate(table)
        if sum(map(is_value, cells)) > 1
    }
    if not starts:
        raise ModelError(
            "it has no table. Expected a row of names, such as 'time,T1', above rows of numbers."
        )
    usual = Counter(starts.values()).most_common(1)[0][0]
    first, lead = next(at for at, start in starts.items() if start == usual), usual[1]

    def is_data(cells: list[str]) -> bool:
        begins = len(cells) >= max(usual[0] - 1, lead + 1, 2) and is_value(cells[lead])
        return begins or (len(cells) > 1 and all(is_value(cell) or is_gap(cell) for cell in cells))

    while first and is_data(table[first - 1]):
        first -= 1
    if _only_numbers_columns(table[first : first + 2]):
        return None, first + 1
    width = _filled_width(table[first])

    def could_name(at: int) -> bool:
        cells = table[at] if at >= 0 else []
        is_title = len(cells) < width and any(map(is_value, cells))
        return _filled_width(cells) > 1 and 2 * sum(map(bool, cells)) >= width and not is_title

    if not could_name(first - 1):
        return None, first
    has_units = table[first - 1][0].strip("()[] ").casefold() in SECONDS_IN
    return first - 1 - (has_units and could_name(first - 2)), first


def _only_numbers_columns(rows: Table) -> bool:
    """As pandas does where a table has no names: 0, 1, 2, above a first time that is no later."""
    counts = rows[0] == [str(number) for number in range(len(rows[0]))]
    return (
        counts
        and len(rows) > 1
        and (len(rows[0]) > 3 or not re.match(r"[\d.]*[1-9][\d.]*$", rows[1][0]))
    )
