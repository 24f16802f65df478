"""Tables in long format, where each row names the signal that it measures."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_models.estimation.reading.cells import Form
from pyomo_models.estimation.reading.columns import Column
from pyomo_models.estimation.reading.names import match_name, time_rank
from pyomo_models.estimation.reading.validity import is_quality
from pyomo_models.support.arrays import Floats, Indices
from pyomo_models.support.errors import ModelError, listing, unknown_name

MAX_TAGS = 10_000
_TAG = re.compile(
    r"(tag|var|variable|sensor|channel|ch|signal|point|item|parameter|metric|field|entity|node|"
    r"probe|device|series|topic|messstelle|kanal|)(name|id|index|no|nr|number|path|)"
)
_VALUE = re.compile(r"(var|tag|num|float|real|raw|mess|process|)(value|val|wert|reading|state)")
_UNIT = re.compile(r"(eng|engineering|)(units?|uom|einheit)(ofmeasure(ment)?)?")
_REPLICATE = re.compile(
    r"(rep|replicate|repeat|repetition|run|trial|sample|batch|well|flask|experiment)(id|no|nr|)"
)
_STATES = {
    "on",
    "off",
    "true",
    "false",
    "open",
    "closed",
    "yes",
    "no",
    "ok",
    "good",
    "bad",
    "high",
    "low",
}

Part = tuple[Indices, list[Column]]  # some rows' positions, and their columns


def split_by_tag(
    columns: list[Column], seconds: Floats, tag: str | None, notes: list[str]
) -> list[Part] | None:
    """Each signal's rows, with its columns named after it; or None for a table in wide format."""
    labels = _label_columns(columns, seconds) if tag is None else _named(columns, tag)
    if not labels:
        return None
    codes, names = _codes(labels)
    for at in labels[0].gaps if "" in names else ():
        raise labels[0].fault(at, "names no signal. Fill it in, or delete the row.")
    if len(names) > MAX_TAGS:
        raise ModelError(f"'{labels[0].name}' names more than {MAX_TAGS:,} signals. Export fewer.")
    rest = [column for column in columns if column not in labels]
    values = [each for each in rest if _VALUE.fullmatch(_key(each)) and each.holds_values]
    values = values or [each for each in rest if _is_reading(each)]
    if not values:
        return None
    places = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    units = next((each.split(places) for each in rest if _UNIT.fullmatch(_key(each))), None)
    kept = [column for column in rest if column in values or is_quality(column)]
    pieces = [column.split(places) for column in kept]
    parts = []
    for code, (name, at) in enumerate(zip(names, places, strict=True)):
        unit = _one_unit(units[code]) if units else ""
        name = f"{labels[0].name} {name}" if name.isdigit() else name
        own = [
            replace(
                piece[code],
                name=name if len(values) == 1 else f"{name} {column.name}",
                unit=unit or column.unit,
            )
            for column, piece in zip(kept, pieces, strict=True)
            if column in values
        ]
        own += [
            piece[code] for column, piece in zip(kept, pieces, strict=True) if column not in values
        ]
        parts.append((at, own))
    notes.append(
        f"Each row is a reading of the signal that '{labels[0].name}' names, so each signal "
        f"becomes a column: {listing(names)}."
    )
    return parts


def _key(column: Column) -> str:
    return re.sub(r"[\W_]", "", column.name.casefold())


def _named(columns: Sequence[Column], tag: str) -> list[Column]:
    by_name = {column.name: column for column in columns if column.name}
    found = match_name(tag, by_name)
    if tag and found is None:
        raise unknown_name("tag column", tag, by_name)
    return [by_name[found]] if found else []


def _is_reading(column: Column) -> bool:
    is_other = time_rank(column.name) > 1 or is_quality(column) or not column.name
    return not is_other and column.form is Form.NUMBER and column.holds_values


def _codes(labels: Sequence[Column]) -> tuple[Indices, list[str]]:
    import pandas as pd

    codes, names = labels[0].labels
    for column in labels[1:]:
        own, cells = column.labels
        codes, pairs = pd.factorize(codes * len(cells) + own)
        names = [f"{names[pair // len(cells)]} {cells[pair % len(cells)]}" for pair in pairs]
    return codes, names


def _label_columns(columns: Sequence[Column], seconds: Floats) -> list[Column]:
    """The columns that tell the signals apart, the likeliest first."""
    has_value = any(_VALUE.fullmatch(_key(each)) and each.holds_values for each in columns)
    readings = sum(map(_is_reading, columns))
    found: list[Column] = []
    single: list[Column] = []
    count = 1
    for column in sorted(columns, key=lambda each: (not _is_tag(each), each.holds_values)):
        key, is_text = _key(column), not column.holds_values
        is_other = is_quality(column) or _UNIT.fullmatch(key) or _REPLICATE.fullmatch(key)
        if is_other or not (is_text or _is_tag(column)):
            continue
        codes, names = _codes([*found, column])
        if not is_text and not all(re.fullmatch(r"(.* )?\d+", name) for name in names):
            continue  # a measurement that is called 'signal' or 'sensor'
        is_declared = is_text and _is_tag(column) and has_value
        if len(names) == count or (column.gaps.size and not is_declared):
            single += [column] * (is_declared and len(names) == 1)
            continue
        is_state = {name.casefold() for name in names} <= _STATES
        may_take_turns = not is_state and (_is_tag(column) or readings == 1) and not found
        if (is_declared and not found) or _run_side_by_side(codes, seconds, may_take_turns, found):
            found, count = [*found, column], len(names)
    return found or single[:1]


def _is_tag(column: Column) -> bool:
    return bool(column.name) and _TAG.fullmatch(_key(column)) is not None and bool(_key(column))


def _run_side_by_side(
    codes: Indices, seconds: Floats, may_take_turns: bool, coarser: Sequence[Column]
) -> bool:
    """Whether labels cover the same stretch of time, unlike the phases of one run."""
    if codes.max() + 1 > len(codes) / 2:
        return False
    outer = _codes(coarser)[0] if coarser else np.zeros(len(codes), dtype=int)
    order = np.lexsort((seconds, outer))
    changes = (np.diff(codes[order]) != 0) & (np.diff(outer[order]) == 0)
    together = np.diff(seconds[order]) == 0
    shares_times = together.mean() > 0.2 and changes[together].mean() > 0.9
    return bool(shares_times or (may_take_turns and changes.mean() > 0.5))


def _one_unit(column: Column) -> str:
    cells = column.cells()
    first = next(filter(None, cells), "")
    for at in (at for at, cell in enumerate(cells) if cell not in (first, "")):
        raise column.fault(at, f"differs from this signal's unit above, {first}. Convert one.")
    return first
