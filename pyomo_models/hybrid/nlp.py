"""One run of IPOPT on a shooting problem. It estimates the curvature from the gradients."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from pyomo_models.hybrid.forward import Events, NthEvent, Segment, events_of
from pyomo_models.hybrid.guards import EventError
from pyomo_models.hybrid.runs import Schedule
from pyomo_models.hybrid.shooting import Shooting
from pyomo_models.solver.callbacks import Callbacks
from pyomo_models.solver.ipopt import Ipopt
from pyomo_models.solver.problem import Instance, Program, Status
from pyomo_models.solver.rows import Rows
from pyomo_models.support.arrays import Floats
from pyomo_models.support.errors import ModelError

Kink: TypeAlias = tuple[int, NthEvent]  # an interval, and the event that falls on its end

_FLIPS = 5  # of an event across an interval's end, after which the solver is taken to be stuck
_CROSSINGS = 60  # the same, of trial points between two event sequences
_PATIENCE = 60  # simulations, in which a violation must fall by a hundredth
_NEARLY_MET = 1e-4  # a scaled violation that shows a problem not to be hopeless
_OPTIONS: Mapping[str, Any] = {
    "hessian_approximation": "limited-memory",
    "limited_memory_max_history": 50,
    "bound_relax_factor": 0.0,  # beyond its bounds a length or an input may be meaningless
    "tol": 1e-7,
    "acceptable_tol": 1e-5,
    "acceptable_iter": 5,
    "acceptable_constr_viol_tol": 1e-7,
    "max_iter": 300,
}


class UndefinedStartError(ModelError):
    """IPOPT cannot start from this plan."""


@dataclass(frozen=True)
class Attempt:
    schedule: Schedule
    solved: bool
    stalled: bool
    message: str
    iterations: int
    weights: Floats  # by which the rows were scaled
    multipliers: Floats  # of the unscaled rows, the objective among them
    kink: Kink | None  # on which the solver was stopped
    failure: EventError | None  # the last simulation that failed on the way
    visited: dict[Events, Schedule]  # the last iterate with each event sequence


@dataclass(frozen=True)
class Nlp:
    shooting: Shooting
    lower: Floats
    upper: Floats
    options: Mapping[str, Any]
    tee: bool
    gives_up: bool = False  # where it stalls, because something else will be tried
    is_out_of_time: Callable[[], bool] = field(default=lambda: False)

    def solve(
        self, guess: Schedule, ties: Mapping[int, NthEvent], passed: Collection[Kink]
    ) -> Attempt:
        """It stops early on any kink that is not among those `passed`."""
        start = np.clip(guess.flat, self.lower, self.upper)
        nothing = Rows.affine(np.zeros((1, len(start))))
        program = Program(nothing, nothing, self.lower < self.upper, self.scale(start))
        rows = _Rows(self.shooting, guess.with_flat(start), program, ties, passed)
        instance = Instance(start, self.lower, self.upper, *rows.ranges.T)

        def stall() -> str | None:
            return rows.progress.stall if self.gives_up else None

        solver = _Solver(program, rows, lambda: bool(rows.kink or stall() or self.is_out_of_time()))
        solution = solver.solve(instance, {**_OPTIONS, **self.options}, self.tee)
        return Attempt(
            guess.with_flat(solution.point),
            solution.status is Status.SOLVED,
            stall() is not None,
            stall() or solution.message,
            solution.iterations,
            rows.weights,
            rows.weights * np.concatenate([[1.0], solution.row_multipliers]),
            rows.kink,
            rows.failure,
            rows.visited,
        )

    def scale(self, start: Floats) -> Floats:
        """The guess's size. Bounds correct it, but may also just stand for 'no limit'."""
        spread, size = self.upper - self.lower, np.abs(start)
        scale = np.where(size > 0, np.clip(0.1 * spread, size, 10 * size), spread)
        return np.where(np.isfinite(scale) & (spread > 0), np.minimum(scale, spread), 1.0)


def excess(values: Floats, ranges: Floats) -> Floats:
    """By how much each row after the objective lies above its range, or below it if negative."""
    return values[1:] - np.clip(values[1:], *ranges.T)


class _Progress:
    """Tells from the points that IPOPT tries when it will get no further."""

    def __init__(self, violation: float) -> None:
        self.stall: str | None = None
        self._least, self._idle = violation, 0
        self._crossings: Counter[frozenset[Events | None]] = Counter()

    def note(self, violation: float, before: Events, after: Events | None) -> None:
        """`before` are the events of the last iterate, and `after` those of the point tried."""
        self._idle += 1
        if violation < 0.99 * self._least:
            self._least, self._idle = violation, 0
        if self._idle >= _PATIENCE and self._least > _NEARLY_MET:
            self.stall = "the violation stopped falling"
        if before != after:
            self._crossings[frozenset((before, after))] += 1
            if self._crossings[frozenset((before, after))] >= _CROSSINGS:
                self.stall = "an event kept coming and going"


