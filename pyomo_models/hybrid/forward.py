"""The forward pass: integrates from event to event, and from one interval to the next."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from pyomo_models.hybrid.equations import Equations, Exit, Mode
from pyomo_models.hybrid.guards import Accuracy, EventError, Hit, Watch
from pyomo_models.hybrid.stepping import Piece, StallError, steps
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import listing

_MOST_REPEATS = 8  # of one event, while its guard never gets clear of zero
_FEWEST_STEPS = 10  # over the horizon, lest a process at rest step over a change in time
_UNKNOWN_SIZE = 1e-6  # of a quantity that has been zero so far

NthEvent: TypeAlias = tuple[str, int]  # a name, and the count of that event so far
Events: TypeAlias = tuple[str, ...]  # an event sequence: the names, in the order of time


@dataclass
class Segment:
    """A stretch in one mode and one interval. It ends with `hit`, or else with its interval."""

    mode: Mode
    interval: int
    held: Floats
    start: float
    first: Floats
    end: float
    last: Floats
    hit: Hit | None = None
    due: float | None = None  # where an interval that is tied to an event should have ended
    step_ends: list[float] = field(default_factory=list)
    interpolants: list[Piece] = field(default_factory=list)

    @property
    def exit(self) -> Exit:
        assert self.hit is not None
        return self.mode.exits[self.hit.exit]

    def at(self, time: float) -> Floats:
        if time <= self.start or time >= self.end:
            return self.first if time <= self.start else self.last
        step = min(bisect_left(self.step_ends, time), len(self.step_ends) - 1)
        return self.interpolants[step](time)


def events_of(segments: Sequence[Segment]) -> Events:
    return tuple(each.exit.name for each in segments if each.hit is not None)


def integrate(
    equations: Equations,
    lengths: Floats,
    held: Floats,
    tolerance: float,
    max_events: int,
    ties: Mapping[int, NthEvent] | None = None,
) -> list[Segment]:
    """`held` has one line per interval. An interval in `ties` ends with that event instead."""
    with np.errstate(all="ignore"):
        return _Pass(equations, lengths, held, tolerance, max_events).run(ties or {})


class _Pass:
    def __init__(
        self, equations: Equations, lengths: Floats, held: Floats, tolerance: float, most: int
    ) -> None:
        self._equations, self._held, self._most_events = equations, held, most
        self._ends = np.cumsum(lengths).tolist()
        self._accuracy = Accuracy(tolerance, self._ends[-1], np.zeros(equations.size))
        self._events: Counter[str] = Counter()
        self._repeats: Counter[str] = Counter()
        self._latest: list[float] = []  # the times of the last events that stood clear

    def run(self, ties: Mapping[int, NthEvent]) -> list[Segment]:
        equations = self._equations
        mode, time = next(iter(equations.modes.values())), 0.0
        state = np.zeros(equations.size)
        state[: equations.count] = equations.start(time, state, self._held[0])[:, 0]
        if not np.isfinite(state).all():
            raise EventError("An initial value is undefined. Check the parameters' values.", time)
        segments = []
        for interval, held in enumerate(self._held):
            self._repeats.clear()
            while True:
                segment = Segment(mode, interval, held, time, state, time, state)
                self._advance(segment, self._ends[interval + (interval in ties)])
                segments.append(segment)
                time, state = segment.end, segment.last
                if segment.hit is None and interval in ties:
                    name = ties[interval][0]
                    raise EventError(f"'{name}' has not come by t = {time:.6g}.", time, [name])
                if segment.hit is None:
                    break
                self._require_progress(segment)
                self._require_clear_order(segment)
                mode, state = self._after(mode, segment.exit, time, state, held)
                if ties.get(interval) == (segment.exit.name, self._events[segment.exit.name]):
                    due = self._ends[interval]
                    segments.append(
                        Segment(mode, interval, held, time, state, time, state, due=due)
                    )
                    break
        return segments

    def _watch(self, mode: Mode, time: float, state: Floats, held: Floats) -> Watch:
        np.maximum(self._accuracy.sizes, np.abs(state), out=self._accuracy.sizes)
        return Watch(mode, time, state, held, self._accuracy, self._equations.count)

    def _advance(self, segment: Segment, end: float) -> None:
        mode, held, accuracy = segment.mode, segment.held, self._accuracy
        count, size = self._equations.count, self._equations.size
        watch = self._watch(mode, segment.start, segment.first, held)
        segment.hit = next(iter(watch.due()), None)
        if segment.hit is not None or segment.start >= end:
            return
        flow, slopes = mode.flow, mode.flow_jacobian

        def jacobian(time: float, state: Floats) -> Floats:
            square = np.zeros((len(state), len(state)))
            square[:, :count] = slopes(time, state, held)[:, 1 : count + 1]
            return square

        # The guards only need resolving; their values are computed from the states.
        sizes = np.concatenate([0.1 * accuracy.sizes, 100 * (watch.scales + abs(watch.values))])
        try:
            for solver in steps(
                lambda time, state: flow(time, state, held)[:, 0],
                jacobian,
                (segment.start, end),
                np.concatenate([segment.first, watch.values]),
                rtol=accuracy.tolerance,
                atol=accuracy.tolerance * np.where(sizes > 0, sizes, _UNKNOWN_SIZE),
                max_step=accuracy.horizon / _FEWEST_STEPS,
            ):
                step = solver.dense_output()
                piece = Piece(step, size)
                if not np.isfinite(piece.coefficients).all():
                    raise StallError("a rate is undefined", solver.t, solver.y)
                segment.step_ends.append(solver.t)
                segment.interpolants.append(piece)
                segment.end, segment.last = float(solver.t), solver.y[:size]
                np.maximum(accuracy.sizes, np.abs(segment.last), out=accuracy.sizes)
                if (hit := watch.first_in(step)) is not None:
                    segment.hit, segment.end = hit, float(hit.time)
                    segment.last = step(hit.time)[:size]
                    return
        except StallError as stall:
            raise self._stalled(stall, mode, watch) from None

    def _after(
        self, mode: Mode, way: Exit, time: float, state: Floats, held: Floats
    ) -> tuple[Mode, Floats]:
        if way.target is None:
            raise EventError(
                f"The process leaves its domain, {way.name}, at t = {time:.6g} in the mode "
                f"'{mode.name}'. Change the inputs, or add an event and a mode for that case.",
                time,
                [way.name],
            )
        if way.reset is not None:
            state = np.concatenate(
                [way.reset(time, state, held)[:, 0], state[self._equations.count :]]
            )
            if not np.isfinite(state).all():
                message = f"The reset of '{way.name}' is undefined at t = {time:.6g}. Correct it."
                raise EventError(message, time, [way.name])
        return self._equations.modes[way.target], state

    def _require_progress(self, segment: Segment) -> None:
        assert segment.hit is not None
        name, time = segment.exit.name, segment.end
        self._events[name] += 1
        if self._events.total() > self._most_events:
            raise EventError(
                f"There are over {self._most_events:,} events by t = {time:.6g}, the last being "
                f"'{name}'. If they do not pile up without end, raise max_events.",
                time,
                [name],
            )
        if segment.hit.fresh:
            self._repeats.clear()
            self._latest = [*self._latest[-2:], time]
            return
        self._repeats[name] += 1
        if self._repeats[name] <= _MOST_REPEATS:
            return
        names = listing(f"'{each}'" for each in self._repeats)
        gaps = np.diff(self._latest)
        if len(gaps) == 2 and time - self._latest[-1] < 1e3 * gaps[1] < 1e3 * gaps[0] * 0.999:
            message = (
                f"Events of {names} come ever faster and pile up at t = {time:.6g}. End before "
                "that, or add a mode in which the process rests."
            )
        else:
            message = (
                f"The process chatters at t = {time:.6g}: {names} would happen again and again "
                "without time passing. Add hysteresis, or a mode that stays on the guard."
            )
        raise EventError(message, time, list(self._repeats))

    def _require_clear_order(self, segment: Segment) -> None:
        """Several guards may come to hold at once, if their order makes no difference."""
        assert segment.hit is not None
        mode, time, state, held = segment.mode, segment.end, segment.last, segment.held
        others = (hit.exit for hit in self._watch(mode, time, state, held).due())
        ways = [mode.exits[at] for at in sorted({segment.hit.exit, *others})]
        if len(ways) == 1:
            return
        (first_mode, first), *rest = (self._settled(mode, way, time, state, held) for way in ways)
        room = 100 * self._accuracy.tolerance * self._accuracy.sizes
        if any(other is not first_mode or np.any(abs(end - first) > room) for other, end in rest):
            names = [way.name for way in ways]
            raise EventError(
                f"The guards of {listing(repr(name) for name in names)} come to hold at once, at "
                f"t = {time:.6g}, and their order changes the outcome. Move one a little, or "
                "declare one event for both.",
                time,
                names,
            )

    def _settled(
        self, mode: Mode, way: Exit, time: float, state: Floats, held: Floats
    ) -> tuple[Mode, Floats]:
        for _ in range(_MOST_REPEATS * len(mode.exits)):
            mode, state = self._after(mode, way, time, state, held)
            if not (due := self._watch(mode, time, state, held).due()):
                break
            way = mode.exits[due[0].exit]
        return mode, state

    def _stalled(self, stall: StallError, mode: Mode, watch: Watch) -> EventError:
        guards = watch.near(stall.time, stall.state)
        states = zip(self._equations.process.states, stall.state, strict=False)
        where = f", on the guard of {listing(map(repr, guards))}" if guards else ""
        return EventError(
            f"The integrator stops at t = {stall.time:.6g} in the mode '{mode.name}'{where}, "
            f"because {stall} ({listing(f'{name} = {level:.3g}' for name, level in states)}). "
            "Look for a state that grows without bound, or a root, logarithm or divisor that "
            "reaches zero, as when a tank runs empty. Smooth that term, or switch mode before it.",
            stall.time,
            guards,
        )
