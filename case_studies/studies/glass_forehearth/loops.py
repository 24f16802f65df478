"""The closed-loop scenarios. Each runs its own design, and the designs that it is compared with."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import pandas as pd

from case_studies import Outcome
from case_studies.studies.glass_forehearth import schedules
from case_studies.studies.glass_forehearth.line import PLAUSIBLE, SIGNS, UPSTREAM, Design, Line
from case_studies.studies.glass_forehearth.plots import plot_runs
from pyomo_models import ModelError
from pyomo_models.adaptive import Adaptation, LaguerreTuning
from pyomo_models.control import closed_loop
from pyomo_models.control.loop import ClosedLoop
from pyomo_models.processes import ForehearthPlant

MAX_DURATION, MAX_REFINED_DURATION = 100_000, 20_000
_SETTLED = 900.0  # seconds at the end: one period of the inlet
_INLET_DELAY = (0.0, 500.0)  # up to about twice the transit time


@dataclass(frozen=True)
class Loop:
    duration: float = 5500.0
    speed_before: float = 3.128  # mm/s
    speed_after: float = 3.782
    move: Literal["averaged", "published"] = "averaged"
    feed_forward: bool = True
    offset_free: bool = False  # the source's observer has no load
    noise: float = 0.0  # the standard deviation of every temperature reading
    seed: int = 0


@dataclass(frozen=True)
class Adaptive(Loop):
    refine: bool = False  # by simulation error, with a dead time on the inlet
    zeros: int = 0
    plausible_gains: bool = False  # otherwise only their signs are checked
    informative_inputs: int = 0
    error_threshold: float = 500.0
    replace_window: int | None = None
    optimiser: bool = False


@dataclass(frozen=True)
class Changeover(Adaptive):
    rise3: float = 2.0
    rise4: float = 4.0
    initial_damper: float = 5.0


@dataclass(frozen=True)
class Optimised(Loop):
    rise3: float = 0.0
    rise4: float = 7.0


@dataclass(frozen=True)
class _Run:
    line: Line
    loop: ClosedLoop


def run_changeover(settings: Changeover) -> Outcome:
    design = _adaptive(settings)
    return _outcome(_compare(_changeover(settings), settings, design, **_peers(design)))


def run_damper(settings: Changeover) -> Outcome:
    design = replace(_adaptive(settings), damper=True)
    others = {"pi": _pi(design), "gas_only": replace(design, damper=False)}
    runs = _compare(_changeover(settings), settings, design, **others)
    return _outcome(runs, max_damper=runs["adaptive"].loop.table["damper3"].max())


def run_replacement(settings: Adaptive) -> Outcome:
    design = _adaptive(settings)
    updating = replace(design, adaptation=replace(design.adaptation, replace_window=None))
    schedule = schedules.two_jobs(_speeds(settings))
    runs = _compare(schedule, settings, design, **_peers(design), updates_only=updating)
    scores = {
        f"final_score_zone{zone}{suffix}": controller.log[-1].error
        for name, suffix in (("adaptive", ""), ("updates_only", "_updates_only"))
        for zone, controller in runs[name].line.predictive.items()
    }
    return _outcome(runs, **{name: each for name, each in scores.items() if each is not None})


def run_whole_scheme(settings: Adaptive) -> Outcome:
    design = _adaptive(settings)
    others = _peers(design) | {"unrefined": _adaptive(replace(settings, refine=False))}
    return _outcome(_compare(schedules.two_jobs(_speeds(settings)), settings, design, **others))


def run_optimiser(settings: Optimised) -> Outcome:
    schedule = schedules.changeover(_speeds(settings), {3: settings.rise3, 4: settings.rise4}, 5.0)
    plain = Design("fixed", Adaptation(gain_limits=SIGNS), _tuning(settings), settings.offset_free)
    runs = _compare(schedule, settings, replace(plain, optimiser=True), "optimised", fixed=plain)
    gas = {
        name: run.loop.table["gas4"].loc[settings.duration - _SETTLED :].mean()
        for name, run in runs.items()
    }
    plan = runs["optimised"].line.plan
    assert plan is not None  # the run outlasts the start of MPC
    return _outcome(
        runs,
        shift=plan.shift,
        shortfall=plan.shortfall,
        mean_gas4=gas["optimised"],
        mean_gas4_fixed=gas["fixed"],
        **{
            f"needed_{each.side}_{'shift' if each.name == 'T3' else each.name}": each.needed
            for each in plan.repairs
        },
    )


def _speeds(settings: Loop) -> tuple[float, float]:
    speeds = (settings.speed_before, settings.speed_after)
    if not all(0.1 <= each <= 100 for each in speeds):
        raise ModelError(f"The speeds are in mm/s and must be from 0.1 to 100, not {speeds}.")
    return speeds[0] / 1000, speeds[1] / 1000


def _changeover(settings: Changeover) -> schedules.Schedule:
    rises = {3: settings.rise3, 4: settings.rise4}
    return schedules.changeover(_speeds(settings), rises, settings.initial_damper)


def _tuning(settings: Loop) -> LaguerreTuning:
    return LaguerreTuning(move=settings.move, feed_forward=settings.feed_forward)


def _adaptive(settings: Adaptive) -> Design:
    adaptation = Adaptation(
        [replace(each, zeros=settings.zeros) for each in Adaptation().candidates],
        PLAUSIBLE if settings.plausible_gains else SIGNS,
        informative_inputs=settings.informative_inputs,
        error_threshold=settings.error_threshold,
        replace_window=settings.replace_window,
        refine=settings.refine,
        delays={"upstream": _INLET_DELAY} if settings.refine else {},
    )
    tuning = _tuning(settings)
    return Design(
        "adaptive", adaptation, tuning, settings.offset_free, optimiser=settings.optimiser
    )


def _peers(design: Design) -> dict[str, Design]:
    """`fixed` has the source's first models, and `frozen` never changes its own first ones."""
    never = replace(design.adaptation, error_threshold=sys.float_info.max)
    return {
        "pi": _pi(design),
        "fixed": replace(design, kind="fixed"),
        "frozen": replace(design, adaptation=never),
    }


