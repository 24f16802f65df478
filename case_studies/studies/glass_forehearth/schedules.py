"""What happens to the forehearth in each experiment. The source shows its own only as plots."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_models.processes import ForehearthParameters

Signal = Callable[[float], float]
MPC_START = 2000.0  # PI drives until then, and the errors count from then


@dataclass(frozen=True)
class Schedule:
    """`changes` holds each zone's set point, less its outlet temperature at the start."""

    parameters: ForehearthParameters
    inlet: Signal
    speed: Signal
    changes: Mapping[int, Signal]

    def setpoint(self, zone: int) -> Signal:
        start, change = self.parameters.initial_temperature(zone), self.changes[zone]
        return lambda t: start + change(t)


def changeover(speeds: Sequence[float], rises: Mapping[int, float], damper: float) -> Schedule:
    """Steps of the set points under PI, then a change of pull and of temperature."""
    parameters = _starting(speeds[0], initial_damper=damper)

    def change(zone: int) -> Signal:
        rise = _through((2500, 3500), (0, rises[zone]))
        return lambda t: _steps(zone, t) + rise(t)

    return Schedule(
        parameters,
        lambda t: parameters.inlet + _swing(t - 250),
        _through((2500, 3000), speeds),
        {zone: change(zone) for zone in rises},
    )


def two_jobs(speeds: Sequence[float]) -> Schedule:
    """A cooler job, a change of pull, a calm, and the first job again.

    The burners start high, because only then does the pull move the steady state. The inlet and
    the set points move in turn and in the same direction, which makes the data informative.
    """
    parameters = _starting(speeds[0], initial_gas=5.0)
    inlet = _through((300, 500, 4000, 4200), (0, -2, -2, 0))
    jobs = {
        3: _through((600, 700, 1200, 1300, 4100, 4500), (0, -3, -3, -6, -6, 0)),
        4: _through((700, 800, 1400, 1500, 4200, 4600), (0, -5, -5, -9, -9, 0)),
    }

    def change(zone: int) -> Signal:
        return lambda t: jobs[zone](t) + _steps(zone, t - 4750)

    return Schedule(
        parameters,
        lambda t: parameters.inlet + inlet(t) + _swing(t - 5000),
        _through((2500, 3000), speeds),
        {zone: change(zone) for zone in jobs},
    )


def damper_test(t: float) -> float:
    """A square wave on the damper's own set point. Two PIs on one error would move as one."""
    return 4.0 * (-1) ** int((t - 250) // 350) if 250 <= t < 1650 else 0.0


def _starting(speed: float, **inputs: Any) -> ForehearthParameters:
    zones = {n: replace(zone, **inputs) for n, zone in ForehearthParameters().zones.items()}
    return ForehearthParameters(zones, speed=speed)


def _through(times: Sequence[float], values: Sequence[float]) -> Signal:
    return lambda t: float(np.interp(t, times, values))


def _steps(zone: int, t: float) -> float:
    return float((500 <= t < 1200) - (1200 <= t < 1800) if zone == 3 else 800 <= t < 1500)


def _swing(t: float) -> float:
    return math.sin(2 * math.pi * max(t, 0) / 900)
