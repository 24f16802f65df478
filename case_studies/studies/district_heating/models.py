"""The substation with its limits, at rest and over a horizon, and its two controllers."""

from dataclasses import dataclass, field
from typing import Any, Literal

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from case_studies.studies import common
from pyomo_models import ModelError, discretize
from pyomo_models.control import PID, ExtendedKalmanFilter, MovingHorizonEstimator, RecedingHorizon
from pyomo_models.processes import SubstationParameters, plate_exchanger, substation
from pyomo_models.support import checks
from relaxation import LeastRelaxation

OUTLETS = ("Tr", "Ts")
_MOST_STEPS, _MOST_CELL_STEPS = 200, 12_000


@dataclass(frozen=True)
class Settings:
    duration: float = 1500.0
    sample_time: float = 10.0
    steps: int = 12  # of the horizon
    Tr_target: float = 42.0
    Ts_target: float = 70.0
    Tr_max: float = 50.0
    Ts_max: float = 80.0
    mp_min: float = 5.0
    mp_max: float = 17.0
    ms_min: float = 7.0
    ms_max: float = 17.0
    pi_ms: float = 12.6
    pi_gain: float = 0.5
    pi_integral_time: float = 60.0
    # How the NMPC treats Tr_max: by a cost per kelvin and sample, or by the least relaxation.
    softening: Literal["penalty", "recovery"] = "penalty"
    penalty: float = 1000.0
    step_time: float = 100.0
    later_Qd: float | None = None
    later_Tp_in: float | None = None
    noise: float = 0.0  # on every temperature
    seed: int = 0
    parameters: SubstationParameters = field(default_factory=SubstationParameters)

    def __post_init__(self) -> None:
        for name in ("duration", "sample_time", "pi_ms", "mp_min", "ms_min", "penalty"):
            checks.positive(name, getattr(self, name), or_zero=name.endswith(("min", "penalty")))
        checks.whole("steps", self.steps, 1, _MOST_STEPS)
        checks.whole("seed", self.seed, 0, 2**32)
        for name in ("noise", "step_time"):
            checks.positive(name, getattr(self, name), or_zero=True)
        for flow in ("mp", "ms"):
            if getattr(self, f"{flow}_min") > getattr(self, f"{flow}_max"):
                raise ModelError(f"{flow}_min is above {flow}_max. Change one of them.")
        if (size := self.steps * self.parameters.cells) > _MOST_CELL_STEPS:
            raise ModelError(
                f"steps times cells is {size:,}, and the limit is {_MOST_CELL_STEPS:,}. Reduce one."
            )


@dataclass(frozen=True)
class TwoSensors(Settings):
    """Only the two outlets are read. The demand and the network's supply are estimated."""

    duration: float = 1200.0
    step_time: float = 600.0
    later_Qd: float | None = 1200.0
    noise: float = 0.05
    gaps: float = 0.05  # the chance that a reading is lost
    fouling: float = 0.0  # the share of UA that the plant has lost, unknown to the controller
    estimator: Literal["mhe", "ekf"] = "mhe"
    window: int = 6
    Qd_drift: float = 30.0  # kW per sample, as the estimator expects it
    Tp_in_drift: float = 0.1  # K per sample

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("noise", "Qd_drift", "Tp_in_drift"):
            checks.positive(name, getattr(self, name), or_zero=name != "noise")
        for name in ("gaps", "fouling"):
            if not 0 <= getattr(self, name) < 1:
                raise ModelError(
                    f"{name} is a share from 0 to below 1, not {getattr(self, name):g}."
                )


def at_rest(settings: Settings) -> Any:
    """The steady state that supplies the building at its set-point. One flow is left free."""
    model = pyo.ConcreteModel("substation at rest")
    model.time = pyo.Set(initialize=[0])
    model.unit = substation(model.time, settings.parameters)
    model.supply = pyo.Constraint(expr=model.unit.Ts[0] == settings.Ts_target)
    return model


def resting_point(settings: Settings, under: Literal["pi", "nmpc"]) -> Any:
    if not 0 < settings.Ts_target < settings.parameters.Tp_in:
        raise ModelError(
            f"Ts_target, {settings.Ts_target:g} °C, must lie between 0 and the network's supply "
            f"Tp_in, {settings.parameters.Tp_in:g} °C. Change one of them."
        )
    model = at_rest(settings)
    if under == "pi":
        model.unit.ms.fix(settings.pi_ms)
    else:
        add_limits(model.unit, settings)
        model.aim = pyo.Objective(expr=(model.unit.Tr[0] - settings.Tr_target) ** 2)
    common.solve(model)
    return model.unit


