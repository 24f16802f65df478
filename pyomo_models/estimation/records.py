"""The parts of a fit's result."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """`experiment` is empty for a shared parameter. An error of None has no finite value."""

    name: str
    value: float
    standard_error: float | None
    determined: bool
    at_bound: bool = False
    unit: str = ""
    experiment: str = ""

    @property
    def label(self) -> str:
        return f"{self.name} ({self.experiment})" if self.experiment else self.name


@dataclass(frozen=True, kw_only=True)
class Output:
    """One measured series. `rms` and `worst` are of all `samples`; the lists may be thinned."""

    name: str
    experiment: str
    unit: str = ""
    samples: int
    rms: float
    worst: float
    band: float | None = None
    times: list[float] = field(repr=False)
    measured: list[float] = field(repr=False)
    fitted: list[float] = field(repr=False)
    curve_times: list[float] = field(default_factory=list, repr=False)
    curve: list[float] = field(default_factory=list, repr=False)  # the model, between samples too


@dataclass(frozen=True, kw_only=True)
class RateLimit:
    """Active from `start` to `end`. The rate is `closest` where it comes nearest to `limit`."""

    name: str
    experiment: str
    side: Literal["lower", "upper"]
    unit: str = ""
    start: float | None
    end: float | None
    closest: float
    limit: float

    @property
    def active(self) -> bool:
        return self.start is not None
