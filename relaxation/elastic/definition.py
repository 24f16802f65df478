"""The one definition of a relaxed problem: which limits give, how, and what is minimised.

Its columns are the system's, then the slacks in their limits' own units, then the envelopes.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum

import numpy as np
from scipy import sparse

from pyomo_models.solver.rows import Rows, Terms
from pyomo_models.support.arrays import Floats, Indices
from pyomo_models.support.matrices import selector
from relaxation.limits.catalogue import Limits
from relaxation.limits.limit import Limit, Source

SLACKS = ("point", "element", "constant")
BUDGET_MARGIN = 1e-4  # at the least violation itself the feasible set has no interior
_SQUARE = (("symbol", 0), ("literal", 2.0), ("power", 2))


class Norm(Enum):
    SUM = "sum"  # the mean over time of the weighted slacks
    SQUARES = "squares"  # the same, of their squares
    WORST_SQUARE = "worst_square"  # the integral of the largest square at each time
    PEAKS = "peaks"  # the sum of each limit's largest weighted slack


@dataclass(frozen=True)
class Give:
    """Lets a limit give way by up to `cap`, by one of the `SLACKS`."""

    cap: float = np.inf
    slacks: str = "constant"


@dataclass(frozen=True)
class Measure:
    """`unit` is a typical value of it. With a `utopia`, it is Almeida and Secchi's gamma."""

    weights: Mapping[Limit, float]
    norm: Norm = Norm.SUM
    unit: float = 1.0
    utopia: float | None = None
    w0: float = 1.0


@dataclass(frozen=True)
class Question:
    """Limits that are not named hold as they are. The default asks for the best plan."""

    gives: Mapping[Limit, Give] = field(default_factory=dict)
    dropped: Collection[Limit] = ()
    shifts: Mapping[Limit, float] = field(default_factory=dict)
    minimise: Measure | None = None  # in place of the model's objective
    budgets: Sequence[tuple[Measure, float]] = ()
    worst_objective: float | None = None  # as a minimisation
    without_equations: Indices | None = None
    without_choices: bool = False  # integers are continuous, and disjuncts are left out
    more_time: bool = False  # minimise the share by which the horizon grows
    overdraft: bool = False  # shifts and budgets may be exceeded, at a price that no gain repays

    def firmly(self) -> "Question":
        """Asks for any plan at all, with no limit giving."""
        return replace(self, gives={}, minimise=Measure({}))


@dataclass(frozen=True)
class Envelope:
    """Further columns, each no less than some rows: `rows <= point[columns]`."""

    name: str
    rows: Rows
    columns: Indices
    unit: float


