"""What a controller is told from outside: measurements, forecasts, set-points and limits."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np

from pyomo_models.control.costs import Costs
from pyomo_models.control.horizon import SIDES, Horizon
from pyomo_models.control.signals import Names, Signal, as_signal, by_name, entries, name_and_side
from pyomo_models.dynamics.system import TIMELESS
from pyomo_models.support.arrays import Floats, Indices
from pyomo_models.support.errors import ModelError


class Schedule:
    """Holds the set-points and changed limits that are in force, and writes a cycle's data."""

    def __init__(self, horizon: Horizon, costs: Costs, sample_time: float) -> None:
        self._horizon, self._costs, self._sample_time = horizon, costs, sample_time
        self._tracked = horizon.named(list(costs.setpoint_columns), "tracked variable")
        self._disturbances = horizon.named(horizon.disturbances, "disturbance")
        self._limit_names = np.array(horizon.limits.names, dtype=object)
        self._limited = Names(dict.fromkeys(horizon.limits.names), "limit", horizon.system.locate)
        self._setpoints: dict[str, Signal] = {}
        self._limits: dict[tuple[str, int], tuple[Indices, Signal]] = {}
        self._is_target = np.isin(np.arange(len(horizon.limits)), horizon.targets)
        # A point at the end of a sample belongs to that sample, so it takes the value just before.
        self._moments = horizon.times.copy()
        self._moments[horizon.sample_ends] = sample_time * np.arange(len(horizon.sample_ends))
        self._moments[1:] -= 1e-9 * sample_time

    def changed(self, setpoints: Any, limits: Any, now: float) -> "Schedule":
        other = copy(self)
        tracked = by_name(setpoints, self._tracked, "setpoints")
        other._setpoints = self._setpoints | {
            name: as_signal(each, name, now, self._sample_time) for name, each in tracked.items()
        }
        other._limits = self._limits | {
            (name, sign): (members, as_signal(given, f"the limit {name}", now, self._sample_time))
            for key, given in entries(limits, "limits")
            for name, sign, members in self._members(key)
        }
        return other

    def forecasts(self, given: Any, now: float) -> dict[int, Signal]:
        return {
            self._horizon.number[name]: as_signal(each, name, now, self._sample_time, gaps=True)
            for name, each in by_name(given, self._disturbances, "forecasts").items()
        }

    def sample(
        self, forecasts: Mapping[int, Signal], now: int, origin: float
    ) -> tuple[dict[int, Floats], str]:
        """Each forecast from mesh point `now` on, and where one has a gap, if anywhere."""
        moments = self._moments_from(now, origin)[now:]
        sampled = {series: signal.at(moments) for series, signal in forecasts.items()}
        for series, values in sampled.items():
            if (lacking := moments[~np.isfinite(values)]).size:
                name, time = self._horizon.names[series], round(lacking[0], 6)
                return sampled, f"The forecast of {name} lacks finite numbers at t = {time:.4g}"
        return sampled, ""

    def _moments_from(self, now: int, origin: float) -> Floats:
        return origin + self._moments.clip(min=self._moments[now] + 2e-9 * self._sample_time)

    def _members(self, key: Any) -> list[tuple[str, int, Indices]]:
        key, side = name_and_side(key)
        signs, found = self._horizon.limits.signs, []
        for name in self._limited.some(key):
            own = self._limit_names == name
            if side is None and self._is_target[own].any():
                own &= self._is_target
            elif side is None and len(set(signs[own])) > 1:
                raise ModelError(f"{name} has two limits. Write '{name}:lower' or '{name}:upper'.")
            elif not self._is_target[own].all():
                own &= ~self._is_target
            sides = (sign for sign, text in SIDES.items() if side in (None, text))
            found += [(name, sign, np.flatnonzero(own & (signs == sign))) for sign in sides]
        if not (found := [each for each in found if each[2].size]):
            raise ModelError(f"'{key}' has no {side} limit to change. Give it one in the model.")
        return found

    def write(
        self,
        point: Floats,
        values: Mapping[int, float],
        forecasts: Mapping[int, Floats],
        now: int,
        origin: float,
    ) -> None:
        """Put the measurement at mesh point `now`, and the disturbances and set-points after it."""
        horizon, system = self._horizon, self._horizon.system
        for series, number in values.items():
            column = system.grid[series, now]
            if column >= 0 and horizon.free[system.grid[series, -1]]:
                point[column] = number
        moments = self._moments_from(now, origin)
        for series in horizon.disturbances.tolist():
            first = system.first_columns[series]
            is_timeless = system.points[first] == TIMELESS
            columns = np.array([first]) if is_timeless else system.grid[series, now:]
            ahead = forecasts[series] if series in forecasts else values[series]
            if is_timeless and np.ptp(ahead) > 0:
                raise ModelError(
                    f"{horizon.names[series]} has one value for the whole horizon, so its "
                    "forecast cannot vary. Index it by time."
                )
            point[columns] = np.ravel(ahead)[: len(columns)]
        for name, signal in self._setpoints.items():
            point[self._costs.setpoint_columns[horizon.number[name]]] = signal.at(moments)

    def ceilings(self, point: Floats, now: int, origin: float) -> Floats:
        """By how much each member of the limits may exceed its value in the model."""
        horizon, limits = self._horizon, self._horizon.limits
        ceilings = np.zeros(len(limits))
        if self._limits:
            stated = horizon.stated_limits(point)
            for (_, sign), (members, signal) in self._limits.items():
                values = signal.at(origin + self._moments[limits.points[members]])
                ceilings[members] = sign * (values - stated[members])
                # One bound for the whole horizon and a tighter one at its end are two limits.
                is_final = limits.points[members] == len(horizon.times) - 1
                usual, final = sign * stated[members[~is_final]], members[is_final]
                if usual.size and not np.ptp(usual):
                    own = final[sign * stated[final] < usual[0]]
                    ceilings[own] = ceilings[own].clip(max=0.0)
        ahead = limits.rows.count(horizon.unknown_after(now)) > 0 if now else True
        return np.where(horizon.is_enforced & ahead, ceilings, np.inf)

    def setpoints_at(self, time: float) -> dict[str, float]:
        return {name: float(each.at(np.array([time]))[0]) for name, each in self._setpoints.items()}
