"""Reads the numbers in a column: decimal marks, thousands marks and status words."""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pyomo_models.estimation.reading.cells import GAPS
from pyomo_models.estimation.reading.columns import UNIT_AFTER, Column
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError

_SPELLINGS = str.maketrans("\u2212\u2013\u2014\xa0\u202f\u2009\u2019", "---   '")
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_NOT_PLAIN = re.compile(r"[^-+.\deE\n ]", re.ASCII)
# What stands in for a reading: 'I/O Timeout', '****', '#DIV/0!', 'Err 12', '[-11059] No Good Data'.
_STATUS = re.compile(r"\D*|#[A-Z].*|[A-Za-z]{3,}[ :_-]*\d+|\[-?\d+\] \D+|-?1[.,]#[A-Z]+\d*")


class Numbers:
    """Reads numbers with the decimal mark that a file's own cells prove, or else refuses."""

    def __init__(self, columns: Sequence[Column], separator: str | None, decimal: str | None):
        if decimal not in (None, ".", ","):
            raise ModelError(f"the option 'decimal' must be '.' or ',', not {decimal!r}.")
        self._columns, self._separator, self._decimal = columns, separator, decimal

    @cached_property
    def proven(self) -> set[str]:
        """The decimal marks that some number in the file cannot be read without."""
        return {mark for mark in ".," if any(_proves(each.text, mark) for each in self._columns)}

    @property
    def usual_mark(self) -> str | None:
        """The mark of a number that could have either, or None if nothing decides it."""
        if self._decimal or len(self.proven) == 1:
            return self._decimal or min(self.proven)
        return "." if not self.proven and self._separator != ";" else None

    def read(self, column: Column, statuses: list[str] | None = None) -> Floats:
        """NaN stands for a gap. Given `statuses`, a word is a gap too, and is added to them."""
        values = self._parse(column, statuses) if column.numbers is None else column.numbers
        if np.isinf(values).any():
            raise column.fault(int(np.isinf(values).argmax()), "is too large a number.")
        return values

    def _parse(self, column: Column, statuses: list[str] | None) -> Floats:
        text = column.text if column.text.isascii() else column.text.translate(_SPELLINGS)
        if column.unit_in_cells:
            text = UNIT_AFTER.sub("", text)
        mark = self._decimal or self._mark_of(column)
        text = _without_groups(text, " '" + ("," if mark == "." else "."))
        if mark == ",":
            text = text.translate(str.maketrans(",.", ".,"))
        try:
            if _NOT_PLAIN.search(text):
                raise ValueError
            return np.array(text.split("\n"), dtype=float)
        except ValueError:
            return _cell_by_cell(column, text, statuses)

    def _mark_of(self, column: Column) -> str:
        marked = {mark: re.search(rf"[{mark}]\d", column.text) for mark in ".,"}
        present = {mark: found.start() for mark, found in marked.items() if found}
        own = [mark for mark in present if _proves(column.text, mark)]
        if own or not present:
            return max(own or ["."], key=column.text.count)
        # Every mark is followed by three digits: 1,234 is one and a bit, or over a thousand.
        mark = next(iter(present))
        other = "," if mark == "." else "."
        if mark == self.usual_mark:
            return mark
        if self.proven == {other} and re.search(r"^ *[-+]?\d{1,3} *$", column.text, re.MULTILINE):
            return other
        raise column.fault(
            column.text.count("\n", 0, present[mark]),
            "may have a decimal mark or a thousands mark. Set the option 'decimal'.",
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


def _cell_by_cell(column: Column, text: str, statuses: list[str] | None) -> Floats:
    values, written = np.full(len(column.rows), np.nan), column.text.split("\n")
    for position, cell in enumerate(map(str.strip, text.split("\n"))):
        if _NUMBER.fullmatch(cell):
            values[position] = float(cell)
        elif cell.casefold() in GAPS:
            continue
        elif statuses is not None and _STATUS.fullmatch(cell):
            statuses.append(written[position].strip())
        else:
            raise column.fault(position, "is not a number. Correct it, or empty it to leave a gap.")
    return values
