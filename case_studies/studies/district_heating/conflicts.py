"""The substation's three infeasible problems."""

from collections.abc import Callable
from typing import Any

from case_studies import Outcome
from case_studies.studies.district_heating import models
from case_studies.studies.district_heating.models import Settings
from pyomo_models import discretize
from relaxation import diagnose

Builder = Callable[[Settings], tuple[Any, dict[str, Any]]]


def steady(settings: Settings) -> tuple[Any, dict[str, Any]]:
    model = models.at_rest(settings)
    models.add_limits(model.unit, settings)
    return model, {"adjustable": ["Qd", "Tp_in"]}


def takeover(settings: Settings) -> tuple[Any, dict[str, Any]]:
    """The NMPC's first problem, from the PI's steady state, with no softening."""
    model = models.over_horizon(settings, models.resting_point(settings, "pi"))
    unit = model.unit
    discretize(model, settings.steps, inputs=[unit.mp, unit.ms])
    models.add_limits(unit, settings)
    for time in set(model.time) - set(model.time.get_finite_elements()[1:]):
        unit.Tr[time].bounds = unit.Ts[time].bounds = None, None
    return model, {"hard": ["mp", "ms"]}


def diagnosed(build: Builder) -> Callable[[Settings], Outcome]:
    def run(settings: Settings) -> Outcome:
        model, options = build(settings)
        diagnosis = diagnose(model, **options)
        return Outcome({}, {"plan": diagnosis.plan}, diagnosis=diagnosis)

    return run