class _Rows:
    """The scaled rows at the solver's unknowns. Each point is integrated once in each direction."""

    def __init__(
        self,
        shooting: Shooting,
        start: Schedule,
        program: Program,
        ties: Mapping[int, NthEvent],
        passed: Collection[Kink],
    ) -> None:
        self._shooting, self._start, self._program = shooting, start, program
        self._ties, self._passed = ties, passed
        self.failure: EventError | None = None
        self.kink: Kink | None = None
        self._flips: Counter[Kink] = Counter()
        self._intervals: dict[NthEvent, int] = {}
        self._point, self._segments = np.zeros(0), list[Segment]()
        self._slopes: Floats | None = None
        segments = shooting.simulate(start, ties)
        values, slopes = shooting.values(segments), self._by_unknowns(segments)
        if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
            raise UndefinedStartError(
                "The objective or a constraint has no finite value or gradient at the first "
                "guess. Start where its roots, logarithms and divisors are defined."
            )
        sizes = np.maximum(np.abs(slopes).max(axis=1), 0.01 * np.abs(values))
        self.weights = 1 / np.where(sizes > 0, sizes, 1.0)
        self.weights[0] *= shooting.goals.sense
        self.ranges = shooting.ranges(len(start.lengths), len(ties)) * self.weights[1:, None]
        self.visited: dict[Events, Schedule] = {}
        self._events = events_of(segments)
        self.progress = _Progress(self._violation(segments))

    def _violation(self, segments: list[Segment]) -> float:
        scaled = self.weights * self._shooting.values(segments)
        return float(np.abs(excess(scaled, self.ranges)).max(initial=0.0))

    def _schedule(self, unknowns: Floats) -> Schedule:
        return self._start.with_flat(self._program.unscaled(unknowns, self._start.flat))

    def _by_unknowns(self, segments: list[Segment]) -> Floats:
        return (self._shooting.jacobian(segments) * self._program.scale)[:, self._program.free]

    def _move_to(self, unknowns: Floats) -> None:
        if not np.array_equal(unknowns, self._point):
            self._segments = segments = self._shooting.simulate(
                self._schedule(unknowns), self._ties
            )
            self._point, self._slopes = unknowns, None
            self.progress.note(self._violation(segments), self._events, events_of(segments))

    def _count_flips(self) -> None:
        before, self._intervals = (
            self._intervals,
            self._shooting.intervals_of_events(self._segments),
        )
        for event, interval in self._intervals.items():
            if abs(before.get(event, interval) - interval) == 1:
                kink = min(interval, before[event]), event
                self._flips[kink] += 1
                is_new = kink not in self._passed and kink[0] not in self._ties
                if is_new and self._flips[kink] >= _FLIPS:
                    self.kink = kink

    def values(self, unknowns: Floats) -> Floats:
        try:
            self._move_to(unknowns)
        except EventError as error:  # IPOPT then tries a shorter step
            self.failure = error
            self.progress.note(np.inf, self._events, None)
            return np.full(len(self.weights), np.nan)
        return self.weights * self._shooting.values(self._segments)

    def jacobian(self, unknowns: Floats) -> Floats:
        try:
            self._move_to(unknowns)
            if self._slopes is None:
                self._slopes = self.weights[:, None] * self._by_unknowns(self._segments)
                self._count_flips()
                self._events = events_of(self._segments)
                self.visited[self._events] = self._schedule(unknowns)
        except EventError as error:
            self.failure = error
            return np.full((len(self.weights), len(unknowns)), np.nan)
        return self._slopes


class _Callback(ca.Callback):
    def __init__(self, compute: Callable[[Floats], Floats], width: int, *shape: int) -> None:
        super().__init__()
        self._compute, self._width, self._shape = compute, width, shape
        self.construct("shooting", {})

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._width)

    def get_sparsity_out(self, _: int) -> ca.Sparsity:
        return ca.Sparsity.dense(*self._shape)

    def eval(self, arguments: list[ca.DM]) -> list[Floats]:
        return [self._compute(np.array(arguments[0].nonzeros()))]


class _Solver(Ipopt):
    """The embedded IPOPT, on rows that come from simulation instead of from expressions."""

    def __init__(self, program: Program, rows: _Rows, should_stop: Callable[[], bool]) -> None:
        super().__init__(program, should_stop)
        width, count = int(program.free.sum()), len(rows.weights)
        x, p = ca.MX.sym("x", width), ca.MX.sym("p", len(program.free) - width)
        # CasADi does not keep a callback alive.
        self._values = _Callback(rows.values, width, count, 1)
        self._slopes = _Callback(rows.jacobian, width, count, width)
        objective, constraints = ca.vertsplit(self._values(x), [0, 1, count])
        gradient, jacobian = ca.vertsplit(self._slopes(x), [0, 1, count])
        self._callbacks = Callbacks(
            ca.Function("nlp", [x, p], [objective, constraints], ["x", "p"], ["f", "g"]),
            {
                "grad_f": ca.Function("nlp_grad_f", [x, p], [objective, gradient.T]),
                "jac_g": ca.Function("nlp_jac_g", [x, p], [constraints, jacobian]),
            },
        )
