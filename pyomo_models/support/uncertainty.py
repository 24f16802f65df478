"""Standard errors and correlations from the sensitivities of the predicted samples."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from pyomo_models.support.arrays import Floats

UNDETERMINED = 0.5  # the relative standard error beyond which a parameter is flagged
# Data without noise would determine anything, however faint its effect. No model is resolved
# more finely than this share of the data's range, so the noise is never taken to be less.
RESOLUTION = 1e-4
_RANK = 1e-7


@dataclass(frozen=True)
class Uncertainty:
    errors: Floats  # infinite where some change of the unknowns leaves every prediction as it is
    correlation: Floats


def uncertainty(sensitivities: Floats, noise: float, ties: Floats) -> Uncertainty:
    """`noise**2 * inv(S'S)` by SVD, within the directions that the equations `ties` allow."""
    norms = np.linalg.norm(sensitivities, axis=0)
    norms = np.where(norms > 0, norms, 1.0)
    count = len(norms)
    allowed = null_space(ties / norms) if len(ties) else np.eye(count)
    padded = np.vstack([(sensitivities / norms) @ allowed, np.zeros((count, allowed.shape[1]))])
    _, values, turned = np.linalg.svd(padded, full_matrices=False)
    directions = allowed @ turned.T
    is_lost = (np.abs(directions[:, values < _RANK]) > 1e-3).any(axis=1)
    # Rounding leaks a little of a lost direction into the other unknowns.
    directions[np.ix_(~is_lost, values < _RANK)] = 0.0
    spread = directions / np.maximum(values, _RANK)
    covariance = spread @ spread.T
    sizes = np.sqrt(np.diag(covariance))
    with np.errstate(all="ignore"):
        correlation = (covariance / np.outer(sizes, sizes)).clip(-1, 1)
    return Uncertainty(np.where(is_lost, np.inf, noise * sizes / norms), correlation)
