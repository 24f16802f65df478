"""Reads a saved diagnosis."""

import json
import math
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from pyomo_models.errors import ModelError
from pyomo_models.files import StrPath
from relaxation.records import Repair
from relaxation.result import FORMAT_VERSION, Diagnosis

MAX_BYTES = 500_000_000
_REMEDY = "Save it again with --json or Diagnosis.save."


def load_diagnosis(path: StrPath) -> Diagnosis:
    """From a diagnosis file, or from the `summary.json` of a case study's run."""
    content = _read_json(Path(path))
    if isinstance(content, dict) and "scenario" in content:
        content = content.get("diagnosis")
    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int) or version < 1:
        raise ModelError(f"'{path}' holds no saved diagnosis. {_REMEDY}")
    if version > FORMAT_VERSION:
        raise ModelError(
            f"'{path}' has format version {version}, and this dynrelax reads up to "
            f"{FORMAT_VERSION}. Upgrade dynrelax to open it."
        )
    try:
        result = TypeAdapter(Diagnosis).validate_python(content)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise ModelError(f"'{path}' is damaged at '{place}': {first['msg']}. {_REMEDY}") from None
    if not _is_coherent(result):
        raise ModelError(f"'{path}' is damaged: its parts do not fit together. {_REMEDY}")
    return result


def _read_json(path: Path) -> Any:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise ModelError(
                f"'{path}' is over the limit of {MAX_BYTES // 10**6} MB for a diagnosis."
            )
        data = path.read_bytes()
    except OSError as error:
        raise ModelError(f"Cannot read '{path}': {error.strerror}. Check the path.") from None
    try:
        return json.loads(data, parse_constant=_finite, parse_float=_finite)
    except (ValueError, RecursionError) as error:
        raise ModelError(f"'{path}' is damaged or is not JSON ({error}). {_REMEDY}") from None


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{text} is not a finite number")
    return number


def _is_coherent(result: Diagnosis) -> bool:
    plans: list[Diagnosis | Repair] = [result, *result.repairs]
    traces = [trace for plan in plans for trace in plan.traces]
    return (
        all(
            len(values) == len(plan.trajectories.times)
            for plan in plans
            for values in plan.trajectories.series.values()
        )
        and all(len(each.values) == len(each.limit) == (len(each.times) or 1) for each in traces)
        and all(len(each.simulated) in (0, len(each.values)) for each in traces)
        and all(
            [len(line) for line in each.excess] == [len(each.times)] * len(each.places)
            for each in traces
        )
        and all(
            repair.changes and all(change.amount > 0 for change in repair.changes)
            for repair in result.repairs
        )
        and all(conflict.limits for conflict in result.conflicts)
        and all(
            len(each.first_amounts) == len(each.second_amounts) == len(each.objectives)
            for each in result.frontiers
        )
    )
