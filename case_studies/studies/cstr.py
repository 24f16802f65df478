"""Transitions between a continuous reactor's steady states (Almeida and Secchi, 2011, case 3)."""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from matplotlib.figure import Figure
from pyomo.dae import ContinuousSet, DerivativeVar

from case_studies import CaseStudy, Outcome, Scenario
from case_studies.studies import common
from pyomo_models import ModelError, discretize, simulate, steady_states
from pyomo_models.plotting import style
from pyomo_models.processes import CstrParameters, cstr
from relaxation import diagnose

Point = Literal["A", "B", "C"]
_STATES = ["x1", "x2", "x3", "x4"]
# Each point's coolant flow, and its rank among the steady states there from cool to hot.
_POINTS = {"A": (2.0, -1), "B": (1.7, 1), "C": (2.5, 0)}
_COOLANT_RANGE = (4.0, 0.5)


@dataclass(frozen=True)
class Settings:
    start: Point = "A"
    target: Point = "C"
    nfe: int = 100
    horizon: float = 10.0
    qc_max: float = 7.0
    x2_max: float | None = None
    final_x3_max: float | None = None
    goal_programming: bool = False
    sigma_x2: float = 0.01
    max_slack_x2: float = 0.1
    parameters: CstrParameters = field(default_factory=CstrParameters)


@dataclass(frozen=True)
class _Diagram:
    curve: pd.DataFrame
    bifurcations: pd.DataFrame
    points: pd.DataFrame


@cache
def _diagram(parameters: CstrParameters) -> _Diagram:
    model = pyo.ConcreteModel()
    model.time = ContinuousSet(bounds=(0, 10))
    model.reactor = cstr(model.time, parameters)
    found = steady_states(model, model.reactor.qc, *_COOLANT_RANGE)
    points = {}
    for name, (coolant, rank) in _POINTS.items():
        there = _plain(found.at(coolant)).sort_values("x3")
        if len(there) <= max(rank, 0):
            raise ModelError(
                f"With these parameters there is no steady state {name}. Change them less."
            )
        points[name] = there.iloc[rank]
    return _Diagram(
        _plain(found.curve), _plain(found.bifurcations), pd.DataFrame(points).T.rename_axis("point")
    )


