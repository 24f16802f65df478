"""Turns a text file or a workbook into numbered rows of text, however it was saved."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

from pyomo_models.estimation.reading.cells import is_value
from pyomo_models.estimation.reading.workbooks import workbook_rows
from pyomo_models.support.errors import ModelError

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


@dataclass(frozen=True)
class Sheet:
    """`rows` leaves out blank rows, and numbers the rest as an editor or a spreadsheet would."""

    rows: Iterator[Row]
    separator: str | None = None  # None in a workbook
    guessed_encoding: str | None = None
    utf8: bytes = b""  # a whole text file


def open_sheet(
    path: Path, encoding: str | None = None, sheet: str | None = None, *, keep_empty: bool = False
) -> Sheet:
    """`keep_empty` keeps the lines of a text file that hold separators and nothing else."""
    content = _read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        return Sheet(workbook_rows(content, sheet, 4 * MAX_FILE_BYTES))
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ModelError("it is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if sheet is not None:
        raise ModelError("it is not a workbook, so it has no sheets. Leave that option out.")
    used, guessed = (encoding, False) if encoding else _encoding_of(content)
    content = _as_utf8(content, used)

    def lines() -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="")

    separator = _separator_of(list(islice(lines(), HEAD_ROWS)))
    rows = _text_rows(lines(), separator, keep_empty)
    return Sheet(rows, separator, used if guessed else None, content)


def _as_utf8(content: bytes, encoding: str) -> bytes:
    try:
        if encoding != "utf-8" or not content.isascii():
            content = content.decode(encoding).lstrip("\ufeff").encode()
    except LookupError:
        raise ModelError(f"'{encoding}' is not an encoding. Try utf-8 or cp1250.") from None
    except UnicodeError as error:
        raise ModelError(f"it is cut short, or it is not {encoding} text ({error}).") from None
    if b"\0" in content:
        raise ModelError("it is not text, or it is damaged. Give a CSV, TSV or .xlsx file.")
    return content


def _read_bytes(path: Path) -> bytes:
    try:
        _require_size(path.stat().st_size)
        with path.open("rb") as stream:
            content = stream.read(MAX_FILE_BYTES + 1)  # a pipe does not tell its size
    except OSError as error:
        raise ModelError(f"{error.strerror}. Check the path.") from None
    _require_size(len(content))
    if not content or content.isspace():
        raise ModelError("it is empty.")
    return content


def _require_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise ModelError(
            f"it holds more than {MAX_FILE_BYTES // 2**20} MB. Split it, or thin it out."
        )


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
        content.isascii() or content.decode("utf-8")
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
        least = 0.4 if separator == " " else 0  # spaces also divide a remark's words
        return sum(len(row) > 1 and sum(map(is_value, row)) > least * len(row) for row in rows)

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
