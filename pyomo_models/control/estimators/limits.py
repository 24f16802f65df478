"""The model's limits as an estimator uses them, and when the readings contradict one."""

from typing import Any

import numpy as np

from pyomo_models.control.estimators.model import EstimatorModel
from pyomo_models.control.horizon import SIDES
from pyomo_models.control.signals import Names, name_and_side
from pyomo_models.control.steps import Concession
from pyomo_models.dynamics.axes.places import as_references
from pyomo_models.dynamics.system import TIMELESS
from pyomo_models.support.arrays import Flags, Floats
from pyomo_models.support.errors import ModelError

_CONTRADICTION = 3.0  # standard deviations beyond a limit
_ROUNDING = 1e-7  # of a limit's size


class EstimatorLimits:
    """The limits that hold at the end of every sample, on something that is estimated.

    A limit of zero on one variable says what cannot be, so it is hard. The others may be wishes,
    and an estimator that insisted on them would hide from the controller that they are broken.
    """

    def __init__(self, model: EstimatorModel, hard: Any, soft: Any) -> None:
        horizon, sample = model.horizon, model.sample
        limits, system = horizon.limits, horizon.system
        is_solved = np.isin(sample.places, [*sample.unknown, *model.carried])
        families = 2 * limits.families + (limits.signs > 0)
        always = np.isin(families, families[limits.points == horizon.sample_ends[-1]])
        at_end = np.isin(system.points, [horizon.sample_ends[1], TIMELESS])
        chosen = (always | (limits.points == TIMELESS)) & (limits.rows.count(~at_end) == 0)
        chosen &= limits.rows.count(is_solved) > 0
        chosen &= limits.rows.count(horizon.free & ~horizon.is_moved & ~is_solved) == 0
        chosen[horizon.targets] = False
        own = limits.take(np.flatnonzero(chosen))
        self.rows, self.sizes = sample.moved(own.rows), horizon.limit_sizes[chosen]
        self._names = np.array(own.names, dtype=object)
        self._sides = np.array([SIDES[sign] for sign in own.signs], dtype=object)
        self._families, self._end = families[chosen], sample.end
        self._named = Names(dict.fromkeys(own.names), "limit", system.locate)
        alone = self.rows.lone_columns(np.ones(sample.width, dtype=bool))[0] >= 0
        is_zero = alone & (self.rows.constant == 0)
        self.is_hard = (is_zero & ~self._members(soft)) | self._members(hard)

    def excess(self, point: Floats) -> Floats:
        """By how much each member is passed, or zero."""
        excess = self.rows.values(point)
        return np.where(excess > _ROUNDING * self.sizes, excess, 0.0)

    def uncontradicted(self, point: Floats, spreads: Floats) -> Flags:
        """The limits that a free estimate passes by no more than chance allows.

        `spreads` times its transpose is the covariance of the estimate's series.
        """
        slopes = self.rows.jacobian(point)[:, self._end]
        is_far = self.excess(point) > _CONTRADICTION * np.linalg.norm(slopes @ spreads, axis=1)
        return ~np.isin(self._families, self._families[is_far])

    def violations(self, point: Floats, time: float) -> tuple[Concession, ...]:
        excess = self.excess(point)
        worst = {self._families[row]: row for row in np.argsort(excess) if excess[row]}
        return tuple(
            Concession(self._names[row], self._sides[row], float(excess[row]), time, time)
            for row in worst.values()
        )

    def _members(self, keys: Any) -> Flags:
        found = np.zeros(len(self.rows), dtype=bool)
        for key, side in map(name_and_side, as_references(keys)):
            own = np.isin(self._names, self._named.some(key)) & ((self._sides == side) | (not side))
            if not own.any():
                raise ModelError(f"'{key}' has no {side} limit. Give it one in the model.")
            found |= own
        return found
