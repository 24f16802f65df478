"""Reads estimates, their errors and the residuals off a solved fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_models.dynamics.trajectories import doc_and_unit, finite_list
from pyomo_models.estimation.adequacy import (
    FEWEST_FOR_PATTERN,
    LITTLE,
    Residuals,
    as_share,
    explained_share,
    shortfall,
)
from pyomo_models.estimation.checking import Check
from pyomo_models.estimation.experiments import Samples
from pyomo_models.estimation.joint import Attempt, Joint
from pyomo_models.estimation.records import Estimate, Output
from pyomo_models.estimation.request import Request
from pyomo_models.estimation.results import Fit
from pyomo_models.estimation.sampling import interpolation
from pyomo_models.estimation.trials import Trial
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import listing
from pyomo_models.support.uncertainty import (
    RESOLUTION,
    UNDETERMINED,
    Uncertainty,
    uncertainty,
)

MOST_SAMPLES_KEPT = 20_000  # of each series
_CURVE_POINTS = 200, 5000  # the fewest and the most
_ROWS_AT_ONCE = 50_000


def describe(request: Request, joint: Joint, attempt: Attempt, checks: Sequence[Check]) -> Fit:
    point, outputs, series = attempt.solution.point, [], []
    for trial, place in zip(joint.trials, joint.places, strict=True):
        for name, samples in trial.experiment.outputs.items():
            fitted = trial.readings[name] @ point[place[trial.outputs[name]]]
            unit = doc_and_unit(request.survey.catalog.first(name))[1]
            run, is_state = trial.experiment.name, name in request.survey.catalog.rates()
            moments = _curve_times(trial, samples)
            reading = interpolation(trial.mesh, moments, is_state, moments[:0])
            curve = moments, reading @ point[place[trial.outputs[name]]]
            outputs.append(_output(name, run, unit, samples, fitted, curve))
            label = name if len(joint.trials) == 1 else f"{name} in {run}"
            errors = (samples.values - fitted) * np.sqrt(samples.weights)
            series.append(Residuals(name, label, samples, errors))
    squared_error = float(sum(each.errors @ each.errors for each in series))
    unknowns = len(joint.columns) - len(joint.ties)
    spare = sum(len(each.errors) for each in series) - unknowns
    explained = explained_share(series, unknowns)
    poor = shortfall(series, explained)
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
        notes += _doubts(request, series, spare)
    if not poor and explained is not None and explained < LITTLE:
        notes.append(
            f"The fit explains {as_share(explained)} of the variance. The rest looks like noise."
        )
    deviations = [each.deviation for each in checks if each.deviation is not None]
    return Fit(
        status="fitted",
        estimates=estimates,
        correlation=[finite_list(row) for row in spread.correlation],
        squared_error=squared_error,
        explained=explained,
        poor=poor,
        outputs=tuple(outputs),
        rate_limits=limits,
        verified=worst.verified,
        reason=worst.reason,
        deviation=max(deviations, default=None),
        notes=tuple(dict.fromkeys(notes)),
        time_unit=request.survey.time_unit,
        elements=sum(trial.mesh.elements for trial in joint.trials),
    )


def _curve_times(trial: Trial, samples: Samples) -> Floats:
    """Enough to draw the model between the samples too."""
    times = trial.mesh.times[trial.mesh.times <= samples.times[-1]]
    places = np.linspace(0, len(times) - 1, int(np.clip(len(times), *_CURVE_POINTS)))
    return np.append(np.interp(places, np.arange(len(times)), times), samples.times[-1])


def _output(
    name: str,
    experiment: str,
    unit: str,
    samples: Samples,
    fitted: Floats,
    curve: tuple[Floats, Floats],
) -> Output:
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
        curve_times=curve[0].tolist(),
        curve=curve[1].tolist(),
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


def _doubts(request: Request, series: list[Residuals], spare: int) -> list[str]:
    """Signs that the assumptions behind the standard errors do not hold."""
    notes = []
    is_known = request.options.sigma is not None
    if spare <= 0 and not is_known:
        notes.append("No samples are left over to estimate the noise from. Give sigma.")
    noisy = [e for e in series if len(e.errors) >= FEWEST_FOR_PATTERN and not e.is_exact]
    drifting = [each.output for each in series if each.has_pattern]
    if drifting:
        notes.append(
            f"The residuals of {listing(drifting)} follow a pattern in time, so the model misses "
            "something and the standard errors are too small."
        )
    levels = [np.sqrt(np.mean(each.errors**2)) for each in noisy]
    if is_known and levels and max(levels) > 2:
        notes.append(f"The residuals are up to {max(levels):.3g} times sigma, which is too small.")
    if not is_known and levels and max(levels) > 3 * min(levels):
        notes.append("The outputs differ in noise, which the standard errors pool. Give sigma.")
    return notes
