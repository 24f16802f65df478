"""The semi-batch reactor whose control grid decides (Almeida and Secchi, 2011, case 2)."""

from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from case_studies import CaseStudy, Outcome, Scenario
from case_studies.studies import common
from pyomo_models import ModelError, discretize
from pyomo_models.processes import SemiBatchReactorParameters, semi_batch_reactor
from relaxation import diagnose


@dataclass(frozen=True)
class Settings:
    control_intervals: int = 8
    nfe: int = 64  # raised to the number of control intervals where that is larger
    horizon: float = 0.5
    CB_max: float | None = None
    Q_min: float = 0.0
    Q_max: float = 140.0
    T_min: float = 20.0
    T_max: float = 50.0
    F_max: float = 1.0
    final_V_max: float = 1.1
    feed_ramp_max: float = 100.0
    temperature_ramp_max: float = 1000.0
    sigma_CB: float = 0.01
    sigma_T: float = 0.1
    sigma_Q: float = 1.0
    parameters: SemiBatchReactorParameters = field(default_factory=SemiBatchReactorParameters)


def build(settings: Settings) -> tuple[Any, dict[str, Any]]:
    end = settings.horizon
    if end <= 0:
        raise ModelError(f"The horizon must be positive, not {end:g}.")
    model = pyo.ConcreteModel("semi-batch reactor")
    model.time = ContinuousSet(bounds=(0, end), doc="time [h]")
    model.reactor = reactor = semi_batch_reactor(model.time, settings.parameters)
    model.product = pyo.Objective(expr=reactor.CC[end] * reactor.V[end], sense=pyo.maximize)
    model.final_volume = pyo.Constraint(expr=reactor.V[end] <= settings.final_V_max)
    discretize(
        model,
        max(settings.nfe, settings.control_intervals),
        inputs=[reactor.feed_ramp, reactor.temperature_ramp],
        control_intervals=settings.control_intervals,
    )
    common.set_limits(reactor.CB, None, settings.CB_max)
    common.set_limits(reactor.Q, settings.Q_min, settings.Q_max)
    common.set_limits(reactor.T, settings.T_min, settings.T_max)
    common.set_limits(reactor.F, 0, settings.F_max)
    common.set_limits(reactor.feed_ramp, -settings.feed_ramp_max, settings.feed_ramp_max)
    common.set_limits(
        reactor.temperature_ramp, -settings.temperature_ramp_max, settings.temperature_ramp_max
    )
    sigma = {"reactor.T": settings.sigma_T, "reactor.Q": settings.sigma_Q}
    if settings.CB_max is not None:
        sigma["reactor.CB"] = settings.sigma_CB
    hard = ["reactor.F", "reactor.feed_ramp", "reactor.temperature_ramp", "final_volume"]
    return model, {"hard": hard, "sigma": sigma}


def run(settings: Settings) -> Outcome:
    model, options = build(settings)
    reactor = model.reactor
    drawn = [reactor.CB, reactor.Q, reactor.T, reactor.F]
    others = [reactor.CA, reactor.CC, reactor.V, reactor.feed_ramp, reactor.temperature_ramp]
    diagnosis = diagnose(model, **options)
    plan = common.plan_of(diagnosis, drawn + others)
    metrics = (
        {}
        if plan.empty
        else {
            "product": (plan.CC * plan.V).iloc[-1],
            "max_CB": plan.CB.max(),
            "max_Q": plan.Q.max(),
        }
    )
    return Outcome(
        metrics,
        diagnosis=diagnosis,
        **common.outcome_parts(plan, lambda: common.plot_plan(plan, drawn, "h")),
    )


_GRID = (
    "Infeasible on the source's 8 control intervals, and feasible on 32: --set "
    "control_intervals=32."
)

CASE_STUDY = CaseStudy(
    title="Semi-batch reactor",
    source=f"{common.ALMEIDA_SECCHI}, case 2.",
    scenarios=(
        Scenario(
            "original",
            "Make as much C as possible in half an hour, within the cooling capacity.",
            Settings(),
            run,
            build,
            published={"max_CB": 1.65},
            note="The published peak of CB does not reproduce, on this control grid or a "
            "finer one.",
        ),
        Scenario(
            "cooling_limit",
            "Tighter limits on CB, the heat release and the temperature.",
            Settings(CB_max=1.3, Q_min=50.0, Q_max=136.0, T_min=30.0, T_max=40.0),
            run,
            build,
            note=_GRID,
        ),
        Scenario(
            "conflict",
            "CB <= 1.2, with more cooling and a warmer range.",
            Settings(CB_max=1.2, Q_max=160.0, T_min=30.0, T_max=60.0),
            run,
            build,
            note=_GRID,
        ),
        Scenario(
            "tendency",
            "CB <= 1.17, which no control grid can keep: CB starts just below it, and rising.",
            Settings(CB_max=1.17, control_intervals=400),
            run,
            build,
            note="This scenario is not in the source.",
        ),
    ),
)
