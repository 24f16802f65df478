"""Something about a model that its author should know."""

from collections.abc import Iterable
from dataclasses import dataclass

from pyomo_models.support.errors import ModelError


@dataclass(frozen=True)
class Finding:
    """`message` says what was found and `remedy` what to do next."""

    code: str
    components: tuple[str, ...]
    message: str
    remedy: str
    start: float | None = None
    end: float | None = None
    fatal: bool = False  # the model does not say what was meant, so no verdict on it can stand


class FaultyModelError(ModelError):
    """Stops work on a model that does not say what was meant."""

    def __init__(self, fault: Finding) -> None:
        super().__init__(f"{fault.message} {fault.remedy}")
        self.fault = fault


def finding(
    code: str,
    components: Iterable[str],
    message: str,
    remedy: str,
    times: Iterable[float] = (),
    fatal: bool = False,
) -> Finding:
    moments = [float(time) for time in times]
    start, end = min(moments, default=None), max(moments, default=None)
    return Finding(code, tuple(dict.fromkeys(components)), message, remedy, start, end, fatal)


def once_each(found: Iterable[Finding]) -> list[Finding]:
    first: dict[tuple[str, tuple[str, ...]], Finding] = {}
    for each in found:
        first.setdefault((each.code, each.components), each)
    return list(first.values())
