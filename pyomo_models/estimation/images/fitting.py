"""`fit_images`: one model for each cell of an image sequence, and few models for all of them."""

import os
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from pyomo_models.estimation.images.adequacy import judge_cells
from pyomo_models.estimation.images.binning import average, cell_size, stuck_pixels
from pyomo_models.estimation.images.cell_model import CellModel, prepare
from pyomo_models.estimation.images.cells import CELLS_AT_ONCE, CellFits, CellFitter
from pyomo_models.estimation.images.clusters import aggregate
from pyomo_models.estimation.images.frames import Frames, read_frames
from pyomo_models.estimation.images.results import STATUSES, ImageFit
from pyomo_models.estimation.images.stacks import require_stack
from pyomo_models.estimation.request import Options
from pyomo_models.support import checks
from pyomo_models.support.arrays import Flags, Floats, Indices
from pyomo_models.support.errors import ModelError
from pyomo_models.support.parallel import Workers

MAX_CELL_VALUES = 40_000_000  # cells times frames: 130 frames of 640 x 480
_SAMPLE = 4000  # cells among which to look for typical ones


def fit_images(
    model: Any,
    frames: Any,
    times: Any = None,
    *,
    cell: int | tuple[int, int] = 1,
    tolerance: float | None = None,
    parameters: Any = None,
    output: Any = None,
    inputs: Any = None,
    initial: Any = None,
    bounds: Any = None,
    sigma: float | None = None,
    rate_limits: Any = None,
    time: Any = None,
    jobs: int = 1,
    scheduler: str | None = None,
    executor: Executor | None = None,
) -> ImageFit:
    """Fit a Pyomo DAE model of one cell to every cell. Arguments not listed are as in `fit`.

    Args:
        frames: A path for `read_frames`, its result, or an array of (frames, rows, columns).
        times: The frames' times in the model's unit, or the interval between them. The model
            starts at the first frame.
        cell: Pixels to average into a cell, on a side or as (rows, columns).
        tolerance: Group the cells into few models, each within this RMS of all its cells.
        output: What the frames show. By default the only state.
        inputs: For each input a number, a function of time, a value for each frame, or a pandas
            Series by time. Rate limits take the same forms.
        initial: For each state a number, 'estimate', or 'measured' for the cell's first frame.
            By default the output's is estimated, and the others are the model's.
        jobs, scheduler, executor: Local processes, a Dask scheduler's address, or any executor.
    """
    workers, size = Workers(jobs, scheduler, executor), cell_size(cell)
    tolerance = None if tolerance is None else checks.positive("The tolerance", tolerance)
    values, times = _stack(frames, times, size)
    options = Options(
        parameters, output, inputs, initial, bounds, sigma, None, rate_limits, time=time
    )
    cell_model = prepare(model, times, options)
    fitter, notes = cell_model.fitter, cell_model.notes
    if len(times) < (needed := max(len(fitter.guess) - max(fitter.pinned.sum() - 1, 0), 2)):
        raise ModelError(
            f"There are fewer frames ({len(times)}) than parameters and initial values ({needed}). "
            "Measure more, or fix some."
        )
    stuck = stuck_pixels(values)
    if stuck.any():
        notes.append(f"Pixels that never change are taken to be dead: {stuck.sum():,}.")
    cells = average(values, size, stuck)
    shape, histories = cells.shape[1:], cells.reshape(len(times), -1)
    alive = (~np.isnan(histories)).sum(axis=0) >= needed
    alive &= ~(np.isnan(histories[0]) & fitter.pinned.any())
    if not alive.any():
        raise ModelError(f"No cell has values in {needed} frames, as a fit needs. Check the stack.")
    fitter = fitter.seeded(histories[:, np.flatnonzero(alive)[:: max(alive.sum() // _SAMPLE, 1)]])
    fits = _fit_all(fitter, histories, np.flatnonzero(alive), workers, notes)
    has_model = fits.converged & ~fits.infeasible
    explained, is_missed = judge_cells(histories, fits.rms, has_model, len(fitter.guess))
    status = _statuses(fits, alive, is_missed if tolerance is None else fits.rms > tolerance)

    def as_map(numbers: Floats) -> Floats:
        return np.where(has_model, numbers, np.nan).reshape(shape)

    labels = rms = table = None
    if tolerance is not None:
        members = np.flatnonzero(has_model & (fits.rms <= tolerance))
        labels, rms, table = _cluster(cell_model, fitter, histories, fits, members, tolerance)
        labels, rms = labels.reshape(shape), rms.reshape(shape)
    names = [each.name for each in cell_model.unknowns]
    return ImageFit(
        parameters=dict(zip(names, map(as_map, fits.unknowns), strict=True)),
        standard_errors=dict(zip(names, map(as_map, fits.errors), strict=True)),
        status=status.reshape(shape),
        rms=as_map(fits.rms),
        limit_active=(fits.limit_active & has_model).reshape(shape) if fitter.has_limits else None,
        cluster=labels,
        cluster_rms=rms,
        clusters=table,
        tolerance=tolerance,
        explained=explained,
        cell=size,
        units={each.name: each.unit for each in cell_model.unknowns} | {"rms": cell_model.unit},
        notes=tuple(dict.fromkeys(notes)),
    )


def _stack(frames: Any, times: Any, size: tuple[int, int]) -> tuple[Floats, Floats]:
    if isinstance(frames, str | os.PathLike):
        frames = read_frames(frames)
    if isinstance(frames, Frames):
        frames, times = frames.values, frames.times if times is None else times
    try:
        values = np.asarray(frames)
    except ValueError:
        raise ModelError("The frames differ in size. Crop them to one.") from None
    try:
        require_stack(values.shape, values.dtype)
    except ModelError as error:
        raise ModelError(f"Cannot fit the frames: {error}") from None
    if np.ma.isMaskedArray(frames):
        values = np.where(np.ma.getmaskarray(frames), np.nan, values)
    if (count := values.size // (size[0] * size[1])) > MAX_CELL_VALUES:
        raise ModelError(
            f"The cells hold {count:,} values, and the limit is {MAX_CELL_VALUES:,}. "
            "Use larger cells."
        )
    if times is None:
        raise ModelError("The frames have no times. Give them, or the interval between frames.")
    if np.ndim(times) == 0:
        return values, np.arange(len(values)) * checks.positive("The interval", times)
    times = np.asarray(times)
    if times.shape != values.shape[:1] or times.dtype.kind not in "iuf":
        raise ModelError(
            f"There are {len(values)} frames but {times.size} times, or these are no numbers. The "
            "stack's first axis must be time."
        )
    times = times.astype(float)
    if not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise ModelError("The frames' times must rise from each frame to the next. Sort them.")
    return values, times


def _fit_all(
    fitter: CellFitter, histories: Floats, cells: Indices, workers: Workers, notes: list[str]
) -> CellFits:
    size = CELLS_AT_ONCE if workers == Workers() else int(np.clip(len(cells) // 16, 256, 16384))
    chunks = (
        (part, histories.take(part, axis=1))
        for part in np.split(cells, range(size, len(cells), size))
    )
    fits = CellFits.failed(len(fitter.guess), *histories.shape)
    for (part, _), outcome in workers.map(partial(_fit_chunk, fitter), chunks):
        if isinstance(outcome, BaseException):
            notes.append(f"Some cells failed with {type(outcome).__name__}: {outcome}.")
        else:
            is_run = part[-1] - part[0] < len(part)  # a slice is several times quicker
            fits.put(slice(part[0], part[-1] + 1) if is_run else part, outcome)
    return fits


def _fit_chunk(fitter: CellFitter, chunk: tuple[Indices, Floats]) -> CellFits:
    return fitter(chunk[1])


def _statuses(fits: CellFits, alive: Flags, is_poor: Flags) -> Any:
    causes = {
        "dead": ~alive,
        "infeasible": fits.infeasible,
        "failed": ~fits.converged,
        "poor_fit": is_poor,
        "undetermined": ~fits.determined,
    }
    names = list(STATUSES)
    codes = np.select(list(causes.values()), [names.index(name) for name in causes], 0)
    return np.array(names)[codes]


def _cluster(
    cell_model: CellModel,
    fitter: CellFitter,
    histories: Floats,
    fits: CellFits,
    members: Indices,
    tolerance: float,
) -> tuple[Indices, Floats, Any]:
    import pandas as pd

    labels, rms = np.full(len(fits.rms), -1), np.full(len(fits.rms), np.nan)
    names = [each.name for each in cell_model.unknowns]
    table = pd.DataFrame(columns=["cells", "worst_rms", "determined", *names])
    if members.size:
        if len(members) < len(labels):
            histories, fits = histories.take(members, axis=1), fits.take(members)
        found = aggregate(fitter, histories, fits, tolerance)
        labels[members], rms[members] = found.labels, found.rms
        worst = np.zeros(len(found.models.rms))
        np.maximum.at(worst, found.labels, found.rms)
        columns = [
            np.bincount(found.labels),
            worst,
            found.models.determined,
            *found.models.unknowns,
        ]
        table = pd.DataFrame(dict(zip(table.columns, columns, strict=True)))
    return labels, rms, table.rename_axis("cluster")
