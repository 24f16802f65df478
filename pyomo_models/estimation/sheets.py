"""Turns a text file or a workbook into numbered rows of text, however it was saved."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date, time, timedelta
from itertools import chain, islice
from pathlib import Path
from typing import Any

from pyomo_models.support.errors import ModelError, listing, unknown_name

Row = tuple[int, list[str]]

MAX_FILE_BYTES = 256 * 2**20
HEAD_ROWS = 300  # in which the table must begin
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_END = "\x1a\n"  # a blank line after the last, which only an open quote swallows
_SEPARATORS = "\t;,| "
_VALUE = re.compile(
    r"[-+−(]?[.,]?\d([\d.,:/ '’T+\-\xa0\u202f]|[eE](?=[-+\d]))*(?<![,])\s*([AP]\.?M\.?|Z|UTC|%|°\w|\))?"  # noqa: E501, RUF001
    r"|.*\d:\d\d.*\d{4}|.*\d{4}.*\d:\d\d[\d:.,]*( ?[AP]M)?"
    r"|(\d\d?[ -][a-z]{3,9}[ -]|[a-z]{3,9} \d\d?, )\d{2,4}( [\d:.]+)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Sheet:
    """`rows` leaves out blank rows, and numbers the rest as an editor or a spreadsheet would."""

    rows: Iterator[Row]
    separator: str | None = None  # None in a workbook
    guessed_encoding: str | None = None


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number, a time or a date rather than a name."""
    return len(cell) < 80 and _VALUE.fullmatch(cell.strip()) is not None


def open_sheet(
    path: Path, encoding: str | None = None, sheet: str | None = None, *, keep_empty: bool = False
) -> Sheet:
    """`keep_empty` keeps the lines of a text file that hold separators and nothing else."""
    content = _read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        return Sheet(_workbook_rows(content, sheet))
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ModelError("it is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if sheet is not None:
        raise ModelError("it is not a workbook, so it has no sheets. Leave that option out.")
    used, guessed = (encoding, False) if encoding else _encoding_of(content)

    def lines() -> Iterator[str]:
        stream = io.TextIOWrapper(io.BytesIO(content), encoding=used, newline="")
        return chain([stream.readline().lstrip("\ufeff")], stream)

    try:
        if "\0" in content.decode(used):
            raise ModelError("it is not text, or it is damaged. Give a CSV, TSV or .xlsx file.")
    except LookupError:
        raise ModelError(f"'{used}' is not an encoding. Try utf-8 or cp1250.") from None
    except UnicodeError as error:
        raise ModelError(f"it is cut short, or it is not {used} text ({error}).") from None
    separator = _separator_of(list(islice(lines(), HEAD_ROWS)))
    return Sheet(_text_rows(lines(), separator, keep_empty), separator, used if guessed else None)


def _read_bytes(path: Path) -> bytes:
    try:
        _require_size(path.stat().st_size)
        with path.open("rb") as stream:
            content = stream.read(MAX_FILE_BYTES + 1)  # a pipe does not tell its size
    except OSError as error:
        raise ModelError(f"{error.strerror}. Check the path.") from None
    _require_size(len(content))
    if not content.strip():
        raise ModelError("it is empty.")
    return content


def _require_size(size: int, limit: int = MAX_FILE_BYTES) -> None:
    if size > limit:
        raise ModelError(f"it holds more than {limit // 2**20} MB. Split it, or thin it out.")


def _encoding_of(content: bytes) -> tuple[str, bool]:
    """The encoding, and whether it is a guess."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding, False
    head = content[:4096]
    for start, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[start::2].count(0) > len(head) / 4 > 4 * head[1 - start :: 2].count(0):
            return encoding, False
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        pass
    else:
        return "utf-8", False
    # Cyrillic words have no ASCII letter; Polish and Czech letters are symbols in the West.
    pages = ["cp1252", "cp1250", "cp1251"]
    if re.search(rb"[\xc0-\xff]{4}", head):
        pages.reverse()
    elif re.search(rb"[\x8c\x8f\x9c\x9f\xa3\xa5\xaf\xb3\xb9\xbf][a-z]", head):
        pages.insert(0, "cp1250")
    for page in pages:
        if "\ufffd" not in content.decode(page, errors="replace"):
            return page, True
    return "latin-1", True


def _separator_of(lines: list[str]) -> str:
    """The first separator that makes a table. A comma comes late: it may be a decimal mark."""

    def data_rows(separator: str) -> int:
        rows: Iterator[list[str]] = (next(_split([line[:2000]], separator), []) for line in lines)
        return sum(len(cells) > 1 and sum(map(is_value, cells)) > 0 for cells in rows)

    counts = {separator: data_rows(separator) for separator in _SEPARATORS}
    most = max(counts.values())
    return next(separator for separator, count in counts.items() if count > most / 2 or not most)


def _split(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line if line == _END else line.strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _text_rows(lines: Iterable[str], separator: str, keep_empty: bool) -> Iterator[Row]:
    reader = _split(chain(lines, [_END]), separator)
    number = 1
    try:
        for cells in reader:
            if cells and cells[-1].endswith(_END):
                raise csv.Error("a quote is never closed")
            if "".join(cells).strip(" \t\xa0\x1a") or (keep_empty and len(cells) > 1):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise ModelError(f"row {number} is damaged or cut short: {error}.") from None


def _workbook_rows(content: bytes, name: str | None) -> Iterator[Row]:
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _require_size(sum(part.file_size for part in archive.infolist()), 4 * MAX_FILE_BYTES)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        yield from _sheet_rows(_choose_sheet(book.worksheets, name))
    except ModelError:
        raise
    except Exception as error:  # zip, XML and openpyxl each raise their own
        raise ModelError(f"it is cut short, or not an .xlsx workbook ({error}).") from None


def _choose_sheet(sheets: list[Any], name: str | None) -> Any:
    if name is not None:
        for sheet in sheets:
            if sheet.title.strip().casefold() == name.strip().casefold():
                return sheet
        raise unknown_name("sheet", name, (sheet.title for sheet in sheets))
    tables = [
        sheet
        for sheet in sheets
        if sheet.sheet_state == "visible"
        and any(sum(map(is_value, row)) > 1 for _, row in islice(_sheet_rows(sheet), HEAD_ROWS))
    ]
    if len(tables) > 1:
        names = listing(sheet.title for sheet in tables)
        raise ModelError(f"several sheets hold numbers: {names}. Choose with the option 'sheet'.")
    return (tables or sheets)[0]


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state them wrongly, which would hide rows
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        cells = [_as_text(value) for value in values]
        if "".join(cells).strip():
            yield number, cells


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        text = repr(value)
        return f"{text}0" if text[-4:-3] == "." and "e" not in text else text  # not a thousand
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value)
