"""Plans with other event sequences than a given one.

The goals' gradients are blind to an event that does not happen. The guard's own gradient is not:
following it brings the event about. Likewise the gradient of an event's time pushes it out.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from pyomo_models.hybrid.forward import Events, Segment, events_of
from pyomo_models.hybrid.guards import EventError
from pyomo_models.hybrid.nlp import Nlp
from pyomo_models.hybrid.runs import Schedule
from pyomo_models.hybrid.shooting import Shooting
from pyomo_models.support.arrays import Floats

_READINGS = 12  # of a guard over the horizon, at least
_NEWTON_STEPS = 12
_BEYOND = 1.2  # of a Newton step, to land inside the new sequence and not on its edge
_SHORTEST = 1e-2  # step, in the unknowns' scales
_SAMPLES = 16
_REACH = 100.0  # of samples where there is no bound, in the unknowns' scales
_FAR = 1e4  # in those scales too; a bound beyond stands for no limit


@dataclass(frozen=True)
class Move:
    """After the events `kept`, take the mode's way out number `way`, or none."""

    kept: Events
    way: int | None


def neighbours(
    nlp: Nlp, schedule: Schedule, is_known: Callable[[Events, str | None], bool]
) -> Iterator[Schedule]:
    """Plans that keep the first events and then have another or none, the latest changes first.

    `is_known(kept, following)` says that such a plan is not needed.
    """
    shooting = nlp.shooting.split(math.ceil(_READINGS / len(schedule.lengths)))
    try:
        segments = shooting.simulate(schedule)
    except EventError:
        return
    events = events_of(segments)
    modes = [each.mode for each in segments if each.hit is not None] + [segments[-1].mode]
    # A long run repeats itself, so of the stays that are alike only the first and last are varied.
    stays = list(zip(modes, (*events, None), strict=True))
    places = {
        k for k, stay in enumerate(stays) if stay not in stays[:k] or stay not in stays[k + 1 :]
    }
    for count in sorted(places, reverse=True):
        mode, taken = stays[count]
        ways = {way.name: at for at, way in enumerate(mode.exits) if way.target is not None}
        for name, way in [*ways.items(), (None, None)]:
            if nlp.is_out_of_time():
                return
            if name != taken and not is_known(events[:count], name):
                move = Move(events[:count], way)
                if (found := _follow(nlp, shooting, schedule, segments, move)) is not None:
                    yield found


def _follow(
    nlp: Nlp, shooting: Shooting, schedule: Schedule, segments: list[Segment], move: Move
) -> Schedule | None:
    """Newton steps, until the events change at or before the move's place."""
    place = slice(len(move.kept) + 1)
    before, share = events_of(segments)[place], 1.0
    step = None
    for _ in range(_NEWTON_STEPS):
        if step is None:
            try:
                step = _step(nlp, schedule.flat, *_gaps(shooting, segments, move))
            except EventError:
                return None
        if not step.any() or nlp.is_out_of_time():
            return None
        moved = schedule.with_flat(np.clip(schedule.flat + share * step, nlp.lower, nlp.upper))
        try:
            segments = shooting.simulate(moved)
        except EventError:
            share /= 2
            continue
        if events_of(segments)[place] != before:
            return moved
        schedule, step = moved, None
    return None


def _gaps(shooting: Shooting, segments: list[Segment], move: Move) -> tuple[Floats, Floats]:
    """Quantities of which any one must rise to zero for the move to succeed, and their slopes."""
    passed = accumulate((each.hit is not None for each in segments), initial=0)
    stay = [k for k, count in enumerate(list(passed)[:-1]) if count == len(move.kept)]
    count, size, last = shooting.equations.count, shooting.equations.size, segments[stay[-1]]
    if move.way is None and last.hit is not None and last.hit.located:
        signs = {stay[-1]: 1.0, len(segments) - 1: -1.0}  # the event's time, less the final time
        found = shooting.backward(segments, lambda k: signs.get(k, 0.0) * np.eye(1, 1 + size))
        return np.array([last.end - segments[-1].end]), shooting.flattened(found)

    def guard(k: int, way: int) -> Floats:
        return segments[k].mode.guards(segments[k].end, segments[k].last, segments[k].held)[way]

    if move.way is None:  # a jump made the guard hold
        assert last.hit is not None
        readings = {stay[-1]: -guard(stay[-1], last.hit.exit)}
    else:
        # A guard that falls may just have been crossed the other way. It would only be delayed.
        readings = {k: guard(k, move.way) for k in stay}
        readings = {k: each for k, each in readings.items() if each[1] >= 0 or k == stay[-1]}
    table, places = np.array(list(readings.values())), np.array(list(readings))
    seeds = np.hstack([table[:, 3 : count + 4], np.zeros((len(table), size - count))])
    found = shooting.backward(segments, lambda k: seeds * (places == k)[:, None])
    pieces = [segments[k].interval for k in readings]
    found.held[np.arange(len(table)), pieces] += table[:, count + 4 :]
    return table[:, 0], shooting.flattened(found)


def _step(nlp: Nlp, flat: Floats, gaps: Floats, slopes: Floats) -> Floats:
    """The shortest step within the bounds that closes one linearised gap, or does most for one."""
    scale = nlp.scale(flat)
    low, high = (nlp.lower - flat) / scale, (nlp.upper - flat) / scale
    options = [((0.0, 0.0), np.zeros(len(flat)))]
    for gap, slope in zip(gaps, slopes * scale, strict=True):
        if not np.isfinite([gap, *slope]).all():
            continue
        step, free = np.zeros(len(flat)), (slope > 0) & (high > 0) | (slope < 0) & (low < 0)
        wanted = max(-_BEYOND * gap, _SHORTEST * float(np.linalg.norm(slope[free])))
        while (norm := slope[free] @ slope[free]) > 0:
            step[free] += slope[free] * (wanted - slope @ step) / norm
            beyond = (step < low) | (step > high)
            step, free = np.clip(step, low, high), free & ~beyond & beyond.any()
        if step.any():
            closed = min(slope @ step / -gap, 1.0) if gap < 0 else 1.0
            options.append(((-closed, float(np.linalg.norm(step))), step))
    return min(options, key=lambda option: option[0])[1] * scale


def samples(nlp: Nlp, guess: Schedule) -> Iterator[Schedule]:
    """Plans across the bounds, for where a guard's gradient vanishes or misleads."""
    flat, count = guess.flat, len(guess.lengths)
    reach, random = nlp.scale(flat), np.random.default_rng(0)
    for at in range(_SAMPLES):
        width = reach * _REACH ** (at / (_SAMPLES - 1))
        low = np.where(flat - nlp.lower <= _FAR * reach, nlp.lower, flat - width)
        high = np.where(nlp.upper - flat <= _FAR * reach, nlp.upper, flat + width)
        shares = guess.with_flat(random.random(len(flat)) if at > 1 else np.full(len(flat), at))
        if at % 2:  # inputs that change at random cancel out, so half the plans hold them
            shares.inputs[:] = shares.inputs[0]
        sample = low + shares.flat * (high - low)
        if at < 2:  # the inputs' extremes, on the given horizon
            sample[:count] = flat[:count]
        yield guess.with_flat(np.clip(sample, nlp.lower, nlp.upper))
