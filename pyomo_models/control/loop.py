"""Runs a controller against a plant, and records what happened."""

import time as clock
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_models.control.signals import Names, by_name, whole_samples
from pyomo_models.control.steps import Concession, Controller, Plant
from pyomo_models.support import checks
from pyomo_models.support.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd

MAX_CYCLES = 1_000_000


@dataclass(frozen=True, repr=False)
class ClosedLoop:
    """Tables by the time of each cycle."""

    table: "pd.DataFrame"  # the plant's true values, and the move from then on
    cycles: "pd.DataFrame"  # status, message and seconds
    violations: "pd.DataFrame"  # a row for each limit that gave way in a cycle
    setpoints: "pd.DataFrame"
    limits: "pd.DataFrame"  # a column for each 'name:side'
    inputs: tuple[str, ...]

    def __repr__(self) -> str:
        counts = self.cycles["status"].value_counts().items()
        return f"<ClosedLoop: {', '.join(f'{count} {status}' for status, count in counts)}>"


def closed_loop(
    plant: Plant,
    controller: Controller,
    duration: float,
    noise: Mapping[Any, float] | None = None,
    seed: int = 0,
    changes: Callable[[float], Mapping[str, Any] | None] | None = None,
) -> ClosedLoop:
    """Measure, step and advance, for a whole number of samples.

    `noise` maps measurements to the standard deviation of their Gaussian noise. `changes` is
    called with each cycle's time, and returns further arguments for the controller's `step`.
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

    def as_measured(name: str) -> str:
        found = names.matches(name)
        return found[0] if len(found) == 1 else name

    generator = np.random.default_rng(seed)
    times = [float(f"{cycle * sample_time:.14g}") for cycle in range(count + 1)]
    rows, cycles, violations, setpoints, limits = [], [], [], [], []
    moves: dict[str, float] = {}
    for time in times[:-1]:
        seen = truth | {name: generator.normal(truth[name], each) for name, each in spread.items()}
        arguments = (changes and changes(time)) or {}
        started = clock.perf_counter()
        step = controller.step(seen, **arguments)
        cycles.append((step.status, step.message, clock.perf_counter() - started))
        moves |= {as_measured(name): each for name, each in step.move.items()}
        rows.append(truth | moves)
        violations += [{"time": time, **asdict(each)} for each in step.violations]
        setpoints.append({as_measured(name): each for name, each in step.setpoints.items()})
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
        table,
        pd.DataFrame(cycles, index[:-1], ["status", "message", "seconds"]),
        pd.DataFrame(violations, columns=columns).set_index("time"),
        pd.DataFrame(setpoints, index[:-1]),
        pd.DataFrame(limits, index[:-1]),
        tuple(moves),
    )
