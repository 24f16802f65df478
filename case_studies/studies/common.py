"""What the built-in studies share: solving, reading a plan off a model, and plotting it."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pyomo.environ import SolverFactory, check_optimal_termination

from pyomo_models import ModelError
from pyomo_models.control.loop import ClosedLoop
from pyomo_models.dynamics.trajectories import doc_and_unit
from pyomo_models.plotting import style
from relaxation import Diagnosis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ALMEIDA_SECCHI = (
    'E. Almeida and A. R. Secchi, "Solving dynamic optimization infeasibility problems" (2011)'
)


def set_limits(variable: Any, lower: float | None, upper: float | None) -> None:
    variable.setlb(lower)
    variable.setub(upper)


def solve(model: Any) -> None:
    results = SolverFactory("ipopt_embedded").solve(model)
    if not check_optimal_termination(results):
        raise ModelError(
            f"With these settings the solver stopped: {results.solver.message}. Change them less."
        )


def table_of(variables: Sequence[Any], what: str = "value") -> pd.DataFrame:
    """The `value`, `lb` or `ub` of time-indexed variables, one column each."""
    columns = {
        each.local_name: {time: getattr(each[time], what) for time in sorted(each)}
        for each in variables
    }
    return pd.DataFrame(columns, dtype=float).rename_axis("time")


def plan_of(diagnosis: Diagnosis, variables: Sequence[Any]) -> pd.DataFrame:
    """The diagnosis's plan in the same form, which is empty if it has none."""
    names = {f"{each.name}[*]": each.local_name for each in variables}
    return diagnosis.plan.reindex(columns=list(names)).rename(columns=names)


def plot_plan(
    plan: pd.DataFrame, variables: Sequence[Any], time_unit: str, inputs: Sequence[Any] = ()
) -> "Figure":
    """Each variable over time, with those of its bounds that it comes near."""
    with style.styled():
        figure, panels = style.panels(len(variables), size=(4.6, 2.5))
        for axes, variable in zip(panels, variables, strict=True):
            values = plan[variable.local_name]
            steps = any(variable is each for each in inputs)
            axes.plot(
                plan.index,
                values,
                color=style.PLAN,
                lw=1.8,
                drawstyle="steps-pre" if steps else "default",
            )
            reach = max(values.max() - values.min(), 0.1 * values.abs().max())
            for side, sign in (("lb", -1), ("ub", 1)):
                bound = table_of([variable], side).iloc[:, 0].reindex(plan.index)
                excess = sign * (values - bound)
                if np.any(excess > -0.6 * reach):
                    axes.plot(plan.index, bound, color=style.LIMIT, lw=1.1, ls="--")
                    axes.fill_between(
                        plan.index,
                        values,
                        bound,
                        where=excess > 0,
                        interpolate=True,
                        color=style.EXCESS,
                        alpha=0.45,
                        lw=0,
                    )
            doc, unit = doc_and_unit(next(iter(variable.values())))
            axes.set(
                title=f"{variable.local_name}: {doc}",
                xlabel=style.with_unit("time", time_unit),
                ylabel=unit,
            )
    return figure


def outcome_parts(plan: pd.DataFrame, figure: Any) -> dict[str, Any]:
    """The table and figure of an `Outcome`, or nothing where there is no plan."""
    return (
        {}
        if plan.empty
        else {"tables": {"trajectories": plan}, "figures": {"trajectories": figure()}}
    )


def loop_tables(runs: Mapping[str, ClosedLoop]) -> dict[str, pd.DataFrame]:
    """Each run's trajectories with the status of each cycle, and the limits that gave way."""
    tables = {}
    for name, run in runs.items():
        suffix = "" if len(runs) == 1 else "_" + name.lower().replace(" ", "_")
        tables[f"trajectories{suffix}"] = run.table.join(run.cycles[["status", "message"]])
        if len(run.violations):
            tables[f"violations{suffix}"] = run.violations
    return tables
