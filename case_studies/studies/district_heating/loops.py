"""The substation in open and closed loop."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from case_studies import Outcome
from case_studies.studies import common
from case_studies.studies.district_heating import models
from case_studies.studies.district_heating.models import Settings, TwoSensors
from pyomo_models import simulate
from pyomo_models.control import SimulatedPlant, closed_loop
from pyomo_models.control.loop import ClosedLoop
from relaxation import plot_loops

_LABELS = {
    "Ts": "building supply Ts [°C]",
    "Tr": "network return Tr [°C]",
    "mp": "primary flow mp [kg/s]",
    "ms": "secondary flow ms [kg/s]",
    "duty": "heat to the building [MW]",
}
_ESTIMATED = {"Tb": "building return Tb [°C]", "Qd": "heat demand Qd [kW]"}
_SETTLED = 0.2  # K


def open_loop(settings: Settings) -> Outcome:
    model = models.over_horizon(settings)
    unit = model.unit
    table = simulate(model, {"mp": unit.mp[0].value, "ms": unit.ms[0].value})
    rest = _at_rest(settings)
    duty = (
        rest.mp[0].value * settings.parameters.cp * (settings.parameters.Tp_in - rest.Tr[0].value)
    )
    metrics = {
        "return_temperature": rest.Tr[0].value,
        "supply_temperature": rest.Ts[0].value,
        "duty_MW": duty / 1e3,
    }
    outlets = table[["unit.Tr[*]", "unit.Ts[*]"]].set_axis(["Tr", "Ts"], axis=1)
    figure = common.plot_plan(outlets, [unit.Tr, unit.Ts], "s")
    return Outcome(metrics, {"trajectories": table}, {"trajectories": figure})


def _at_rest(settings: Settings) -> Any:
    model = models.at_rest(settings)
    model.supply.deactivate()
    model.unit.balance_Tb.deactivate()
    for variable in (model.unit.Tb, model.unit.mp, model.unit.ms):
        variable.fix()
    common.solve(model)
    return model.unit


def published_cost(settings: Settings) -> Outcome:
    model = models.over_horizon(settings)
    plant = SimulatedPlant(model, {"mp": model.unit.mp[0].value, "ms": model.unit.ms[0].value})
    run = _loop(plant, models.published_nmpc(settings), settings)
    return _outcome(_final(run), {"NMPC": run})


def pi(settings: Settings) -> Outcome:
    run = controlled(settings, "pi", start_under="pi")
    return _outcome(_final(run), {"PI": run})


def nmpc(settings: Settings) -> Outcome:
    run = controlled(settings, "nmpc", start_under="pi")
    outlets = run.table[["unit.Tr[*]", "unit.Ts[*]"]]
    unsettled = (outlets - outlets.iloc[-1]).abs().max(axis=1).to_numpy() > _SETTLED
    metrics = _final(run) | {
        "return_reduction": outlets.iloc[0, 0] - outlets.iloc[-1, 0],
        "peak_supply_temperature": outlets.iloc[:, 1].max(),
        "settling_time": outlets.index[np.flatnonzero(unsettled).max(initial=-1) + 1],
        "samples_above_return_limit": (outlets.iloc[1:, 0] > settings.Tr_max + 1e-3).sum(),
    }
    return _outcome(metrics, {"NMPC, taking over from PI": run})


def compared(settings: Settings) -> Outcome:
    """Each controller meets the same step from its own steady state."""
    runs = {"PI": controlled(settings, "pi", "pi"), "NMPC": controlled(settings, "nmpc", "nmpc")}
    metrics: dict[str, float] = {}
    for name, run in runs.items():
        own = _final(run) | {"lowest_supply_temperature": run.table["unit.Ts[*]"].min()}
        metrics |= {f"{key}_{name.lower()}": each for key, each in own.items()}
    return _outcome(metrics, runs)


def controlled(
    settings: Settings, kind: Literal["pi", "nmpc"], start_under: Literal["pi", "nmpc"]
) -> ClosedLoop:
    start = models.resting_point(settings, start_under)
    make = models.pi_controller if kind == "pi" else models.recommended_nmpc
    return _loop(_plant(settings, start), make(settings, start), settings)


def two_sensors(settings: TwoSensors) -> Outcome:
    """The NMPC takes over from PI. It knows of neither the fouling nor the later step."""
    fouled = replace(settings.parameters, UA=(1 - settings.fouling) * settings.parameters.UA)
    real = replace(settings, parameters=fouled)
    guess = models.resting_point(settings, "pi")
    controller = models.recommended_nmpc(
        settings, guess, estimator=models.estimator(settings, guess)
    )
    run = closed_loop(
        _plant(real, models.resting_point(real, "pi")),
        controller,
        settings.duration,
        dict.fromkeys(models.OUTLETS, settings.noise),
        settings.seed,
        measured=models.OUTLETS,
        gaps=dict.fromkeys(models.OUTLETS, settings.gaps),
    )
    run = _with_duty(run, settings)
    late = max(len(run.cycles) // 5, 1)
    true, found = (each.iloc[-late:] for each in (run.table.iloc[:-1], run.estimates))
    cells = [name for name in found if name.startswith(("unit.Th", "unit.Tl", "unit.Tb"))]
    metrics = _named(true.mean()) | {
        "estimated_demand_MW": found["unit.Qd[*]"].mean() / 1e3,
        "estimated_network_supply": found["unit.Tp_in[*]"].mean(),
        "state_error_rms": np.sqrt(((found[cells] - true[cells]) ** 2).to_numpy().mean()),
        "cycles_without_a_plan": run.cycles["status"].isin(["failed", "fallback"]).sum(),
    }
    runs = {"NMPC on the two outlet temperatures": run}
    labels = {name: _LABELS[name] for name in (*models.OUTLETS, "mp", "ms")} | _ESTIMATED
    tables = common.loop_tables(runs) | {"estimates": run.estimates, "deviations": run.deviations}
    return Outcome(metrics, tables, {"loop": plot_loops(runs, labels, "s")})


def _plant(settings: Settings, start: Any) -> SimulatedPlant:
    steps = {
        name: pd.Series([before, before if later is None else later], [-1.0, settings.step_time])
        for name, before, later in (
            ("Qd", settings.parameters.Qd, settings.later_Qd),
            ("Tp_in", settings.parameters.Tp_in, settings.later_Tp_in),
        )
    }
    flows = {"mp": start.mp[0].value, "ms": start.ms[0].value}
    return SimulatedPlant(models.over_horizon(settings, start), flows, steps)


def _loop(plant: SimulatedPlant, controller: Any, settings: Settings) -> ClosedLoop:
    temperatures = [name for name in plant.measure() if name.startswith("unit.T")]
    noise = dict.fromkeys(temperatures, settings.noise)
    run = closed_loop(plant, controller, settings.duration, noise, settings.seed)
    return _with_duty(run, settings)


def _with_duty(run: ClosedLoop, settings: Settings) -> ClosedLoop:
    """Adds the heat that goes to the building, in MW."""
    table = run.table
    warming = table["unit.Ts[*]"] - table["unit.Tb[*]"]
    duty = table["unit.ms[*]"] * settings.parameters.cp * warming / 1e3
    return replace(run, table=table.assign(duty=duty))


def _final(run: ClosedLoop) -> dict[str, float]:
    return _named(run.table.iloc[-1])


def _named(row: pd.Series) -> dict[str, float]:
    names = {
        "return_temperature": "Tr",
        "supply_temperature": "Ts",
        "secondary_inlet": "Tb",
        "primary_flow": "mp",
        "secondary_flow": "ms",
    }
    metrics = {metric: row[f"unit.{name}[*]"] for metric, name in names.items()}
    return metrics | {"duty_MW": row["duty"]}


def _outcome(metrics: dict[str, float], runs: dict[str, ClosedLoop]) -> Outcome:
    return Outcome(metrics, common.loop_tables(runs), {"loop": plot_loops(runs, _LABELS, "s")})
