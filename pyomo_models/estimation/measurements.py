"""The one reader of measurement files."""

import re
import warnings
from collections.abc import Iterable
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyomo_models.estimation.reading.clocks import TimeOptions
from pyomo_models.estimation.reading.joining import in_order, join
from pyomo_models.estimation.reading.names import match_name
from pyomo_models.estimation.reading.readings import SignalReader, time_the_rows
from pyomo_models.estimation.reading.sheets import open_sheet
from pyomo_models.estimation.reading.tables import read_table
from pyomo_models.support import checks
from pyomo_models.support.errors import ModelError, listing, unknown_name
from pyomo_models.support.files import StrPath

if TYPE_CHECKING:
    import pandas as pd


class ReadingWarning(UserWarning):
    """Something that had to be assumed to read a file."""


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
    time_format: str | None = None,
    time_zone: str | None = None,
    tag: str | None = None,
    missing: float | Iterable[float] | None = None,
) -> "pd.DataFrame":
    """A text or xlsx file as float columns, with NaN for gaps, by sorted time in seconds.

    No option is needed unless the file is ambiguous, and then the error names it. Replicates
    keep a row each, so a time may repeat. Columns without any number are left out.

    Args:
        columns: The columns, or in long format the signals, to read. By default all.
        time: The name of the time column.
        time_unit: s, ms, min, h or d, for times that are plain numbers or written as 12:30.
        day_first: Whether 01/02/2024 is in February.
        decimal: The decimal mark, '.' or ','.
        encoding: The code page of a text file.
        sheet: The sheet of a workbook.
        time_format: The times' `strptime` format, such as '%y/%m/%d %H:%M'.
        time_zone: Where the clock followed summer time, its zone, such as 'Europe/Berlin'.
        tag: In long format, the column that names each row's signal; '' for wide format.
        missing: The numbers that stand for a gap, in place of the usual ones such as -9999.

    Returns:
        A table whose `attrs` hold the `units` that the file states, the `time_unit` in which it
        gave time or None, and `notes` on what was assumed. Each note is also a warning.
    """
    timing = TimeOptions(time_unit, day_first, time_format, time_zone)
    codes = None if missing is None else _codes(missing)
    notes: list[str] = []
    try:
        source = open_sheet(Path(path), encoding, sheet)
        found = read_table(source, time, decimal, notes)
        clock, times, parts = time_the_rows(found, timing, tag, notes)
        reader = SignalReader(found, codes)
        readings = reader.read(clock, times.seconds, parts, columns)
        notes += reader.notes()
        table = join(in_order(readings, times.is_dated, found.breaks, notes))
    except ModelError as error:
        raise ModelError(f"Cannot read '{path}': {error}") from None
    if reader.chosen is not None and list(table) != reader.chosen:
        table = table[reader.chosen]
    if source.guessed_encoding and re.search(r"[^\0-\x7f°µ]", "".join(table)):
        notes.append(
            f"The file does not state its code page. As {source.guessed_encoding}, its columns are "
            f"{listing(table)}. If they are misspelt, set the option 'encoding'."
        )
    notes = list(dict.fromkeys(notes))
    table.attrs.update(
        source=str(path),
        units=reader.units,
        text_columns=reader.text_columns,
        time_unit=times.unit,
        notes=notes,
    )
    for note in notes:
        warnings.warn(f"'{path}': {note}", ReadingWarning, stacklevel=2)
    return table


def read_quietly(path: StrPath, **options: Any) -> "pd.DataFrame":
    """For a caller that passes on the table's notes itself."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReadingWarning)
        return read_measurements(path, **options)


def _codes(missing: Any) -> list[float]:
    given = [missing] if isinstance(missing, Real | str) else missing
    return [checks.finite("A code in 'missing'", each) for each in given]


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
