"""Tables in long format, where each row names the signal that it measures."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_models.estimation.reading.cells import Form, is_gap
from pyomo_models.estimation.reading.columns import Column
from pyomo_models.estimation.reading.names import match_name, time_rank
from pyomo_models.estimation.reading.validity import is_quality
from pyomo_models.support.arrays import Floats, Indices
from pyomo_models.support.errors import ModelError, listing, unknown_name

MAX_TAGS = 10_000
_TAG = re.compile(
    r"(tag|var|variable|sensor|channel|ch|signal|point|item|parameter|metric|field|entity|node|"
    r"probe|device|instrument|series|topic|messstelle|kanal|)(name|id|index|no|nr|number|path|)"
)
_VALUE = re.compile(r"(var|tag|num|float|real|raw|mess|process|)(value|val|wert|reading|state)")
_UNIT = re.compile(r"(eng|engineering|)(units?|uom|einheit)(ofmeasure(ment)?)?")
_NO_TAG = re.compile(  # replicates of one signal, and the phases of one run
    r"(rep|replicate|repeat|repetition|run|trial|sample|batch|well|vial|tube|flask|experiment|"
    r"phase|mode|step|stage|shift)(id|no|nr|)"
)
_FRACTION = re.compile(r"[-+]?\d*[.,]\d+([eE].*)?")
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
    has_one_reading = sum(map(_is_reading, columns)) == 1
    candidates = sorted(filter(_may_label, columns), key=lambda c: (not _is_tag(c), c.holds_values))
    found: list[Column] = []
    for column in candidates:
        is_declared = has_value and _is_tag(column) and _is_text(column)
        codes, names = _codes([*found, column])
        outer = _codes(found)[0] if found else np.zeros(len(codes), dtype=int)
        if len(names) == outer.max() + 1 or (column.gaps.size and not is_declared):
            continue
        shares_times, turns = _overlap(codes, outer, seconds)
        if found or {name.casefold() for name in names} <= _STATES:
            takes_turns = False
        elif has_value:
            takes_turns = is_declared or turns >= len(names) * (1 if _is_tag(column) else 2)
        else:
            is_likely = _is_text(column) and (_is_tag(column) or has_one_reading)
            takes_turns = is_likely and turns > len(codes) / 2
        recurs = is_declared or len(names) <= len(codes) / 2
        if recurs and (shares_times or takes_turns):
            found.append(column)
    alone = [
        c for c in candidates if has_value and _is_tag(c) and _is_text(c) and len(c.labels[1]) == 1
    ]
    return found or alone[:1]


def _may_label(column: Column) -> bool:
    key = _key(column)
    if is_quality(column) or _UNIT.fullmatch(key) or _NO_TAG.fullmatch(key):
        return False
    if not column.holds_values:
        return True
    # A measurement may be called 'signal' or 'sensor' too.
    return _is_tag(column) and not any(map(_FRACTION.fullmatch, column.labels[1]))


def _is_text(column: Column) -> bool:
    return not all(name.lstrip("-").isdigit() or is_gap(name) for name in column.labels[1])


def _is_tag(column: Column) -> bool:
    return bool(column.name) and _TAG.fullmatch(_key(column)) is not None and bool(_key(column))


def _overlap(codes: Indices, outer: Indices, seconds: Floats) -> tuple[bool, int]:
    """Whether labels share times, and how often they change over time, within each `outer` one."""
    order = np.lexsort((seconds, outer))
    changes = (np.diff(codes[order]) != 0) & (np.diff(outer[order]) == 0)
    together = np.diff(seconds[order]) == 0
    return bool(together.mean() > 0.2 and changes[together].mean() > 0.9), int(changes.sum())


def _one_unit(column: Column) -> str:
    cells = column.cells()
    first = next(filter(None, cells), "")
    for at in (at for at, cell in enumerate(cells) if cell not in (first, "")):
        raise column.fault(at, f"differs from this signal's unit above, {first}. Convert one.")
    return first
