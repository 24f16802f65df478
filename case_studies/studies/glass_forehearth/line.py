"""The control system of the two zones, assembled from the general components."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from case_studies.studies.glass_forehearth.schedules import MPC_START, Schedule, Signal, damper_test
from pyomo_models.adaptive import (
    Adaptation,
    LaguerreController,
    LaguerreTuning,
    LinearModel,
    optimise_setpoint,
)
from pyomo_models.adaptive.setpoints import SetpointPlan
from pyomo_models.control import PID, Step

SAMPLE_TIME = 10.0
UPSTREAM = {3: "inlet", 4: "T3"}
# The source's first model of each zone: a0 and a1, and b0 for the inlet and for the gas.
_FIXED = {3: ((7.90e-5, 18.3e-3), 10.1e-5, 2.95e-4), 4: ((4.96e-5, 6.61e-3), 3.96e-5, 1.20e-4)}
_GAS_PI = {"gain": 0.2, "integral_time": 150.0}
_DAMPER_PI = {"gain": -5.0, "integral_time": 2000.0}
_DAMPER_WEIGHT = 1e-3  # one per cent does about a hundredth of what one kPa does
_STILL = {"upstream": 0.01, "outlet": 0.01, "gas": 0.01, "damper": 1.0}  # variances
_SHIFT_LIMITS, _STEADY_GAS_LIMITS = (-10.0, 10.0), (1.6, 4.0)
# By role. The source rejects no model for its gains.
SIGNS = {"upstream": (0.0, None), "gas": (0.0, None), "damper": (None, 0.0)}
PLAUSIBLE = {"upstream": (0.5, 1.5), "gas": (1.0, 6.0), "damper": (-0.15, 0.0)}


@dataclass(frozen=True)
class Design:
    """The `gain_limits` and `delays` of `adaptation` go by role."""

    kind: Literal["pi", "fixed", "adaptive"]
    adaptation: Adaptation
    tuning: LaguerreTuning
    offset_free: bool
    damper: bool = False
    optimiser: bool = False


class Line:
    """One controller per zone, and the optimiser that may shift zone 3's set point."""

    sample_time = SAMPLE_TIME

    def __init__(self, schedule: Schedule, design: Design) -> None:
        self._schedule, self._design, self._time = schedule, design, 0.0
        self._scheduled = {zone: schedule.setpoint(zone) for zone in UPSTREAM}
        self.plan: SetpointPlan | None = None
        self.zones = {3: self._controllers(3, self._shifted), 4: self._controllers(4)}

    @property
    def predictive(self) -> dict[int, LaguerreController]:
        first = {zone: controllers[0] for zone, controllers in self.zones.items()}
        return {zone: each for zone, each in first.items() if isinstance(each, LaguerreController)}

    def step(self, measurement: Mapping[str, float]) -> Step:
        time = self._time
        if self._design.optimiser and time >= MPC_START and (model := self.predictive[4].model):
            self.plan = optimise_setpoint(
                model,
                self._scheduled[4](time),
                "T3",
                self._scheduled[3](time),
                shift_limits=_SHIFT_LIMITS,
                limits={"gas4": _STEADY_GAS_LIMITS},
            )
        steps = [each.step(measurement) for zone in self.zones.values() for each in zone]
        self._time += SAMPLE_TIME
        return Step(
            time,
            {name: value for step in steps for name, value in step.move.items()},
            "ok" if all(step.status == "ok" for step in steps) else "fallback",
            " ".join(dict.fromkeys(step.message for step in steps if step.message)),
            setpoints={"T3": self._shifted(time), "T4": self._scheduled[4](time)},
            limits={name: value for step in steps for name, value in step.limits.items()},
        )

    def _shifted(self, time: float) -> float:
        return self._scheduled[3](time) + (self.plan.shift if self.plan else 0.0)

    def _controllers(self, zone: int, setpoint: Signal | None = None) -> list[Any]:
        design, target = self._design, setpoint or self._scheduled[zone]
        pids = [self._pid(zone, "gas", target, _GAS_PI)]
        names, tuning = {"upstream": UPSTREAM[zone], "gas": f"gas{zone}"}, design.tuning
        if design.damper and zone == 3:
            pids.append(self._pid(zone, "damper", lambda t: target(t) + damper_test(t), _DAMPER_PI))
            names["damper"] = "damper3"
            tuning = replace(tuning, weights={"damper3": _DAMPER_WEIGHT})
        if design.kind == "pi":
            return pids
        limits = {name: design.adaptation.gain_limits[role] for role, name in names.items()}
        variance = {name: _STILL[role] for role, name in (names | {"outlet": f"T{zone}"}).items()}
        delays = {names[role]: each for role, each in design.adaptation.delays.items()}
        adaptation = replace(
            design.adaptation, gain_limits=limits, variance=variance, delays=delays
        )
        controller = LaguerreController(
            pids,
            UPSTREAM[zone],
            model=self._fixed_model(zone) if design.kind == "fixed" else None,
            adaptation=adaptation if design.kind == "adaptive" else None,
            tuning=tuning,
            offset_free=design.offset_free,
            start=MPC_START,
        )
        return [controller]

    def _pid(self, zone: int, actuator: str, setpoint: Signal, gains: Mapping[str, float]) -> PID:
        limits, rate, initial = self._schedule.parameters.zones[zone].actuators[actuator]
        return PID(
            f"T{zone}",
            f"{actuator}{zone}",
            setpoint,
            gain=gains["gain"],
            integral_time=gains["integral_time"],
            sample_time=SAMPLE_TIME,
            limits=limits,
            rate_limit=rate,
            initial=initial,
        )

    def _fixed_model(self, zone: int) -> LinearModel:
        p, (a, inlet, gas) = self._schedule.parameters, _FIXED[zone]
        point = {
            UPSTREAM[zone]: p.initial_temperature(zone, 0),
            f"gas{zone}": p.zones[zone].initial_gas,
            f"T{zone}": p.initial_temperature(zone),
        }
        return LinearModel(f"T{zone}", a, {UPSTREAM[zone]: [inlet], f"gas{zone}": [gas]}, point)
