"""The parts of a diagnosis as pandas tables."""

import pandas as pd

from pyomo_models.support.errors import unknown_name
from relaxation.result import Diagnosis

_LIMIT = ["name", "side", "value", "unit"]
_COLUMNS = {
    "repairs": ["repair", *_LIMIT, "amount", "start", "end", "objective", "verified"],
    "conflicts": ["conflict", "kind", "minimal", *_LIMIT, "hard", "start", "end"],
    "violations": [*_LIMIT, "peak", "start", "end"],
    "findings": ["code", "components", "message", "remedy"],
}


def as_table(result: Diagnosis, part: str) -> pd.DataFrame:
    if part not in _COLUMNS:
        raise unknown_name("table", part, _COLUMNS)
    rows = {
        "repairs": [
            {"repair": count, **vars(repair), **vars(change)}
            for count, repair in enumerate(result.repairs, start=1)
            for change in repair.changes
        ],
        "conflicts": [
            {"conflict": count, **vars(conflict), **vars(limit)}
            for count, conflict in enumerate(result.conflicts, start=1)
            for limit in conflict.limits
        ],
        "violations": [vars(violation) for violation in result.violations],
        "findings": [vars(finding) for finding in result.findings],
    }
    return pd.DataFrame(rows[part], columns=_COLUMNS[part])
