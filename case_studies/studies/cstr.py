"""Transitions between a continuous reactor's steady states (Almeida and Secchi, 2011, case 3)."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from case_studies import CaseStudy, Outcome, Scenario
from case_studies.studies import common, cstr_diagrams, reactors
from case_studies.studies.cstr_diagrams import STATES, diagram_of
from pyomo_models import ModelError, discretize, simulate
from pyomo_models.processes import CstrParameters, cstr
from pyomo_models.support import checks
from relaxation import diagnose

Point = Literal["A", "B", "C"]
_TRANSITIONS: tuple[tuple[Point, Point], ...] = (("A", "B"), ("A", "C"), ("B", "C"))


@dataclass(frozen=True)
class Transitions:
    nfe: int = 100
    horizon: float = 10.0
    qc_max: float = 7.0
    parameters: CstrParameters = field(default_factory=CstrParameters)


@dataclass(frozen=True)
class Settings(Transitions):
    start: Point = "A"
    target: Point = "C"
    x2_max: float | None = None
    final_x3_max: float | None = None
    goal_programming: bool = False
    sigma_x2: float = 0.01
    max_slack_x2: float = 0.1
    utopia: float = 0.0
    w0: float = 1.0


def build(settings: Settings) -> Any:
    """As in the source, the solver starts from the best transition without the limit on x2."""
    checks.positive_fields(settings, "horizon", "qc_max", "sigma_x2", "max_slack_x2", "w0")
    points = diagram_of(settings.parameters).points
    start, target = points.loc[settings.start], points.loc[settings.target]
    model = pyo.ConcreteModel("continuous reactor")
    model.time = time = ContinuousSet(bounds=(0, settings.horizon))
    parameters = replace(
        settings.parameters, initial_state=tuple(start[list(STATES)]), initial_qc=start.qc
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


def _variables(model: Any) -> list[Any]:
    reactor = model.reactor
    return [reactor.x2, reactor.x3, reactor.qc, reactor.x1, reactor.x4, model.cost]


def run(settings: Settings) -> Outcome:
    if settings.goal_programming and settings.x2_max is None:
        raise ModelError("Goal programming relaxes the limit on x2 here. Set x2_max.")
    model = build(settings)
    variables = _variables(model)
    diagnosis = diagnose(model)
    if settings.goal_programming:
        _relax(model, settings)
        plan = common.table_of(variables)
    else:
        plan = common.plan_of(diagnosis, variables)
    if plan.empty:
        return Outcome({}, diagnosis=diagnosis)
    diagram = diagram_of(settings.parameters)
    return Outcome(
        {
            "cost": plan.cost.iloc[-1],
            "max_x2": plan.x2.max(),
            "max_qc": plan.qc.max(),
            "final_x3": plan.x3.iloc[-1],
        },
        {"trajectories": plan},
        {
            "trajectories": common.plot_plan(plan, variables[:4], "", [model.reactor.qc]),
            "bifurcation_diagram": cstr_diagrams.plot(
                diagram, {(settings.start, settings.target): plan}
            ),
        },
        diagnosis,
    )


def _relax(model: Any, settings: Settings) -> None:
    arrival = [] if settings.final_x3_max is None else ["arrive"]
    reactors.relax(
        model,
        method="goal_programming",
        utopia=settings.utopia,
        w0=settings.w0,
        slacks="element",
        hard=["reactor.x1", "reactor.x3", "reactor.qc", *arrival],
        sigma={"reactor.x2": settings.sigma_x2},
        max_slack={"reactor.x2": settings.max_slack_x2},
    )


def run_steady_states(parameters: CstrParameters) -> Outcome:
    diagram = diagram_of(parameters)
    metrics = {
        f"{point}_{state}": row[state]
        for point, row in diagram.points.iterrows()
        for state in STATES
    }
    for kind, found in diagram.bifurcations.sort_values("x3").groupby("kind"):
        metrics |= {f"{kind}_{count}_qc": value for count, value in enumerate(found.qc, start=1)}
    tables = {
        "steady_states": diagram.curve,
        "bifurcations": diagram.bifurcations,
        "points": diagram.points,
    }
    return Outcome(metrics, tables, {"bifurcation_diagram": cstr_diagrams.plot(diagram, {})})


def run_transitions(settings: Transitions) -> Outcome:
    plans: dict[tuple[str, str], pd.DataFrame] = {}
    for start, target in _TRANSITIONS:
        model = build(Settings(**vars(settings), start=start, target=target))
        plans[start, target] = common.table_of(_variables(model))
    tables = {f"{start}_to_{target}": plan for (start, target), plan in plans.items()}
    figure = cstr_diagrams.plot(diagram_of(settings.parameters), plans)
    metrics = {f"cost_{name}": plan.cost.iloc[-1] for name, plan in tables.items()}
    return Outcome(metrics, tables, {"bifurcation_diagram": figure})


_TABLE_3 = {
    "A": (0.0016, 0.1387, 8.5188, 2.1729),
    "B": (0.5917, 0.4249, 1.7306, 0.0013),
    "C": (0.8495, 0.1503, 0.2871, -0.6323),
}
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
            published={
                f"{point}_{state}": level
                for point, levels in _TABLE_3.items()
                for state, level in zip(STATES, levels, strict=True)
            },
            note="The source's x1 and x4 for B are misprints.",
        ),
        Scenario(
            "transitions",
            "The best transitions from A to B, A to C and B to C, on the bifurcation diagrams.",
            Transitions(),
            run_transitions,
            note="The source names these three, and shows A to C. The horizon is assumed.",
        ),
        Scenario(
            "original", "Go from the hot steady state A to the cool one, C.", Settings(), run, build
        ),
        Scenario(
            "as_published",
            "The same with x2 <= 0.55. It competes with the limit on the coolant.",
            _LIMITED,
            run,
            build,
            note="Staying hot meets every limit. The source heads this case infeasible, but "
            "captions its Fig. 20 as a feasible solution.",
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
            note="These figures are goal programming's, not the diagnosis's. The source gives "
            "neither w0 nor the utopia, and its suggested w0 = 0.1 gives the same plan.",
        ),
    ),
)
