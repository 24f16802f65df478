"""The tanks' settings, and the control problems that follow from them."""

from dataclasses import dataclass, field
from typing import Any

from pyomo.core import NonNegativeReals

from pyomo_models import ModelError
from pyomo_models.hybrid import ControlProblem
from pyomo_models.processes import CoupledTanksParameters, coupled_tanks_process
from pyomo_models.support import checks

MAX_INTERVALS = 60


@dataclass(frozen=True)
class Simulation:
    u1: float = 1.0
    u2: float = 1.0
    horizon: float = 20.0
    parameters: CoupledTanksParameters = field(default_factory=CoupledTanksParameters)


@dataclass(frozen=True)
class _Transfer:
    """To a steady state with the lower tank at `target`."""

    intervals: int = 3
    target: float = 1.0
    u1_max: float = 3.0
    u2_max: float = 0.0
    x1_max: float | None = None
    elements: int = 6  # in each stage
    parameters: CoupledTanksParameters = field(default_factory=CoupledTanksParameters)


@dataclass(frozen=True)
class MinimumTime(_Transfer):
    shortest: float = 0.01  # of an interval
    longest: float = 10.0
    deadline: float | None = None


@dataclass(frozen=True)
class Quadratic(_Transfer):
    intervals: int = 15
    elements: int = 2
    horizon: float = 15.0
    weight: float = 1.0
    u1_reference: float = 2.5
    smoothing: float = 1e-3


def control_problem(settings: MinimumTime | Quadratic) -> ControlProblem:
    _check(settings)
    tanks = coupled_tanks_process(settings.parameters)
    m, count = tanks.model, settings.intervals
    for inflow, most in ((m.u1, settings.u1_max), (m.u2, settings.u2_max)):
        inflow.domain, inflow.upper, inflow.value = NonNegativeReals, most, min(1.0, most)
    m.x1.upper = settings.x1_max
    constraints = {
        "final_level": m.x2 == settings.target,
        "steady_x1": tanks.rate(m.x1) == 0,
        "steady_x2": tanks.rate(m.x2) == 0,
    }
    if isinstance(settings, Quadratic):
        effort = settings.weight * (m.u1 - settings.u1_reference) ** 2
        cost = tanks.integral((m.x2 - settings.target) ** 2 + effort)
        lengths = [settings.horizon / count] * count
        return ControlProblem(tanks, lengths, minimize=cost, constraints=constraints)
    if settings.deadline is not None:
        constraints["deadline"] = m.t <= settings.deadline
    bounds = settings.shortest, settings.longest
    return ControlProblem(
        tanks, [1.0] * count, minimize=m.t, constraints=constraints, length_bounds=bounds
    )


def build(settings: MinimumTime | Quadratic) -> tuple[Any, dict[str, Any]]:
    """The Pyomo model, and the limits that are no repair: rest at the end, and the time grid."""
    problem, hard = control_problem(settings), ["steady_x1", "steady_x2"]
    if isinstance(settings, Quadratic):
        return problem.smoothed(settings.smoothing, settings.elements), {"hard": hard}
    p = settings.parameters
    first, last = ("submerged" if x2 > p.h else "free" for x2 in (p.initial_x2, settings.target))
    switch = [] if first == last else ["submerges" if first == "free" else "emerges"]
    stages = [[first, *switch], *[last] * (settings.intervals - 1)]
    return problem.multistage(stages, settings.elements), {"hard": [*hard, "interval"]}


def _check(settings: MinimumTime | Quadratic) -> None:
    if not 2 <= settings.intervals <= MAX_INTERVALS:
        raise ModelError(
            f"intervals must be from 2 to {MAX_INTERVALS}, not {settings.intervals}. The last "
            "one supplies the steady inflows."
        )
    checks.positive_fields(settings, "target", "u1_max", "u2_max", or_zero=True)
    if isinstance(settings, Quadratic):
        checks.positive_fields(settings, "horizon", "smoothing")
        checks.positive_fields(settings, "weight", or_zero=True)
    else:
        checks.positive_fields(settings, "shortest")
        checks.span("shortest and longest", (settings.shortest, settings.longest))
    for name in ("x1_max", "deadline"):
        if getattr(settings, name, None) is not None:
            checks.positive_fields(settings, name)
