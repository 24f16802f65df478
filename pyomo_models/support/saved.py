"""Reads the JSON files that users keep, and refuses those that are newer or damaged."""

import json
import math
from pathlib import Path
from typing import Any, TypeVar

from pyomo_models.support.errors import ModelError
from pyomo_models.support.files import StrPath

Record = TypeVar("Record")

MAX_BYTES = 500_000_000


def read_json(path: StrPath, what: str, remedy: str) -> Any:
    try:
        if Path(path).stat().st_size > MAX_BYTES:
            raise ModelError(f"'{path}' is over the limit of {MAX_BYTES // 10**6} MB for a {what}.")
        data = Path(path).read_bytes()
    except OSError as error:
        raise ModelError(f"Cannot read '{path}': {error.strerror}. Check the path.") from None
    try:
        return json.loads(data, parse_constant=_finite, parse_float=_finite)
    except (ValueError, RecursionError) as error:
        raise ModelError(f"'{path}' is damaged or is not JSON ({error}). {remedy}") from None


def validated(
    kind: type[Record], content: Any, path: StrPath, what: str, newest: int, remedy: str
) -> Record:
    """The content as a dataclass, if its `format_version` is at most `newest`."""
    from pydantic import TypeAdapter, ValidationError

    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int) or version < 1:
        raise ModelError(f"'{path}' holds no saved {what}. {remedy}")
    if version > newest:
        raise ModelError(
            f"'{path}' has format version {version}, and this dynrelax reads up to {newest}. "
            "Upgrade dynrelax to open it."
        )
    try:
        return TypeAdapter(kind).validate_python(content)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise ModelError(f"'{path}' is damaged at '{place}': {first['msg']}. {remedy}") from None


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{text} is not a finite number")
    return number
