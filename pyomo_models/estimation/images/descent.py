"""Levenberg-Marquardt for many small, independent problems at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_models.support.arrays import Flags, Floats, Indices

_PATIENCE = 8  # steps, after which a cell that drifts along a flat valley is left there
_GAIN = 1e-10  # a step that promises less than this share of the cost is the last


def pick(values: Floats, cells: Indices | Flags) -> Floats:
    """`values[..., cells]`, for rising cells, but with the cells still adjacent in memory."""
    chosen = np.flatnonzero(cells) if cells.dtype == bool else cells
    return values if len(chosen) == values.shape[-1] else values.take(chosen, axis=-1)


@dataclass
class Quadratic:
    """The squared error of each cell with its Gauss-Newton terms. Cells are the last axis."""

    cost: Floats
    gradient: Floats
    curvature: Floats

    @classmethod
    def of(cls, residuals: Floats, slopes: Floats) -> "Quadratic":
        curvature = np.empty((len(slopes), len(slopes), residuals.shape[1]))
        for row, column in zip(*np.triu_indices(len(slopes)), strict=True):
            curvature[row, column] = np.einsum("nc,nc->c", slopes[row], slopes[column])
            curvature[column, row] = curvature[row, column]
        cost = np.einsum("nc,nc->c", residuals, residuals)
        cost[~np.isfinite(cost + curvature.sum(axis=(0, 1)))] = np.inf
        return cls(cost, np.einsum("knc,nc->kc", slopes, residuals), curvature)

    def __add__(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(
            self.cost + other.cost, self.gradient + other.gradient, self.curvature + other.curvature
        )

    def take(self, cells: Indices | Flags) -> "Quadratic":
        return Quadratic(
            *(pick(each, cells) for each in (self.cost, self.gradient, self.curvature))
        )

    def put(self, cells: Indices, other: "Quadratic") -> None:
        if len(cells) == len(self.cost):
            self.cost, self.gradient, self.curvature = other.cost, other.gradient, other.curvature
            return
        self.cost[cells], self.gradient[:, cells] = other.cost, other.gradient
        self.curvature[..., cells] = other.curvature


def solve_each(curvature: Floats, sides: Floats, damping: Floats | float, held: Flags) -> Floats:
    """Solves `(curvature + damping * its diagonal) x = sides`, with zero for what is `held`."""
    count = len(curvature)
    diagonal = np.einsum("kkc->kc", curvature)
    factors = np.where(held | (diagonal <= 0), 0.0, 1 / np.sqrt(diagonal))
    matrix, values = curvature * factors * factors[:, None], sides * factors
    matrix[range(count), range(count)] = 1 + damping
    for pivot in range(count):  # positive definite, so in any order
        for row in set(range(count)) - {pivot}:
            ratio = matrix[row, pivot] / matrix[pivot, pivot]
            matrix[row] -= ratio * matrix[pivot]
            values[row] -= ratio * values[pivot]
    return values / np.einsum("kkc->kc", matrix) * factors


def variances(curvature: Floats, held: Flags) -> Floats:
    """The diagonal of each inverse; infinite for an unknown that the others can stand in for."""
    diagonal, units = np.einsum("kkc->kc", curvature), np.eye(len(curvature))[..., None]
    own = np.array([solve_each(curvature, unit, 1e-14, held)[k] for k, unit in enumerate(units)])
    return np.where(held | ((own > 0) & (own * diagonal < 1e12)), own, np.inf)


def descend(
    evaluate: Callable[[Floats, Indices], Quadratic],
    start: Floats,
    bounds: tuple[Floats, Floats],
    floor: Floats,
    is_vague: Callable[[Floats, Quadratic, Indices], Flags],
    most_steps: int,
) -> tuple[Floats, Quadratic, Flags]:
    """The unknowns, their quadratic model, and which cells converged.

    `evaluate` takes some cells' unknowns and those cells. A gain below `floor` is rounding.
    """
    unknowns, cells = np.array(start, order="C"), np.arange(start.shape[1])
    best = evaluate(unknowns, cells)
    damping, converged = np.full(len(cells), 1e-5), np.zeros(len(cells), dtype=bool)
    cells = cells[np.isfinite(best.cost)]
    for count in range(most_steps):
        here, model = pick(unknowns, cells), best.take(cells)
        lower, upper = pick(bounds[0], cells), pick(bounds[1], cells)
        held = ((here <= lower) & (model.gradient >= 0)) | ((here >= upper) & (model.gradient <= 0))
        step = solve_each(model.curvature, model.gradient, 1e-10, held)
        done = (step * model.gradient).sum(axis=0) <= _GAIN * model.cost + floor[cells]
        # The last step is too small to need a trial.
        last = np.flatnonzero(done & (np.abs(step) <= 1e-3 * np.abs(here)).all(axis=0))
        unknowns[:, cells[last]] = pick(np.clip(here - step, lower, upper), last)
        done |= damping[cells] > 1e9
        converged[cells[done]] = True
        moved = here - solve_each(model.curvature, model.gradient, damping[cells], held)
        moved, cells = pick(np.clip(moved, lower, upper), ~done), cells[~done]
        if not cells.size:
            break
        trial = evaluate(moved, cells)
        gain = best.cost[cells] - trial.cost
        better = gain > 0
        unknowns[:, cells[better]] = moved[:, better]
        best.put(cells[better], trial.take(better))
        damping[cells] = np.where(
            better, np.maximum(damping[cells] / 10, 1e-12), np.maximum(damping[cells] * 10, 1e-4)
        )
        if count >= _PATIENCE:
            drifts = better & (gain < 1e-3 * trial.cost) & is_vague(moved, trial, cells)
            converged[cells[drifts]], cells = True, cells[~drifts]
    return unknowns, best, converged
