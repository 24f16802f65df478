"""The parts of a diagnosis as pandas tables."""

import pandas as pd

from pyomo_models.support.errors import unknown_name
from relaxation.results.content import Content

_LIMIT = ["name", "side", "value", "unit"]
_REPAIR = ["repair", *_LIMIT, "amount", "start", "end", "objective", "verified"]
_COLUMNS = {
    "repairs": _REPAIR,
    "data_repairs": _REPAIR,
    "conflicts": ["conflict", "kind", "minimal", *_LIMIT, "hard", "start", "end"],
    "violations": [*_LIMIT, "peak", "start", "end"],
    "findings": ["code", "components", "message", "remedy"],
}


def as_table(result: Content, part: str) -> pd.DataFrame:
    if part not in _COLUMNS:
        raise unknown_name("table", part, _COLUMNS)
    rows = {
        **{
            name: [
                {"repair": count, **vars(repair), **vars(change)}
                for count, repair in enumerate(getattr(result, name), start=1)
                for change in repair.changes
            ]
            for name in ("repairs", "data_repairs")
        },
        "conflicts": [
            {"conflict": count, **vars(conflict), **vars(limit)}
            for count, conflict in enumerate(result.conflicts, start=1)
            for limit in conflict.limits
        ],
        "violations": [vars(violation) for violation in result.violations],
        "findings": [vars(finding) for finding in result.findings],
    }
    return pd.DataFrame(rows[part], columns=_COLUMNS[part])
