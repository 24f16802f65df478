"""The output-error method: the model whose simulation is nearest to the record.

The output is linear in the numerators, the level and the initial state, so these are solved for
at every trial of the poles and dead times (variable projection). Time is counted in samples.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
from scipy.linalg import lstsq, orth
from scipy.optimize import least_squares
from scipy.signal import fftconvolve

from pyomo_models.adaptive.linear import LinearModel
from pyomo_models.adaptive.record import Record
from pyomo_models.adaptive.sampled import Sampled
from pyomo_models.support.arrays import Floats
from pyomo_models.support.uncertainty import uncertainty

_Filter = Callable[[int, tuple[float, ...], float], tuple[Floats, Sampled]]

_FASTEST, _SLOWEST = 0.05, 100.0  # time constants, in samples and in lengths of the record
_MOST_ITERATIONS = 40
_NUDGE = 1e-4  # for the sensitivities
_RANK = 1e-10
_RESOLUTION = 1e-3  # of the output's standard deviation: a smaller misfit is interpolation error


@dataclass(frozen=True)
class Start:
    """How the record begins. `level` is the steady output at `point`, or None to fit it."""

    point: Mapping[str, float]
    level: float | None
    at_rest: bool  # at `point`; otherwise the initial state is fitted


@dataclass(frozen=True, eq=False)
class Estimate:
    """`lags` are the logarithms of a and b in the factors 1 + a s + (b s)^2 and 1 + a s."""

    problem: "OutputError"
    terms: tuple[int, ...]  # in each numerator
    lags: Floats
    delays: Floats
    coefficients: Floats  # of the numerators in turn, and then of the level and the initial state
    residuals: Floats

    @property
    def variance(self) -> float:
        return max(float(np.mean(self.residuals**2)), self.problem.least_variance)

    @property
    def unknowns(self) -> int:
        return len(self.lags) + len(self.coefficients) + int(self.problem.is_free.sum())

    @property
    def poles(self) -> Floats:
        return np.roots(_polynomial(self.lags)[::-1])

    @property
    def guess(self) -> tuple[tuple[int, ...], Floats, Floats]:
        """The arguments with which `OutputError.minimise` starts from here."""
        return self.terms, self.poles, self.delays

    @property
    def correlation_time(self) -> float:
        """The number of residuals that are worth one independent one: 1 for white noise."""
        count = len(self.residuals)
        products = fftconvolve(self.residuals, self.residuals[::-1])[count - 1 :]
        pairs = products[: count // 2 * 2].reshape(-1, 2).sum(axis=1)
        # Geyer's estimate: beyond the first negative pair the autocorrelations are only noise.
        total = 2 * pairs[np.logical_and.accumulate(pairs > 0)].sum() - products[0]
        return max(float(total / (products[0] + np.finfo(float).tiny)), 1.0)

    @property
    def model(self) -> LinearModel:
        problem, step = self.problem, self.problem.record.step
        a = _polynomial(self.lags)
        per_time = step ** (np.arange(len(a)) - float(len(self.lags))) / a[-1]
        *numerators, rest = np.split(self.coefficients, np.cumsum(self.terms))
        level = problem.level + (rest[0] if problem.start.level is None else 0.0)
        return LinearModel(
            problem.output,
            (a * per_time)[:-1].tolist(),
            {
                u: (b * per_time[: len(b)]).tolist()
                for u, b in zip(problem.inputs, numerators, strict=True)
            },
            {u: problem.start.point[u] for u in problem.inputs} | {problem.output: level},
            dict(zip(problem.inputs, (self.delays * step).tolist(), strict=True)),
        )


@dataclass(eq=False)
class OutputError:
    """One record, one kind of start, and each dead time's least and greatest value in `ranges`.

    The first `skip` outputs are left out, because inputs from before the record cause them.
    """

    record: Record
    output: str
    ranges: Mapping[str, tuple[float, float]]
    start: Start
    skip: int = 0

    def __post_init__(self) -> None:
        record, start = self.record, self.start
        self.inputs = inputs = tuple(self.ranges)
        self.shortest, self.longest = np.array(list(self.ranges.values())).T / record.step
        self.is_free = self.shortest < self.longest
        measured = record.signals[self.output][self.skip :]
        self.level = float(measured[0]) if start.level is None else start.level
        self._target = measured - self.level
        self.least_variance = max((_RESOLUTION * measured.std()) ** 2, np.finfo(float).tiny)
        before = start.point if start.at_rest else {u: record.signals[u][0] for u in inputs}
        self._offsets = [before[u] - start.point[u] for u in inputs]
        self._moves = [_for_simulation(record, u) - before[u] for u in inputs]

    def at(
        self, terms: tuple[int, ...], lags: Floats, delays: Floats, filtered: _Filter | None = None
    ) -> Estimate:
        """The best estimate with these poles and dead times."""
        scaled, sizes = _normalised(self._columns(terms, lags, delays, filtered or self._filtered))
        solution = lstsq(scaled, self._target, _RANK, check_finite=False, lapack_driver="gelsy")[0]
        residuals = self._target - scaled @ solution
        return Estimate(self, terms, lags, delays, solution / sizes, residuals)

    def minimise(self, terms: tuple[int, ...], poles: Floats, delays: Floats) -> Estimate:
        """The local minimum nearest to a guess of the poles and dead times."""
        order, free = len(poles), self.is_free
        bounds = np.log([_FASTEST, _SLOWEST * len(self.record)])
        lags, delays = _lags(poles).clip(*bounds), delays.clip(self.shortest, self.longest)
        # One unit of each unknown changes the response by a similar amount.
        unit = max(min(math.exp(lags.max()), len(self.record) / 10) / 2, 1.0)
        filtered = self._cached()

        def estimate(change: Floats) -> Estimate:
            moved, trial = delays.copy(), lags + change[:order]
            moved[free] = (delays[free] + unit * change[order:]).clip(0)
            return self.at(terms, trial, moved, filtered)

        lower = np.append(bounds[0] - lags, (self.shortest - delays)[free] / unit)
        upper = np.append(bounds[1] - lags, (self.longest - delays)[free] / unit)
        found = least_squares(
            lambda change: estimate(change).residuals / math.sqrt(self.least_variance),
            np.zeros(len(lower)),
            bounds=(lower, upper),
            method="dogbox",
            ftol=0.01 / len(self._target),  # a hundredth of what one sample's noise adds
            xtol=1e-7,
            max_nfev=_MOST_ITERATIONS,
        )
        return estimate(found.x)

    def scan(self, guess: Estimate) -> Estimate:
        """Tries every whole number of samples for each dead time in turn, with the poles fixed.

        The error has a local minimum wherever the input resembles itself, so descent is not enough.
        """
        terms, delays, count = guess.terms, guess.delays.copy(), len(self.record)
        filtered = self._cached()
        for at in np.flatnonzero(self.is_free).tolist():
            columns = self._columns(terms, guess.lags, delays, filtered)
            others = np.delete(columns, sum(terms[:at]) + np.arange(terms[at]), axis=1)
            basis = orth(_normalised(others)[0]) if others.size else others
            left = self._target - basis @ (basis.T @ self._target)
            response = filtered(at, tuple(guess.lags), 0.0)[0][:, :1] + self._offsets[at]
            response = np.vstack([np.full((count - 1, 1), self._offsets[at]), response])
            against = np.column_stack([left, basis])[::-1]
            # Row k of each holds the products for a dead time of k samples.
            products = fftconvolve(response[self.skip :], against, "valid", axes=0)[::-1]
            ones = np.ones((len(left), 1))
            squares = fftconvolve(response[self.skip :] ** 2, ones, "valid")[::-1, 0]
            new = squares - (products[:, 1:] ** 2).sum(axis=1)
            explained = products[:, 0] ** 2 / np.maximum(new, _RANK * squares.max() + 1e-300)
            first, last = math.ceil(self.shortest[at]), min(int(self.longest[at]), count - 1)
            if first <= last:
                delays[at] = first + explained[first : last + 1].argmax()
        return self.at(terms, guess.lags, delays, filtered)

    def standard_errors(
        self, estimate: Estimate, inflation: float, unsettled: bool = False
    ) -> tuple[dict[str, float], Floats]:
        """Of each gain and each dead time. `inflation` is the residuals' correlation time.

        `unsettled` allows for a remnant of the slowest mode, left by some earlier change.
        """
        terms, order = estimate.terms, len(estimate.lags)
        filtered = self._cached()
        columns = self._columns(terms, estimate.lags, estimate.delays, filtered)
        slopes = []
        for change in _NUDGE * np.eye(order + len(terms))[np.append([True] * order, self.is_free)]:
            lags, delays = estimate.lags + change[:order], estimate.delays + change[order:]
            moved = self._columns(terms, lags, delays, filtered) - columns
            slopes.append(moved @ estimate.coefficients / _NUDGE)
        if unsettled:
            slowest = estimate.poles[estimate.poles.real.argmax()]
            mode = np.exp(slowest * np.arange(len(columns)))
            slopes += [mode.real, mode.imag] if slowest.imag else [mode.real]
        sensitivities = np.column_stack([columns, *slopes])
        count, unknowns = sensitivities.shape
        noise = math.sqrt(estimate.variance * inflation * count / max(count - unknowns, 1))
        errors = uncertainty(sensitivities, noise, np.zeros((0, unknowns))).errors
        delays = np.zeros(len(terms))
        delays[self.is_free] = errors[columns.shape[1] + order :][: self.is_free.sum()]
        # Without noise to dither it, the rounding of two steady levels never averages out.
        rounding = _quantum(self._target) / math.sqrt(6)
        ranges = [np.ptp(np.append(moves, 0.0)) + np.finfo(float).tiny for moves in self._moves]
        gains = np.hypot(errors[np.cumsum([0, *terms[:-1]])], np.divide(rounding, ranges))
        return dict(zip(self.inputs, gains.tolist(), strict=True)), delays

    def _cached(self) -> _Filter:
        """A change of one dead time leaves the other inputs' responses as they are."""
        return lru_cache(maxsize=2 * len(self.inputs) + 2)(self._filtered)

    def _columns(
        self, terms: Sequence[int], lags: Floats, delays: Floats, filtered: _Filter
    ) -> Floats:
        """What a unit of each coefficient adds to the output."""
        columns = []
        for at, count in enumerate(terms):
            states, system = filtered(at, tuple(lags), float(delays[at]))
            columns += [states[self.skip :, 0] + self._offsets[at], *states[self.skip :, 1:count].T]
        if self.start.level is None:
            columns.append(np.ones(len(self._target)))
        if not self.start.at_rest:
            columns += list(system.free_outputs(len(self._target)).T)
        return np.array(columns).T

    def _filtered(self, at: int, lags: tuple[float, ...], delay: float) -> tuple[Floats, Sampled]:
        """The input through 1 / denominator, and the derivatives of that."""
        a, order = _polynomial(lags), len(lags)
        A, B = np.eye(order, k=1), np.zeros((order, 1))
        A[-1], B[-1] = -a[:-1] / a[-1], 1 / a[-1]
        scale = a[-1] ** (-np.arange(order) / order)
        held = self.inputs[at] in self.record.held
        system = Sampled(A, B, np.eye(order)[0], 1.0, [held], scale, [delay])
        return system.states(self._moves[at][:, None]) * scale, system


