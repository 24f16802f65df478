"""The settings of re-identification."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pyomo_models.adaptive.modulating import Candidate
from pyomo_models.adaptive.selection import Delays, Limits
from pyomo_models.support import checks
from pyomo_models.support.errors import ModelError


@dataclass(frozen=True)
class Adaptation:
    """When to identify again. Windows are in intervals, and the defaults suit a slow thermal plant.

    `variance` separates a still signal from an excited one: one number, or one by signal. Data are
    informative if `informative_inputs` inputs, or all, are excited and correlate with the output.
    A model is rejected unless its gains lie strictly within `gain_limits`, which go by input.

    `refine` minimises each model's simulation error. That fits the operating point too, so no still
    interval is needed, and rejects a model if a gain's standard error exceeds `gain_tolerance` of
    it. `delays` has, by input, a dead time or the range in which `refine` seeks it. Other inputs
    keep the dead time of the given model, or none.
    """

    candidates: Sequence[Candidate] = (
        Candidate(3, 4, 150.0),
        Candidate(3, 4, 200.0),
        Candidate(5, 6, 200.0),
    )
    gain_limits: Mapping[str, Limits] = field(default_factory=dict)
    interval: float = 250.0
    observer_window: float = 500.0
    variance: float | Mapping[str, float] = 0.01
    correlation: float = 0.5
    informative_inputs: int = 2
    error_threshold: float = 500.0
    first_window: int = 8
    update_window: int = 16
    replace_window: int | None = 4  # None never replaces
    refine: bool = False
    delays: Delays = field(default_factory=dict)
    gain_tolerance: float = 0.15

    def __post_init__(self) -> None:
        for name in ("interval", "observer_window", "error_threshold", "gain_tolerance"):
            checks.positive(name, getattr(self, name))
        for each in (
            self.variance.values() if isinstance(self.variance, Mapping) else [self.variance]
        ):
            checks.positive("variance", each)
        if not 0 <= checks.finite("correlation", self.correlation) < 1:
            raise ModelError(f"correlation must be from 0 to below 1, not {self.correlation!r}.")
        checks.whole("informative_inputs", self.informative_inputs, 0, 100)
        least = math.ceil(self.observer_window / self.interval)
        for name in ("first_window", "update_window", "replace_window"):
            if name != "replace_window" or self.replace_window is not None:
                what = f"To cover the observer's window, {name}"
                checks.whole(what, getattr(self, name), least, 1000)
