"""`identify`: a linear model from a table of measurements."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_models.adaptive import doubts
from pyomo_models.adaptive.linear import MAX_INPUTS, LinearModel
from pyomo_models.adaptive.modulating import MAX_ORDER, MIN_STEPS, Candidate, require_excitation
from pyomo_models.adaptive.record import MIN_SAMPLES, Record, from_table
from pyomo_models.adaptive.selection import Selector, Trial, checked
from pyomo_models.support import checks

if TYPE_CHECKING:
    import pandas as pd

_WINDOWS = 8
_QUIET, _STILL = 0.02, 0.003  # of an input's movement, and of the output's
_LIKE_NOISE = 1.5  # real noise is seldom quite white
_NEAR_REST = 0.1  # of the output's movement
_REST_FITS = 4.0  # times the squared error with a fitted level


@dataclass(frozen=True)
class Identification:
    """`signals` holds the resampled data, and `simulated` the model's output for them."""

    model: LinearModel
    candidate: Candidate
    rms: float
    warnings: tuple[str, ...]
    trials: tuple[Trial, ...] = field(repr=False)
    signals: "pd.DataFrame" = field(repr=False, compare=False)
    simulated: "pd.Series" = field(repr=False, compare=False)


def identify(
    table: "pd.DataFrame",
    inputs: str | Sequence[str],
    output: str,
    *,
    candidates: Iterable[Candidate] | None = None,
    operating_point: Mapping[str, float] | None = None,
    held: Collection[str] = (),
    gain_limits: Mapping[str, Any] | None = None,
) -> Identification:
    """Fit every candidate to a table indexed by time, and return the one that simulates best.

    `operating_point` is a known steady state, in which a missing signal takes its first value.
    Without one, the output's steady value at the first inputs is fitted, unless the plant
    evidently rested at the start. `held` inputs keep each value until the next row. Unstable
    models are rejected, and so are gains outside `gain_limits`.
    """
    import pandas as pd

    inputs = checks.names(inputs)
    checks.distinct(output, inputs)
    checks.whole("The number of inputs", len(inputs), 1, MAX_INPUTS)
    record = from_table(table, [*inputs, output], checks.known("held input", held, inputs))
    if candidates is None:
        candidates = candidates_for(record.times)
    candidates = checked(candidates, gain_limits or {}, inputs)
    point = {name: float(values[0]) for name, values in record.signals.items()}
    given = operating_point or {}
    for name in checks.known("signal", given, point):
        point[name] = checks.finite(f"'{name}' at the operating point", given[name])
    require_excitation(record, output, inputs, point if given else None)
    selector = Selector(record, output, record.duration, gain_limits or {})
    trials = tuple(selector.attempt(each, inputs, point, not given) for each in candidates)
    best, model = selector.best(trials)
    notes, tolerated = [], _REST_FITS * best.error
    if not given and (rest := _quiet_start(record, model)):
        trials = _refitted(selector, candidates, inputs, rest, tolerated) or trials
    elif not given and (rest := _switched_on(record, model)):
        trials = _refitted(selector, candidates, inputs, rest, tolerated) or trials
        notes = list(doubts.about_start(selector.best(trials)[1], model))
    best, model = selector.best(trials)
    signals = pd.DataFrame(record.signals, index=pd.Index(record.times, name="time"))
    return Identification(
        model,
        best.candidate,
        math.sqrt(best.error / record.duration),
        (*notes, *doubts.about_fit(selector, model, best.error, trials)),
        trials,
        signals,
        pd.Series(selector.simulate(model), signals.index, name=output),
    )


def candidates_for(
    times: Any,
    orders: Sequence[int] = (),
    windows: Sequence[float] = (),
    zeros: int = 0,
) -> list[Candidate]:
    """By default the two lowest orders, with windows from a few steps to a third of the record."""
    checks.whole("The number of zeros", zeros, 0, MAX_ORDER - 1)
    duration = float(np.ptp(times)) or 1.0  # a single sample is refused later
    step = duration / len(times)
    shortest = max(1.5 * MIN_STEPS * step, duration / 500)
    spread = np.geomspace(shortest, max(duration / 3, shortest), _WINDOWS)
    return [
        Candidate(max(order, 3) + extra, max(order, 3) + extra + 1, window, order, zeros)
        for order in dict.fromkeys(orders or (zeros + 1, min(zeros + 2, MAX_ORDER)))
        for window in dict.fromkeys(windows or [float(f"{each:.2g}") for each in spread])
        for extra in (0, 2)
    ]


def _quiet_start(record: Record, free: LinearModel) -> dict[str, float] | None:
    """The means before any input moves, if the output is level there for long enough to tell."""
    moved = np.zeros(len(record), dtype=bool)
    for name in free.inputs:
        values = record.signals[name]
        moved |= np.abs(values - values[0]) > _QUIET * np.ptp(values)
    count, slowest = int(moved.argmax()), free.time_constants[0]
    if count < MIN_SAMPLES or count * record.step < slowest / 4:
        return None
    output = record.signals[free.output]
    noise = np.diff(output[:count]).std() / math.sqrt(2)
    if output[:count].std() > max(_STILL * np.ptp(output), _LIKE_NOISE * noise):
        return None
    early = slice(max(count // 2, MIN_SAMPLES))  # a ramp has begun by the end
    return {name: float(values[early].mean()) for name, values in record.signals.items()}


def _switched_on(record: Record, free: LinearModel) -> dict[str, float] | None:
    """Inputs of 0 and the first output, if the model with a fitted level comes near to that.

    Such a start is a step, and fixes the gain far better than a fitted level can.
    """
    output, steady = record.signals[free.output], free.operating_point
    step = sum(gain * steady[name] for name, gain in free.gains.items())
    if abs(steady[free.output] - step - output[0]) >= _NEAR_REST * min(abs(step), np.ptp(output)):
        return None
    return {**dict.fromkeys(free.inputs, 0.0), free.output: float(output[0])}


def _refitted(
    selector: Selector,
    candidates: Sequence[Candidate],
    inputs: Sequence[str],
    point: Mapping[str, float],
    most_error: float,
) -> tuple[Trial, ...]:
    trials = tuple(selector.attempt(each, inputs, point) for each in candidates)
    return trials if min(each.error for each in trials) < most_error else ()