def _for_simulation(record: Record, name: str) -> Floats:
    """Values whose chords have the area of the smooth curve through the samples."""
    values = record.signals[name]
    if name in record.held:
        return values
    return values - np.pad(np.diff(values, 2), 1) / 12


def _quantum(values: Floats) -> float:
    """The sensor's resolution, if it is so coarse that most readings repeat the one before."""
    changes = np.abs(np.diff(values))
    jumps = changes[changes > _RANK * changes.max()]
    return float(np.median(jumps)) if 0 < len(jumps) < len(changes) / 2 else 0.0


def _normalised(columns: Floats) -> tuple[Floats, Floats]:
    sizes = np.abs(columns).max(axis=0)
    sizes[sizes == 0] = 1.0
    return columns / sizes, sizes


def _polynomial(lags: Floats | Sequence[float]) -> Floats:
    """The denominator, lowest power first. Any `lags` make it stable."""
    times = np.exp(lags)
    factors = [
        [1.0, *times[at : at + 1], *times[at + 1 : at + 2] ** 2] for at in range(0, len(times), 2)
    ]
    return reduce(np.convolve, factors, np.ones(1))


def _lags(poles: Floats) -> Floats:
    """The inverse of `_polynomial`, for stable poles."""
    times = sorted(-1 / poles.astype(complex), key=lambda each: (not each.imag, -abs(each)))
    lags = []
    for pair in (times[at : at + 2] for at in range(0, len(times), 2)):
        lags += [sum(pair).real, math.sqrt(abs(pair[0] * pair[-1]))][: len(pair)]
    return np.log(np.maximum(lags, np.finfo(float).tiny))
