"""`identify`: a linear model from a table of measurements."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from pyomo_models.adaptive import refinement, validation
from pyomo_models.adaptive.linear import MAX_INPUTS, LinearModel
from pyomo_models.adaptive.modulating import (
    MAX_ORDER,
    MIN_STEPS,
    Candidate,
    require_excitation,
    require_room,
)
from pyomo_models.adaptive.output_error import OutputError, Start
from pyomo_models.adaptive.record import MIN_SAMPLES, Record, from_table
from pyomo_models.adaptive.selection import (
    Delays,
    Limits,
    Selector,
    Trial,
    checked,
    delay_ranges,
    first_guesses,
)
from pyomo_models.support import checks
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd

_WINDOWS = 8
_QUIET = 0.02  # of an input's range
_LIKE_NOISE = 2.0  # a few samples give only a rough standard deviation
_NEAR_REST = 0.1  # of the output's movement
_REST_FITS = 4.0  # times the squared error with a fitted initial state


@dataclass(frozen=True)
class Identification:
    """What `identify` found.

    `gain_errors` has the standard error of each of `model.gains`, and `warnings` every reason not
    to trust the model. `trials` are the modulating-function estimates, and `candidate` the best of
    them with the model's structure. `signals` holds the resampled data, `simulated` the model's
    output for them, and `rms` the root mean square of their difference. `simulated` is NaN where
    unknown inputs from before the record act.
    """

    model: LinearModel
    candidate: Candidate
    rms: float
    warnings: tuple[str, ...]
    trials: tuple[Trial, ...] = field(repr=False)
    signals: "pd.DataFrame" = field(repr=False, compare=False)
    simulated: "pd.Series" = field(repr=False, compare=False)
    gain_errors: Mapping[str, float] = field(default_factory=dict)


def identify(
    table: "pd.DataFrame",
    inputs: str | Sequence[str],
    output: str,
    *,
    candidates: Iterable[Candidate] | None = None,
    operating_point: Mapping[str, float] | None = None,
    held: Collection[str] = (),
    gain_limits: Mapping[str, Limits] | None = None,
    delays: Delays | None = None,
    refine: bool = True,
) -> Identification:
    """Fit a stable linear model with dead times to measurements.

    Modulating functions give a first guess, and minimising the simulation error refines it.

    Args:
        table: The measurements, indexed by time as a number.
        inputs: The columns that drive the output.
        output: The column to explain.
        candidates: The structures to try. By default, orders 1 and 2 without zeros.
        operating_point: A known steady state, in which a missing signal takes its first value.
            By default the output's steady value at the first inputs is fitted.
        held: Inputs that keep each value until the next row. The others are taken as smooth.
        gain_limits: By input, the open range outside which a model is rejected.
        delays: By input, a known dead time, or its least and greatest value. The others are
            sought from 0 to half the record.
        refine: False keeps the modulating-function estimate, with each dead time at its least.

    Returns:
        The model, the standard errors of its gains, and any warnings.

    Raises:
        ModelError: The data are unusable, or every model is rejected.
    """
    import pandas as pd

    inputs = checks.names(inputs)
    checks.distinct(output, inputs)
    checks.whole("The number of inputs", len(inputs), 1, MAX_INPUTS)
    record = from_table(table, [*inputs, output], checks.known("held input", held, inputs))
    if candidates is None:
        candidates = candidates_for(record.times)
    candidates = checked(candidates, gain_limits or {}, inputs)
    ranges = delay_ranges(delays or {}, inputs, record.duration / 2)
    point = {name: float(values[0]) for name, values in record.signals.items()}
    given = operating_point or {}
    for name in checks.known("signal", given, point):
        point[name] = checks.finite(f"'{name}' at the operating point", given[name])
    require_excitation(record, output, inputs, point if given else None)
    candidates = _with_room(record, candidates, inputs, not given)
    selector = Selector(record, output, record.duration, gain_limits or {})
    least = {name: low for name, (low, _) in ranges.items()}
    trials = tuple(selector.attempt(each, inputs, point, not given, least) for each in candidates)
    starts, measured = _starts(record, output, point, given), record.signals[output]
    if refine:
        refined, notes = _refined(selector, first_guesses(trials, inputs), ranges, starts)
        candidate, errors = refined.candidate(trials), refined.gain_errors
        model, residuals = refined.best.model, refined.best.residuals
    else:
        trial, model = selector.best(trials)
        candidate, residuals, notes = trial.candidate, measured - selector.simulate(model), []
        problem = OutputError(record, output, ranges, starts[-1])
        errors = refinement.gain_errors(problem, model)
    signals = pd.DataFrame(record.signals, index=pd.Index(record.times, name="time"))
    return Identification(
        model,
        candidate,
        math.sqrt(np.mean(residuals**2)),
        (
            *validation.about_residuals(measured, residuals),
            *validation.about_gains(model, errors),
            *validation.about_dynamics(model, record),
            *validation.about_delays(model, ranges if refine else {}, record),
            *notes,
        ),
        trials,
        signals,
        (signals[output].iloc[-len(residuals) :] - residuals).reindex(signals.index),
        errors,
    )


def candidates_for(
    times: ArrayLike,
    orders: Sequence[int] = (),
    windows: Sequence[float] = (),
    zeros: int = 0,
) -> list[Candidate]:
    """By default the two lowest orders, with windows from a few steps to a third of the record."""
    checks.whole("The number of zeros", zeros, 0, MAX_ORDER - 1)
    duration = float(np.ptp(np.asarray(times))) or 1.0  # a single sample is refused later
    step = duration / np.size(times)
    shortest = max(1.5 * MIN_STEPS * step, duration / 500)
    spread = np.geomspace(shortest, max(duration / 3, shortest), _WINDOWS)
    return [
        Candidate(max(order, 3) + extra, max(order, 3) + extra + 1, window, order, zeros)
        for order in dict.fromkeys(orders or (zeros + 1, min(zeros + 2, MAX_ORDER)))
        for window in dict.fromkeys(windows or [float(f"{each:.2g}") for each in spread])
        for extra in (0, 2)
    ]


def _with_room(
    record: Record, candidates: Sequence[Candidate], inputs: Sequence[str], fit_level: bool
) -> list[Candidate]:
    """The candidates of those structures for which the record has room in some window."""
    possible, reasons = set(), []
    for each in candidates:
        try:
            require_room(record, each, inputs, fit_level)
            possible.add(each.structure(inputs))
        except ModelError as error:
            reasons.append(error)
    if not possible:
        raise reasons[0]
    return [each for each in candidates if each.structure(inputs) in possible]


def _refined(
    selector: Selector,
    guesses: refinement.Guesses,
    ranges: Mapping[str, tuple[float, float]],
    starts: Sequence[Start],
) -> tuple[refinement.Refined, list[str]]:
    """The model, and warnings about what it assumes of the time before the record."""
    record, output, vet = selector.record, selector.output, selector.vet_model
    found = refinement.refine(record, output, guesses, ranges, starts, vet)
    best, free, start = found.best, found.best.model, found.best.problem.start
    if start.at_rest or start.level is not None:
        return found, [*validation.about_rest(found)]
    with suppress(ModelError):  # the first model stands if its rival is rejected
        if _looks_switched_on(record, free):
            idle = Start(dict.fromkeys(ranges, 0.0), None, True)
            rival = refinement.refine(record, output, guesses, ranges, [idle], vet)
            if rival.best.variance < _REST_FITS * best.variance:
                return rival, [*validation.about_switching_on(rival.best.model, free)]
        elif _looks_still(record, free, best.residuals) and refinement.hangs_on_the_start(best):
            # A fitted initial state can mimic what the structure lacks, at the cost of the gain.
            rival = refinement.refine(record, output, guesses, ranges, starts[:1], vet)
            if notes := [*validation.about_still_start(rival.best.model, free)]:
                return rival, notes
    return found, []


def _looks_still(record: Record, free: LinearModel, residuals: Floats) -> bool:
    """Whether the output shows nothing but noise until an input first moves."""
    count = min(_first_move(record.signals[name]) for name in free.inputs)
    early = record.signals[free.output][: count + 1]
    noise = np.diff(residuals).std() / math.sqrt(2)
    return len(early) >= MIN_SAMPLES and early.std() <= _LIKE_NOISE * noise


def _looks_switched_on(record: Record, free: LinearModel) -> bool:
    """Whether the first output is about where inputs of 0 would have left it.

    Such a start is a step, and fixes the gain far better than a fitted level can.
    """
    output, steady = record.signals[free.output], free.operating_point
    step = sum(gain * steady[name] for name, gain in free.gains.items())
    return abs(steady[free.output] - step - output[0]) < _NEAR_REST * min(abs(step), np.ptp(output))


def _starts(
    record: Record, output: str, point: Mapping[str, float], given: Collection[str]
) -> list[Start]:
    """The record began at rest, or in a state that is fitted."""
    inputs = {name: value for name, value in point.items() if name != output}
    if given:
        level = point[output]
        return [
            Start(inputs, level if output in given else None, True),
            Start(inputs, level, False),
        ]
    first = {name: _first_level(record.signals[name]) for name in inputs}
    return [Start(first, None, True), Start(first, None, False)]


def _first_level(values: Floats) -> float:
    """An input's value before it first moves, without the noise of a single sample."""
    return float(np.median(values[: max(_first_move(values) // 2, 1)]))  # a ramp begins earlier


def _first_move(values: Floats) -> int:
    return int((np.abs(values - values[0]) > _QUIET * np.ptp(values)).argmax())
