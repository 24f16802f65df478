"""The batch reactor whose purity limit cannot be met (Almeida and Secchi, 2011, case 1)."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from case_studies import CaseStudy, Outcome, Scenario
from case_studies.studies import batch_real_time, common, reactors
from pyomo_models import discretize
from pyomo_models.processes import BatchReactorParameters, batch_reactor
from pyomo_models.support import checks
from relaxation import diagnose


@dataclass(frozen=True)
class Settings:
    nfe: int = 50
    horizon: float = 25.0
    CC_max: float = 1.0
    T_min: float = 650.0
    T_max: float = 850.0
    ramp_max: float = 15.0
    recipe_time: float = 10.0
    late_T_min: float | None = None  # from `recipe_time` on
    hard_purity: bool = False
    # Where the reported plan comes from: the diagnosis, or one of the source's relaxations.
    method: Literal["diagnosis", "goal_programming", "worst_square"] = "diagnosis"
    sigma_CC: float = 0.01
    sigma_T: float = 1.0
    max_slack_CC: float = 0.1
    max_slack_T: float = 10.0
    utopia: float = 1.0
    w0: float = 1.0
    parameters: BatchReactorParameters = field(default_factory=BatchReactorParameters)


def build(settings: Settings) -> tuple[Any, dict[str, Any]]:
    checks.positive_fields(settings, "horizon", "sigma_CC", "T_max", "sigma_T", "w0")
    checks.positive_fields(settings, "CC_max", "ramp_max", or_zero=True)
    model = pyo.ConcreteModel("batch reactor")
    model.time = ContinuousSet(bounds=(0, settings.horizon), doc="time [h]")
    model.reactor = reactor = batch_reactor(model.time, settings.parameters)
    model.product = pyo.Objective(expr=reactor.CB[settings.horizon], sense=pyo.maximize)
    discretize(model, settings.nfe, inputs=[reactor.ramp])
    common.set_limits(reactor.CA, 0, 1)
    common.set_limits(reactor.CB, 0, 1)
    common.set_limits(reactor.CC, 0, settings.CC_max)
    common.set_limits(reactor.T, settings.T_min, settings.T_max)
    common.set_limits(reactor.ramp, -settings.ramp_max, settings.ramp_max)
    for time in model.time:
        if settings.late_T_min is not None and time > settings.recipe_time:
            reactor.T[time].setlb(settings.late_T_min)
    return model, {"hard": ["reactor.CC:upper"] if settings.hard_purity else []}


def run(settings: Settings) -> Outcome:
    model, options = build(settings)
    reactor = model.reactor
    variables = [reactor.CA, reactor.CB, reactor.CC, reactor.T, reactor.ramp]
    diagnosis = diagnose(model, **options)
    if settings.method == "diagnosis":
        plan, metrics = common.plan_of(diagnosis, variables), {}
    else:
        metrics = _relax(model, settings, options["hard"])
        plan = common.table_of(variables)
    if not plan.empty:
        metrics = {
            "final_CB": plan.CB.iloc[-1],
            "max_CC": plan.CC.max(),
            "min_T": plan["T"].min(),
            **metrics,
        }
    parts = common.outcome_parts(
        plan, lambda: common.plot_plan(plan, variables[1:], "h", [reactor.ramp])
    )
    return Outcome(metrics, diagnosis=diagnosis, **parts)


def _relax(model: Any, settings: Settings, hard: list[str]) -> dict[str, float]:
    is_goal = settings.method == "goal_programming"
    form = (
        {"method": "goal_programming", "utopia": settings.utopia, "w0": settings.w0}
        if is_goal
        else {"measure": "worst_square"}
    )
    relaxed = reactors.relax(
        model,
        slacks="element" if is_goal else "point",
        hard=["reactor.ramp", "reactor.CA", "reactor.CB", "reactor.CC:lower", *hard],
        sigma={"reactor.CC": settings.sigma_CC, "reactor.T": settings.sigma_T},
        max_slack={"reactor.CC": settings.max_slack_CC, "reactor.T": settings.max_slack_T},
        **form,
    )
    return {} if relaxed.gamma is None else {"gamma": relaxed.gamma}


_IMPURE = Settings(CC_max=0.1)
_FIGURE_ONLY = "The source shows this case as a figure, without numbers."

CASE_STUDY = CaseStudy(
    title="Batch reactor",
    source=f"{common.ALMEIDA_SECCHI}, case 1.",
    scenarios=(
        Scenario(
            "original",
            "Make as much B as possible in 25 h, with no limit on the by-product C.",
            Settings(),
            run,
            build,
            published={"final_CB": 0.5406, "max_CC": 0.1789},
        ),
        Scenario(
            "infeasible",
            "The purity limit CC <= 0.1 cannot be met.",
            _IMPURE,
            run,
            build,
            published={"max_CC": 0.1081},
        ),
        Scenario(
            "relaxed",
            "The same problem, relaxed by the source's goal programming.",
            replace(_IMPURE, method="goal_programming"),
            run,
            build,
            published={"max_CC": 0.1080, "min_T": 649.19},
            note="w0 = 1 is calibrated to these figures. The source gives none for this case, and "
            "its suggested 0.1 lets CC reach 0.119.",
        ),
        Scenario(
            "hot_start",
            "Also T <= 760 K, which the start already breaks.",
            replace(_IMPURE, nfe=75, T_max=760.0, max_slack_T=30.0, method="worst_square"),
            run,
            build,
            note=_FIGURE_ONLY,
        ),
        Scenario(
            "hard_purity",
            "The purity limit is hard, so the temperature must give.",
            replace(_IMPURE, nfe=75, hard_purity=True, method="worst_square"),
            run,
            build,
            published={"min_T": 643.0},
            note="The source says only that T ends up about 7 K too low.",
        ),
        Scenario(
            "recipe_change",
            "The lowest temperature allowed rises to 660 K after 10 h.",
            replace(_IMPURE, T_max=790.0, late_T_min=660.0, method="worst_square"),
            run,
            build,
            note=_FIGURE_ONLY,
        ),
        Scenario(
            "real_time",
            "Re-planned every hour, while the purity limit tightens and cooling runs away.",
            batch_real_time.RealTimeSettings(),
            batch_real_time.run,
            note="This scenario is not in the source. Without recovery, a cycle that has no plan "
            "follows the last one that did.",
        ),
    ),
)
