"""The rows of a table, without its footer and the remarks between them."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from pyomo_models.estimation.reading.cells import form_of, is_gap, is_value
from pyomo_models.estimation.reading.headers import Header
from pyomo_models.estimation.reading.sheets import Row
from pyomo_models.support.errors import listing

REMARKS = ("# ", "$RT_")  # the second begins WinCC's own events
_LONGEST_FOOTER = 300
_FOR_TEXT = re.compile(r"|(comment|note|remark|event|marker|annotation|message)s?", re.IGNORECASE)


@dataclass
class Body:
    """Sifts rows by whether one of the columns at `clocks` holds a time."""

    clocks: Sequence[int]
    width: int
    titles: Sequence[list[str]]  # which a logger writes again when it restarts
    skipped: list[int] = field(default_factory=list)
    footer: list[int] = field(default_factory=list)

    def has_time(self, cells: Sequence[str]) -> bool:
        for position in self.clocks:
            cell = cells[position] if position < len(cells) else ""
            if (cell[:1].isdigit() and cell[-1].isdigit()) or is_value(cell):
                return True
        return False

    def sift(self, rows: Iterable[Row]) -> Iterator[Row]:
        """A row of readings without a time is kept, to be refused, unless it is in the footer."""
        held: list[Row] = []
        last = 0
        usual: list[str] = []
        for row in rows:
            if row[1][0].startswith(REMARKS):
                continue
            if not self.has_time(row[1]) or (held and not self._resumes(row[1], usual)):
                held.append(row)
                if len(held) <= _LONGEST_FOOTER:
                    continue
                yield from self._release(held)
                continue
            if held:
                yield from self._release(held)
            last, usual = row
            yield row
        if held and held[0][0] == last + 1 and all(is_value(c) or is_gap(c) for c in held[0][1]):
            yield held[0]  # neither a label nor a blank line sets it apart
        self.footer = [number for number, _ in held]

    def _resumes(self, cells: list[str], before: list[str]) -> bool:
        """Whether a row below some text is like the last one above it, and not of a summary."""
        at = self.clocks[0]
        if cells in self.titles:
            return False
        if at >= min(len(cells), len(before)):
            return True
        return form_of(cells[at]) is form_of(before[at]) and len(cells) <= self.width

    def _release(self, held: list[Row]) -> Iterator[Row]:
        for number, cells in held:
            if cells in self.titles or not any(map(is_value, cells)):
                self.skipped.append(number)
            else:
                yield number, cells
        held.clear()

    def notes(self) -> Iterator[str]:
        if self.skipped:
            yield f"Rows of text within the table are left out: {listing(map(str, self.skipped))}."
        if self.footer:
            yield f"From row {self.footer[0]} on there are no times: it is left out as a footer."


def fewest_cells(header: Header, sample: Sequence[Row]) -> int:
    """How early a row may end. Loggers leave off the columns for remarks where there are none."""
    count = len(header.names)
    while count > 2:
        cells = [cells[count - 1] for _, cells in sample if len(cells) >= count]
        is_for_text = _FOR_TEXT.fullmatch(header.names[count - 1]) or not all(map(is_gap, cells))
        if not is_for_text or any(map(is_value, cells)):
            break
        count -= 1
    return count
