"""Closed-loop runs as a figure and as a page, with the cycles that needed help marked."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_models.control import summary
from pyomo_models.control.loop import ClosedLoop
from pyomo_models.control.signals import Name, Names
from pyomo_models.dynamics.axes.places import as_references
from pyomo_models.support.errors import ModelError
from pyomo_models.support.files import StrPath, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARKS = {"recovered": "#f0b429", "fallback": "#8a929e", "failed": "#d1392c"}
_SUSPECT = "#8e4fb8"
_MOST_PANELS = 8
_MOST_ROWS = 100

Runs = ClosedLoop | Mapping[str, ClosedLoop]
Shown = Name | Sequence[Name] | Mapping[Any, str] | None


def plot_loops(runs: Runs, show: Shown = None, time_unit: str = "") -> "Figure":
    """One run, or several by name side by side. `show` lists variables, or maps them to labels.

    By default these are the tracked variables, those whose limits gave way, what an estimator
    read and its unknowns, and the inputs. `time_unit` replaces the plant's own.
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
            tables = (each for run in named.values() for each in (run.table, run.estimates))
            values = np.concatenate([each[name] for each in tables if name in each])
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
        if any(run.estimates.size for run in named.values()):
            keys += [
                Line2D([], [], color=style.PLAN, lw=1.6, label="plant"),
                Line2D([], [], color=style.MUTED, ls="", marker=".", label="reading"),
                Line2D([], [], color=style.SERIES[1], label="estimate ± 2 deviations"),
            ]
        keys += [
            Patch(color=colour, alpha=0.25, label=f"{status} cycles")
            for status, colour in _MARKS.items()
            if status in seen
        ]
        figure.legend(handles=keys, loc="outside lower center", ncols=min(len(keys), 6))
    return figure


def report_loops(
    runs: Runs, path: StrPath | None = None, show: Shown = None, time_unit: str = ""
) -> str:
    """A self-contained page, which is returned, and written to `path` if one is given.

    It has the figure of `plot_loops`, the tracking errors, the estimates, and the cycles that
    needed help.
    """
    from pyomo_models.plotting import pages

    named = _named(runs)
    time_unit = time_unit or _time_unit(named)
    errors = _plot_errors(named, time_unit)
    body = pages.render(
        "pyomo_models.control",
        "loops.html.j2",
        runs=named,
        summary=summary,
        most=_MOST_ROWS,
        marks={**_MARKS, "suspect": _SUSPECT},
        time_unit=time_unit,
        picture=pages.picture(plot_loops(named, show, time_unit), "The closed loop over time"),
        errors=errors and pages.picture(errors, "The tracking errors over time"),
    )
    text = pages.document("Closed-loop run", body)
    if path is not None:
        write_text(path, text)
    return text


def _plot_errors(runs: Mapping[str, ClosedLoop], time_unit: str) -> "Figure | None":
    from pyomo_models.plotting import style

    errors, units = (
        {title: run.errors for title, run in runs.items()},
        summary.units_of(*runs.values()),
    )
    names = list(dict.fromkeys(name for each in errors.values() for name in each))[:_MOST_PANELS]
    if not names:
        return None
    with style.styled():
        figure, panels = style.panels(len(names), size=(4.6 if names[1:] else 9.2, 2.4))
        for axes, name in zip(panels, names, strict=True):
            axes.axhline(0, color=style.LIMIT, lw=0.8)
            for (title, own), colour in zip(errors.items(), cycle(style.SERIES)):
                if name in own:
                    axes.plot(own[name], color=colour, label=style.wrapped(title))
            axes.set_title(style.wrapped(f"{name} less its set-point"))
            axes.set(xlabel=style.with_unit("time", time_unit), ylabel=units.get(name, ""))
            if len(runs) > 1:
                axes.legend()
    return figure


def _named(runs: Runs) -> Mapping[str, ClosedLoop]:
    named = runs if isinstance(runs, Mapping) else {"": runs}
    if not named or not all(isinstance(run, ClosedLoop) for run in named.values()):
        raise ModelError("Expected what closed_loop returns, or a dict of several by name.")
    return named


def _time_unit(runs: Mapping[str, ClosedLoop]) -> str:
    return next(filter(None, (run.table.attrs.get("time_unit") for run in runs.values())), "")


def _labels(runs: Mapping[str, ClosedLoop], show: Any) -> dict[str, str]:
    known = Names(
        {name: 0 for run in runs.values() for name in (*run.table, *run.estimates)}, "variable"
    )
    if isinstance(show, Mapping):
        return {known.one(key): str(label) for key, label in show.items()}
    if show is None:
        names = _notable(runs, known)
    else:
        names = [name for key in as_references(show) for name in known.some(key)]
    units = summary.units_of(*runs.values())
    return {name: f"{name} [{units[name]}]" if name in units else name for name in names}


def _notable(runs: Mapping[str, ClosedLoop], known: Names) -> list[str]:
    inputs = {name: name for run in runs.values() for name in run.inputs}
    notable = [
        name
        for run in runs.values()
        for name in (*run.violations["name"], *run.setpoints, *run.unknowns, *run.readings)
    ]
    outputs = [name for name in dict.fromkeys(notable) if name in known.all and name not in inputs]
    outputs = outputs or [name for name in known.all if name not in inputs]
    chosen = [*outputs[: max(_MOST_PANELS - len(inputs), _MOST_PANELS // 2)], *inputs]
    return chosen[:_MOST_PANELS]


def _draw(axes: Any, run: ClosedLoop, name: str, low: float, high: float) -> None:
    from pyomo_models.plotting import style

    for episode in summary.episodes(run):
        axes.axvspan(episode.start, episode.end, color=_MARKS[episode.status], alpha=0.25, lw=0)
    times = run.table.index
    axes.set_xlim(times[0], times[-1])
    if name in run.deviations:
        found, spread = run.estimates[name], 2 * run.deviations[name]
        # The first deviations may be vast, and must not flatten the rest.
        margin = 0.5 * (high - low) + spread.median()
        band, view = (found - spread, found + spread), axes.dataLim.frozen()
        axes.fill_between(found.index, *band, color=style.SERIES[1], alpha=0.2, lw=0)
        axes.dataLim.set(view)
        edges = np.clip([band[0].min(), band[1].max()], low - margin, high + margin)
        axes.update_datalim([(times[0], each) for each in edges])
        axes.plot(found, color=style.SERIES[1], lw=1.1, zorder=3)
    if name in run.readings:
        axes.plot(run.readings[name], ".", color=style.MUTED, ms=3)
    if name not in run.table:
        return
    steps = "steps-post" if name in run.inputs else "default"
    axes.plot(times, run.table[name], color=style.PLAN, lw=1.6, drawstyle=steps)

    def draw_held(values: Sequence[float], **look: Any) -> None:
        axes.step(times, np.append(values, values[-1]), where="post", **look)

    if name in run.setpoints:
        draw_held(run.setpoints[name].to_numpy(), color=style.SERIES[2], ls=":")
    reach = max(0.3 * (high - low), 0.01 * abs(high))
    for key in {f"{name}:lower", f"{name}:upper"}.intersection(run.limits):
        if run.limits[key].between(low - reach, high + reach).any():
            draw_held(run.limits[key].to_numpy(), color=style.LIMIT, lw=1.1, ls="--")
