"""Whether a fit explains its data, or only lies as near to them as its model allows."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_models.estimation.experiments import Samples
from pyomo_models.support.arrays import Floats
from pyomo_models.support.uncertainty import RESOLUTION

LITTLE, ALMOST_NOTHING = 0.5, 0.2  # shares of the data's variance
FEWEST_FOR_PATTERN = 10
_NEGLIGIBLE = 0.01  # of an output's variance over all experiments


@dataclass(frozen=True)
class Residuals:
    """One series' errors, weighted as in the objective."""

    output: str
    label: str
    samples: Samples
    errors: Floats

    @property
    def is_exact(self) -> bool:
        values = self.samples.values
        size = max(np.ptp(values), RESOLUTION * np.abs(values).max())
        return bool(np.mean(self.errors**2 / self.samples.weights) <= (RESOLUTION * size) ** 2)

    @property
    def has_pattern(self) -> bool:
        """Whether each error resembles the one before more than chance allows."""
        errors = self.errors
        if len(errors) < FEWEST_FOR_PATTERN or self.is_exact:
            return False
        return bool(errors[1:] @ errors[:-1] > max(0.3, 3 / len(errors) ** 0.5) * (errors @ errors))


def explained_share(series: Sequence[Residuals], unknowns: int) -> float | None:
    """R², about each output's mean, less what so many unknowns would explain of mere noise."""
    outputs = _by_output(series)
    variation = sum(map(_variation, outputs.values()))
    if all(each.is_exact for each in series):
        return 1.0
    if not variation:
        return None
    count = sum(len(each.errors) for each in series)
    left = sum(each.errors @ each.errors for each in series) / variation
    return float(1 - left * max((count - len(outputs)) / max(count - unknowns, 1), 1))


def shortfall(series: Sequence[Residuals], explained: float | None) -> str:
    """Why the fit is poor, or nothing. Much noise about a right curve is no fault of the fit."""
    if explained is None:
        return "it misses data that are constant"
    is_noise = all(len(e.errors) >= FEWEST_FOR_PATTERN and not e.has_pattern for e in series)
    if explained < (ALMOST_NOTHING if is_noise else LITTLE):
        return f"it explains {as_share(explained)} of the data's variance"
    for group in _by_output(series).values():
        usual = _variation(group) / sum(len(each.errors) for each in group)
        for each in group:
            left, whole = each.errors @ each.errors, _variation([each])
            matters = left > _NEGLIGIBLE * usual * len(each.errors)
            if matters and each.has_pattern and left > (1 - LITTLE) * whole:
                share = as_share(1 - left / whole if whole else 0)
                return f"it explains {share} of the variance of {each.label}"
    return ""


def as_share(explained: float) -> str:
    return f"only {100 * explained:.0f} %" if explained >= 0.005 else "none"


def _by_output(series: Sequence[Residuals]) -> dict[str, list[Residuals]]:
    groups = defaultdict(list)
    for each in series:
        groups[each.output].append(each)
    return groups


def _variation(series: Sequence[Residuals]) -> float:
    values = np.concatenate([each.samples.values for each in series])
    weights = np.concatenate([each.samples.weights for each in series])
    if not np.ptp(values):
        return 0.0
    return float(weights @ (values - np.average(values, weights=weights)) ** 2)
