"""Offset-free control: a constant disturbance on each state's rate and on each tracked output.

A disturbance observer that always ran would pass noise, single upsets and the mesh's own error
on to the moves. This one starts once the predictions have been shown to miss on one side.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import stdtrit

from pyomo_models.control.horizon import Horizon
from pyomo_models.control.newton import SquareSystem
from pyomo_models.control.sample import Sample, determined_by, error_terms
from pyomo_models.support.arrays import Floats, Indices

GAIN = 0.2  # the share of its error by which a correction moves in one cycle
_WINDOWS = 6 * 2 ** np.arange(7)  # cycles; a bias deep in noise needs a long one
_FALSE_ALARM = 1e-4  # the chance that noise alone passes one window's test, in any variable
_MESH_ERROR = 0.1  # of a predicted change: Radau's worst on a stiff decay is 6 %
_SOLVER_ERROR = 1e-6  # of a variable's magnitude
_SYSTEMS_KEPT = 8


def is_biased(misses: Floats, allowances: Floats) -> bool:
    """Student's test of each column's latest mean, less what it is allowed. Rows are cycles.

    The scatter is taken from successive differences, so a slow change does not count as noise.
    Each of those is worth two thirds of a degree of freedom.
    """
    tail = _FALSE_ALARM / 2 / misses.shape[1]
    for count in _WINDOWS[len(misses) >= _WINDOWS]:
        latest = misses[-count:]
        scatter = np.sqrt(np.mean(np.diff(latest, axis=0) ** 2, axis=0) / 2)
        chance = stdtrit(2 * (count - 1) / 3, 1 - tail) * scatter / np.sqrt(count)
        if np.any(np.abs(latest.mean(axis=0)) > chance + allowances[-count:].mean(axis=0)):
            return True
    return False


class Offsets:
    """Compares each measurement with the prediction of the cycle before."""

    def __init__(self, horizon: Horizon, tracked: Sequence[int], is_on: bool) -> None:
        self._horizon, self._is_on, self.is_correcting = horizon, is_on, False
        self._columns = columns = determined_by(horizon)
        solved = horizon.system.series[columns[columns >= 0]]
        states, rates = horizon.states, horizon.structure.rate_of[horizon.states]
        outputs = np.setdiff1d(np.intersect1d(tracked, solved), [*states, *rates])
        self._watched = np.concatenate([states, outputs]).astype(int)
        # A state's error goes into the user's own balance, so that its rate at rest stays zero.
        carriers = np.where(np.isin(rates, solved), rates, states)
        self._carriers = np.concatenate([carriers, outputs]).astype(int)
        self._terms = error_terms(horizon, columns, self._carriers)
        self._errors = np.zeros(len(horizon.names))  # by carrier
        self._record = np.zeros((0, 2, len(self._watched)))  # misses and allowances
        self._expected: Floats | None = None
        self._turn_to(0)

    @property
    def sides(self) -> Floats:
        """What the rows of the physics must equal for the model to match the plant."""
        return self._terms @ self._errors

    @property
    def corrections(self) -> dict[str, float]:
        errors = self._errors[self._carriers]
        return self._horizon.by_name(self._watched, errors) if self.is_correcting else {}

    def expect(self, plan: Floats, move: Floats, at: int) -> None:
        """Keep the start, the disturbances and the move of sample number `at` of the horizon."""
        if self._is_on and at != self._at:
            self._turn_to(at)
        if self._is_on and self._sample.is_square:
            self._expected = self._sample.point_from(plan)
            self._expected[self._sample.end[self._horizon.inputs]] = move

    def observe(self, values: Mapping[int, float]) -> None:
        """Learn from the values, by series, at the end of the sample that was expected."""
        point, self._expected = self._expected, None
        if point is None or not values:
            return
        seen = np.full(len(self._errors), np.nan)
        seen[list(values)] = list(values.values())
        made = self._horizon.inputs[~np.isnan(seen[self._horizon.inputs])]
        point[self._sample.end[made]] = seen[made]
        self.is_correcting = self.is_correcting or self._keeps_missing(point, seen)
        if self.is_correcting and (exact := self._exact_errors(point, seen)) is not None:
            self._errors += GAIN * (exact - self._errors)

    def _turn_to(self, at: int) -> None:
        self._sample = Sample(self._horizon, self._columns, self._terms, self._horizon.inputs, at)
        self._at, self._systems = at, dict[bytes, SquareSystem]()

    def _solved(self, point: Floats, unknown: Indices) -> Floats | None:
        key = unknown.tobytes()
        if key not in self._systems:
            if len(self._systems) == _SYSTEMS_KEPT:
                self._systems.popitem()
            self._systems[key] = SquareSystem(self._sample.rows, unknown, self._sample.scale)
        return self._systems[key].solve(point)

    def _keeps_missing(self, point: Floats, seen: Floats) -> bool:
        sample, upsets = self._sample, self._horizon.disturbances
        if (predicted := self._solved(point, sample.unknown)) is None:
            return False
        end, path = sample.end[self._watched], predicted[sample.lines[:-1, self._watched]]
        is_state = np.isin(self._watched, self._horizon.states)
        # The whole path counts, since a state that a move shakes may end where it began.
        changes = np.where(is_state, np.abs(np.diff(path, axis=0)).sum(axis=0), 0.0)
        allowed = _MESH_ERROR * changes + _SOLVER_ERROR * sample.scale[end]
        misses = np.nan_to_num(seen[self._watched] - predicted[end])
        if not is_state.all():  # given the measured states, an output owes nothing to the mesh
            exact = self._exact_errors(predicted, seen)
            misses[~is_state] = 0.0 if exact is None else exact[self._watched[~is_state]]
        # A disturbance that is measured may have taken its new value at any time in the sample.
        changed = upsets[np.abs(seen[upsets] - point[sample.end[upsets]]) > 0]
        if changed.size:
            point = predicted.copy()
            point[sample.lines[1:-1, changed]] = seen[changed]
            if (other := self._solved(point, sample.unknown)) is not None:
                allowed += np.abs(other[end] - predicted[end])
        self._record = np.concatenate([self._record, [(misses, allowed)]])[-_WINDOWS[-1] :]
        return is_biased(self._record[:, 0], self._record[:, 1])

    def _exact_errors(self, point: Floats, seen: Floats) -> Floats | None:
        """The errors with which the last sample would have been predicted exactly."""
        sample, is_seen, point = self._sample, ~np.isnan(seen[self._watched]), point.copy()
        watched, carriers = self._watched[is_seen], self._carriers[is_seen]
        point[sample.end[watched]], point[sample.errors] = seen[watched], self._errors
        others = np.setdiff1d(sample.unknown, sample.end[watched])
        exact = self._solved(point, np.concatenate([others, sample.errors[carriers]]))
        return None if exact is None else exact[sample.errors]