def over_horizon(settings: Settings, start: Any = None) -> Any:
    """From the resting point `start`, or else the exchanger alone with its inlet fixed."""
    model = pyo.ConcreteModel("substation")
    model.time = ContinuousSet(bounds=(0, settings.steps * settings.sample_time), doc="time [s]")
    block = plate_exchanger if start is None else substation
    model.unit = unit = block(model.time, settings.parameters)
    if start is None:
        unit.Tb.fix()
    for name in ("Th", "Tl", "Tb", "Tr", "Ts", "mp", "ms") if start is not None else ():
        for index, member in start.component(name).items():
            unit.component(name)[index].value = member.value
    return model


def add_limits(unit: Any, settings: Settings) -> None:
    common.set_limits(unit.mp, settings.mp_min, settings.mp_max)
    common.set_limits(unit.ms, settings.ms_min, settings.ms_max)
    common.set_limits(unit.Tr, 10.0, settings.Tr_max)
    common.set_limits(unit.Ts, 10.0, settings.Ts_max)


def pi_controller(settings: Settings, start: Any) -> PID:
    return PID(
        "Ts",
        "mp",
        settings.Ts_target,
        gain=settings.pi_gain,
        integral_time=settings.pi_integral_time,
        sample_time=settings.sample_time,
        limits=(settings.mp_min, settings.mp_max),
        initial=start.mp[0].value,
    )


def estimator(settings: TwoSensors, start: Any) -> ExtendedKalmanFilter | MovingHorizonEstimator:
    """Its first guess is the resting point `start`, to within 2 K in each cell."""
    model = over_horizon(settings, start)
    arguments = model, ["mp", "ms"], settings.sample_time, dict.fromkeys(OUTLETS, settings.noise)
    options: dict[str, Any] = {
        "unknowns": {"Qd": settings.Qd_drift, "Tp_in": settings.Tp_in_drift},
        "uncertainty": dict.fromkeys(("Th", "Tl", "Tb", "Tp_in"), 2.0) | {"Qd": 100.0},
    }
    if settings.estimator == "ekf":
        return ExtendedKalmanFilter(*arguments, **options)
    return MovingHorizonEstimator(*arguments, window=settings.window, **options)


def recommended_nmpc(settings: Settings, start: Any, **options: Any) -> RecedingHorizon:
    """Tracks the two outlets, and penalises moves."""
    model = over_horizon(settings, start)
    discretize(model, settings.steps)
    add_limits(model.unit, settings)
    if settings.softening == "penalty":
        instants = model.time.get_finite_elements()[1:]
        model.unit.Tr.setub(None)
        model.excess = pyo.Var(model.time, within=pyo.NonNegativeReals, initialize=0.0)
        model.cool_return = pyo.Constraint(
            instants, rule=lambda m, t: m.unit.Tr[t] - m.excess[t] <= settings.Tr_max
        )
        model.fine = pyo.Objective(expr=settings.penalty * sum(model.excess[t] for t in instants))
    else:
        options.setdefault("recovery", LeastRelaxation())
    return RecedingHorizon(
        model,
        ["mp", "ms"],
        settings.sample_time,
        disturbances=["Qd", "Tp_in"],
        setpoints={"Tr": settings.Tr_target, "Ts": settings.Ts_target},
        weights={"Tr": 100, "Ts": 100},
        terminal_weights={"Tr": 10, "Ts": 10},
        move_penalties={"mp": 10, "ms": 10},
        limits_at="samples",
        **options,
    )


def published_nmpc(settings: Settings) -> RecedingHorizon:
    """The source's cost, on every cell and on the flows themselves."""
    model = over_horizon(settings)
    discretize(model, settings.steps)
    add_limits(model.unit, settings)
    per_sample = settings.sample_time  # its running cost is an integral over seconds
    return RecedingHorizon(
        model,
        ["mp", "ms"],
        settings.sample_time,
        setpoints={"Th": settings.Tr_target, "Tl": settings.Ts_target, "mp": 0.0, "ms": 0.0},
        weights={"Th": 100 * per_sample, "Tl": 100 * per_sample}
        | {"mp": 10 * per_sample, "ms": 10 * per_sample},
        terminal_weights={"Th": 100, "Tl": 100},
        limits_at="samples",
    )
