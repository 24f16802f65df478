"""The file in which a linear model is saved."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from pyomo_models.support.errors import ModelError
from pyomo_models.support.files import StrPath, write_text

FORMAT_VERSION = 1
KIND = "linear_model"
MAX_BYTES = 1_000_000
_REMEDY = "Save it again with 'dynrelax identify --save' or LinearModel.save."


class _Content(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    output: str
    inputs: list[str]  # a tool that sorts keys must not reorder the model's inputs
    denominator: list[float]
    numerators: dict[str, list[float]]
    operating_point: dict[str, float]


def write(path: StrPath, model: Mapping[str, Any]) -> None:
    content = {"format_version": FORMAT_VERSION, "kind": KIND, "inputs": list(model["numerators"])}
    write_text(path, json.dumps({**content, **model}, indent=1, allow_nan=False) + "\n")


def read(path: StrPath) -> dict[str, Any]:
    """The arguments of the saved `LinearModel`."""
    found = _read_json(Path(path))
    version = found.get("format_version") if isinstance(found, dict) else None
    if type(version) is not int or version < 1 or found.get("kind") != KIND:
        raise ModelError(f"'{path}' holds no saved linear model. {_REMEDY}")
    if version > FORMAT_VERSION:
        raise ModelError(
            f"'{path}' has format version {version}, and this dynrelax reads up to "
            f"{FORMAT_VERSION}. Upgrade dynrelax to open it."
        )
    try:
        content = _Content.model_validate(found)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise ModelError(f"'{path}' is damaged at '{place}': {first['msg']}. {_REMEDY}") from None
    signals = {*content.inputs, content.output}
    if sorted(content.inputs) != sorted(content.numerators) or signals != {
        *content.operating_point
    }:
        raise ModelError(f"'{path}' is damaged: its parts name different signals. {_REMEDY}")
    numerators = {name: content.numerators[name] for name in content.inputs}
    return content.model_dump(exclude={"inputs"}) | {"numerators": numerators}


def _read_json(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ModelError(f"Cannot read '{path}': {error.strerror}. Check the path.") from None
    if len(data) > MAX_BYTES:
        raise ModelError(f"'{path}' is over the limit of 1 MB for a linear model. Check the path.")
    try:
        return json.loads(data)
    except (ValueError, RecursionError) as error:
        raise ModelError(f"'{path}' is damaged or is not JSON ({error}). {_REMEDY}") from None
