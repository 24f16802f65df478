"""Reads estimates, their errors and the residuals off a solved fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_models.dynamics.trajectories import doc_and_unit, finite_list
from pyomo_models.estimation.checking import Check
from pyomo_models.estimation.experiments import Samples
from pyomo_models.estimation.joint import Attempt, Joint
from pyomo_models.estimation.records import Estimate, Output
from pyomo_models.estimation.request import Request
from pyomo_models.estimation.results import Fit
from pyomo_models.estimation.uncertainty import (
    RESOLUTION,
    UNDETERMINED,
    Uncertainty,
    uncertainty,
)
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import listing

MOST_SAMPLES_KEPT = 20_000  # of each series
_ROWS_AT_ONCE = 50_000


def describe(request: Request, joint: Joint, attempt: Attempt, checks: Sequence[Check]) -> Fit:
    point, outputs, errors = attempt.solution.point, [], []
    for trial, place in zip(joint.trials, joint.places, strict=True):
        for name, samples in trial.experiment.outputs.items():
            fitted = trial.readings[name] @ point[place[trial.outputs[name]]]
            unit = doc_and_unit(request.survey.catalog.first(name))[1]
            outputs.append(_output(name, trial.experiment.name, unit, samples, fitted))
            errors.append((samples.values - fitted) * np.sqrt(samples.weights))
    squared_error = float(sum(each @ each for each in errors))
    spare = sum(map(len, errors)) - len(joint.columns) + len(joint.ties)
    spread = _uncertainty(joint, attempt, _noise(request, joint, squared_error, spare))
    estimates = _estimates(joint, attempt, spread)
    worst = min(checks, key=lambda each: {False: 0, None: 1, True: 2}[each.verified])
    limits = tuple(limit for each in checks for limit in each.rate_limits)
    notes = [*request.notes, *(note for trial in joint.trials for note in trial.notes)]
    if binding := joint.binding_limits(attempt):
        notes.append(f"The model's own limit on {listing(binding)} is active, and bends the fit.")
    is_banded = any(each.band and each.worst > 0.9999 * each.band for each in outputs)
    if binding or is_banded or any(e.active for e in limits) or any(e.at_bound for e in estimates):
        notes.append("The standard errors ignore the active limits and bounds.")
    if estimates:
        notes += _doubts(request, outputs, errors, spare, attempt.misfit)
    deviations = [each.deviation for each in checks if each.deviation is not None]
    return Fit(
        status="fitted",
        estimates=estimates,
        correlation=[finite_list(row) for row in spread.correlation],
        squared_error=squared_error,
        outputs=tuple(outputs),
        rate_limits=limits,
        verified=worst.verified,
        reason=worst.reason,
        deviation=max(deviations, default=None),
        notes=tuple(dict.fromkeys(notes)),
        time_unit=request.survey.time_unit,
        elements=sum(trial.mesh.elements for trial in joint.trials),
    )


def _output(name: str, experiment: str, unit: str, samples: Samples, fitted: Floats) -> Output:
    errors = samples.values - fitted
    kept = np.unique(np.linspace(0, len(errors) - 1, MOST_SAMPLES_KEPT).round().astype(int))
    return Output(
        name=name,
        experiment=experiment,
        unit=unit,
        samples=len(errors),
        rms=float(np.sqrt(np.mean(errors**2))),
        worst=float(np.abs(errors).max()),
        band=samples.band,
        times=samples.times[kept].tolist(),
        measured=samples.values[kept].tolist(),
        fitted=fitted[kept].tolist(),
    )


def _noise(request: Request, joint: Joint, squared_error: float, spare: int) -> float:
    """The standard deviation of a weighted residual."""
    if request.options.sigma is not None:
        return 1.0
    if spare <= 0:
        return np.inf
    series = [each for trial in joint.trials for each in trial.experiment.outputs.values()]
    sizes = [
        max(np.ptp(each.values), 1e-3 * np.abs(each.values).max()) * np.sqrt(each.weights.mean())
        for each in series
    ]
    least = RESOLUTION * min(filter(None, sizes), default=1.0)
    return max(float(np.sqrt(squared_error / spare)), least)


def _uncertainty(joint: Joint, attempt: Attempt, noise: float) -> Uncertainty:
    count = len(joint.columns)
    slopes = joint.slopes(attempt) if count else None
    if slopes is None:
        return Uncertainty(np.full(count, np.inf), np.full((count, count), np.nan))
    triangle: Any = np.zeros((0, count))  # has the singular values of all the rows so far
    for trial, place in zip(joint.trials, joint.places, strict=True):
        for name, samples in trial.experiment.outputs.items():
            on_mesh = slopes[place[trial.outputs[name]]]
            for start in range(0, len(samples.times), _ROWS_AT_ONCE):
                rows = slice(start, start + _ROWS_AT_ONCE)
                block = trial.readings[name][rows] @ on_mesh * np.sqrt(samples.weights[rows, None])
                triangle = np.linalg.qr(np.vstack([triangle, block]), mode="r")
    with np.errstate(invalid="ignore"):
        return uncertainty(triangle, noise, joint.ties.jacobian(attempt.solution.point) @ slopes)


def _estimates(joint: Joint, attempt: Attempt, spread: Uncertainty) -> tuple[Estimate, ...]:
    point, estimates = attempt.solution.point, []
    for (trial, each), column, error in zip(
        joint.unknowns, joint.columns, spread.errors, strict=True
    ):
        value = float(point[column])
        size = abs(value)
        if each.state:  # a start at zero is no less determined for that
            place = joint.places[joint.trials.index(trial)]
            line = trial.system.grid[trial.system.series[each.column]]
            size = np.abs(point[place[line[~trial.beyond[line]]]]).max()
        gap = min(value - joint.lower[column], joint.upper[column] - value)
        estimates.append(
            Estimate(
                name=each.name,
                value=value,
                standard_error=float(error) if np.isfinite(error) else None,
                determined=bool(error <= UNDETERMINED * size),
                at_bound=bool(gap < 1e-6 * attempt.scale[column]),
                unit=each.unit,
                experiment=""
                if each.is_shared or len(joint.trials) == 1
                else trial.experiment.name,
            )
        )
    return tuple(estimates)


def _doubts(
    request: Request, outputs: list[Output], errors: list[Floats], spare: int, misfit: float
) -> list[str]:
    """Signs that the assumptions behind the standard errors do not hold."""
    notes = []
    is_known = request.options.sigma is not None
    if spare <= 0 and not is_known:
        notes.append("No samples are left over to estimate the noise from. Give sigma.")
    if misfit > 0.5:
        notes.append(
            "The fit explains less than half of the data's variance. The model may be wrong, or "
            "the minimum a local one: try other guesses."
        )
    noisy = [
        (output, error)
        for output, error in zip(outputs, errors, strict=True)
        if len(error) >= 10 and output.rms > RESOLUTION * np.ptp(output.measured)
    ]
    drifting = [
        output.name
        for output, error in noisy
        if error[1:] @ error[:-1] > max(0.3, 3 / np.sqrt(len(error))) * (error @ error)
    ]
    if drifting:
        notes.append(
            f"The residuals of {listing(drifting)} follow a pattern in time, so the model misses "
            "something and the standard errors are too small."
        )
    levels = [np.sqrt(np.mean(error**2)) for _, error in noisy]
    if is_known and levels and max(levels) > 2:
        notes.append(f"The residuals are up to {max(levels):.3g} times sigma, which is too small.")
    if not is_known and levels and max(levels) > 3 * min(levels):
        notes.append("The outputs differ in noise, which the standard errors pool. Give sigma.")
    return notes
