"""The columns of a file, before they are read as numbers or times."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from pyomo_models.estimation.reading.cells import Form, form_of, is_gap, is_value
from pyomo_models.estimation.reading.sheets import Row
from pyomo_models.support.arrays import Floats, Indices
from pyomo_models.support.errors import ModelError

UNIT_AFTER = re.compile(r"(?<=\d) ?(%|°[CF]?|[A-DF-Za-df-zµ][A-Za-z/]{0,5}) *$", re.MULTILINE)
_ROWS_AT_ONCE = 200  # more would live long enough to keep the garbage collector busy


@dataclass(frozen=True, eq=False)
class Column:
    """One cell a line in `text`, which takes a tenth of the memory of a list.

    A column that is known to hold plain numbers has them in `numbers`, and no text.
    """

    name: str
    text: str
    rows: Indices
    unit: str = ""  # as the header states it
    numbers: Floats | None = None

    def cells(self) -> list[str]:
        if self.numbers is not None:
            return [f"{each:.15g}" for each in self.numbers.tolist()]
        return [cell.strip() for cell in self.text.split("\n")]

    @cached_property
    def form(self) -> Form:
        """By the first cell that holds a digit."""
        digit = re.search(r"\d", self.text) if self._has_digit else None
        if digit is None:
            return Form.NUMBER
        start = self.text.rfind("\n", 0, digit.start()) + 1
        return form_of(self.text[start : start + 100].partition("\n")[0])

    def split(self, parts: Iterable[Indices]) -> list["Column"]:
        """One column for each list of positions."""
        if self.numbers is not None:
            return [replace(self, numbers=self.numbers[at], rows=self.rows[at]) for at in parts]
        cells = np.array(self.text.split("\n"), dtype=object)
        return [replace(self, text="\n".join(cells[at]), rows=self.rows[at]) for at in parts]

    def fault(self, position: int | np.integer, cause: str) -> ModelError:
        cell = self.cells()[position][:40]
        column = f", column '{self.name}'" if self.name else ""
        return ModelError(f"row {self.rows[position]}{column}: '{cell}' {cause}")

    @cached_property
    def _has_digit(self) -> bool:
        return any(digit in self.text for digit in "0123456789")

    @cached_property
    def holds_values(self) -> bool:
        if self.numbers is not None:
            return not np.isnan(self.numbers).all()
        if not self._has_digit:
            return False
        starts = re.finditer(r"^.{0,12}\d.*", self.text, re.MULTILINE)
        return any(is_value(cell[0]) for cell in islice(starts, 1000)) or bool(self.unit_in_cells)

    @cached_property
    def labels(self) -> tuple[Indices, list[str]]:
        """Each row's position among the distinct cells, and those cells."""
        import pandas as pd

        if self.numbers is not None:
            codes, numbers = pd.factorize(self.numbers, use_na_sentinel=False)
            return codes, [f"{each:.15g}" for each in numbers]
        codes, written = pd.factorize(np.array(self.text.split("\n"), dtype=object))
        merged, cells = pd.factorize(np.array([each.strip() for each in written], dtype=object))
        return merged[codes], cells.tolist()

    @cached_property
    def gaps(self) -> Indices:
        if self.numbers is not None:
            return np.flatnonzero(np.isnan(self.numbers))
        if self._has_digit and not re.search(r"\n[^0-9\n]*\n", f"\n{self.text}\n"):
            return np.zeros(0, dtype=int)
        codes, cells = self.labels
        return np.flatnonzero(np.array(list(map(is_gap, cells)))[codes])

    @cached_property
    def unit_in_cells(self) -> str | None:
        """The unit that follows every number, as in '50 %'."""
        if not UNIT_AFTER.search(self.text[:200].rpartition("\n")[0] or self.text[:200]):
            return None
        units = UNIT_AFTER.findall(self.text)
        filled = [cell for cell in self.cells() if re.search(r"\d", cell)]
        alike = len(set(units)) == 1 and len(units) == len(filled) and ":" not in filled[0]
        return units[0] if alike and is_value(filled[0].removesuffix(units[0])) else None


def stacked(columns: Sequence[Column]) -> Column:
    """The columns one below the other."""
    if len(columns) == 1:
        return columns[0]
    rows = np.concatenate([column.rows for column in columns])
    numbers = [column.numbers for column in columns if column.numbers is not None]
    if len(numbers) == len(columns):
        return replace(columns[0], numbers=np.concatenate(numbers), rows=rows)
    text = "\n".join(cell for column in columns for cell in column.cells())
    return replace(columns[0], text=text, rows=rows, numbers=None)


def gather(rows: Iterable[Row], names: Sequence[str], fewest: int) -> list[Column]:
    """The rows as columns. A row may end early, after its `fewest` cells."""
    width, remaining = len(names), iter(rows)
    numbers: list[Indices] = []
    parts: list[list[str]] = [[] for _ in names]
    while chunk := list(islice(remaining, _ROWS_AT_ONCE)):
        numbers.append(np.array([number for number, _ in chunk]))
        table = [
            cells if len(cells) == width else _resized(number, cells, width, fewest)
            for number, cells in chunk
        ]
        for part, cells in zip(parts, zip(*table, strict=True), strict=True):
            part.append(as_lines(cells))
    if not numbers:
        raise ModelError("no row below the names has a time. Check the export.")
    every = np.concatenate(numbers)
    return [Column(name, "\n".join(part), every) for name, part in zip(names, parts, strict=True)]


def as_lines(cells: Sequence[str]) -> str:
    text = "\n".join(cells)
    if text.count("\n") >= len(cells):
        text = "\n".join(cell.replace("\n", " ") for cell in cells)
    return text


def _resized(number: int, cells: list[str], width: int, fewest: int) -> list[str]:
    counts = f"row {number} has {len(cells)} cells where {width} are expected"
    if "".join(cells[width:]).strip():
        raise ModelError(f"{counts}. Is a name missing, or a decimal comma also the separator?")
    if len(cells) < fewest:
        raise ModelError(f"{counts}. Is the file cut short? Complete the row, or delete it.")
    return cells[:width] + [""] * (width - len(cells))
