"""`identify`: a linear model from a table of measurements."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_models.adaptive import checks
from pyomo_models.adaptive.linear import MAX_INPUTS, LinearModel
from pyomo_models.adaptive.modulating import MAX_ORDER, MIN_STEPS, Candidate, require_excitation
from pyomo_models.adaptive.record import Record, from_table
from pyomo_models.adaptive.selection import Selector, Trial, checked

if TYPE_CHECKING:
    import pandas as pd

_WINDOWS = 8
_POOR_FIT = 0.9  # the share of the output's variance explained
_AS_GOOD = 1.5  # times the least squared error
_DISAGREEMENT = 0.2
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
    Without one, the output's steady value at the first inputs is fitted, unless the plant was
    evidently switched on from rest. `held` inputs keep each value until the next row. Unstable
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
    notes = []
    if not given and (pinned := _from_zero(selector, model, best.error, candidates)):
        gains = ", ".join(f"{gain:.3g} for '{name}'" for name, gain in model.gains.items())
        notes.append(
            "The record looks switched on from rest, so inputs of 0 and the first output are taken "
            f"as the operating point. If it was not, the gain is {gains}."
        )
        trials = pinned
        best, model = selector.best(trials)
    signals = pd.DataFrame(record.signals, index=pd.Index(record.times, name="time"))
    return Identification(
        model,
        best.candidate,
        math.sqrt(best.error / record.duration),
        (*notes, *_doubts(selector, model, best.error, trials)),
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


def _from_zero(
    selector: Selector, free: LinearModel, error: float, candidates: Sequence[Candidate]
) -> tuple[Trial, ...]:
    """The trials for a plant that rested without input until the record began, if the data agree.

    Such a start is a step, and fixes the gain far better than a fitted level can.
    """
    output, steady = selector.record.signals[free.output], free.operating_point
    step = sum(gain * steady[name] for name, gain in free.gains.items())
    mismatch = abs(steady[free.output] - step - output[0])
    if not mismatch < _NEAR_REST * min(abs(step), np.ptp(output)):
        return ()
    point = {**dict.fromkeys(free.inputs, 0.0), free.output: float(output[0])}
    trials = tuple(selector.attempt(each, free.inputs, point) for each in candidates)
    return trials if min(each.error for each in trials) <= _REST_FITS * error else ()


def _doubts(
    selector: Selector, model: LinearModel, error: float, trials: Sequence[Trial]
) -> Iterator[str]:
    record = selector.record
    explained = 1 - error / record.duration / np.var(record.signals[model.output])
    if explained < _POOR_FIT:
        yield (
            f"The model explains only {max(explained, 0):.0%} of the output's variance. Look for "
            "noise, a missing input, a delay or a nonlinearity."
        )
    if model.time_constants[0] > record.duration / 2:
        yield (
            f"The slowest time constant, {model.time_constants[0]:.3g}, is over half the record, "
            "so the gains are extrapolated. Record for longer."
        )
    if model.time_constants[-1] < record.step:
        yield (
            f"The fastest time constant, {model.time_constants[-1]:.3g}, is below the sampling "
            "step, so its value is uncertain. Lower the order, or sample faster."
        )
    rivals = [each.model for each in trials if each.model and each.error <= _AS_GOOD * error]
    for name, gain in model.gains.items():
        gains = [each.gains[name] for each in rivals]
        if _effect(record, model, name) < error:
            yield (
                f"The effect of '{name}' is smaller than the misfit, so its gain is uncertain. "
                "Move it more, or leave it out."
            )
        elif np.ptp(gains) > _DISAGREEMENT * abs(gain):
            yield (
                f"Candidates that fit about as well give '{name}' gains from {min(gains):.3g} to "
                f"{max(gains):.3g}. Record a run that holds it at two levels until settled."
            )


def _effect(record: Record, model: LinearModel, name: str) -> float:
    """The squared error of leaving out what one input does and no initial state could."""
    alone = LinearModel(model.output, model.denominator, {name: model.numerators[name]})
    moves = record.signals[name] - model.operating_point[name]
    silent = Record(record.step, {name: moves, model.output: 0 * moves}, record.held)
    return Selector(silent, model.output, record.duration, {}).error(alone)
