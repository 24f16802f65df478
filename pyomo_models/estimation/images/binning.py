"""Averages pixels into cells, leaving out the dead ones."""

from typing import Any

import numpy as np

from pyomo_models.support.arrays import Flags, Floats
from pyomo_models.support.errors import ModelError

_MOST_STUCK = 0.1  # more pixels than this that never change are a still background


def cell_size(given: Any) -> tuple[int, int]:
    sides = tuple(given) if isinstance(given, tuple | list) else (given, given)
    if len(sides) != 2 or not all(isinstance(n, int | np.integer) and n > 0 for n in sides):
        raise ModelError(f"cell must be a number of pixels, or (rows, columns), not {given!r}.")
    return int(sides[0]), int(sides[1])


def stuck_pixels(values: Floats) -> Flags:
    stuck = np.fmin.reduce(values) == np.fmax.reduce(values)
    return stuck & (stuck.mean() < _MOST_STUCK)


def average(values: Floats, cell: tuple[int, int], stuck: Flags) -> Floats:
    """Frames of cells, NaN where no pixel has a value. Cells at the far edges may be smaller."""
    rows, columns = (np.arange(0, size, step) for size, step in zip(stuck.shape, cell, strict=True))

    def sums(frame: Floats) -> Floats:
        if cell == (1, 1):
            return frame
        return np.add.reduceat(np.add.reduceat(frame, rows, dtype=float), columns, axis=1)

    cells = np.empty((len(values), len(rows), len(columns)))
    for position, frame in enumerate(values):
        alive = np.isfinite(frame) & ~stuck
        with np.errstate(invalid="ignore"):
            cells[position] = sums(np.where(alive, frame, 0.0)) / sums(alive)
    return cells
