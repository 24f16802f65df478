"""Checks of the numbers and names that users pass in."""

import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

from pyomo_models.support.errors import ModelError, unknown_name


def finite(what: str, value: Any) -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not math.isfinite(value):
        raise ModelError(f"{what} must be a finite number, not {value!r}.")
    return float(value)


def positive(what: str, value: Any, or_zero: bool = False, or_infinite: bool = False) -> float:
    if (
        not (or_infinite and value == math.inf)
        and finite(what, value) <= 0
        and not (or_zero and value == 0)
    ):
        raise ModelError(f"{what} must be positive{' or zero' if or_zero else ''}, not {value!r}.")
    return float(value)


def positive_fields(record: Any, *names: str, or_zero: bool = False) -> None:
    """Those attributes of a record of settings or parameters."""
    for name in names:
        positive(name, getattr(record, name), or_zero)


def whole(what: str, value: Any, least: int, most: int) -> int:
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise ModelError(f"{what} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def span(what: str, limits: Sequence[float | None] | None) -> tuple[float, float]:
    """A lower and an upper limit, with infinity for None."""
    try:
        low, high = (None, None) if limits is None else limits
        low, high = -math.inf if low is None else low, math.inf if high is None else high
        if low <= high and low < math.inf and high > -math.inf:
            return float(low), float(high)
    except (TypeError, ValueError):
        pass
    raise ModelError(f"{what} must be a lower and an upper value in that order, not {limits!r}.")


def names(given: str | Iterable[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


def known(what: str, given: str | Iterable[str], choices: Iterable[Any]) -> tuple[str, ...]:
    found, allowed = names(given), list(choices)
    for name in found:
        if name not in allowed:
            raise unknown_name(what, str(name), map(str, allowed))
    return found


def distinct(output: str, inputs: Sequence[str]) -> None:
    if not inputs:
        raise ModelError(f"A model of '{output}' needs an input. Name at least one.")
    for at, name in enumerate(inputs):
        if name == output or name in inputs[:at]:
            raise ModelError(f"'{name}' is named twice. Use each signal once, as input or output.")
