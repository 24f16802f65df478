"""One run of IPOPT on a shooting problem. It estimates the curvature from the gradients."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from pyomo_models.hybrid.forward import NthEvent, Segment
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


@dataclass(frozen=True)
class Attempt:
    schedule: Schedule
    solved: bool
    message: str
    iterations: int
    weights: Floats  # by which the rows were scaled
    multipliers: Floats  # of the unscaled rows, the objective among them
    kink: Kink | None  # on which the solver was stopped
    failure: EventError | None  # the last simulation that failed on the way


@dataclass(frozen=True)
class Nlp:
    shooting: Shooting
    lower: Floats
    upper: Floats
    options: Mapping[str, Any]
    tee: bool

    def solve(
        self, guess: Schedule, ties: Mapping[int, NthEvent], passed: Collection[Kink]
    ) -> Attempt:
        """It stops early on any kink that is not among those `passed`."""
        start = np.clip(guess.flat, self.lower, self.upper)
        nothing = Rows.affine(np.zeros((1, len(start))))
        program = Program(nothing, nothing, self.lower < self.upper, self._scale(start))
        rows = _Rows(self.shooting, guess.with_flat(start), program, ties, passed)
        ranges = self.shooting.ranges(len(guess.lengths), len(ties)) * rows.weights[1:, None]
        instance = Instance(start, self.lower, self.upper, ranges[:, 0], ranges[:, 1])
        solution = _Solver(program, rows).solve(instance, {**_OPTIONS, **self.options}, self.tee)
        return Attempt(
            guess.with_flat(solution.point),
            solution.status is Status.SOLVED,
            solution.message,
            solution.iterations,
            rows.weights,
            rows.weights * np.concatenate([[1.0], solution.row_multipliers]),
            rows.kink,
            rows.failure,
        )

    def _scale(self, start: Floats) -> Floats:
        """The guess's size. Bounds correct it, but may also just stand for 'no limit'."""
        spread, size = self.upper - self.lower, np.abs(start)
        scale = np.where(size > 0, np.clip(0.1 * spread, size, 10 * size), spread)
        return np.where(np.isfinite(scale) & (spread > 0), np.minimum(scale, spread), 1.0)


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
            raise ModelError(
                "The objective or a constraint has no finite value or gradient at the first "
                "guess. Start where its roots, logarithms and divisors are defined."
            )
        sizes = np.maximum(np.abs(slopes).max(axis=1), 0.01 * np.abs(values))
        self.weights = 1 / np.where(sizes > 0, sizes, 1.0)
        self.weights[0] *= shooting.goals.sense

    def _by_unknowns(self, segments: list[Segment]) -> Floats:
        return (self._shooting.jacobian(segments) * self._program.scale)[:, self._program.free]

    def _move_to(self, unknowns: Floats) -> None:
        if not np.array_equal(unknowns, self._point):
            flat = self._program.unscaled(unknowns, self._start.flat)
            self._segments = self._shooting.simulate(self._start.with_flat(flat), self._ties)
            self._point, self._slopes = unknowns, None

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
            return np.full(len(self.weights), np.nan)
        return self.weights * self._shooting.values(self._segments)

    def jacobian(self, unknowns: Floats) -> Floats:
        try:
            self._move_to(unknowns)
            if self._slopes is None:
                self._slopes = self.weights[:, None] * self._by_unknowns(self._segments)
                self._count_flips()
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

    def __init__(self, program: Program, rows: _Rows) -> None:
        super().__init__(program, lambda: rows.kink is not None)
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
