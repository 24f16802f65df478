"""How a limit, its value and its times are put into words."""

import math
from collections.abc import Sequence

from pyomo_models.plotting.text import number, quantity
from relaxation.results.content import Content
from relaxation.results.records import Change, LimitWindow

_ROUNDING = 2e-3  # of the last digit shown, which is solver noise rather than part of the amount


def as_written(limit: LimitWindow) -> str:
    """The limit's value, to six digits or, if it is large, to the hundredth."""
    whole_digits = len(f"{abs(limit.value or 0.0):.0f}")
    return quantity(limit.value, limit.unit, min(max(6, whole_digits + 2), 12))


def times(window: LimitWindow, result: Content) -> str:
    """Such as '5 to 10 h, x 0.4 to 1'."""
    spans = [f"{each.axis} {_span(each.start, each.end)}" for each in window.where]
    if window.start is None or window.end is None:
        return ", ".join(spans)
    if result.axis.stepped:
        own = " to ".join(dict.fromkeys(map(result.axis.label, (window.start, window.end))))
    else:
        own = f"{_span(window.start, window.end)} {result.time_unit}".strip()
    return ", ".join([own, *spans])


def _span(start: float, end: float) -> str:
    first = number(0.0 if abs(start) < 1e-4 * abs(end) else start, 3)
    return first if first == number(end, 3) else f"{first} to {number(end, 3)}"


def during(window: LimitWindow, result: Content) -> str:
    """Such as ' from t = 5 to 10 h'."""
    text = times(window, result)
    if window.start is None:
        return text and f" at {text}"
    lead = "" if result.axis.labels else f"{result.axis.symbol} = "
    return f" {'from' if ' to ' in text.split(',')[0] else 'at'} {lead}{text}"


def axis_name(result: Content) -> str:
    return result.axis.symbol if result.axis.stepped or result.axis.kind == "space" else "time"


def relation(limit: LimitWindow) -> str:
    """Such as 'T[*] >= 650 K'."""
    symbol = "=" if limit.source in ("target", "data") else "<=" if limit.side == "upper" else ">="
    return f"{limit.name} {symbol} {as_written(limit)}"


def label(limit: LimitWindow) -> str:
    kind = {"target": "target", "data": "value"}.get(limit.source, limit.side)
    return f"{limit.name} {kind}"


def remarks(limit: LimitWindow) -> str:
    notes = [
        limit.doc,
        "varies" if limit.varies else "",
        "the property package's range of validity" if limit.validity else "",
        "hard" if getattr(limit, "hard", False) else "",
    ]
    return "; ".join(filter(None, notes))


def new_value(change: Change) -> str:
    """Rounded away from the old value, so that the figure shown is enough."""
    if change.value is None:
        return ""
    sign = 1 if change.side == "upper" else -1
    return number(sign * _rounded_up(sign * change.value + change.amount, change.amount), 12)


def signed_amount(change: Change) -> str:
    return ("+" if change.side == "upper" else "-") + amount(change)


def amount(change: Change) -> str:
    return number(_rounded_up(change.amount, change.amount), 5)


def least(change: Change) -> str:
    """Rounded down, so that it stays a lower bound."""
    return number(-_rounded_up(-(change.least or 0.0), change.amount, 0.0), 5)


def _rounded_up(figure: float, size: float, noise: float = _ROUNDING) -> float:
    step = 10.0 ** (math.floor(math.log10(size) + 1e-4) - 3)
    return math.ceil(figure / step - noise) * step


def share(fraction: float) -> str:
    return "0.01 %" if fraction < 1e-4 else f"{number(100 * fraction, 2)} %"


def joined(parts: Sequence[str], word: str = "and", most: int = 8) -> str:
    if len(parts) > most:
        parts = [*parts[: most - 1], f"{len(parts) - most + 1} more"]
    return f" {word} ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
