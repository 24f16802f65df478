"""The figure of a closed-loop scenario."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure

from pyomo_models.control.loop import ClosedLoop
from pyomo_models.plotting import style

_PANELS = {
    "T3": ("Zone 3 outlet", "°C"),
    "T4": ("Zone 4 outlet", "°C"),
    "gas3": ("Zone 3 gas pressure", "kPa"),
    "gas4": ("Zone 4 gas pressure", "kPa"),
    "damper3": ("Zone 3 damper", "%"),
    "inlet": ("Zone 3 inlet", "°C"),
}
_MARKS = {"first": ("first model", "s"), "update": ("update", "|"), "replace": ("replacement", "D")}


def plot_runs(runs: Mapping[str, ClosedLoop], decisions: pd.DataFrame) -> Figure:
    """The first run is drawn on top, with its set points and its changes of model."""
    own = next(iter(runs.values()))
    names = [name for name in _PANELS if name in own.table]
    names = names[: len(names) // 2 * 2]  # the inlet only fills a gap
    with style.styled():
        figure, panels = style.panels(len(names), size=(4.8, 2.4))
        for axes, name in zip(panels, names, strict=True):
            for at, (label, run) in enumerate(runs.items()):
                if name in run.table:
                    axes.plot(
                        run.table[name],
                        color=style.SERIES[at],
                        lw=0.9 if at else 1.4,
                        zorder=2 if at else 3,
                        drawstyle="steps-post" if name in run.inputs else "default",
                        label="PI" if label == "pi" else label.replace("_", " "),
                    )
            if name in own.setpoints:
                target = own.setpoints[name]
                axes.plot(target, color=style.LIMIT, lw=0.8, ls=":", zorder=4, label="set point")
                in_zone = decisions[decisions.zone == int(name[1:])]
                for action, (label, marker) in _MARKS.items():
                    if len(times := in_zone.index[in_zone.action == action]):
                        axes.plot(
                            times,
                            [0.03] * len(times),
                            marker,
                            color=style.PLAN,
                            ms=5,
                            transform=axes.get_xaxis_transform(),
                            label=label,
                        )
                axes.margins(y=0.1)
            for limit in own.limits.filter(like=f"{name}:").iloc[0]:
                axes.axhline(limit, color=style.LIMIT, lw=0.8, ls="--", label="limit")
            axes.set(title=_PANELS[name][0], ylabel=_PANELS[name][1], xlabel="time [s]")
        lines = {line.get_label(): line for axes in panels for line in axes.lines}
        figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=len(lines))
    return figure
