"""The published coefficients against the published rate limit."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from case_studies import Outcome
from case_studies.studies import common
from case_studies.studies.thermal_camera.cells import PUBLISHED, VOLTAGE, cell_model
from pyomo_models import ModelError, discretize
from pyomo_models.support import checks
from relaxation import diagnose

_CAMERA_RANGE = -20, 2000  # °C, from the source's Table I
_TIME_CONSTANTS = 10  # after which the rate has fallen below 1e-4 of its first value


@dataclass(frozen=True)
class Published:
    rate_limit: float = 10.0
    initial_T: float = 25.0
    seconds_per_unit: float = 1.0  # the source gives its coefficients no unit of time

    def __post_init__(self) -> None:
        for name in ("rate_limit", "seconds_per_unit"):
            checks.positive(name, getattr(self, name))
        if not _CAMERA_RANGE[0] <= self.initial_T <= _CAMERA_RANGE[1]:
            raise ModelError(
                "initial_T must be within the camera's range, "
                f"{_CAMERA_RANGE[0]} to {_CAMERA_RANGE[1]} °C, not {self.initial_T:g}."
            )


def build(settings: Published, spot: str = "Sp2") -> tuple[Any, dict[str, Any]]:
    given, unit = PUBLISHED[spot], settings.seconds_per_unit
    parameters = replace(given, a=given.a / unit, b=given.b / unit, initial_T=settings.initial_T)
    model = cell_model(parameters, -_TIME_CONSTANTS / parameters.a)
    discretize(model, 40)
    model.cell.u.fix(VOLTAGE)
    for rate in model.cell.dT.values():
        common.set_limits(rate, -settings.rate_limit, settings.rate_limit)
    return model, {"adjustable": ["cell.T[0]"]}


def check(settings: Published) -> Outcome:
    rows = {}
    for spot in PUBLISHED:
        model = build(settings, spot)[0]
        a, heating = model.cell.a.value, model.cell.b.value * VOLTAGE
        rows[spot] = {
            "steady_state": -heating / a,
            "time_constant": -1 / a,
            "initial_rate": a * settings.initial_T + heating,
            "lowest_initial_T": (settings.rate_limit - heating) / a,
            "highest_initial_T": (-settings.rate_limit - heating) / a,
            "breaks_limit": float(diagnose(model).verdict == "infeasible"),
        }
    metrics = {f"{name}_{spot}": x for spot, row in rows.items() for name, x in row.items()}
    return Outcome(metrics, {"spots": pd.DataFrame(rows).T.rename_axis("spot")})


def conflict(settings: Published) -> Outcome:
    model, options = build(settings)
    diagnosis = diagnose(model, **options)
    metrics = {}
    for change in (each.changes[0] for each in diagnosis.repairs if len(each.changes) == 1):
        if change.source == "data":
            sign = 1 if change.side == "upper" else -1
            metrics["initial_T_needed"] = settings.initial_T + sign * change.amount
        else:
            metrics["rate_limit_needed"] = settings.rate_limit + change.amount
    variables = [model.cell.T, model.cell.dT]
    plan = common.plan_of(diagnosis, variables)
    parts = common.outcome_parts(plan, lambda: common.plot_plan(plan, variables, "s"))
    return Outcome(metrics, diagnosis=diagnosis, **parts)
