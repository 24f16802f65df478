"""The batch reactor under real-time optimisation, with and without recovery."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from case_studies import Outcome
from case_studies.studies import common
from pyomo_models.control import RecedingHorizon, SimulatedPlant, closed_loop
from pyomo_models.control.loop import ClosedLoop
from pyomo_models.processes import BatchReactorParameters, batch_reactor
from pyomo_models.support import checks
from relaxation import LeastRelaxation, plot_loops

_LABELS = {"CB": "product CB", "CC": "by-product CC", "T": "T [K]", "ramp": "ramp asked [K/h]"}


@dataclass(frozen=True)
class RealTimeSettings:
    horizon: float = 25.0
    sample_time: float = 1.0
    CC_max: float = 0.15
    late_CC_max: float = 0.125  # unannounced, at `recipe_time`
    recipe_time: float = 10.0
    T_min: float = 650.0
    T_max: float = 850.0
    ramp_max: float = 15.0
    upset: float = -35.0  # K/h that the controller does not know of
    upset_start: float = 16.0
    upset_end: float = 17.0
    parameters: BatchReactorParameters = field(default_factory=BatchReactorParameters)


class _UpsetReactor(SimulatedPlant):
    """Cools or heats, for a while, beyond what it is asked."""

    def __init__(self, model: Any, settings: RealTimeSettings) -> None:
        super().__init__(model, {"ramp": 0.0})
        self._settings, self._elapsed = settings, 0.0

    def advance(self, move: Mapping[str, float], duration: float) -> None:
        settings, start = self._settings, self._elapsed
        self._elapsed += duration
        overlap = min(self._elapsed, settings.upset_end) - max(start, settings.upset_start)
        bias = settings.upset * max(overlap, 0.0) / duration
        super().advance({name: ramp + bias for name, ramp in move.items()}, duration)


def run(settings: RealTimeSettings) -> Outcome:
    runs = {
        "With recovery": _batch(settings, LeastRelaxation(priority={"reactor.T": 1})),
        "Without recovery": _batch(settings, None),
    }
    metrics: dict[str, float] = {}
    for suffix, each in zip(("", "_without_recovery"), runs.values(), strict=True):
        statuses = each.cycles["status"]
        metrics |= {
            f"failed_cycles{suffix}": statuses.isin(["failed", "fallback"]).sum(),
            f"final_CB{suffix}": each.table["reactor.CB[*]"].iloc[-1],
            f"max_CC{suffix}": each.table["reactor.CC[*]"].max(),
            f"min_T{suffix}": each.table["reactor.T[*]"].min(),
        }
    metrics["recovered_cycles"] = (runs["With recovery"].cycles["status"] == "recovered").sum()
    return Outcome(metrics, common.loop_tables(runs), {"loop": plot_loops(runs, _LABELS, "h")})


def _batch(settings: RealTimeSettings, recovery: LeastRelaxation | None) -> ClosedLoop:
    model = pyo.ConcreteModel()
    model.time = ContinuousSet(bounds=(0, checks.positive("The horizon", settings.horizon)))
    model.reactor = reactor = batch_reactor(model.time, settings.parameters)
    model.product = pyo.Objective(expr=reactor.CB[settings.horizon], sense=pyo.maximize)
    common.set_limits(reactor.CC, None, settings.CC_max)
    common.set_limits(reactor.T, settings.T_min, settings.T_max)
    common.set_limits(reactor.ramp, -settings.ramp_max, settings.ramp_max)
    controller = RecedingHorizon(
        model, [reactor.ramp], settings.sample_time, shrinking=True, recovery=recovery
    )

    def changes(time: float) -> dict[str, Any]:
        return (
            {"limits": {"CC:upper": settings.late_CC_max}} if time >= settings.recipe_time else {}
        )

    return closed_loop(
        _UpsetReactor(model, settings), controller, settings.horizon, changes=changes
    )
