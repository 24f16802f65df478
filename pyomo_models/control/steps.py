"""What a controller and a plant exchange in each cycle."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol


@dataclass(frozen=True)
class Concession:
    """A limit that a plan exceeds, by up to `peak`, between two times of the run."""

    name: str
    side: str
    peak: float
    start: float
    end: float


@dataclass(frozen=True)
class Step:
    """One cycle's answer. There is always a `move`, and `status` says where it comes from.

    'ok': a plan within all limits. 'recovered': a plan with `violations`. 'failed': the limits
    leave no plan. 'fallback': a solver, deadline or measurement let the cycle down. After the
    last two, `message` says what the move is instead.
    """

    time: float
    move: dict[str, float]
    status: Literal["ok", "recovered", "fallback", "failed"] = "ok"
    message: str = ""
    violations: tuple[Concession, ...] = ()
    setpoints: dict[str, float] = field(default_factory=dict, repr=False)
    limits: dict[str, float] = field(default_factory=dict, repr=False)  # by 'name:side'


class Controller(Protocol):
    """It keeps its own clock, which starts at zero."""

    @property
    def sample_time(self) -> float: ...

    def step(self, measurement: Any) -> Step: ...


class Plant(Protocol):
    def measure(self) -> Mapping[str, float]: ...

    def advance(self, move: Mapping[str, float], duration: float) -> None: ...
