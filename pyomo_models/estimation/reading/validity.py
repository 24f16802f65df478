"""Readings that are none: codes for a missing value, and those that a flag marks as bad."""

import re
from collections.abc import Collection

import numpy as np

from pyomo_models.estimation.reading.columns import Column
from pyomo_models.support.arrays import Flags, Floats

CAMPBELL_CODES = (-7999.0, 7999.0, -6999.0, 6999.0, -9999.0, -99999.0)
_COMMON_CODES = (
    *CAMPBELL_CODES,
    *(
        -999.0,
        -999.9,
        -999.99,
        -999.25,
        -9999.9,
        -9999.99,
        -999999.0,
        -888.88,
        -32768.0,
        -(2.0**31),
    ),
    *(999.9, 9999.0, 9999.9, 99999.0, 999999.0, -9.9e37, 9.9e37, 9.91e37),
)
_SMALLEST_CODE = min(map(abs, _COMMON_CODES))
_QUALITY = re.compile(
    r"(.*[\W_]|opc|data|)(quality|qualität|validity|valid|status|flag)"
    r"([ _]?(code|flag))?([ _.]\d+)?",
    re.IGNORECASE,
)
_BAD = re.compile(r"bad|invalid|not valid|schlecht|ungültig", re.IGNORECASE)
_OPC_GOOD, _OPC_UNCERTAIN = 192, 64  # below which a quality is bad


def codes_in(values: Floats, certain: Collection[float]) -> list[float]:
    """The codes for a missing value that lie far outside all the other readings.

    Those that the logger is `certain` to write need only lie outside them.
    """
    large = np.unique(values[np.abs(values) >= _SMALLEST_CODE])
    present = large[np.isin(large, _COMMON_CODES)].tolist()
    if not present:
        return []
    others = values[~np.isin(values, present) & ~np.isnan(values)]
    if not others.size:
        return [code for code in present if code < 0 or code in certain or code > 1e37]
    return [
        code
        for code in present
        if max(others.min() - code, code - others.max()) > (0 if code in certain else abs(code) / 2)
    ]


def is_quality(column: Column) -> bool:
    return _QUALITY.fullmatch(column.name) is not None


def marked_bad(column: Column) -> Flags | None:
    """The rows that a column of quality flags rejects. None if it is no such column."""
    if not is_quality(column):
        return None
    which, cells = column.labels
    flags = [cell.casefold() for cell in cells]
    if "valid" in column.name.casefold() and set(flags) <= {"0", "1", "2", "true", "false"}:
        return ~np.isin(flags, ("1", "true"))[which]
    if str(_OPC_GOOD) in flags and all(flag.isdigit() and int(flag) < 256 for flag in flags):
        return (np.array(cells, dtype=int) < _OPC_UNCERTAIN)[which]
    if column.holds_values:
        return None
    return np.array([_BAD.match(flag) is not None for flag in flags])[which]
