"""From the rows of a file to its columns, grouped by the clock that times them."""

from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import chain, islice

from pyomo_models.estimation.reading import loggers
from pyomo_models.estimation.reading.body import REMARKS, Body, fewest_cells
from pyomo_models.estimation.reading.bulk import read_in_bulk
from pyomo_models.estimation.reading.cells import Form
from pyomo_models.estimation.reading.columns import Column, gather
from pyomo_models.estimation.reading.headers import Header, find_header
from pyomo_models.estimation.reading.layouts import (
    Series,
    find_clocks,
    require_one_timeline,
    require_plain_clock,
    split_by_clock,
)
from pyomo_models.estimation.reading.numbers import Numbers
from pyomo_models.estimation.reading.sheets import HEAD_ROWS, Row, Sheet
from pyomo_models.support.errors import ModelError, listing


@dataclass(frozen=True)
class Table:
    series: list[Series]
    numbers: Numbers
    certain_codes: tuple[float, ...] = ()  # that its logger writes for a missing value
    breaks: list[int] = field(default_factory=list)  # rows of text among the readings


def read_table(source: Sheet, time: str | None, decimal: str | None, notes: list[str]) -> Table:
    head = list(islice(source.rows, HEAD_ROWS))
    if head and loggers.is_labview(head):
        series = loggers.read_labview(chain(head, source.rows), notes)
        columns = [column for each in series for column in each.columns]
        # LabVIEW writes no thousands marks.
        mark = decimal or ("," if any("," in column.text for column in columns) else ".")
        return Table(_named_apart(series, notes), Numbers(columns, source.separator, mark))
    header = find_header(head, time, source.separator)
    sample = [row for row in head[header.first_data :] if not row[1][0].startswith(REMARKS)]
    if not sample:
        raise ModelError("it has no readings below its names. Check the export.")
    clocks = find_clocks(_first_cells(header, sample), time, not header.is_made_up)
    body = Body(
        clocks,
        max(len(header.names), len(sample[0][1])),
        [cells for _, cells in head[: header.first_data]],
    )
    columns = _read_columns(source, head, sample, header, body, decimal)
    notes += body.notes()
    numbers = Numbers(columns, source.separator, decimal)
    if decimal is None and (decimal := loggers.hobo_decimal(head, numbers)):
        numbers = Numbers(columns, source.separator, decimal)
    if header.is_made_up:
        clock = columns[clocks[0]]
        if time is None and clock.form is Form.NUMBER:
            require_plain_clock(columns, numbers)
        notes.append(
            f"There is no row of names. The columns are called {listing(header.names, 3)}, and "
            f"{clock.name} is taken as time."
        )
    if time is None and (wincc := loggers.with_one_wincc_clock(columns)) is not columns:
        columns, clocks = wincc, [1]
    series = split_by_clock(columns, clocks)
    if len(series) == 1 and time is None:
        require_one_timeline(series[0], numbers)
    if len(series) > 1:
        notes.append(f"There are {len(series)} time columns, and each times the columns after it.")
    for column in (column for each in series for column in each.columns):
        if not column.name and column.holds_values and column is not columns[0]:
            position = f"column {columns.index(column) + 1}" if column in columns else "a column"
            raise ModelError(f"{position} holds numbers but has no name. Give it one.")
    return Table(_named_apart(series, notes), numbers, loggers.certain_codes(head), body.skipped)


def _first_cells(header: Header, sample: list[Row]) -> list[Column]:
    """The first row of data, which shows what kind of cell each column holds."""
    number, cells = sample[0]
    return _with_units(gather([(number, cells[: len(header.names)])], header.names, 0), header)


def _with_units(columns: list[Column], header: Header) -> list[Column]:
    return [replace(each, unit=unit) for each, unit in zip(columns, header.units, strict=True)]


def _read_columns(
    source: Sheet,
    head: list[Row],
    sample: list[Row],
    header: Header,
    body: Body,
    decimal: str | None,
) -> list[Column]:
    columns = None
    if len(head) == HEAD_ROWS:
        columns = read_in_bulk(source, sample, header.names, body, decimal)
    if columns is None:
        timed = [row for row in sample if body.has_time(row[1])]
        is_ragged = source.separator is None or len(body.clocks) > 1
        fewest = 0 if is_ragged else fewest_cells(header, timed)
        columns = gather(body.sift(chain(sample, source.rows)), header.names, fewest)
    return _with_units(columns, header)


def _named_apart(series: list[Series], notes: list[str]) -> list[Series]:
    """Without the columns that have no name. Those that share one are numbered."""
    counts = Counter(column.name for each in series for column in each.columns)
    taken = set(counts)

    def renamed(column: Column) -> Column:
        if counts[column.name] == 1:
            return column
        if column.holds_values:
            notes.append(f"Several columns are named '{column.name}', so they are numbered.")
        names = (f"{column.name}_{number}" for number in range(1, len(taken) + 2))
        taken.add(name := next(name for name in names if name not in taken))
        return replace(column, name=name)

    return [
        Series(each.clock, [renamed(column) for column in each.columns if column.name])
        for each in series
    ]
