"""Coupled tanks that change their equations with the level (Hirmajer and Fikar, 2005)."""

from dataclasses import replace
from typing import Any

import pandas as pd

from case_studies import CaseStudy, Outcome, Scenario
from case_studies.studies import common
from case_studies.studies.coupled_tanks import plots
from case_studies.studies.coupled_tanks.problems import (
    MinimumTime,
    Quadratic,
    Simulation,
    build,
    control_problem,
)
from pyomo_models.hybrid import NoPlanError
from pyomo_models.processes import coupled_tanks_process
from pyomo_models.support import checks
from relaxation import Diagnosis, diagnose

_WEIGHTS = (0.01, 0.1, 1.0, 10.0)
_COLUMNS = {f"{name}[*]": name for name in ("x1", "x2", "u1", "u2")}
_REPAIRS = {
    "deadline": "deadline_needed",
    "final_level": "target_reachable",
    "u1[*]": "u1_max_needed",
    "u2[*]": "u2_max_needed",
    "x1[*]": "x1_max_needed",
}


def simulate(settings: Simulation) -> Outcome:
    checks.positive_fields(settings, "horizon")
    tanks = coupled_tanks_process(settings.parameters)
    run = tanks.simulate(settings.horizon, {"u1": settings.u1, "u2": settings.u2})
    return Outcome(
        _run_metrics(run),
        tables=_run_tables(run),
        figures={"trajectories": plots.plot_run(run, settings.parameters.h)},
    )


def optimise(settings: MinimumTime | Quadratic) -> Outcome:
    """By collocation, through the diagnosis, and then by adjoints from the same first guess."""
    model, options = build(settings)
    diagnosis = diagnose(model, **options)
    collocation = diagnosis.plan.reindex(columns=list(_COLUMNS)).rename(columns=_COLUMNS)
    if diagnosis.verdict != "feasible" or diagnosis.objective is None:
        tables = {} if collocation.empty else {"trajectories": collocation}
        return Outcome(_repaired_limits(diagnosis), tables=tables, diagnosis=diagnosis)
    problem = control_problem(settings)
    try:
        best = problem.solve()
    except NoPlanError:  # a plan is known to exist, so only the first guess is at fault
        common.solve(model)
        best = problem.solve(model)
    goal = "cost" if isinstance(settings, Quadratic) else "final_time"
    metrics = {
        goal: best.objective,
        f"{goal}_collocation": diagnosis.objective,
        **_run_metrics(best.run),
        "final_u1": best.inputs["u1"][-1],
    }
    if isinstance(settings, MinimumTime):
        metrics["final_time_without_hold"] = best.lengths[:-1].sum()
    controls = pd.DataFrame({"length": best.lengths, **best.inputs}).rename_axis("interval")
    tables = {**_run_tables(best.run), "controls": controls, "collocation": collocation}
    figures = {"trajectories": plots.plot_run(best.run, settings.parameters.h, collocation)}
    if isinstance(settings, Quadratic):
        results = _across_weights(settings, best)
        costs = {weight: result.objective for weight, result in results.items()}
        tables["weights"] = pd.DataFrame({"cost": costs}).rename_axis("weight")
        figures["weights"] = plots.plot_weights(results)
    return Outcome(metrics, tables, figures, diagnosis)


def _across_weights(settings: Quadratic, best: Any) -> dict[float, Any]:
    return {
        weight: best
        if weight == settings.weight
        else control_problem(replace(settings, weight=weight)).solve(best)
        for weight in sorted({*_WEIGHTS, settings.weight})
    }


def _run_metrics(run: Any) -> dict[str, float]:
    switches = [event.time for event in run.events if event.time > 0]
    return {
        **({"switch_time": switches[0]} if switches else {}),
        "peak_x1": run.table["x1"].max(),
        "final_x1": run.final["x1"],
        "final_x2": run.final["x2"],
    }


def _run_tables(run: Any) -> dict[str, pd.DataFrame]:
    events = pd.DataFrame(map(vars, run.events), columns=["name", "time", "source", "target"])
    return {"trajectories": run.table, "events": events}


def _repaired_limits(diagnosis: Diagnosis) -> dict[str, float]:
    """The new value of each limit that repairs the problem on its own."""
    singles = (repair.changes[0] for repair in diagnosis.repairs if len(repair.changes) == 1)
    return {
        _REPAIRS[each.name]: each.value + (each.amount if each.side == "upper" else -each.amount)
        for each in singles
        if each.name in _REPAIRS and each.value is not None
    }


_HOLD = (
    "The first figure is by adjoint gradients and the second by collocation. Both include a last "
    "interval of 0.01 s that supplies the steady inflows. So does the source's Eq. 21, though its "
    "figure agrees better with final_time_without_hold."
)
_OURS = "This variant is not in the source."

CASE_STUDY = CaseStudy(
    title="Hybrid coupled tanks",
    source='T. Hirmajer and M. Fikar, "Dynamic Optimization of a Hybrid Coupled Tanks System" '
    "(2005), with k22 corrected from 1.5 to 2.5.",
    scenarios=(
        Scenario(
            "simulation",
            "Both inflows are held for 20 s, and the lower tank rises above the pipe.",
            Simulation(),
            simulate,
            published={"switch_time": 2.19},
        ),
        Scenario(
            "minimum_time_two_inputs",
            "Bring the lower tank to rest at 1 m as soon as possible, with both inflows.",
            MinimumTime(intervals=2, u2_max=3.0),
            optimise,
            build,
            published={"final_time": 1.47, "final_time_collocation": 1.47},
            note=_HOLD,
        ),
        Scenario(
            "minimum_time_one_input",
            "Bring the lower tank to rest at 1 m as soon as possible, with the upper inflow alone.",
            MinimumTime(),
            optimise,
            build,
            published={"final_time": 8.623, "final_time_collocation": 8.623, "final_u1": 2.5},
            note=_HOLD,
        ),
        Scenario(
            "quadratic",
            "Bring the lower tank to rest at 1 m in 15 s, at the least squared error and effort.",
            Quadratic(),
            optimise,
            build,
            published={"cost": 2.7517, "cost_collocation": 2.7517, "final_u1": 2.5},
            note="The first cost is by adjoint gradients, and the second by collocation on the "
            "smoothed model.",
        ),
        Scenario(
            "deadline",
            "The upper inflow alone cannot bring the lower tank to rest at 1 m within 8 s.",
            MinimumTime(deadline=8.0),
            optimise,
            build,
            note=_OURS,
        ),
        Scenario(
            "overflow",
            "The quadratic problem, with an upper tank that overflows at 2.5 m.",
            Quadratic(x1_max=2.5, elements=1),
            optimise,
            build,
            note=_OURS,
        ),
        Scenario(
            "weak_pump",
            "The quadratic problem, with a pump that gives only 2.4 m³/s.",
            Quadratic(u1_max=2.4, elements=1),
            optimise,
            build,
            note=_OURS,
        ),
    ),
)
