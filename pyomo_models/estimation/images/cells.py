"""Fits one model to each of many histories. No cell's result depends on any other's."""

from dataclasses import dataclass, fields, replace

import numpy as np

from pyomo_models.estimation.images.descent import Quadratic, descend, pick, variances
from pyomo_models.estimation.images.stepping import Stepper
from pyomo_models.support.arrays import Flags, Floats, Indices
from pyomo_models.support.uncertainty import RESOLUTION, UNDETERMINED

CELLS_AT_ONCE = 4096  # so that the work stays in the processor's cache
_VALUES_AT_ONCE = 4_000_000
_MOST_PIECES = 64
_MOST_STEPS, _FEWEST_STEPS = 150, 15
_AGREEMENT = 1e-4  # with half the step, as a share of the history's range
_BREACH, _KEPT = 1e-3, 1e-7  # as shares of a rate limit
_MULTIPLIER_ROUNDS = 14
_NOISE_RANGE = 8  # the range of pure noise, as a multiple of its RMS, stays below this
_SEEDS = 48
_GUESS_FACTORS = (1.0, 0.1, 10.0, 0.01, 100.0)


@dataclass
class CellFits:
    """Cells are the last axis of each array."""

    unknowns: Floats
    errors: Floats
    curves: Floats
    rms: Floats
    determined: Flags
    converged: Flags
    limit_active: Flags
    infeasible: Flags

    @classmethod
    def failed(cls, unknowns: int, frames: int, cells: int) -> "CellFits":
        numbers = (
            np.full((*rows, cells), np.nan) for rows in ([unknowns], [unknowns], [frames], [])
        )
        return cls(*numbers, *np.zeros((4, cells), dtype=bool))

    def take(self, cells: Indices | Flags) -> "CellFits":
        chosen = np.flatnonzero(cells) if cells.dtype == bool else cells
        return CellFits(*(getattr(self, each.name).take(chosen, -1) for each in fields(self)))

    def put(self, cells: Indices | slice, other: "CellFits") -> None:
        for each in fields(self):
            getattr(self, each.name)[..., cells] = getattr(other, each.name)