def _pi(design: Design) -> Design:
    return replace(design, kind="pi", optimiser=False)  # the optimiser needs a model


def _compare(
    schedule: schedules.Schedule,
    settings: Loop,
    design: Design,
    name: str = "adaptive",
    /,
    **others: Design,
) -> dict[str, _Run]:
    """The scenario's own run comes first."""
    longest = MAX_REFINED_DURATION if design.adaptation.refine else MAX_DURATION
    if not schedules.MPC_START < settings.duration <= longest:
        raise ModelError(
            f"The duration must exceed {schedules.MPC_START:g} s, when MPC starts, and be at most "
            f"{longest:,} s, not {settings.duration:g}."
        )
    if settings.seed < 0:
        raise ModelError(f"The seed must not be negative, but is {settings.seed}.")
    noise = dict.fromkeys(("inlet", "T3", "T4"), settings.noise)
    runs = {}
    for label, each in {name: design, **others}.items():
        plant = ForehearthPlant(schedule.parameters, schedule.inlet, schedule.speed)
        line = Line(schedule, each)
        runs[label] = _Run(line, closed_loop(plant, line, settings.duration, noise, settings.seed))
    return runs


def _outcome(runs: Mapping[str, _Run], **extra: float) -> Outcome:
    own = next(iter(runs.values()))
    metrics: dict[str, float] = {}
    tables = {}
    for name, run in runs.items():
        suffix, loop = "" if run is own else f"_{name}", run.loop
        errors = (loop.setpoints - loop.table).loc[schedules.MPC_START :]
        late = errors.loc[errors.index[-1] - 2 * _SETTLED :]
        for what, part in (("mse", errors), ("late_mse", late)):
            metrics |= {f"{what}_zone{n}{suffix}": (part[f"T{n}"] ** 2).mean() for n in UPSTREAM}
        tables[f"trajectories{suffix}"] = loop.table.join(
            [loop.setpoints.add_suffix("_setpoint"), loop.cycles[["status", "message"]]]
        )
    decisions = _decisions(own.line)
    if not decisions.empty:
        tables["decisions"] = decisions
        metrics["updates"] = (decisions.action == "update").sum()
        metrics["replacements"] = (decisions.action == "replace").sum()
        for controller in own.line.predictive.values():
            if model := controller.model:
                metrics |= {f"gain_{name}": gain for name, gain in model.gains.items()}
                metrics |= {f"delay_{name}": each for name, each in model.delays.items() if each}
    figure = plot_runs({name: run.loop for name, run in runs.items()}, decisions, _SETTLED)
    return Outcome(metrics | extra, tables, {"trajectories": figure})


def _decisions(line: Line) -> pd.DataFrame:
    rows = [
        (each.time, zone, each.action, each.error, each.reason, str(each.model or ""))
        for zone, controller in line.predictive.items()
        for each in controller.log
    ]
    table = pd.DataFrame(rows, columns=["time", "zone", "action", "error", "reason", "model"])
    return table.set_index("time").sort_index(kind="stable")
