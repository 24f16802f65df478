"""Whether the cells' models explain their histories."""

import numpy as np

from pyomo_models.estimation.adequacy import FEWEST_FOR_PATTERN, LITTLE
from pyomo_models.support.arrays import Flags, Floats

_CELLS_AT_ONCE = 4096
_BEYOND_NOISE = 2.5  # times the noise that second differences show, which chance hardly reaches


def judge_cells(
    histories: Floats, rms: Floats, has_model: Flags, unknowns: int
) -> tuple[float | None, Flags]:
    """The share of all variance in time that is explained, and the cells whose course is missed."""
    variance, is_missed = np.zeros(len(has_model)), np.zeros(len(has_model), dtype=bool)
    for start in range(0, len(has_model), _CELLS_AT_ONCE):
        part = slice(start, start + _CELLS_AT_ONCE)
        centred = histories[:, part] - _mean(histories[:, part])
        variance[part] = _mean(centred**2)
        weak = np.flatnonzero(rms[part] ** 2 > (1 - LITTLE) * variance[part])
        if len(histories) >= FEWEST_FOR_PATTERN:
            noise = np.sqrt(_mean(np.diff(centred[:, weak], 2, axis=0) ** 2) / 6)
            is_missed[start + weak] = rms[start + weak] > _BEYOND_NOISE * noise
    whole, frames = variance[has_model].sum(), len(histories)
    is_missed &= variance > 0
    if not whole:
        return None, is_missed
    left = (rms[has_model] ** 2).sum() / whole
    return float(1 - left * max((frames - 1) / max(frames - unknowns, 1), 1)), is_missed


def _mean(values: Floats) -> Floats:
    """Over the frames that have a value."""
    means = values.mean(axis=0)
    gappy = np.flatnonzero(np.isnan(means))
    counts = np.maximum((~np.isnan(values[:, gappy])).sum(axis=0), 1)
    means[gappy] = np.nansum(values[:, gappy], axis=0) / counts
    return means
