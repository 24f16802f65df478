"""Figures of the tanks."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from pyomo_models.plotting import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIZE = (4.6, 2.7)
_LEVELS = {"x1": "upper level", "x2": "lower level"}
_INFLOWS = {"u1": "upper inflow", "u2": "lower inflow"}


def plot_run(run: Any, h: float, collocation: pd.DataFrame | None = None) -> "Figure":
    """A simulated plan with its events and, as dots, the same plan found by collocation."""
    with style.styled():
        figure, (levels, inflows) = style.panels(2, size=_SIZE)
        for axes, names in ((levels, _LEVELS), (inflows, _INFLOWS)):
            for (name, doc), colour, width in zip(
                names.items(), style.SERIES, (2.6, 1.4), strict=False
            ):
                axes.plot(run.table[name], color=colour, lw=width, label=f"{name}: {doc}")
                if collocation is not None:
                    axes.plot(collocation[name].iloc[::3], "o", ms=3.5, mfc="white", mec=colour)
            for event in run.events:
                axes.axvline(event.time, color=style.MUTED, lw=1, ls=":")
            axes.set_xlabel("time [s]")
        levels.axhline(h, color=style.LIMIT, lw=1, ls="--", label="h: pipe")
        if collocation is not None:
            inflows.plot([], "o", ms=3.5, mfc="white", mec=style.MUTED, label="collocation")
        levels.set(
            title="Levels; the dotted line is a change of mode" if run.events else "Levels",
            ylabel="m",
        )
        inflows.set(title="Inflows", ylabel="m³/s")
        for axes in (levels, inflows):
            style.legend(axes)
    return figure


def plot_weights(results: Mapping[float, Any]) -> "Figure":
    with style.styled():
        figure, (level, inflow) = style.panels(2, size=_SIZE)
        for (weight, result), colour in zip(results.items(), style.SERIES, strict=False):
            table = result.run.table
            level.plot(table["x2"], color=colour, lw=1.6, label=f"r = {weight:g}")
            inflow.plot(table["u1"], color=colour, lw=1.6, label=f"cost {result.objective:.4g}")
        level.set(title="x2: lower level, by the weight r", xlabel="time [s]", ylabel="m")
        inflow.set(title="u1: upper inflow", xlabel="time [s]", ylabel="m³/s")
        for axes in (level, inflow):
            style.legend(axes, 3 if len(results) > 4 else 4)
    return figure
