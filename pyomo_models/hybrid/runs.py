"""The inputs of one simulation, and its result."""

from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core.expr.numvalue import NumericValue

from pyomo_models.hybrid.declaration import Declaration, Levels, by_name, number
from pyomo_models.hybrid.forward import Segment
from pyomo_models.support import checks
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd

TOLERANCE = 1e-9
MAX_EVENTS = 1000
MAX_INTERVALS = 2000
_ROWS = 400  # of a table, beside those at the integrator's steps


@dataclass(frozen=True)
class Schedule:
    """One line of `inputs` for each interval."""

    lengths: Floats
    inputs: Floats
    parameters: Floats

    @classmethod
    def of(
        cls,
        process: Declaration,
        lengths: Any,
        inputs: Mapping[Any, Any] | None,
        parameters: Mapping[str, float] | None = None,
    ) -> "Schedule":
        """Inputs and parameters that are not given have the values of their variables."""
        spans = _numbers(lengths, "Each interval's length")
        if not 1 <= len(spans) <= MAX_INTERVALS:
            raise ModelError(f"Give 1 to {MAX_INTERVALS:,} interval lengths, not {len(spans):,}.")
        if spans.min() <= 0:
            raise ModelError(f"Each interval's length must be positive, not {spans.min():g}.")
        given = by_name({} if inputs is None else inputs, process.inputs, "input")
        table = np.zeros((len(spans), len(process.inputs)))
        for at, (name, variable) in enumerate(process.inputs.items()):
            levels = _numbers(given.get(name, variable.value), f"The input {name}")
            if len(levels) not in (1, len(spans)):
                raise ModelError(
                    f"The input {name} has {len(levels)} values. Give one, or one for each of "
                    f"the {len(spans)} intervals."
                )
            table[:, at] = levels
        chosen = by_name(parameters or {}, process.parameters, "parameter")
        values = [
            number(chosen.get(name, variable.value), f"The value of the parameter {name}")
            for name, variable in process.parameters.items()
        ]
        return cls(spans, table, np.array(values))

    @classmethod
    def read(cls, process: Declaration, plan: "Plan") -> "Schedule":
        return cls.of(process, plan.lengths, plan.inputs, plan.parameters)

    @property
    def held(self) -> Floats:
        return np.hstack([self.inputs, np.tile(self.parameters, (len(self.lengths), 1))])

    @property
    def flat(self) -> Floats:
        return np.concatenate([self.lengths, self.inputs.ravel(), self.parameters])

    def with_flat(self, flat: Floats) -> "Schedule":
        lengths, inputs, parameters = np.split(
            flat, np.cumsum([len(self.lengths), self.inputs.size])
        )
        return replace(
            self, lengths=lengths, inputs=inputs.reshape(self.inputs.shape), parameters=parameters
        )


@dataclass(frozen=True)
class Plan:
    """A number for each interval's length, each input on each interval, and each parameter."""

    lengths: Floats
    inputs: dict[str, Floats]
    parameters: dict[str, float]

    @classmethod
    def of(cls, process: Declaration, schedule: Schedule) -> "Plan":
        return cls(
            schedule.lengths.copy(),
            dict(zip(process.inputs, schedule.inputs.T.copy(), strict=True)),
            dict(zip(process.parameters, schedule.parameters.tolist(), strict=True)),
        )


@dataclass(frozen=True)
class Occurrence:
    """An event that happened, and the modes before and after it."""

    name: str
    time: float
    source: str
    target: str


class Run:
    """A simulation.

    Attributes:
        events: Each with its `name`, `time`, `source` and `target`.
        sequence: The events' names.
        modes: The first mode, and the one after each event.
        final: The states at `final_time`, by name.
    """

    def __init__(self, process: Declaration, segments: Sequence[Segment]) -> None:
        self._segments = segments
        self._states, self._inputs = list(process.states), list(process.inputs)
        self.events = tuple(
            Occurrence(each.exit.name, each.end, each.mode.name, after.mode.name)
            for each, after in pairwise(segments)
            if each.hit is not None
        )
        self.sequence = tuple(event.name for event in self.events)
        self.modes = (segments[0].mode.name, *(event.target for event in self.events))
        self.final = dict(zip(self._states, segments[-1].last.tolist(), strict=False))
        self.final_time = segments[-1].end

    @cached_property
    def table(self) -> "pd.DataFrame":
        """States, inputs and mode over time. Events and input moves get a row before and after."""
        even = np.linspace(0, self.final_time, _ROWS + 1)
        moments = []
        for segment in self._segments:
            inner = np.union1d(even, segment.step_ends)
            inner = inner[(inner > segment.start) & (inner < segment.end)]
            times = dict.fromkeys([segment.start, *inner.tolist(), segment.end])
            moments += [(time, segment) for time in times]
        return self._frame(moments)

    def at(self, times: Levels) -> "pd.DataFrame":
        """The columns of `table` at one time or several; at an event, the values just before it."""
        wanted = _numbers(times, "Each time")
        if wanted.size and not 0 <= wanted.min() <= wanted.max() <= self.final_time * (1 + 1e-12):
            raise ModelError(f"The times must lie between 0 and {self.final_time:g}.")
        return self._frame([(time, segment_at(self._segments, time)) for time in wanted.tolist()])

    def _frame(self, moments: Sequence[tuple[float, Segment]]) -> "pd.DataFrame":
        import pandas as pd

        states, inputs = len(self._states), len(self._inputs)
        rows = [
            [*segment.at(time)[:states], *segment.held[:inputs], segment.mode.name]
            for time, segment in moments
        ]
        names = [*self._states, *self._inputs]
        return pd.DataFrame(
            rows,
            index=pd.Index([time for time, _ in moments], name="time"),
            columns=[*names, "mode_" if "mode" in names else "mode"],
        )

    def __repr__(self) -> str:
        return f"<Run to t = {self.final_time:g}: {len(self.events)} events>"


def segment_at(segments: Sequence[Segment], time: float) -> Segment:
    return segments[min(bisect_left(segments, time, key=lambda each: each.end), len(segments) - 1)]


def check_accuracy(tolerance: Any, max_events: Any) -> None:
    if not 1e-13 <= number(tolerance, "The tolerance") <= 1e-4:
        raise ModelError(f"The tolerance must be from 1e-13 to 1e-4, not {tolerance:g}.")
    checks.whole("max_events", max_events, 1, 1_000_000)


def _numbers(given: Any, what: str) -> Floats:
    many = isinstance(given, Iterable) and not isinstance(given, str | Mapping | NumericValue)
    return np.array([number(each, what) for each in (given if many else [given])], dtype=float)
