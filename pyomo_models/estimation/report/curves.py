"""Fitted outputs and their residuals over time."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pyomo_models.estimation import Fit
from pyomo_models.estimation.records import Output
from pyomo_models.plotting import style
from pyomo_models.support.errors import ModelError

_MOST_OUTPUTS = 8
_FEW_SAMPLES, _MANY_SAMPLES = 40, 400


def curves(result: Fit) -> Figure:
    if not result.outputs:
        raise ModelError(f"There is nothing to plot: {result.reason}.")
    names = list(dict.fromkeys(each.name for each in result.outputs))[:_MOST_OUTPUTS]
    runs = list(dict.fromkeys(each.experiment for each in result.outputs))
    figure, panels = style.panels(2 * len(names))
    for name, curve, residuals in zip(names, panels[::2], panels[1::2], strict=True):
        outputs = [each for each in result.outputs if each.name == name]
        for each in outputs:
            colour = style.SERIES[runs.index(each.experiment) % len(style.SERIES)]
            _draw_output(curve, residuals, each, colour, len(runs) == 1)
        residuals.axhline(0, color=style.MUTED, lw=0.8)
        for edge in (-band, band) if (band := outputs[0].band) else ():
            residuals.axhline(edge, color=style.LIMIT, lw=1.1, ls="--")
        for axes, title in ((curve, name), (residuals, f"{name}: measured less fitted")):
            axes.set(
                title=style.wrapped(title),
                xlabel=style.with_unit("time", result.time_unit),
                ylabel=style.wrapped(outputs[0].unit),
            )
        if len(runs) <= len(style.SERIES):
            style.legend(curve, 2)
    return figure


def _draw_output(curve: Any, residuals: Any, output: Output, colour: str, alone: bool) -> None:
    count = len(output.times)
    size, opacity = (
        (5.0, 0.9) if count < _FEW_SAMPLES else (3.2, 0.6) if count < _MANY_SAMPLES else (1.8, 0.35)
    )
    dots = {"ls": "", "marker": "o", "ms": size, "mew": 0, "rasterized": count >= _MANY_SAMPLES}
    shade = {"color": style.LIMIT if alone else colour, "alpha": opacity}
    curve.plot(output.times, output.measured, **dots, **shade, label="measured" if alone else None)
    label = "fitted" if alone else style.wrapped(output.experiment.lstrip("_"), 30)
    if output.curve:
        curve.plot(output.curve_times, output.curve, color=colour, label=label, lw=1.4)
    else:  # an older file has the model's values at the samples only
        curve.plot(output.times, output.fitted, color=colour, label=label, ls="", marker="x")
    errors = np.subtract(output.measured, output.fitted)
    residuals.plot(output.times, errors, color=colour, **dots)
