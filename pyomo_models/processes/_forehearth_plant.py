"""The forehearth solved along its characteristics, as a plant for a closed loop."""

import math
from collections import deque
from collections.abc import Callable, Mapping

from pyomo_models.processes._forehearth import ForehearthParameters, ForehearthZone
from pyomo_models.support.errors import ModelError, unknown_name

_STEP = 1.0  # seconds between the parcels of glass that are followed
_MAX_PARCELS = 1_000_000


class ForehearthPlant:
    """Follows parcels of glass, so a front is not smeared as it is by upwind differences.

    It measures `inlet` and each zone's outlet, such as `T3`, and takes moves such as `gas3` and
    `damper3`, which it holds. `inlet` and `speed` are functions of time, and it starts at the
    steady state of `parameters`. Keeping the actuators' limits is left to the controller.
    """

    def __init__(
        self,
        parameters: ForehearthParameters | None = None,
        inlet: Callable[[float], float] | None = None,
        speed: Callable[[float], float] | None = None,
    ) -> None:
        p = parameters or ForehearthParameters()
        self._inlet = inlet or (lambda _: p.inlet)
        self._speed = speed or (lambda _: p.speed)
        self._time = 0.0
        self._zones = {
            number: _Channel(zone, p.initial_temperature(number, 0), p.speed)
            for number, zone in p.zones.items()
        }
        self._inputs = {
            f"{name}{number}": initial
            for number, zone in p.zones.items()
            for name, (_, _, initial) in zone.actuators.items()
        }

    def measure(self) -> dict[str, float]:
        outlets = {f"T{number}": zone.outlet for number, zone in self._zones.items()}
        return {"inlet": self._inlet(self._time), **outlets}

    def advance(self, move: Mapping[str, float], duration: float) -> None:
        for name, value in move.items():
            if name not in self._inputs:
                raise unknown_name("input", name, self._inputs)
            if not math.isfinite(value):
                raise ModelError(f"The move of '{name}' is {value}. Give a finite number.")
        if not 0 < duration < math.inf:
            raise ModelError(f"The duration must be positive, not {duration!r}.")
        self._inputs.update(move)
        count = math.ceil(duration / _STEP)
        step, start = duration / count, self._time
        for done in range(1, count + 1):
            self._time = start + done * step
            speed = self._speed(self._time - step / 2)
            if not 0 < speed < math.inf:
                raise ModelError(f"The speed is {speed!r} at {self._time:g} s. Keep it positive.")
            temperature = self._inlet(self._time)
            for number, zone in self._zones.items():
                gas, damper = self._inputs[f"gas{number}"], self._inputs.get(f"damper{number}")
                zone.advance(step, speed, temperature, gas, damper)
                temperature = zone.outlet


class _Channel:
    """Every parcel in a zone obeys the same linear equation, so one solution serves them all.

    A parcel differs from that solution by what it did on entering, decayed since.
    """

    def __init__(self, zone: ForehearthZone, inlet: float, speed: float) -> None:
        self._zone = zone
        self._common, self._travelled, self._decay = inlet, 0.0, 0.0
        count = zone.length / speed / _STEP
        if count > _MAX_PARCELS:
            raise ModelError(f"The glass takes over {_MAX_PARCELS:,} s per zone. Raise its speed.")
        ages = [_STEP * each for each in range(math.ceil(count), -1, -1)]
        # For each parcel, on entering: the distance travelled, the decay, and its difference.
        self._parcels = deque(
            (-age * speed, 0.0, zone.initial_temperature(inlet, age) - inlet) for age in ages
        )
        self.outlet = zone.initial_temperature(inlet, zone.length / speed)

    def advance(
        self, step: float, speed: float, inlet: float, gas: float, damper: float | None
    ) -> None:
        zone, parcels = self._zone, self._parcels
        loss = zone.loss(damper)
        self._common -= (zone.K2 * gas / loss - self._common) * math.expm1(-loss * step)
        self._travelled += speed * step
        self._decay += loss * step
        parcels.append((self._travelled, self._decay, inlet - self._common))
        leaving = self._travelled - zone.length
        while parcels[1][0] <= leaving:
            parcels.popleft()
        gone, inside = (
            difference * math.exp(decay - self._decay)
            for _, decay, difference in (parcels[0], parcels[1])
        )
        share = (leaving - parcels[0][0]) / (parcels[1][0] - parcels[0][0])
        self.outlet = self._common + gone + share * (inside - gone)
