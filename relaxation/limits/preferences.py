"""The user's word on limits: which are hard, their scales, largest slacks and priorities."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from pyomo_models.dynamics.axes.places import as_references, names_for, select
from pyomo_models.support.errors import ModelError, unknown_name
from relaxation.limits.catalogue import Limits
from relaxation.limits.history import sigmas_from
from relaxation.limits.limit import SIDES, Limit, Source

_WITH_SIDE = re.compile(r"(.+?)[: ](lower|upper)")


@dataclass(frozen=True)
class Preferences:
    """A limit is named by a component, a slice or a name, alone or with a side.

    `model.T`, `"T[*]"`, `"T:lower"` and `(model.T, "lower")` all work.
    """

    hard: Any = None
    soft: Any = None
    sigma: Any = None
    max_slack: Any = None
    priority: Any = None
    physics: Any = field(default=None, kw_only=True)
    sigma_from: Any = field(default=None, kw_only=True)

    def without_sides(self, setting: str) -> list[Any]:
        """What one setting names."""
        given = getattr(self, setting)
        if setting in ("hard", "soft"):
            return [_split(each)[0] for each in _references(given)]
        return [_split(each)[0] for each, _ in _pairs(setting, given)]

    def named(self) -> list[Any]:
        settings = ("hard", "soft", "sigma", "max_slack", "priority")
        return [each for setting in settings for each in self.without_sides(setting)]

    def apply_to(self, limits: Limits) -> None:
        for reference in _references(self.soft):
            for limit in find_limits(limits, reference):
                limit.hard = limit.immovable
                limit.is_guard = limit.is_sign = limit.is_packaged = False
        for reference in _references(self.hard):
            for limit in find_limits(limits, reference):
                limit.hard = True
        if self.sigma_from is not None:
            for limit, sigma in sigmas_from(self.sigma_from, limits).items():
                limit.sigma = sigma
        rules: list[tuple[str, str, Callable[[float], bool]]] = [
            ("sigma", "a positive number", lambda number: 0 < number < math.inf),
            ("max_slack", "a positive number", lambda number: number > 0),
            ("priority", "a finite number", math.isfinite),
        ]
        for setting, demand, allowed in rules:
            for reference, number in _pairs(setting, getattr(self, setting)):
                chosen = find_limits(limits, reference)
                if not isinstance(number, Real) or not allowed(float(number)):
                    raise ModelError(
                        f"The {setting} of {chosen[0].name} must be {demand}, not {number!r}."
                    )
                for limit in chosen:
                    setattr(limit, setting, float(number))


def find_limits(limits: Limits, reference: Any) -> list[Limit]:
    reference, side = _split(reference)
    known = [limit.name for limit in limits]
    wanted = names_for(reference, limits.system.locate)
    names = set().union(*(select(name, known) for name in wanted))
    if not names:
        shown = [limit.shown for limit in limits]
        raise unknown_name("limit", wanted[0] if wanted else str(reference), shown)
    found = [limit for limit in limits if limit.name in names and side in (None, limit.side)]
    if not found:
        raise ModelError(
            f"{min(names)} has no {side} limit. Leave the side out, or name the other."
        )
    # A variable's name means its limits; its adjustable initial value has a name of its own.
    return [limit for limit in found if limit.source is not Source.DATA] or found


def _split(reference: Any) -> tuple[Any, str | None]:
    if isinstance(reference, str) and (match := _WITH_SIDE.fullmatch(reference)):
        return match[1], match[2]
    return reference if _has_side(reference) else (reference, None)


def _has_side(reference: Any) -> bool:
    is_pair = isinstance(reference, tuple) and len(reference) == 2
    return is_pair and isinstance(reference[1], str) and reference[1] in SIDES.values()


def _references(given: Any) -> list[Any]:
    return [given] if _has_side(given) else as_references(given)


def _pairs(setting: str, given: Any) -> list[tuple[Any, Any]]:
    try:
        pairs = given.items() if isinstance(given, Mapping) else given or ()
        return [(reference, number) for reference, number in pairs]
    except (TypeError, ValueError):
        raise ModelError(
            f"{setting} must map limits to numbers, such as {{'T:lower': 1.0}}."
        ) from None
