"""The figure of a closed-loop scenario."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from pyomo_models.control.loop import ClosedLoop
from pyomo_models.plotting import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANELS = {
    "T3": ("Zone 3 outlet", "°C"),
    "T4": ("Zone 4 outlet", "°C"),
    "gas3": ("Zone 3 gas pressure", "kPa"),
    "gas4": ("Zone 4 gas pressure", "kPa"),
    "damper3": ("Zone 3 damper", "%"),
    "inlet": ("Zone 3 inlet", "°C"),
}
_LEGEND_COLUMNS = 7
_MARKS = {"first": ("first model", "s"), "update": ("update", "|"), "replace": ("replacement", "D")}


def plot_runs(runs: Mapping[str, ClosedLoop], decisions: pd.DataFrame, window: float) -> "Figure":
    """The first run is drawn on top, with its set points and its changes of model.

    The errors are root mean squares over the latest `window` seconds.
    """
    own = next(iter(runs.values()))
    names = [name for name in _PANELS if name in own.table]
    names = names[: len(names) // 2 * 2]  # the inlet only fills a gap
    with style.styled():
        figure, panels = style.panels(len(names) + len(own.setpoints.columns), size=(4.8, 2.4))
        for axes, name in zip(panels, names, strict=False):
            signals = {label: run.table.get(name) for label, run in runs.items()}
            _draw(axes, signals, drawstyle="steps-post" if name in own.inputs else "default")
            if name in own.setpoints:
                target = own.setpoints[name]
                axes.plot(target, color=style.LIMIT, lw=0.8, ls=":", zorder=4, label="set point")
                _mark(axes, decisions[decisions.zone == int(name[1:])])
            for limit in own.limits.filter(like=f"{name}:").iloc[0]:
                axes.axhline(limit, color=style.LIMIT, lw=0.8, ls="--", label="limit")
            axes.set(title=_PANELS[name][0], ylabel=_PANELS[name][1], xlabel="time [s]")
        for axes, name in zip(panels[len(names) :], own.setpoints, strict=True):
            _draw(axes, {label: _rms_error(run, name, window) for label, run in runs.items()})
            title = f"{_PANELS[name][0]}: RMS error over {window:g} s"
            axes.set(title=title, ylabel="°C", xlabel="time [s]", yscale="log")
            axes.yaxis.set_major_formatter("{x:g}")  # the house style has no mathematical text
            axes.yaxis.set_minor_formatter("")
            low, high = axes.get_ylim()
            axes.set_ylim(min(low, high / 100), high)  # so that two decades are labelled
        lines = {line.get_label(): line for axes in panels for line in axes.lines}
        columns = len(lines) if len(lines) <= _LEGEND_COLUMNS else math.ceil(len(lines) / 2)
        figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=columns)
    return figure


def _draw(
    axes: "Axes", signals: Mapping[str, pd.Series | None], drawstyle: str = "default"
) -> None:
    for at, (label, signal) in enumerate(signals.items()):
        if signal is not None:
            axes.plot(
                signal,
                color=style.SERIES[at],
                lw=0.9 if at else 1.4,
                zorder=2 if at else 3,
                drawstyle=drawstyle,
                label="PI" if label == "pi" else label.replace("_", " "),
            )


def _mark(axes: "Axes", decisions: pd.DataFrame) -> None:
    for action, (label, marker) in _MARKS.items():
        if len(times := decisions.index[decisions.action == action]):
            heights, place = [0.03] * len(times), axes.get_xaxis_transform()
            axes.plot(times, heights, marker, color=style.PLAN, ms=5, transform=place, label=label)
    axes.margins(y=0.1)


def _rms_error(run: ClosedLoop, name: str, window: float) -> pd.Series:
    squares = (run.setpoints[name] - run.table[name]).dropna() ** 2
    return squares.rolling(round(window / squares.index[1])).mean() ** 0.5
