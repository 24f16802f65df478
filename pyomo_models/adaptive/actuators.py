"""A manipulated input, as its PID controller describes it."""

from dataclasses import dataclass

import numpy as np

from pyomo_models.control.pid import PID
from pyomo_models.support.errors import ModelError


@dataclass(frozen=True)
class Actuator:
    pid: PID
    name: str
    output: str
    limits: tuple[float, float]
    rate_limit: float
    initial: float

    @classmethod
    def of(cls, pid: PID) -> "Actuator":
        if not isinstance(pid, PID):
            raise ModelError(f"Each input needs a PID to fall back to, not {pid!r}. Pass one.")
        name, (low, high) = str(pid._manipulated), pid._limits
        if not low <= pid._move <= high:
            raise ModelError(
                f"'{name}' starts at {pid._move:g}, outside its limits of {low:g} to {high:g}. "
                "Give its PID an initial value within them."
            )
        rate = pid._most_change / pid.sample_time
        return cls(pid, name, str(pid._measured), (low, high), rate, pid._move)

    def setpoint(self, time: float) -> float:
        return float(self.pid._setpoint.at(np.array([time]))[0])
