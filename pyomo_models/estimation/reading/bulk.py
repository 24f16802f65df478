"""Reads a long, regular table with pandas. Anything irregular is left to be read row by row."""

import io
import re
from collections.abc import Sequence
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from pyomo_models.estimation.reading.body import REMARKS, Body
from pyomo_models.estimation.reading.cells import GAPS, is_gap
from pyomo_models.estimation.reading.columns import Column, as_lines, gather
from pyomo_models.estimation.reading.numbers import Numbers
from pyomo_models.estimation.reading.sheets import Row, Sheet

if TYPE_CHECKING:
    import pandas as pd

_GAPS = sorted({"NaN", *GAPS, *map(str.upper, GAPS)})


def read_in_bulk(
    source: Sheet, sample: Sequence[Row], names: Sequence[str], body: Body, decimal: str | None
) -> list[Column] | None:
    """The same columns as row by row, or None. `sample` holds the first rows of data."""
    width, separator = len(sample[0][1]), source.separator
    if separator is None or width < len(names) or any(len(row) != width for _, row in sample):
        return None
    first = gather(sample, [*names, *[""] * (width - len(names))], width)
    mark = _decimal_mark(first, separator, decimal)
    if mark is None:
        return None
    is_plain = [_is_plain(column, mark) for column in first]
    table = _parse(source.utf8, sample[0][0], separator, mark, is_plain)
    if table is None or not any(is_plain) or any(is_plain[len(names) :]):
        return None
    rows = sample[0][0] + np.arange(len(table))
    columns = [
        Column(column.name, "", rows, numbers=table[at].to_numpy())
        if is_plain[at]
        else Column(column.name, as_lines(table[at].tolist()), rows)
        for at, column in enumerate(first)
    ]
    numbers = [column.numbers for column in columns if column.numbers is not None]
    is_empty = np.logical_and.reduce([np.isnan(each) for each in numbers])
    doubtful = table.iloc[np.append(np.flatnonzero(is_empty), len(table) - 1)]
    is_regular = (
        all(body.has_time(list(map(str, row))) for row in doubtful.itertuples(index=False))
        and not any(np.isinf(each).any() for each in numbers)
        and not any(each.text.strip() for each in columns[len(names) :])
    )
    return columns[: len(names)] if is_regular else None


def _decimal_mark(first: Sequence[Column], separator: str, decimal: str | None) -> str | None:
    """None unless the first rows settle it, or have no number for which it matters."""
    mark = Numbers(first, separator, decimal).usual_mark
    if mark is None and not any(re.search(r"\d[.,]\d{3}\b", each.text) for each in first):
        mark = ","
    return None if mark == separator else mark


def _is_plain(column: Column, mark: str) -> bool:
    plain = re.compile(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?", re.ASCII)
    filled = [cell for cell in column.cells() if not is_gap(cell)]
    return bool(filled) and all(map(plain.fullmatch, filled))


def _parse(
    content: bytes, line: int, separator: str, mark: str, is_plain: Sequence[bool]
) -> "pd.DataFrame | None":
    """From that line on, provided that each line is a whole row and no remark."""
    import pandas as pd

    start = max(
        (end.end() for end in islice(re.finditer(rb"\r\n?|\n", content), line - 1)), default=0
    )
    end = len(content) - len(content[-100:]) + len(content[-100:].rstrip(b"\r\n"))
    for remark in map(str.encode, REMARKS):
        if content.find(remark[:1], start) >= 0 and content.find(remark, start) >= 0:
            return None
    stream = io.BytesIO(content)
    stream.seek(start)
    try:
        table = pd.read_csv(
            stream,
            sep=r"\s+" if separator == " " else separator,
            header=None,
            dtype={at: float if plain else object for at, plain in enumerate(is_plain)},
            decimal=mark,
            na_values={at: _GAPS for at, plain in enumerate(is_plain) if plain},
            keep_default_na=False,
            skipinitialspace=True,
        )
    except ValueError:
        return None
    count, width = table.shape
    if count != content.count(b"\n", start, end) + 1 or width != len(is_plain):
        return None
    last = table[width - 1]
    if (last.isna() if is_plain[-1] else last == "").any():  # which pandas also adds to a short row
        is_whole = content.count(separator.encode(), start) == count * (width - 1)
        return table if is_whole and separator != " " else None
    return table
