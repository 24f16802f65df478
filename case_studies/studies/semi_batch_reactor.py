"""The semi-batch reactor whose control grid decides (Almeida and Secchi, 2011, case 2)."""

from dataclasses import dataclass, field, replace
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from case_studies import CaseStudy, Outcome, Scenario
from case_studies.studies import common, reactors
from pyomo_models import discretize
from pyomo_models.processes import SemiBatchReactorParameters, semi_batch_reactor
from pyomo_models.support import checks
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
    goal_programming: bool = False  # for the reported plan, in place of the diagnosis's
    utopia: float = 2.0  # mol, the product of the original problem
    w0: float = 0.25
    parameters: SemiBatchReactorParameters = field(default_factory=SemiBatchReactorParameters)


def build(settings: Settings) -> tuple[Any, dict[str, Any]]:
    end = settings.horizon
    checks.positive_fields(settings, "horizon", "nfe", "control_intervals", "final_V_max")
    checks.positive_fields(settings, "sigma_CB", "sigma_T", "sigma_Q", "w0")
    checks.positive_fields(settings, "F_max", "feed_ramp_max", "temperature_ramp_max", or_zero=True)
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
    metrics: dict[str, float] = {}
    if settings.goal_programming:
        goal = {"method": "goal_programming", "utopia": settings.utopia, "w0": settings.w0}
        relaxed = reactors.relax(model, slacks="element", **goal, **options)
        plan = common.table_of(drawn + others)
        metrics = {f"{name}_excess": relaxed.excess(f"reactor.{name}") for name in ("Q", "CB", "T")}
        metrics["gamma"] = relaxed.gamma or 0.0
    else:
        plan = common.plan_of(diagnosis, drawn + others)
    if not plan.empty:
        product = (plan.CC * plan.V).iloc[-1]
        metrics = {"product": product, "max_CB": plan.CB.max(), "max_Q": plan.Q.max(), **metrics}
    return Outcome(
        metrics,
        diagnosis=diagnosis,
        **common.outcome_parts(plan, lambda: common.plot_plan(plan, drawn + others[:2], "h")),
    )


_COOLING_LIMIT = Settings(CB_max=1.3, Q_min=50.0, Q_max=136.0, T_min=30.0, T_max=40.0)
_CONFLICT = Settings(CB_max=1.2, Q_max=160.0, T_min=30.0, T_max=60.0)
_GRID = (
    "Infeasible on 8 control intervals, where the source's adaptive grid starts, and feasible on "
    "32: --set control_intervals=32."
)
_CALIBRATED = (
    "These figures are goal programming's, not the diagnosis's. The source gives neither w0 nor "
    "the utopia, so both are calibrated. T gives by less than its sigma of 0.1 °C, where the "
    "source says that it holds."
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
            note="With the printed Q <= 140 kJ/h, CB peaks below the published figure on coarse "
            "and fine grids alike. See the scenario published_peak.",
        ),
        Scenario(
            "published_peak",
            "The same with Q <= 150 kJ/h, on 32 control intervals.",
            Settings(Q_max=150.0, control_intervals=32),
            run,
            build,
            published={"max_CB": 1.65},
            note="The limit is calibrated to the published peak, which suggests that the source's "
            "140 is a misprint.",
        ),
        Scenario(
            "cooling_limit",
            "Tighter limits on CB, the heat release and the temperature.",
            _COOLING_LIMIT,
            run,
            build,
            note=_GRID,
        ),
        Scenario(
            "cooling_limit_relaxed",
            "Those limits by the source's goal programming (its Fig. 14): Q gives way.",
            replace(_COOLING_LIMIT, goal_programming=True),
            run,
            build,
            published={"CB_excess": 0.0, "T_excess": 0.0},
            note=_CALIBRATED,
        ),
        Scenario(
            "conflict",
            "CB <= 1.2, with more cooling and a warmer range.",
            _CONFLICT,
            run,
            build,
            note=_GRID,
        ),
        Scenario(
            "conflict_relaxed",
            "That conflict by the source's goal programming (its Fig. 16): CB gives way.",
            replace(_CONFLICT, goal_programming=True),
            run,
            build,
            published={"Q_excess": 0.0, "T_excess": 0.0},
            note=_CALIBRATED,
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
