"""Runs a controller against a plant, and records what happened."""

import time as clock
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING

import numpy as np

from pyomo_models.control.signals import (
    Name,
    Names,
    Numbers,
    Signals,
    by_name,
    time_of,
    whole_samples,
)
from pyomo_models.control.steps import Concession, Controller, Estimate, Plant, Step
from pyomo_models.dynamics.axes.places import as_references
from pyomo_models.support import checks
from pyomo_models.support.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd

MAX_CYCLES = 1_000_000


@dataclass(frozen=True, repr=False)
class ClosedLoop:
    """Tables by the time of each cycle. Those that a run has nothing for have no columns."""

    table: "pd.DataFrame"  # the plant's true values, and the move from then on
    cycles: "pd.DataFrame"  # status, message and seconds; an estimator's status and message
    violations: "pd.DataFrame"  # a row for each limit that gave way in a cycle's plan
    setpoints: "pd.DataFrame"
    limits: "pd.DataFrame"  # a column for each 'name:side'
    inputs: tuple[str, ...]
    estimates: "pd.DataFrame"
    deviations: "pd.DataFrame"  # the standard deviation of each estimate
    readings: "pd.DataFrame"  # what the estimator read
    corrections: "pd.DataFrame"  # of the model's error, once the controller makes them
    unknowns: tuple[str, ...]  # the parameters and disturbances among the estimates

    @property
    def errors(self) -> "pd.DataFrame":
        """The plant's true value less the set-point, for each tracked variable."""
        tracked = [name for name in self.setpoints if name in self.table]
        return self.table[tracked].iloc[:-1] - self.setpoints[tracked]

    def __repr__(self) -> str:
        counts = self.cycles["status"].value_counts().items()
        return f"<ClosedLoop: {', '.join(f'{count} {status}' for status, count in counts)}>"


def closed_loop(
    plant: Plant,
    controller: Controller,
    duration: float,
    noise: Numbers | None = None,
    seed: int = 0,
    changes: Callable[[float], Mapping[str, Signals] | None] | None = None,
    *,
    measured: Name | Sequence[Name] | None = None,
    gaps: Numbers | None = None,
) -> ClosedLoop:
    """Measure, step and advance, and return the record of the run.

    Args:
        plant: A `SimulatedPlant`, or anything with its `measure` and `advance`.
        controller: A `RecedingHorizon`, a `PID`, or anything with a `sample_time` and a `step`.
        duration: A whole number of samples.
        noise: The standard deviation of each measurement's Gaussian noise.
        seed: Of the noise and the gaps.
        changes: Called with each cycle's time. It returns further arguments for `step`.
        measured: The plant's variables that the controller is shown, by default all.
        gaps: The chance that a measurement is NaN, in each cycle after the first.
    """
    import pandas as pd

    sample_time = controller.sample_time
    count = whole_samples(checks.positive("The duration", duration), sample_time, "The duration")
    if count > MAX_CYCLES:
        raise ModelError(f"That is {count:,} cycles, and the limit is {MAX_CYCLES:,}. Run fewer.")
    truth = dict(plant.measure())
    names = Names(truth, "measurement")
    spread = {
        name: checks.positive(f"The noise of {name}", each, or_zero=True)
        for name, each in by_name(noise, names, "noise").items()
    }

    chances = by_name(gaps, names, "gaps")
    for name, each in chances.items():
        if not 0 <= checks.finite(f"The chance of a gap in {name}", each) <= 1:
            raise ModelError(f"The chance of a gap in {name} must be from 0 to 1, not {each!r}.")
    shown = [name for key in as_references(measured) for name in names.some(key)]

    def as_measured(name: str) -> str:
        found = names.matches(name)
        return found[0] if len(found) == 1 else name

    generator = np.random.default_rng(seed)
    times = [time_of(cycle, sample_time) for cycle in range(count + 1)]
    rows, cycles, violations, limits = [], [], [], []
    kept: dict[str, list[dict[str, float]]] = defaultdict(list)
    moves: dict[str, float] = {}
    for time in times[:-1]:
        seen = truth | {name: generator.normal(truth[name], each) for name, each in spread.items()}
        seen |= {
            name: np.nan for name, each in chances.items() if time and generator.random() < each
        }
        arguments = (changes and changes(time)) or {}
        started = clock.perf_counter()
        step = controller.step(
            seen if measured is None else {name: seen[name] for name in shown}, **arguments
        )
        cycle = {
            "status": step.status,
            "message": step.message,
            "seconds": clock.perf_counter() - started,
        }
        if step.estimate:
            cycle |= {"estimator": step.estimate.status, "estimator_message": step.estimate.message}
        cycles.append(cycle)
        moves |= {as_measured(name): each for name, each in step.move.items()}
        rows.append(truth | moves)
        violations += [{"time": time, **asdict(each)} for each in step.violations]
        for key, values in _tables_in(step).items():
            kept[key].append({as_measured(name): each for name, each in values.items()})
        sides = ((*key.rpartition(":"), each) for key, each in step.limits.items())
        limits.append({f"{as_measured(name)}:{side}": each for name, _, side, each in sides})
        plant.advance(step.move, sample_time)
        truth = dict(plant.measure())
    index = pd.Index(times, name="time")
    columns = ["time", *(each.name for each in fields(Concession))]
    table = pd.DataFrame([*rows, truth | moves], index)
    units = getattr(plant, "units", None)
    table.attrs["units"] = dict(units) if isinstance(units, Mapping) else {}
    table.attrs["time_unit"] = getattr(plant, "time_unit", "")
    return ClosedLoop(
        table=table,
        cycles=pd.DataFrame(cycles, index[:-1]),
        violations=pd.DataFrame(violations, columns=columns).set_index("time"),
        limits=pd.DataFrame(limits, index[:-1]),
        inputs=tuple(moves),
        unknowns=tuple(map(as_measured, step.estimate.unknowns if step.estimate else ())),
        **{key: pd.DataFrame(each, index[:-1]) for key, each in kept.items()},
    )


def _tables_in(step: Step) -> dict[str, dict[str, float]]:
    estimate = step.estimate or Estimate(step.time, {}, {})
    return {
        "setpoints": step.setpoints,
        "estimates": estimate.values,
        "deviations": estimate.deviations,
        "readings": estimate.readings,
        "corrections": step.corrections,
    }
