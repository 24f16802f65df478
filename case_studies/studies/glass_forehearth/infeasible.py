"""Two requests that the forehearth cannot meet, as models for the diagnosis."""

import re
from dataclasses import dataclass, replace
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from case_studies import Outcome
from pyomo_models import ModelError, discretize
from pyomo_models.processes import ForehearthParameters, forehearth
from relaxation import diagnose

Built = tuple[Any, dict[str, Any]]
_MAX_ELEMENTS = 200


@dataclass(frozen=True)
class TooHot:
    target: float = 1175.0
    inlet: float = 1160.0
    speed: float = 3.5  # mm/s
    gas_max: float = 6.0


@dataclass(frozen=True)
class TooFast:
    rise: float = 4.0
    deadline: float = 120.0
    gas_max: float = 6.0
    gas_rate: float = 0.15
    cells: int = 30
    nfe: int = 12


def build_too_hot(settings: TooHot) -> Built:
    zones = ForehearthParameters(inlet=settings.inlet, speed=settings.speed / 1000).zones
    if settings.gas_max < (least := zones[3].gas_limits[0]):
        raise ModelError(f"gas_max must be at least {least:g} kPa, not {settings.gas_max:g}.")
    model = pyo.ConcreteModel("forehearth at steady state")
    model.inlet = pyo.Param(initialize=settings.inlet, mutable=True, doc="inlet temperature [°C]")
    model.speed = pyo.Param(initialize=settings.speed, mutable=True, doc="glass speed [mm/s]")
    model.gas = pyo.Var(
        list(zones),
        initialize=lambda _, n: zones[n].initial_gas,
        bounds=lambda _, n: (zones[n].gas_limits[0], settings.gas_max),
        doc="gas pressure [kPa]",
    )
    model.damper = pyo.Var(
        initialize=zones[3].initial_damper, bounds=zones[3].damper_limits, doc="damper position [%]"
    )
    temperature = model.inlet
    for number, zone in zones.items():
        age = 1000 * zone.length / model.speed
        temperature = zone.steady_temperature(temperature, age, model.gas[number], model.damper)
    model.outlet = pyo.Var(
        initialize=settings.target, bounds=(settings.target, None), doc="outlet temperature [°C]"
    )
    model.balance = pyo.Constraint(expr=model.outlet == temperature)
    return model, {"adjustable": ["inlet", "speed"]}


def build_too_fast(settings: TooFast) -> Built:
    if settings.deadline <= 0:
        raise ModelError(f"The deadline must be positive, not {settings.deadline:g}.")
    if not 1 <= settings.nfe <= _MAX_ELEMENTS:
        raise ModelError(f"nfe must be from 1 to {_MAX_ELEMENTS}, not {settings.nfe}.")
    zone = ForehearthParameters().zones[4]
    zone = replace(
        zone, gas_limits=(zone.gas_limits[0], settings.gas_max), gas_rate=settings.gas_rate
    )
    parameters = ForehearthParameters({4: zone})
    model = pyo.ConcreteModel("changeover of zone 4")
    model.time = ContinuousSet(bounds=(0, 1), doc="share of the deadline")
    model.deadline = pyo.Param(initialize=settings.deadline, mutable=True, doc="deadline [s]")
    model.line = line = forehearth(
        model.time, parameters, cells=settings.cells, time_scale=model.deadline
    )
    model.target = pyo.Constraint(
        expr=line.zone[4].outlet[1] >= parameters.initial_temperature(4) + settings.rise,
        doc="required outlet temperature [°C]",
    )
    # The burner opens early, so the mesh is finest there.
    ends = [(at / settings.nfe) ** 2 for at in range(1, settings.nfe + 1)]
    discretize(model, ends, ncp=2, inputs=[line.zone[4].gas_ramp])
    return model, {"adjustable": ["deadline"]}


def run_too_hot(settings: TooHot) -> Outcome:
    return _diagnosed(build_too_hot(settings))


def run_too_fast(settings: TooFast) -> Outcome:
    return _diagnosed(build_too_fast(settings))


def _diagnosed(built: Built) -> Outcome:
    model, options = built
    diagnosis = diagnose(model, **options)
    singles = [each.changes[0] for each in diagnosis.repairs if len(each.changes) == 1]
    metrics = {f"change_{_plain(each.name)}": each.amount for each in singles}
    return Outcome(metrics, diagnosis=diagnosis)


def _plain(name: str) -> str:
    """'gas3' for 'gas[3]', and 'gas' for 'line.zone[4].gas[*]'."""
    return re.sub(r"\W", "", name.rpartition(".")[2])
