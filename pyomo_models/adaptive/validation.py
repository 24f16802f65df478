"""Model validation: warnings from the residuals, the time constants and the gains' errors."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from pyomo_models.adaptive.linear import LinearModel
from pyomo_models.adaptive.record import Record
from pyomo_models.adaptive.refinement import Refined
from pyomo_models.support.arrays import Floats

UNCERTAIN = 0.05  # the standard error of a gain, as a share of it, beyond which it is flagged
_POOR_FIT = 0.9  # the share of the output's variance explained
_VISIBLE = 0.04  # of the output's standard deviation
_ABOVE_NOISE = 2.0
_MUCH = 0.2  # of the record
_UNCONFIRMED, _SAME_GAIN = 0.2, 0.03  # of a gain


def about_residuals(measured: Floats, residuals: Floats) -> Iterator[str]:
    rms = math.sqrt(np.mean(residuals**2))
    noise = np.diff(residuals).std() / math.sqrt(2)
    if (left_out := 1 - len(residuals) / len(measured)) > _MUCH:
        yield (
            f"The first {left_out:.0%} of the record is left out, since a dead time reaches back "
            "before it. Begin earlier, or limit the dead times if that one is implausible."
        )
    if (explained := 1 - (rms / measured.std()) ** 2) < _POOR_FIT:
        yield (
            f"The model explains only {max(explained, 0):.0%} of the output's variance. Look for "
            "noise, outliers, a missing input or a nonlinearity."
        )
    elif rms > max(_VISIBLE * measured.std(), _ABOVE_NOISE * noise):
        yield (
            "The misfit is systematic rather than noise, so the gains and time constants may be "
            "biased. Look for a drift or a nonlinearity, or try a higher order with zeros."
        )


def about_dynamics(model: LinearModel, record: Record) -> Iterator[str]:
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


def about_delays(
    model: LinearModel, ranges: Mapping[str, tuple[float, float]], record: Record
) -> Iterator[str]:
    for name, (low, high) in ranges.items():
        if low < high and math.isclose(model.delays[name], high, rel_tol=1e-3):
            remedy = "Widen its range" if high < record.duration / 2 else "Record for longer"
            yield f"The dead time of '{name}' may exceed {high:.3g}, the most tried. {remedy}."


def about_gains(model: LinearModel, errors: Mapping[str, float]) -> Iterator[str]:
    for name, gain in model.gains.items():
        if errors[name] >= abs(gain):
            yield (
                f"The record does not determine the gain of '{name}', nor even its sign. Hold it "
                "at two levels until the output settles, or leave it out."
            )
        elif errors[name] > UNCERTAIN * abs(gain):
            yield (
                f"The gain of '{name}' is uncertain: {gain:.3g} with a standard error of "
                f"{errors[name]:.2g}. Move it further, and hold it until the output settles."
            )


def about_rest(refined: Refined) -> Iterator[str]:
    """Whether a gain hangs on the assumption that the record began at rest."""
    point = refined.best.problem.start.point
    for name, gain in refined.best.model.gains.items():
        if refined.open_errors[name] > _UNCONFIRMED * abs(gain) > refined.gain_errors[name]:
            yield (
                f"The gain of '{name}' holds only if the plant had settled, with '{name}' at "
                f"{point[name]:.6g}, when the record began. Begin earlier to confirm it."
            )


def about_switching_on(model: LinearModel, free: LinearModel) -> Iterator[str]:
    """`model` assumes a start from rest without input, and `free` has a fitted initial state."""
    if others := _other_gains(model, free, _SAME_GAIN):
        yield (
            "The record looks switched on from rest, so inputs of 0 are taken as the operating "
            f"point. If it was not, the gain is {others}."
        )


def about_still_start(model: LinearModel, free: LinearModel) -> Iterator[str]:
    """`model` assumes a start from rest, and `free` fits better with a fitted initial state."""
    if others := _other_gains(model, free, 2 * UNCERTAIN):
        yield (
            "The output is level at first, so the plant is taken to have settled. If it had not, "
            f"the gain is {others}. If it had, try a higher order with zeros."
        )


def _other_gains(model: LinearModel, other: LinearModel, tolerance: float) -> str:
    gains = other.gains
    if all(abs(gains[name] - gain) <= tolerance * abs(gain) for name, gain in model.gains.items()):
        return ""
    return ", ".join(f"{gain:.3g} for '{name}'" for name, gain in gains.items())
