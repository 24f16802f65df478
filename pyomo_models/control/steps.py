"""What a controller and a plant exchange in each cycle."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, Protocol


@dataclass(frozen=True)
class Concession:
    """A limit that a plan or an estimate exceeds, by up to `peak`, between two times of the run."""

    name: str
    side: str
    peak: float
    start: float
    end: float


@dataclass(frozen=True)
class Estimate:
    """An estimator's answer at one sample. There always are `values`, by name.

    `deviations` are their standard deviations. `status` is the first of these that applies:
    'fallback': a solver failed, and a simpler estimate stands in. 'recovered': the measurements
    contradict the limits in `violations`. 'suspect': a reading is far from its prediction.
    'predicted': there was no usable reading. 'ok': none of them. `message` says more.
    """

    time: float
    values: dict[str, float]
    deviations: dict[str, float] = field(repr=False)
    status: Literal["ok", "predicted", "suspect", "recovered", "fallback"] = "ok"
    message: str = ""
    violations: tuple[Concession, ...] = ()
    readings: dict[str, float] = field(default_factory=dict, repr=False)  # NaN for a gap
    unknowns: tuple[str, ...] = field(default=(), repr=False)  # the values that are no variables


@dataclass(frozen=True)
class Step:
    """One cycle's answer. There is always a `move`, and `status` says where it comes from.

    'ok': a plan within all limits. 'recovered': a plan with `violations`. 'failed': the limits
    leave no plan. 'fallback': a solver, deadline or measurement let the cycle down. After the
    last two, `message` says what the move is instead.

    `estimate` is what the controller's estimator found, if it has one. `corrections` are what
    the plan adds to each state's rate, or to a tracked output, to make up for the model's error.
    """

    time: float
    move: dict[str, float]
    status: Literal["ok", "recovered", "fallback", "failed"] = "ok"
    message: str = ""
    violations: tuple[Concession, ...] = ()
    setpoints: dict[str, float] = field(default_factory=dict, repr=False)
    limits: dict[str, float] = field(default_factory=dict, repr=False)  # by 'name:side'
    estimate: Estimate | None = field(default=None, repr=False)
    corrections: dict[str, float] = field(default_factory=dict, repr=False)


class Controller(Protocol):
    """It keeps its own clock, which starts at zero."""

    @property
    def sample_time(self) -> float: ...

    def step(self, measurement: Mapping[str, float], /) -> Step: ...


class Plant(Protocol):
    """`measure` gives its values by name, and `advance` holds a move for a while."""

    def measure(self) -> Mapping[str, float]: ...

    def advance(self, move: Mapping[str, float], duration: float) -> None: ...
