"""Finds the names and units of a table's columns among title rows, and which of them is time."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pyomo_models.estimation.clocks import SECONDS_IN
from pyomo_models.estimation.columns import GAPS
from pyomo_models.estimation.sheets import Row, is_value
from pyomo_models.support.errors import ModelError, listing, unknown_name

_TIME_WORDS = "time|timestamp|datetime|elapsed|clock|zeit|uhrzeit|zeitstempel|czas|temps|tiempo"
_TIME_NAME = re.compile(
    rf"((elapsed|relative|rel\.?|run|test|sample|date|log)[ _/-]*)?({_TIME_WORDS}|tempo|tijd|время)"
    r"([ _-]*(stamp|elapsed|utc|local))?|date|datum|t"
)
_BRACKETED = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")
_SUFFIXED = re.compile(r"(.+?)(?: in |\s*[ _/,.-]\s*)(\w+)")
_MOST_ROWS_OF_UNITS = 2


@dataclass(frozen=True)
class Header:
    names: list[str]
    units: list[str]
    first_data: int  # position among the rows searched


def folded(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def match_name(name: str, known: Iterable[str]) -> str | None:
    """The one known name that differs at most by letter case, spaces and a unit in brackets."""
    names = list(known)
    if name in names:
        return name
    for matches in (
        [each for each in names if folded(each) == folded(name)],
        [each for each in names if folded(_split_unit(each)[0]) == folded(name)],
        [each for each in names if folded(each) == folded(re.sub(r"\s+[(\[].*[)\]]$", "", name))],
    ):
        if len(matches) > 1:
            raise ModelError(f"'{name}' could be any of {listing(matches)}. Spell it exactly.")
        if matches:
            return matches[0]
    return None


def time_rank(name: str) -> int:
    """How surely a name means time: 0 for not at all."""
    stem = time_stem(name)[0].casefold()
    if stem in ("t", "date", "datum"):
        return 1 if name.startswith("T") else 2
    return 3 if _TIME_NAME.fullmatch(stem) else 0


def time_stem(name: str) -> tuple[str, str]:
    """A name without the unit that ends it, as in 't [min]' or 'time_ms', and that unit."""
    suffixed = _SUFFIXED.fullmatch(name)
    if suffixed and suffixed[2].casefold() in SECONDS_IN:
        return suffixed[1], suffixed[2]
    return _split_unit(name)


def find_header(rows: Sequence[Row], time: str | None) -> Header:
    table = [[_tidy(cell) for cell in cells] for _, cells in rows]
    found = _by_time_name(table, time) or _above_numbers(table)
    if found is None:
        raise ModelError(
            "it has no table. Expected a row of names, such as 'time,T1', above rows of numbers."
        )
    at, first_data = found
    names = table[at]
    while not names[-1]:
        names.pop()
    below = table[at + 1] if first_data > at + 1 else []
    units = [unit.strip("()[] ") for unit in (below + [""] * len(names))[: len(names)]]
    stems = [_split_unit(name) if re.search(r" [(\[]", name) else (name, "") for name in names]
    for position, (stem, unit) in enumerate(stems):
        if unit and [other for other, _ in stems].count(stem) == 1:
            names[position], units[position] = stem, unit
    for name in filter(None, names):
        if names.count(name) > 1:
            raise ModelError(f"row {rows[at][0]} names two columns '{name}'. Rename one.")
    if time is not None and match_name(time, names) is None:
        raise unknown_name("time column", time, names)
    return Header(names, units, first_data)


def _tidy(cell: str) -> str:
    visible = re.sub("[\ufeff\u200b]", "", unicodedata.normalize("NFC", cell))
    return " ".join(visible.split()).removeprefix("#").strip() if visible != "#N/A" else ""


def _split_unit(name: str) -> tuple[str, str]:
    match = _BRACKETED.fullmatch(name)
    return (match[1], match[2].strip()) if match else (name, "")


def _by_time_name(table: list[list[str]], time: str | None) -> tuple[int, int] | None:
    """The first row that names time above a value, and the first row of data."""

    def names_time(cell: str) -> bool:
        return time_rank(cell) > 0 if time is None else match_name(time, [cell]) is not None

    for at, cells in enumerate(table):
        if sum(map(bool, cells)) < 2:
            continue
        for position in (n for n, cell in enumerate(cells) if names_time(cell)):
            for below in range(at + 1, min(at + 2 + _MOST_ROWS_OF_UNITS, len(table))):
                row = table[below]
                if any(map(names_time, row)) and not any(map(is_value, row)):
                    break  # the row above was a title, such as 'Date, 2024-01-31'
                under = row[position] if position < len(row) else ""
                is_unit = under.strip("()[] ").casefold() in SECONDS_IN
                if any(map(_starts_as_value, row)) and not is_unit:
                    if _starts_as_value(under) or not any(map(is_value, cells)):
                        return at, below
                    break
    return None


def _starts_as_value(cell: str) -> bool:
    return is_value(cell) or re.match(r"[\d.,]+ ?(s|ms|min|h)$", cell) is not None


def _above_numbers(table: list[list[str]]) -> tuple[int, int] | None:
    first = next((n for n, cells in enumerate(table) if sum(map(is_value, cells)) > 1), 0)
    while first and all(is_value(cell) or cell.casefold() in GAPS for cell in table[first - 1]):
        first -= 1
    if not first:
        return None
    has_units = first > 1 and any(
        cell.strip("()[] ").casefold() in SECONDS_IN for cell in table[first - 1][:1]
    )
    named_above = has_units and sum(map(bool, table[first - 2])) > 1
    return first - 1 - named_above, first
