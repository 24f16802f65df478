"""Reads a table's times and numbers, signal by signal."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_models.estimation.reading.cells import Form, is_value
from pyomo_models.estimation.reading.clocks import TimeOptions, Times, read_times
from pyomo_models.estimation.reading.columns import Column, stacked
from pyomo_models.estimation.reading.joining import Readings
from pyomo_models.estimation.reading.layouts import NO_TIME, unit_of
from pyomo_models.estimation.reading.names import match_name
from pyomo_models.estimation.reading.tables import Table
from pyomo_models.estimation.reading.tags import Part, split_by_tag
from pyomo_models.estimation.reading.validity import codes_in, is_quality, marked_bad
from pyomo_models.support.arrays import Flags, Floats
from pyomo_models.support.errors import ModelError, listing, unknown_name


def time_the_rows(
    table: Table, options: TimeOptions, tag: str | None, notes: list[str]
) -> tuple[Column, Times, list[Part]]:
    """All clocks as one column, its times, and the columns that go with each part of it."""
    if not table.series:
        raise ModelError("it has no readings. Check the export.")
    clocks = [each.clock for each in table.series]
    for clock in clocks:
        for at in clock.gaps:
            raise clock.fault(at, NO_TIME)
    if options.unit is None and options.format is None:
        units = {unit_of(clock) for clock in clocks}
        if len(units) > 1 and clocks[0].form is Form.NUMBER:
            raise ModelError("its time columns differ in unit. Convert them to one.")
        options = replace(options, unit=unit_of(clocks[0]))
    clock = stacked(clocks)
    times = read_times(clock, table.numbers, options, notes)
    ends = np.cumsum([len(each.rows) for each in clocks])
    places = np.split(np.arange(ends[-1]), ends[:-1])
    parts = [(at, each.columns) for at, each in zip(places, table.series, strict=True)]
    if len(parts) == 1:
        parts = split_by_tag(parts[0][1], times.seconds, tag, notes) or parts
    return clock, times, parts


@dataclass
class SignalReader:
    """Reads columns as numbers, and keeps account of what it took for a gap or for text."""

    table: Table
    missing: Sequence[float] | None  # the user's codes, in place of the usual ones
    chosen: list[str] | None = None
    units: dict[str, str] = field(default_factory=dict)
    text_columns: list[str] = field(default_factory=list)
    _gaps: dict[str, dict[str, int]] = field(default_factory=dict)  # by cause, then by column
    _words: list[str] = field(default_factory=list)

    def read(
        self, clock: Column, seconds: Floats, parts: list[Part], wanted: Iterable[str] | None
    ) -> list[Readings]:
        self.chosen = chosen = _choose(
            [column for _, columns in parts for column in columns], wanted
        )
        found = []
        is_long = parts[0][1] is not self.table.series[0].columns
        for places, columns in parts:
            values = {}
            for column, is_bad in _with_flags(columns):
                if is_long and is_quality(column) and column is not columns[0]:
                    continue
                if chosen is None and _is_text(column):
                    self.text_columns.append(column.name)
                elif chosen is None or column.name in chosen:
                    values[column.name] = self._numbers(column, is_bad)
            if values:
                found.append(Readings(clock, places, seconds[places], values))
        if not found:
            raise ModelError("it has no column of numbers beside the time.")
        return found

    def _numbers(self, column: Column, is_bad: Flags | None) -> Floats:
        words: list[str] = []
        values = self.table.numbers.read(column, words)
        if words and np.isnan(values).all():
            raise ModelError(f"column '{column.name}' holds text, and no numbers.")
        self._words += dict.fromkeys(word[:30] for word in words)
        self._count("words", column, len(words))
        codes = self.missing
        if codes is None:
            is_counter = column.unit == "RN"  # a Campbell logger's record number
            codes = [] if is_counter else codes_in(values, self.table.certain_codes)
        for code in codes:
            self._count(f"{code:.10g}", column, int((values == code).sum()))
            values = np.where(values == code, np.nan, values)
        if is_bad is not None:
            self._count("flags", column, int((is_bad & ~np.isnan(values)).sum()))
            values = np.where(is_bad, np.nan, values)
        if unit := column.unit or column.unit_in_cells:
            self.units[column.name] = unit
        return values

    def _count(self, cause: str, column: Column, count: int) -> None:
        if count:
            self._gaps.setdefault(cause, {})[column.name] = count

    def notes(self) -> Iterable[str]:
        for cause, counts in self._gaps.items():
            where = listing(f"{count:,} in {name}" for name, count in counts.items())
            if cause == "words":
                yield f"Words in place of readings ({listing(self._words)}) are gaps: {where}."
            elif cause == "flags":
                yield f"Readings that are flagged as bad are gaps: {where}."
            elif self.missing is None:
                yield (
                    f"{cause} is taken as a code for a missing value: {where}. The option "
                    "'missing' sets the codes."
                )


def _choose(columns: list[Column], wanted: Iterable[str] | None) -> list[str] | None:
    if wanted is None:
        return None
    names, chosen = [column.name for column in columns], []
    for name in [wanted] if isinstance(wanted, str) else wanted:
        found = match_name(name, dict.fromkeys(names))
        if found is None:
            raise unknown_name("column", name, names)
        chosen.append(found)
    return list(dict.fromkeys(chosen))


def _with_flags(columns: list[Column]) -> list[tuple[Column, Flags | None]]:
    """Each column with the rows that are marked bad. A flag speaks for the columns before it."""
    found: list[tuple[Column, Flags | None]] = []
    start = 0
    for column in columns:
        is_bad = marked_bad(column)
        if is_bad is None:
            found.append((column, None))
            continue
        own = [at for at in range(start, len(found)) if column.name.startswith(found[at][0].name)]
        for at in own[-1:] or range(start, len(found)):
            found[at] = found[at][0], is_bad
        found.append((column, None))
        start = start if own else len(found)
    return found


def _is_text(column: Column) -> bool:
    """Dates, words, or remarks of which only a few look like numbers."""
    if column.numbers is not None or not re.search(r"[^-+.,\deE\s]", column.text):
        return column.form is not Form.NUMBER
    if not column.holds_values:
        return len(column.gaps) < len(column.rows)
    if column.form is not Form.NUMBER or column.unit_in_cells:
        return column.form is not Form.NUMBER
    marks = [is_value(cell) for cell in column.cells()[:1000] if re.search(r"\d", cell)]
    return 2 * sum(marks) < len(marks)
