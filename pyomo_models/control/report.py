"""Closed-loop runs as a figure and as a page, with the cycles that needed help marked."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_models.control.loop import ClosedLoop
from pyomo_models.control.signals import Names
from pyomo_models.dynamics.axes.places import as_references
from pyomo_models.plotting.text import number, quantity
from pyomo_models.support.errors import ModelError
from pyomo_models.support.files import StrPath, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARKS = {"recovered": "#f0b429", "fallback": "#8a929e", "failed": "#d1392c"}
_MOST_PANELS = 8
_MOST_EPISODES = 100

Runs = ClosedLoop | Mapping[str, ClosedLoop]


@dataclass(frozen=True)
class Episode:
    """Cycles in a row with one status."""

    status: str
    start: float
    end: float
    cycles: int
    text: str


def plot_loops(runs: Runs, show: Any = None, time_unit: str = "") -> "Figure":
    """One run, or several by name side by side. `show` lists variables, or maps them to labels.

    By default these are the tracked variables, those whose limits gave way, and the inputs.
    """
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    from pyomo_models.plotting import style

    named = _named(runs)
    labels = _labels(named, show)
    with style.styled():
        size = (max(4.6 * len(named), 8.0), 0.9 + 1.65 * len(labels))
        figure = Figure(figsize=size, layout="constrained")
        grid = figure.subplots(len(labels), len(named), sharex=True, sharey="row", squeeze=False)
        for line, (name, label) in zip(grid, labels.items(), strict=True):
            tables = [run.table[name] for run in named.values() if name in run.table]
            values = np.concatenate(tables)
            for axes, run in zip(line, named.values(), strict=True):
                _draw(axes, run, name, np.nanmin(values), np.nanmax(values))
            line[0].set_ylabel(style.wrapped(label, 22))
        for top, bottom, title in zip(grid[0], grid[-1], named, strict=True):
            top.set_title(style.wrapped(title), fontweight="bold")
            bottom.set_xlabel(style.with_unit("time", time_unit or _time_unit(named)))
        seen = {status for run in named.values() for status in run.cycles["status"]}
        keys: list[Any] = [Line2D([], [], color=style.LIMIT, lw=1.1, ls="--", label="limit")]
        if any(run.setpoints.size for run in named.values()):
            keys.append(Line2D([], [], color=style.SERIES[2], ls=":", label="set-point"))
        keys += [
            Patch(color=colour, alpha=0.25, label=f"{status} cycles")
            for status, colour in _MARKS.items()
            if status in seen
        ]
        figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))
    return figure


def report_loops(
    runs: Runs, path: StrPath | None = None, show: Any = None, time_unit: str = ""
) -> str:
    """The same as one self-contained page, which is also written to `path` if one is given."""
    from pyomo_models.plotting import pages

    named = _named(runs)
    body = pages.render(
        "pyomo_models.control",
        "loops.html.j2",
        runs=named,
        episodes={name: list(_episodes(run)) for name, run in named.items()},
        excesses={name: _excesses(run) for name, run in named.items()},
        most=_MOST_EPISODES,
        marks=_MARKS,
        time_unit=time_unit or _time_unit(named),
        picture=pages.picture(plot_loops(named, show, time_unit), "The closed loop over time"),
    )
    text = pages.document("Closed-loop run", body)
    if path is not None:
        write_text(path, text)
    return text


def _named(runs: Runs) -> Mapping[str, ClosedLoop]:
    named = runs if isinstance(runs, Mapping) else {"": runs}
    if not named or not all(isinstance(run, ClosedLoop) for run in named.values()):
        raise ModelError("Expected what closed_loop returns, or a dict of several by name.")
    return named


def _time_unit(runs: Mapping[str, ClosedLoop]) -> str:
    return next(filter(None, (run.table.attrs.get("time_unit") for run in runs.values())), "")


def _units(*runs: ClosedLoop) -> dict[str, str]:
    return {name: unit for run in runs for name, unit in run.table.attrs.get("units", {}).items()}


def _labels(runs: Mapping[str, ClosedLoop], show: Any) -> dict[str, str]:
    known = Names({name: 0 for run in runs.values() for name in run.table}, "variable")
    if isinstance(show, Mapping):
        return {known.one(key): str(label) for key, label in show.items()}
    if show is None:
        names = _notable(runs, known)
    else:
        names = [name for key in as_references(show) for name in known.some(key)]
    units = _units(*runs.values())
    return {name: f"{name} [{units[name]}]" if name in units else name for name in names}


def _notable(runs: Mapping[str, ClosedLoop], known: Names) -> list[str]:
    inputs = {name: name for run in runs.values() for name in run.inputs}
    notable = [name for run in runs.values() for name in (*run.violations["name"], *run.setpoints)]
    outputs = [name for name in dict.fromkeys(notable) if name in known.all and name not in inputs]
    outputs = outputs or [name for name in known.all if name not in inputs]
    chosen = [*outputs[: max(_MOST_PANELS - len(inputs), _MOST_PANELS // 2)], *inputs]
    return chosen[:_MOST_PANELS]


def _draw(axes: Any, run: ClosedLoop, name: str, low: float, high: float) -> None:
    from pyomo_models.plotting import style

    for episode in _episodes(run):
        axes.axvspan(episode.start, episode.end, color=_MARKS[episode.status], alpha=0.25, lw=0)
    if name not in run.table:
        return
    times = run.table.index
    steps = "steps-post" if name in run.inputs else "default"
    axes.plot(times, run.table[name], color=style.PLAN, lw=1.6, drawstyle=steps)
    axes.set_xlim(times[0], times[-1])

    def draw_held(values: Sequence[float], **look: Any) -> None:
        axes.step(times, np.append(values, values[-1]), where="post", **look)

    if name in run.setpoints:
        draw_held(run.setpoints[name].to_numpy(), color=style.SERIES[2], ls=":")
    reach = max(0.3 * (high - low), 0.01 * abs(high))
    for key in {f"{name}:lower", f"{name}:upper"}.intersection(run.limits):
        if run.limits[key].between(low - reach, high + reach).any():
            draw_held(run.limits[key].to_numpy(), color=style.LIMIT, lw=1.1, ls="--")


def _excesses(run: ClosedLoop) -> list[str]:
    """By how much the plant itself passed the limits on single variables, at the samples."""
    found, units = [], _units(run)
    for key, limit in run.limits.items():
        name, _, side = str(key).rpartition(":")
        if name in run.table:
            # A cycle's limit on an output is the one at its end.
            reached = run.table[name].shift(0 if name in run.inputs else -1).iloc[:-1]
            peak = ((reached - limit) * (1 if side == "upper" else -1)).max()
            if peak > 1e-4 * run.table[name].abs().max():
                found.append(f"{name} {side} by {quantity(peak, units.get(name, ''), 3)}")
    return found


def _episodes(run: ClosedLoop) -> Iterator[Episode]:
    times, first, units = run.table.index, 0, _units(run)
    for status, alike in groupby(run.cycles["status"]):
        count = len(list(alike))
        if status in _MARKS:
            start, end = times[first], times[first + count]
            given = run.violations[(run.violations.index >= start) & (run.violations.index < end)]
            sentences = [
                f"{name} {side} gives by up to "
                f"{quantity(rows['peak'].max(), units.get(name, ''), 3)}, planned for "
                f"t = {number(rows['start'].min(), 3)} to {number(rows['end'].max(), 3)}."
                for (name, side), rows in given.groupby(["name", "side"])
            ]
            messages = dict.fromkeys(run.cycles["message"].iloc[first : first + count])
            yield Episode(status, start, end, count, " ".join(sentences or list(messages)[:3]))
        first += count
