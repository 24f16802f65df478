"""The file in which a linear model is saved."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from pyomo_models.support.errors import ModelError
from pyomo_models.support.files import StrPath, write_text
from pyomo_models.support.saved import read_json, validated

FORMAT_VERSION = 2  # adds the delays, which a reader of version 1 would silently drop
KIND = "linear_model"
MAX_BYTES = 1_000_000
_WHAT = "linear model"
_REMEDY = "Save it again with 'dynrelax identify --save' or LinearModel.save."


class _Content(BaseModel):
    model_config = ConfigDict(strict=True)

    format_version: Literal[1, 2]
    output: str
    inputs: list[str]  # a tool that sorts keys must not reorder the model's inputs
    denominator: list[float]
    numerators: dict[str, list[float]]
    operating_point: dict[str, float]
    delays: dict[str, float] = {}


def write(path: StrPath, model: Mapping[str, Any]) -> None:
    """A model without dead time is written as version 1, which every release reads."""
    content = {"format_version": FORMAT_VERSION, "kind": KIND, "inputs": list(model["numerators"])}
    content |= model
    if not any(model["delays"].values()):
        content["format_version"] = 1
        del content["delays"]
    write_text(path, json.dumps(content, indent=1, allow_nan=False) + "\n")


def read(path: StrPath) -> dict[str, Any]:
    """The arguments of the saved `LinearModel`."""
    if Path(path).is_file() and Path(path).stat().st_size > MAX_BYTES:
        raise ModelError(f"'{path}' is over the limit of 1 MB for a {_WHAT}. Check the path.")
    found = read_json(path, _WHAT, _REMEDY)
    if not isinstance(found, dict) or found.get("kind") != KIND:
        raise ModelError(f"'{path}' holds no saved {_WHAT}. {_REMEDY}")
    content = validated(_Content, found, path, _WHAT, FORMAT_VERSION, _REMEDY)
    inputs = sorted(content.inputs)
    if (
        sorted(content.numerators) != inputs
        or {*content.operating_point} != {*inputs, content.output}
        or (content.format_version > 1 and sorted(content.delays) != inputs)
    ):
        raise ModelError(f"'{path}' is damaged: its parts name different signals. {_REMEDY}")
    numerators = {name: content.numerators[name] for name in content.inputs}
    return content.model_dump(exclude={"format_version", "inputs"}) | {"numerators": numerators}
