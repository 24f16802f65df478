"""Reasons not to trust an identified model, as sentences."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_models.adaptive.linear import LinearModel
from pyomo_models.adaptive.record import Record
from pyomo_models.adaptive.selection import Selector, Trial

_POOR_FIT = 0.9  # the share of the output's variance explained
_VISIBLE = 0.04  # of the output's standard deviation
_ABOVE_NOISE = 2.0
_AS_GOOD = 1.5  # times the least squared error
_DISAGREEMENT, _SAME_GAIN = 0.2, 0.03


def about_start(model: LinearModel, free: LinearModel) -> Iterator[str]:
    """`model` assumes a start from rest without input, and `free` has a fitted level."""
    gains = free.gains
    if any(abs(gains[u] - gain) > _SAME_GAIN * abs(gain) for u, gain in model.gains.items()):
        others = ", ".join(f"{gain:.3g} for '{name}'" for name, gain in gains.items())
        yield (
            "The record looks switched on from rest, so inputs of 0 and the first output are taken "
            f"as the operating point. If it was not, the gain is {others}."
        )


def about_fit(
    selector: Selector, model: LinearModel, error: float, trials: Sequence[Trial]
) -> Iterator[str]:
    record = selector.record
    output = record.signals[model.output]
    rms = math.sqrt(error / record.duration)
    noise = np.diff(output - selector.simulate(model)).std() / math.sqrt(2)
    if (explained := 1 - (rms / output.std()) ** 2) < _POOR_FIT:
        yield (
            f"The model explains only {max(explained, 0):.0%} of the output's variance. Look for "
            "noise, outliers, a missing input, a delay or a nonlinearity."
        )
    elif rms > max(_VISIBLE * output.std(), _ABOVE_NOISE * noise):
        yield (
            "The misfit is systematic rather than noise, so the gains and time constants may be "
            "biased. Try a higher order with zeros, which can also stand in for a delay."
        )
    if model.time_constants[0] > record.duration / 2:
        yield (
            f"The slowest time constant, {model.time_constants[0]:.3g}, is over half the record, "
            "so the gains are extrapolated. Record for longer."
        )
    if model.time_constants[-1] < record.step:
        yield (
            f"The fastest time constant, {model.time_constants[-1]:.3g}, is below the sampling "
            "step, so it may be spurious. Mark inputs that move in steps as held, lower the order, "
            "or sample faster."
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