class Elastic:
    """`slack_of` gives each member of the limits its slack, or -1. `goal` is None or one row."""

    def __init__(self, limits: Limits, question: Question) -> None:
        self.limits, self.question, self.first = limits, question, limits.system.width
        self.slack_of = np.full(len(limits.relations), -1)
        none = np.zeros(0, dtype=int)
        parts: list[tuple[Indices, Indices, Floats, Floats]] = [
            (none, none, none * 1.0, none * 1.0)
        ]
        count = 0
        for limit, give in question.gives.items():
            slacks = "constant" if limit.source is Source.DATA else give.slacks
            pieces, durations = limits.pieces(limit, slacks)
            own, first, local = np.unique(pieces, return_index=True, return_inverse=True)
            self.slack_of[limit.rows] = count + local
            count += len(own)
            same = np.ones(len(own), dtype=int)
            parts.append((same * limit.number, own, durations[first], same * give.cap))
        self.owner, self.piece, self.duration, self.cap = map(
            np.concatenate, zip(*parts, strict=True)
        )
        self.width = self.first + count
        self.envelopes: list[Envelope] = []
        self.goal = None if question.minimise is None else self._measure(question.minimise)
        self.totals = [self._measure(measure) for measure, _ in question.budgets]

    def weights(self, measure: Measure) -> Floats:
        """For each slack."""
        by_limit = np.zeros(len(self.limits))
        by_limit[[limit.number for limit in measure.weights]] = list(measure.weights.values())
        return by_limit[self.owner]

    def prices(self, measure: Measure) -> Floats:
        """What a unit of each slack adds to the plain sum."""
        return self.weights(measure) * self.duration / self.limits.horizon

    def _measure(self, measure: Measure) -> Rows:
        weights = self.weights(measure)
        own = np.flatnonzero(weights)
        weights, shares = weights[own], self.duration[own] / self.limits.horizon
        if measure.norm is Norm.SUM:
            return self._sum(self.first + own, weights * shares)
        if measure.norm is Norm.SQUARES:
            return self._squares(own, np.zeros(len(own), dtype=int), weights**2 * shares, 1)
        if measure.norm is Norm.PEAKS:
            rows = Rows.affine(selector(self.first + own, self.width, weights))
            peaks = self._envelope("peak", rows, self.owner[own], measure.unit)
            return self._sum(peaks, np.ones(len(peaks)))
        integral = self._worst_square(own, weights, measure.unit / self.limits.horizon)
        if measure.utopia is None:
            return integral
        system = self.limits.system
        distance = system.objective.take(np.array([0]), 1 / measure.w0)
        constant = distance.constant - system.sense * measure.utopia / measure.w0
        both = Rows.stack([integral, Rows(distance.linear, constant, distance.groups)])
        return self._sum(self._envelope("gamma", both, np.zeros(2, int), measure.unit), np.ones(1))

    def _worst_square(self, slacks: Indices, weights: Floats, unit: float) -> Rows:
        """A slack for the whole horizon counts at every time."""
        pieces = self.piece[slacks]
        timed = np.flatnonzero(pieces >= 0)
        times, first = np.unique(pieces[timed], return_index=True)
        durations = self.duration[slacks][timed][first]
        uncovered = self.limits.horizon - durations.sum()
        if len(timed) < len(slacks) and uncovered > 1e-9 * self.limits.horizon:
            times, durations = np.append(-1, times), np.append(uncovered, durations)
        whole = np.flatnonzero(pieces < 0)
        which = np.concatenate([timed, np.repeat(whole, len(times))])
        when = np.concatenate([pieces[timed], np.tile(times, len(whole))])
        squares = self._squares(
            slacks[which], np.arange(len(which)), weights[which] ** 2, len(which)
        )
        return self._sum(self._envelope("dgamma", squares, when, unit), durations)

    def _sum(self, columns: Indices, factors: Floats) -> Rows:
        entries = factors, (np.zeros(len(columns), dtype=int), columns)
        return Rows.affine(sparse.csr_array(entries, shape=(1, self.width)))

    def _squares(self, slacks: Indices, rows: Indices, factors: Floats, count: int) -> Rows:
        terms = Terms(
            _SQUARE, self.first + slacks[:, None], np.zeros((len(rows), 0)), rows, factors
        )
        empty = sparse.csr_array((count, self.width))
        return Rows(empty, np.zeros(count), (terms,) if len(terms) else ())

    def _envelope(self, name: str, rows: Rows, labels: Indices, unit: float) -> Indices:
        """A new column for each label, in their order."""
        distinct, local = np.unique(labels, return_inverse=True)
        self.envelopes.append(Envelope(name, rows, self.width + local, unit))
        self.width += len(distinct)
        return np.arange(self.width - len(distinct), self.width)

    def extended(self, point: Floats) -> Floats:
        """A point of the system, with the least slacks and envelopes that it needs."""
        full = np.concatenate([point[: self.first], np.zeros(self.width - self.first)])
        shifts = np.zeros(len(self.limits))
        shifts[[each.number for each in self.question.shifts]] = list(self.question.shifts.values())
        beyond = self.limits.excess(point) - shifts[self.limits.limit_of]
        gives = self.slack_of >= 0
        slacks = full[self.first : self.first + len(self.cap)]
        np.maximum.at(slacks, self.slack_of[gives], np.nan_to_num(beyond[gives], posinf=0.0))
        np.minimum(slacks, self.cap, out=slacks)
        for envelope in self.envelopes:
            np.fmax.at(full, envelope.columns, envelope.rows.values(full))
        return full

    def total(self, point: Floats) -> float:
        """The value of what is minimised."""
        return 0.0 if self.goal is None else float(self.goal.values(self.extended(point))[0])
