"""Columns of text, and the numbers in them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from pyomo_models.estimation.sheets import Row, is_value
from pyomo_models.support.arrays import Floats, Indices
from pyomo_models.support.errors import ModelError

GAPS = frozenset({"", "nan", "na", "n/a", "n.a.", "#n/a", "#nv", "null", "none", "-", "--", "---"})
_ROWS_AT_ONCE = 200  # more would live long enough to keep the garbage collector busy
_SPELLINGS = str.maketrans("\u2212\u2013\u2014\xa0\u202f\u2009\u2019", "---   '")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_NOT_PLAIN = re.compile(r"[^-+.\deE\n ]", re.ASCII)
_UNIT_AFTER = re.compile(r"(?<=\d) ?(%|°[CF]?|[A-DF-Za-df-zµ][A-Za-z/]{0,5}) *$", re.MULTILINE)


@dataclass(frozen=True)
class Column:
    """One cell a line in `text`, which takes a tenth of the memory of a list."""

    name: str
    text: str
    rows: Indices

    def cells(self) -> list[str]:
        return [cell.strip() for cell in self.text.split("\n")]

    def fault(self, position: int, cause: str) -> ModelError:
        cell = self.cells()[position][:40]
        column = f", column '{self.name}'" if self.name else ""
        return ModelError(f"row {self.rows[position]}{column}: '{cell}' {cause}")

    def holds_values(self) -> bool:
        return any(is_value(cell[0]) for cell in re.finditer(".+", self.text)) or bool(self.unit())

    def is_blank(self) -> bool:
        return all(cell.casefold() in GAPS for cell in self.cells())

    def unit(self) -> str | None:
        """The unit that follows every number, as in '50 %'."""
        if not _UNIT_AFTER.search(self.text[:200].rpartition("\n")[0] or self.text[:200]):
            return None
        units = _UNIT_AFTER.findall(self.text)
        filled = [cell for cell in self.cells() if cell.casefold() not in GAPS]
        alike = len(set(units)) == 1 and len(units) == len(filled) and ":" not in filled[0]
        return units[0] if alike and is_value(filled[0].removesuffix(units[0])) else None


def gather(rows: Iterable[Row], names: Sequence[str], ragged: bool = False) -> list[Column]:
    """The rows as columns. Only `ragged` rows, those of a workbook, may end early."""
    width, remaining = len(names), iter(rows)
    numbers: list[Indices] = []
    parts: list[list[str]] = [[] for _ in names]
    while chunk := list(islice(remaining, _ROWS_AT_ONCE)):
        numbers.append(np.array([number for number, _ in chunk]))
        table = [
            cells if len(cells) == width else _resized(number, cells, width, ragged)
            for number, cells in chunk
        ]
        for part, cells in zip(parts, zip(*table, strict=True), strict=True):
            text = "\n".join(cells)
            if text.count("\n") >= len(cells):
                text = "\n".join(cell.replace("\n", " ") for cell in cells)
            part.append(text)
    every = np.concatenate(numbers)
    return [Column(name, "\n".join(part), every) for name, part in zip(names, parts, strict=True)]


def _resized(number: int, cells: list[str], width: int, ragged: bool) -> list[str]:
    counts = f"row {number} has {len(cells)} cells where {width} are expected"
    if "".join(cells[width:]).strip():
        raise ModelError(f"{counts}. Is a name missing, or a decimal comma also the separator?")
    if len(cells) < width and not ragged:
        raise ModelError(f"{counts}. Is the file cut short? Complete the row, or delete it.")
    return cells[:width] + [""] * (width - len(cells))


class Numbers:
    """Reads numbers with the decimal mark that a file's own cells prove, or else refuses."""

    def __init__(self, columns: Sequence[Column], separator: str | None, decimal: str | None):
        if decimal not in (None, ".", ","):
            raise ModelError(f"the option 'decimal' must be '.' or ',', not {decimal!r}.")
        self._columns, self._separator, self._decimal = columns, separator, decimal

    def read(self, column: Column) -> Floats:
        """NaN stands for a gap."""
        text = column.text if column.text.isascii() else column.text.translate(_SPELLINGS)
        if column.unit():
            text = _UNIT_AFTER.sub("", text)
        mark = self._decimal or self._mark_of(column)
        text = _without_groups(text, " '" + ("," if mark == "." else "."))
        if mark == ",":
            text = text.translate(str.maketrans(",.", ".,"))
        try:
            if _NOT_PLAIN.search(text):
                raise ValueError
            values = np.array(text.split("\n"), dtype=float)
        except ValueError:
            values = _cell_by_cell(column, text)
        if np.isinf(values).any():
            raise column.fault(int(np.isinf(values).argmax()), "is too large a number.")
        return values

    def _mark_of(self, column: Column) -> str:
        present = [mark for mark in ".," if mark in column.text]
        own = [mark for mark in present if _proves(column.text, mark)]
        if own or not present:
            return max(own or ["."], key=column.text.count)
        # Every mark is followed by three digits: 1,234 is one and a bit, or over a thousand.
        mark = present[0]
        other = "," if mark == "." else "."
        proven = {m for m in ".," if any(_proves(each.text, m) for each in self._columns)}
        if proven == {mark} or (not proven and mark == "." and self._separator != ";"):
            return mark
        if proven == {other} and re.search(r"^ *[-+]?\d{1,3} *$", column.text, re.MULTILINE):
            return other
        position = column.text.count("\n", 0, column.text.index(mark))
        raise column.fault(
            position, "may have a decimal mark or a thousands mark. Set the option 'decimal'."
        )


def _proves(text: str, mark: str) -> bool:
    """Whether some number can only be read with this decimal mark."""
    if mark not in text:
        return False
    this, other = re.escape(mark), re.escape("," if mark == "." else ".")
    pattern = (
        rf"\d*{this}(\d{{1,2}}|\d{{4,}}|\d+[eE][-+]?\d+)|(0?|\d{{4,}}){this}\d+"
        rf"|\d+([{other} ']\d{{3}})+{this}\d+|\d+({other}\d{{3}}){{2,}}(?={this})"
    )
    return re.search(rf"^\W?[-+]?({pattern})[^\d.,:\n]*$", text, re.MULTILINE) is not None


def _without_groups(text: str, marks: str) -> str:
    for mark in marks:
        if mark in text:
            grouped = rf"(?<![\d.,])[1-9]\d{{0,2}}(?:{re.escape(mark)}\d{{3}})+(?!\d)"
            text = re.sub(grouped, lambda match: re.sub(r"\D", "", match[0]), text)
    return text


def _cell_by_cell(column: Column, text: str) -> Floats:
    is_number = re.compile(_NUMBER, re.ASCII).fullmatch
    values = np.full(len(column.rows), np.nan)
    for position, cell in enumerate(map(str.strip, text.split("\n"))):
        if is_number(cell):
            values[position] = float(cell)
        elif cell.casefold() not in GAPS:
            raise column.fault(position, "is not a number. Correct it, or empty it to leave a gap.")
    return values