@dataclass(frozen=True)
class CellFitter:
    """Unknowns that `follow` the data start on the first sample, and the `pinned` stay there."""

    stepper: Stepper
    guess: Floats
    lower: Floats
    upper: Floats
    is_start: Flags
    follow: Flags
    pinned: Flags
    sigma: float | None
    has_limits: bool
    seeds: Floats | None = None  # unknowns that fit some typical histories
    seed_shapes: Floats | None = None

    def seeded(self, sample: Floats) -> "CellFitter":
        """A fitter that starts each cell from the fit of a history like its own."""
        shapes = _shapes(sample)
        chosen, distance = [], np.einsum("nc,nc->c", shapes, shapes)
        for _ in range(min(_SEEDS // 2, sample.shape[1])):  # the extremes, then the ordinary
            chosen.append(int(distance.argmax()))
            distance = np.minimum(distance, ((shapes - shapes[:, chosen[-1:]]) ** 2).sum(axis=0))
        chosen += np.linspace(0, sample.shape[1] - 1, _SEEDS // 2).astype(int).tolist()
        sample = sample[:, np.unique(chosen)]
        count = sample.shape[1]
        factors = np.where(self.is_start[:, None], 1.0, np.repeat(_GUESS_FACTORS, count))
        with np.errstate(all="ignore"):  # with long steps: most of these starts lead nowhere
            tried = _Problem(self, np.tile(sample, len(_GUESS_FACTORS)), 1).solve(
                self.guess[:, None] * factors
            )
        rms = np.where(tried.converged, tried.rms, np.inf).reshape(-1, count)
        first = (rms <= rms.min(axis=0) * (1 + 1e-6)).argmax(axis=0) * count + np.arange(count)
        fits = self.fit(sample, tried.unknowns[:, first])
        best = np.flatnonzero(fits.converged & fits.determined)
        if not best.size:
            return self
        return replace(
            self, seeds=fits.unknowns[:, best], seed_shapes=_shapes(fits.curves[:, best])
        )

    def __call__(self, histories: Floats) -> CellFits:
        """`histories` has a row for each frame, with NaN for a gap."""
        result = CellFits.failed(len(self.guess), *histories.shape)
        for first in range(0, histories.shape[1], CELLS_AT_ONCE):
            cells = slice(first, first + CELLS_AT_ONCE)
            result.put(cells, self._from_seeds(np.ascontiguousarray(histories[:, cells])))
        return result

    def _from_seeds(self, histories: Floats) -> CellFits:
        plain = np.repeat(self.guess[:, None], histories.shape[1], axis=1)
        if self.seeds is None or self.seed_shapes is None:
            return self.fit(histories, plain)
        distances = (self.seed_shapes**2).sum(axis=0) - 2 * _shapes(histories).T @ self.seed_shapes
        fits = self.fit(histories, self.seeds[:, distances.argmin(axis=1)])
        # A cell may have been led astray if its misfit is large beside its own roughness.
        roughness = _roughness(histories - fits.curves)
        astray = (fits.rms > 3 * roughness) & (fits.rms > RESOLUTION * _ranges(histories))
        again = np.flatnonzero(~fits.converged | (astray & ~fits.limit_active))
        if again.size:
            second = self.fit(histories[:, again], plain[:, again])
            better = second.converged & (~fits.converged[again] | (second.rms < fits.rms[again]))
            fits.put(again[better], second.take(better))
        return fits

    def fit(self, histories: Floats, start: Floats, pieces: int = 1) -> CellFits:
        """From these starts, with shorter steps for the cells that turn out to need them."""
        with np.errstate(all="ignore"):
            problem = _Problem(self, np.ascontiguousarray(histories), pieces)
            fits = problem.solve(start)
            if self.stepper.is_exact:
                return fits
            finer = self.stepper(fits.unknowns, 2 * pieces, self.has_limits)
            apart = np.abs(finer.output - fits.curves).max(axis=0)
            # A history of noise has arbitrary parameters, which shorter steps would chase for ever.
            scatter = np.minimum(fits.rms, _roughness(histories))
            is_noise = ~fits.determined & (problem.ranges < _NOISE_RANGE * scatter)
            unseen = np.where(is_noise, 0.5, 0.01) * fits.rms
            rough = ~(apart <= np.maximum(_AGREEMENT * problem.ranges, unseen))
            rough |= ~fits.infeasible & (finer.excess.max(axis=0, initial=0.0) > _BREACH)
        fits.converged[rough] = False
        most = np.where(is_noise, 2, np.where(np.isfinite(apart), _MOST_PIECES, 8))
        if (again := np.flatnonzero(rough & (pieces < most))).size:
            known = np.where(np.isfinite(fits.unknowns), fits.unknowns, start)[:, again]
            fits.put(again, self.fit(histories[:, again], known, 2 * pieces))
        return fits


class _Problem:
    def __init__(self, fitter: CellFitter, histories: Floats, pieces: int) -> None:
        self._fitter, self._histories, self._pieces = fitter, histories, pieces
        # A fit with shorter steps starts near its answer, and each of its trials costs more.
        self._steps = max(_MOST_STEPS // pieces, _FEWEST_STEPS)
        self._known = ~np.isnan(histories)
        self._has_gaps = not self._known.all()
        self._samples = self._known.sum(axis=0)
        self._first = _firsts(histories)
        self.ranges = _ranges(histories)
        self._floor = self._samples * (1e-10 * self.ranges) ** 2
        pinned = fitter.pinned[:, None]
        self._lower = np.where(pinned, self._first, fitter.lower[:, None])
        self._upper = np.where(pinned, self._first, fitter.upper[:, None])

    def solve(self, start: Floats) -> CellFits:
        fitter, cells = self._fitter, np.arange(start.shape[1])
        start = np.where(fitter.follow[:, None], self._first, start).clip(self._lower, self._upper)
        unknowns, model, converged = descend(
            self._misfit,
            start,
            (self._lower, self._upper),
            self._floor,
            self._is_vague,
            self._steps,
        )
        active, infeasible = np.zeros((2, len(cells)), dtype=bool)
        size = max(_VALUES_AT_ONCE // (fitter.stepper.rows(self._pieces) * (1 + len(start))), 1)
        for part in np.split(cells, range(size, len(cells), size)) if fitter.has_limits else ():
            excess = fitter.stepper(pick(unknowns, part), self._pieces, True).excess
            if (over := part[excess.max(axis=0, initial=0.0) > _KEPT]).size:
                unknowns[:, over], worst = self._within_limits(unknowns[:, over], over, len(excess))
                active[over], infeasible[over] = worst > -_BREACH, worst > _BREACH
                converged[over] = np.isfinite(worst)
        prediction = fitter.stepper(unknowns, self._pieces)
        if fitter.has_limits:
            model = self._compare(prediction.output, prediction.slopes, cells)
        errors = self._errors(model, cells)
        determined = self._are_determined(unknowns, errors, cells)
        rms = np.sqrt(model.cost / self._samples)
        converged = (converged | ~determined) & np.isfinite(rms)
        return CellFits(
            unknowns, errors, prediction.output, rms, determined, converged, active, infeasible
        )

    def _compare(self, output: Floats, slopes: Floats, cells: Indices) -> Quadratic:
        residuals = output - pick(self._histories, cells)
        if self._has_gaps:
            known = pick(self._known, cells)
            return Quadratic.of(np.where(known, residuals, 0.0), slopes * known)
        return Quadratic.of(residuals, slopes)

    def _misfit(self, unknowns: Floats, cells: Indices) -> Quadratic:
        prediction = self._fitter.stepper(unknowns, self._pieces)
        return self._compare(prediction.output, prediction.slopes, cells)

    def _within_limits(self, start: Floats, over: Indices, rows: int) -> tuple[Floats, Floats]:
        """By an augmented Lagrangian: the unknowns, and each cell's largest excess."""
        stepper, unknowns = self._fitter.stepper, start.copy()
        weights = np.sqrt(self._samples[over]) * self.ranges[over]
        shifts, worst = np.zeros((rows, len(over))), np.full(len(over), np.inf)
        left = np.arange(len(over))

        def penalised(values: Floats, among: Indices) -> Quadratic:
            own, prediction = left[among], stepper(values, self._pieces, True)
            excess = np.maximum(prediction.excess + shifts[:, own], 0.0) * weights[own]
            used = ~(excess == 0).all(axis=1)
            slopes = prediction.excess_slopes[:, used] * ((excess[used] > 0) * weights[own])
            misfit = self._compare(prediction.output, prediction.slopes, over[own])
            return misfit + Quadratic.of(excess[used], slopes)

        def is_vague(values: Floats, model: Quadratic, among: Indices) -> Flags:
            return self._is_vague(values, model, over[left[among]])

        for _ in range(_MULTIPLIER_ROUNDS):
            cells = over[left]
            unknowns[:, left] = descend(
                penalised,
                unknowns[:, left],
                (self._lower[:, cells], self._upper[:, cells]),
                self._floor[cells],
                is_vague,
                self._steps,
            )[0]
            excess = stepper(pick(unknowns, left), self._pieces, True).excess
            change = np.maximum(excess, -shifts[:, left])
            worst[left] = excess.max(axis=0)
            shifts[:, left] = (shifts[:, left] + change) / 9
            weights[left] *= 3
            if not (left := left[np.abs(change).max(axis=0) > _KEPT]).size:
                break
        return unknowns, worst

    def _errors(self, model: Quadratic, cells: Indices) -> Floats:
        pinned = self._fitter.pinned
        noise: Floats | float | None = self._fitter.sigma
        if noise is None:
            spare = self._samples[cells] - (~pinned).sum()
            noise = np.where(spare > 0, np.sqrt(model.cost / spare), np.inf)
            noise = np.maximum(noise, RESOLUTION * self.ranges[cells])
        return np.where(
            pinned[:, None], 0.0, noise * np.sqrt(variances(model.curvature, pinned[:, None]))
        )

    def _are_determined(self, unknowns: Floats, errors: Floats, cells: Indices) -> Flags:
        sizes = np.maximum(np.abs(unknowns), self._fitter.is_start[:, None] * self.ranges[cells])
        return (errors <= UNDETERMINED * sizes).all(axis=0)

    def _is_vague(self, unknowns: Floats, model: Quadratic, cells: Indices) -> Flags:
        return ~self._are_determined(unknowns, self._errors(model, cells), cells)


def _firsts(histories: Floats) -> Floats:
    return histories[(~np.isnan(histories)).argmax(axis=0), np.arange(histories.shape[1])]


def _ranges(histories: Floats) -> Floats:
    low, high = np.fmin.reduce(histories), np.fmax.reduce(histories)
    return np.maximum(np.maximum(high - low, 1e-3 * np.abs(high)), 1e-100)


def _roughness(values: Floats) -> Floats:
    """The size of the noise, judged by the differences between successive frames."""
    squares = np.diff(values, axis=0) ** 2
    return np.sqrt(np.nansum(squares, axis=0) / np.maximum(2 * (~np.isnan(squares)).sum(axis=0), 1))


def _shapes(histories: Floats) -> Floats:
    """The histories with each gap filled from the frame before, to compare them by."""
    shapes = histories.copy()
    shapes[0] = _firsts(histories)
    for frame in np.flatnonzero(np.isnan(shapes).any(axis=1)):
        shapes[frame] = np.where(np.isnan(shapes[frame]), shapes[frame - 1], shapes[frame])
    return shapes
