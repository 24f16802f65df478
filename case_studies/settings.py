"""Reads and changes a scenario's settings. Those of nested dataclasses go by their own names."""

import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from types import NoneType
from typing import Any, Literal, get_args, get_origin, get_type_hints

from pyomo_models.support.errors import ModelError, unknown_name

_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_EXPECTED = {
    bool: "true or false",
    int: "a whole number",
    float: "a finite number",
    NoneType: "none",
}


def current(settings: Any) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for each in fields(settings):
        value = getattr(settings, each.name)
        if is_dataclass(value):
            values = current(value) | values
        elif isinstance(value, bool | int | float | str | NoneType):
            values[each.name] = value
    return values


def changed(settings: Any, changes: Mapping[str, Any]) -> Any:
    """A copy with the changes, whose values may be text."""
    for name in changes.keys() - current(settings).keys():
        raise unknown_name("setting", name, current(settings))
    hints = get_type_hints(type(settings))
    updates = {}
    for each in fields(settings):
        value = getattr(settings, each.name)
        if is_dataclass(value):
            inner = current(value).keys() - hints.keys()
            updates[each.name] = changed(
                value, {name: changes[name] for name in inner & changes.keys()}
            )
        elif each.name in changes:
            updates[each.name] = _convert(
                each.name, str(changes[each.name]).strip(), hints[each.name]
            )
    return replace(settings, **updates)


def _convert(name: str, text: str, hint: Any) -> Any:
    if get_origin(hint) is Literal:
        if text not in get_args(hint):
            raise unknown_name(f"choice of {name}", text, get_args(hint))
        return text
    kinds = get_args(hint) or (hint,)
    if NoneType in kinds and text.lower() == "none":
        return None
    if bool in kinds and text.lower() in _TRUTH:
        return _TRUTH[text.lower()]
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if int in kinds and number.is_integer():
        return int(number)
    if float in kinds and math.isfinite(number):
        return number
    if str in kinds:
        return text
    expected = " or ".join(_EXPECTED.get(kind, str(kind)) for kind in kinds)
    raise ModelError(f"The setting '{name}' must be {expected}, not '{text}'.")
