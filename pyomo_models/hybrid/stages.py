"""The stages of a multi-stage model: stretches with one set of rates, and resets between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from pyomo_models.hybrid.declaration import Declaration, Transition
from pyomo_models.hybrid.forward import Segment
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError, unknown_name


@dataclass(frozen=True, eq=False)
class Stage:
    """Without `rates`, it is a reset: the states move to their new values while time stands."""

    interval: int
    length: float  # a first guess
    rates: list[Any] | None
    mode: str | None = None
    event: Transition | None = None  # that ends the stage, or whose reset it is
    located: bool = True  # false if the event's guard holds from the stage's start


def sequence_text(events: Sequence[str]) -> str:
    """Such as "the events 'opens', 'tips' 3 times", cut short when there are many."""
    runs = [(name, len(list(same))) for name, same in groupby(events)]
    parts = [f"'{name}'" + (f" {count} times" if count > 1 else "") for name, count in runs[:4]]
    rest = f" and {sum(count for _, count in runs[4:])} more" if runs[4:] else ""
    return f"the event{'s' * (len(events) > 1)} {', '.join(parts)}{rest}" if events else "no event"


def simulated_stages(process: Declaration, segments: Sequence[Segment]) -> list[Stage]:
    stages = []
    for each in segments:
        mode, hit = each.mode.name, each.hit
        event = None if hit is None else process.transitions[mode][hit.exit]
        instant = hit is not None and not hit.located
        stages += _stages(process, each.interval, each.end - each.start, mode, event, instant)
    return stages


def declared_stages(process: Declaration, given: Any, lengths: Floats) -> list[Stage]:
    if isinstance(given, str) or not isinstance(given, Sequence) or len(given) != len(lengths):
        raise ModelError(
            f"stages needs an entry for each of the {len(lengths)} intervals: its first mode, or "
            "a list of that and the events in it, as in [['low', 'overflows'], 'high']."
        )
    stages: list[Stage] = []
    mode = next(iter(process.modes))
    for interval, (entry, length) in enumerate(zip(given, lengths.tolist(), strict=True)):
        first, *names = entry if isinstance(entry, list | tuple) and entry else [entry]
        if not isinstance(first, str) or first not in process.modes:
            raise unknown_name("mode", str(first), process.modes)
        if first != mode:
            ways = [each for each in process.transitions[mode] if each.target == first]
            if len(ways) != 1:
                raise ModelError(
                    f"Interval {interval} starts in '{first}', but the mode before it is "
                    f"'{mode}', and {len(ways)} events lead there. List the events."
                )
            stages += _stages(process, interval, 0.0, mode, ways[0], instant=True)
            mode = first
        for name in [*names, None]:
            leaving = {each.name: each for each in process.transitions[mode]}
            if name is not None and name not in leaving:
                raise unknown_name(f"event of the mode '{mode}':", str(name), leaving)
            event = None if name is None else leaving[name]
            stages += _stages(process, interval, length / (len(names) + 1), mode, event, False)
            mode = mode if event is None else event.target
    return stages


def _stages(
    process: Declaration,
    interval: int,
    length: float,
    mode: str,
    event: Transition | None,
    instant: bool,
) -> list[Stage]:
    stages = [Stage(interval, length, process.modes[mode], mode, event, not instant)]
    if event is not None and event.reset:
        stages.append(Stage(interval, 0.0, None, event=event))
    return stages