def _plain(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(columns=lambda name: name.removeprefix("reactor.").removesuffix("[*]"))


def build(settings: Settings) -> Any:
    """As in the source, the solver starts from the best transition without the limit on x2."""
    if settings.horizon <= 0:
        raise ModelError(f"The horizon must be positive, not {settings.horizon:g}.")
    points = _diagram(settings.parameters).points
    start, target = points.loc[settings.start], points.loc[settings.target]
    model = pyo.ConcreteModel("continuous reactor")
    model.time = time = ContinuousSet(bounds=(0, settings.horizon))
    parameters = replace(
        settings.parameters, initial_state=tuple(start[_STATES]), initial_qc=start.qc
    )
    model.reactor = reactor = cstr(time, parameters)
    model.cost = pyo.Var(time, initialize=0.0)
    model.cost_rate = DerivativeVar(model.cost)
    model.accrual = pyo.Constraint(
        time, rule=lambda m, t: m.cost_rate[t] == (m.reactor.x3[t] - target.x3) ** 2
    )
    model.cost[0].fix(0)
    model.total_cost = pyo.Objective(expr=model.cost[settings.horizon])
    discretize(model, settings.nfe, inputs=[reactor.qc])
    common.set_limits(reactor.x1, 0, 1)
    common.set_limits(reactor.x3, 0, 10)
    common.set_limits(reactor.qc, 0, settings.qc_max)
    if target.x3 < start.x3:
        start_from_full_cooling(model, settings.qc_max)
    common.solve(model)
    reactor.x2.setub(settings.x2_max)
    if settings.final_x3_max is not None:
        model.arrive = pyo.Constraint(expr=reactor.x3[settings.horizon] <= settings.final_x3_max)
    return model


def start_from_full_cooling(model: Any, coolant: float) -> None:
    simulated = simulate(model, {model.reactor.qc: coolant})
    for variable in model.component_objects(pyo.Var):
        variable.set_values(simulated[f"{variable.name}[*]"].to_dict(), skip_validation=True)


def run(settings: Settings) -> Outcome:
    model = build(settings)
    reactor = model.reactor
    drawn = [reactor.x2, reactor.x3, reactor.qc, reactor.x1]
    variables = [*drawn, reactor.x4, model.cost]
    diagnosis = diagnose(model)
    if settings.goal_programming:
        _relax(model, settings)
    plan = (
        common.table_of(variables)
        if settings.goal_programming
        else common.plan_of(diagnosis, variables)
    )
    if plan.empty:
        return Outcome({}, diagnosis=diagnosis)
    return Outcome(
        {
            "cost": plan.cost.iloc[-1],
            "max_x2": plan.x2.max(),
            "max_qc": plan.qc.max(),
            "final_x3": plan.x3.iloc[-1],
        },
        {"trajectories": plan},
        {
            "trajectories": common.plot_plan(plan, drawn, "", [reactor.qc]),
            "bifurcation_diagram": _plot_diagram(_diagram(settings.parameters), plan),
        },
        diagnosis,
    )


def _relax(model: Any, settings: Settings) -> None:
    if settings.x2_max is None:
        raise ModelError("Goal programming relaxes the limit on x2 here. Set x2_max.")
    transformation = pyo.TransformationFactory("relaxation.goal_programming")
    transformation.apply_to(
        model,
        method="goal_programming",
        utopia=0.0,
        slacks="element",
        hard=[
            "reactor.x1",
            "reactor.x3",
            "reactor.qc",
            *(["arrive"] if model.component("arrive") is not None else []),
        ],
        sigma={"reactor.x2": settings.sigma_x2},
        max_slack={"reactor.x2": settings.max_slack_x2},
    )
    common.solve(model)
    transformation.revert(model)


def run_steady_states(parameters: CstrParameters) -> Outcome:
    diagram = _diagram(parameters)
    metrics = {
        f"{point}_{state}": diagram.points.loc[point, state]
        for point in _POINTS
        for state in _STATES
    }
    for kind, found in diagram.bifurcations.sort_values("x3").groupby("kind"):
        metrics |= {f"{kind}_{count}_qc": value for count, value in enumerate(found.qc, start=1)}
    tables = {
        "steady_states": diagram.curve,
        "bifurcations": diagram.bifurcations,
        "points": diagram.points,
    }
    return Outcome(metrics, tables, {"bifurcation_diagram": _plot_diagram(diagram)})


def _plot_diagram(diagram: _Diagram, plan: pd.DataFrame | None = None) -> Figure:
    curve = diagram.curve
    with style.styled():
        figure, panels = style.panels(2, size=(4.6, 3.8))
        for axes, (state, title) in zip(
            panels, (("x3", "reactor temperature"), ("x2", "concentration of B")), strict=True
        ):
            axes.plot(curve.qc, curve[state], color=style.MUTED, lw=1.2, ls=":", label="unstable")
            axes.plot(
                curve.qc,
                np.where(curve.stable, curve[state], np.nan),
                color=style.LIMIT,
                lw=1.8,
                label="stable",
            )
            if plan is not None:
                start = diagram.points.iloc[
                    int(np.argmin(np.abs(diagram.points.x3 - plan.x3.iloc[0])))
                ]
                coolant, values = np.append(start.qc, plan.qc), np.append(start[state], plan[state])
                axes.plot(
                    coolant,
                    values,
                    color=style.PLAN,
                    lw=1.3,
                    drawstyle="steps-post",
                    label="transition",
                )
            for kind, label, marker, colour in (
                ("fold", "fold", "s", style.SERIES[1]),
                ("hopf", "Hopf", "D", style.SERIES[3]),
            ):
                found = diagram.bifurcations[diagram.bifurcations.kind == kind]
                axes.plot(found.qc, found[state], marker, color=colour, ms=5, label=label)
            for name, point in diagram.points.iterrows():
                axes.plot(point.qc, point[state], "o", color=style.EXCESS, ms=5)
                axes.annotate(
                    str(name),
                    (point.qc, point[state]),
                    (4, 5),
                    textcoords="offset points",
                    weight="bold",
                )
            axes.set(title=f"{state}: {title}", xlabel="qc: coolant flow")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


_LIMITED = Settings(x2_max=0.55)

CASE_STUDY = CaseStudy(
    title="Continuous reactor",
    source=f"{common.ALMEIDA_SECCHI}, case 3.",
    scenarios=(
        Scenario(
            "steady_states",
            "The steady states against the coolant flow, with their folds and Hopf points.",
            CstrParameters(),
            run_steady_states,
            published={"B_x1": 0.5917, "B_x4": 0.0013},
            note="A and C agree with the source. Its x1 and x4 for B are misprints.",
        ),
        Scenario(
            "original", "Go from the hot steady state A to the cool one, C.", Settings(), run, build
        ),
        Scenario(
            "as_published",
            "The same with x2 <= 0.55. The source calls it infeasible.",
            _LIMITED,
            run,
            build,
            note="It is feasible: staying hot meets every limit.",
        ),
        Scenario(
            "infeasible",
            "x2 <= 0.55, and the reactor must arrive.",
            replace(_LIMITED, final_x3_max=0.3),
            run,
            build,
            note="This scenario is not in the source.",
        ),
        Scenario(
            "relaxed",
            "x2 <= 0.55 by the source's goal programming, which keeps the original transition.",
            replace(_LIMITED, goal_programming=True),
            run,
            build,
        ),
    ),
)
