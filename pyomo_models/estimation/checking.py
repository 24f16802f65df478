"""Checks a fit by integrating the model anew: do the samples and the rate limits hold?"""

from dataclasses import dataclass, field

import numpy as np

from pyomo_models.estimation.joint import Attempt, Joint
from pyomo_models.estimation.records import RateLimit
from pyomo_models.estimation.sampling import interpolation, on_mesh
from pyomo_models.estimation.trials import Trial
from pyomo_models.support.arrays import Floats

_AGREEMENT = 1e-3  # of an output's range; the mesh is refined until it is ten times closer
_BREACH = 1e-3  # of a rate limit's size
_ACTIVE = 1e-5


@dataclass
class Check:
    """A finer mesh would help the fit at the `rough` moments, and the curve at the `blurred`."""

    verified: bool | None = True
    reason: str = ""
    deviation: float | None = None
    rough: Floats = field(default_factory=lambda: np.zeros(0))
    blurred: Floats = field(default_factory=lambda: np.zeros(0))
    rate_limits: list[RateLimit] = field(default_factory=list)

    def fail(self, reason: str) -> None:
        self.verified, self.reason = False, self.reason or reason


def check_all(joint: Joint, attempt: Attempt) -> list[Check]:
    pairs = zip(joint.trials, joint.places, strict=True)
    return [_check(trial, attempt.solution.point[at], attempt.scale[at]) for trial, at in pairs]


def _check(trial: Trial, point: Floats, scale: Floats) -> Check:
    times, result = trial.mesh.times, Check()
    if trial.obstacle:
        result.verified, result.reason = None, trial.obstacle
        moments, table = times[:0], np.zeros((0, len(trial.system.grid)))
    else:
        simulation = trial.simulate(point, scale)
        count = np.searchsorted(times, trial.end)
        moments = (times[:-1, None] + np.diff(times)[:, None] * simulation.fractions)[
            :count
        ].ravel()
        table = simulation.samples[:count].reshape(len(moments), -1)
        _compare_outputs(trial, point, moments, table, result)
        if simulation.failure and result.verified is False:
            result.reason = simulation.failure
    for name in trial.rates:
        _compare_rates(trial, name, point, moments, table, result)
    return result


def _compare_outputs(
    trial: Trial, point: Floats, moments: Floats, table: Floats, result: Check
) -> None:
    errors = np.zeros(len(moments))
    result.deviation = 0.0
    for name, line in trial.outputs.items():
        samples, series = trial.experiment.outputs[name], trial.system.series[line[0]]
        is_state = trial.structure.is_state[series]
        planned = interpolation(trial.mesh, moments, is_state, moments[:0]) @ point[line]
        size = max(np.ptp(samples.values), 1e-6 * np.abs(samples.values).max()) or 1.0
        apart = np.abs(table[:, series] - planned) / size
        result.blurred = np.append(result.blurred, moments[apart > _AGREEMENT])
        later = samples.times[samples.times > trial.mesh.times[0]] if is_state else samples.times
        worst = float(np.interp(later, moments, apart).max(initial=0.0))
        result.deviation = max(result.deviation, worst)
        if worst > _AGREEMENT:
            result.fail(f"{name} differs from its simulation by {worst:.2%} of the data's range")
        if worst > _AGREEMENT / 10:
            errors = np.maximum(errors, apart)
    result.rough = moments[errors > _AGREEMENT / 30]
    if result.rough.size:  # an error that an unmeasured state makes shows only later
        result.rough = moments[moments <= result.rough[-1]] if _is_hidden(trial) else result.rough


def _is_hidden(trial: Trial) -> bool:
    measured = [trial.system.series[line[0]] for line in trial.outputs.values()]
    return trial.structure.is_state[measured].sum() < trial.structure.is_state.sum()


def _compare_rates(
    trial: Trial, name: str, point: Floats, moments: Floats, table: Floats, result: Check
) -> None:
    line, mesh = trial.rates[name], trial.mesh
    defined = trial.dependent[line]
    times, planned = mesh.times[defined], point[line[defined]]
    simulated = table[:, trial.system.series[line[0]]]
    # A moment at an element's end belongs to that element, whatever the rounding of the mesh.
    inside = moments - 0.5 * np.diff(moments, prepend=mesh.times[0]) * np.isin(moments, mesh.times)
    sides = trial.experiment.rate_limits[name]
    for side, sign, signal in zip(("lower", "upper"), (-1, 1), sides, strict=True):
        limit = on_mesh(signal, mesh)[defined]
        if not np.isfinite(limit).any():
            continue
        size = np.abs(limit[np.isfinite(limit)]).max() or np.abs(planned).max() or 1.0
        active = times[sign * (planned - limit) > -_ACTIVE * size]
        is_held = signal.function is None
        between = signal.at(inside if is_held else moments - 1e-6 * (moments - inside))
        at, rates = np.append(times, moments), np.append(planned, simulated)
        excess = sign * (rates - np.append(limit, between))
        worst = int(excess.argmax())
        if excess[worst] > _BREACH * size:
            result.fail(
                f"the rate of {name} reaches {rates[worst]:.4g} at time {at[worst]:.4g}, past its "
                f"{side} limit by {excess[worst]:.3g}"
            )
            # A breach at the mesh's own points is the solver's rounding, which no mesh cures.
            if excess[: len(times)].max() <= _BREACH * size:
                result.rough = np.append(result.rough, at[excess > _BREACH * size / 2])
        result.rate_limits.append(
            RateLimit(
                name=name,
                experiment=trial.experiment.name,
                side="upper" if sign > 0 else "lower",
                unit=trial.rate_units[name],
                start=float(active[0]) if active.size else None,
                end=float(active[-1]) if active.size else None,
                closest=float(rates[worst]),
                limit=float(rates[worst] - sign * excess[worst]),
            )
        )
