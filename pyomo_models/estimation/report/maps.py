"""Maps of an image fit."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from pyomo_models.estimation import ImageFit
from pyomo_models.plotting import style
from pyomo_models.support.uncertainty import UNDETERMINED

_BLANK = "#d9dce1"
_STATUS_COLOURS = {
    "fitted": style.PLAN,
    "undetermined": _BLANK,
    "poor_fit": style.BINDING,
    "infeasible": style.EXCESS,
    "failed": style.SERIES[3],
    "dead": style.LIMIT,
}


def maps(result: ImageFit) -> Figure:
    count = len(result.parameters) + 2
    count += 2 * (result.cluster is not None) + (result.limit_active is not None)
    rows, columns = np.multiply(result.rms.shape, result.cell)
    figure, panels = style.panels(
        count, 3, (3.9, 0.9 + 2.6 * float(np.clip(rows / columns, 0.3, 1.2)))
    )
    free = iter(panels)
    for name, values in result.parameters.items():
        # An undetermined value is arbitrary, and would take up the whole colour scale.
        is_known = result.standard_errors[name] <= UNDETERMINED * np.abs(values)
        shown = np.where(is_known | (result.status == "fitted"), values, np.nan)
        _numbers(next(free), result, shown, style.with_unit(name, result.units[name]), "viridis")
    unit = result.units["rms"]
    _numbers(next(free), result, result.rms, style.with_unit("RMS residual", unit), "magma")
    codes = sum(at * (result.status == name) for at, name in enumerate(_STATUS_COLOURS))
    _classes(next(free), result, codes, _STATUS_COLOURS, "status")
    if result.limit_active is not None:
        colours = {"inactive": _BLANK, "active": style.BINDING}
        _classes(next(free), result, result.limit_active.astype(int), colours, "rate limit")
    if result.cluster is not None and result.cluster_rms is not None:
        palette = colormaps["tab20"](np.r_[0:14:2, 16, 18, 1:14:2, 17, 19])  # without its greys
        labels = np.where(result.cluster < 0, np.nan, result.cluster % len(palette))
        total = result.cluster.max() + 1
        title = f"clusters: {total:,}{' (colours repeat)' * int(total > len(palette))}"
        _image(next(free), result, labels, title, ListedColormap(palette), -0.5, len(palette) - 0.5)
        title = style.with_unit("RMS from the cluster's model", unit)
        _numbers(next(free), result, result.cluster_rms, title, "magma")
    return figure


def _image(
    axes: Any, result: ImageFit, values: Any, title: str, colours: Any, low: float, high: float
) -> Any:
    axes.grid(False)
    axes.set(title=title)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    return axes.imshow(
        values,
        cmap=colours.with_extremes(bad=_BLANK),
        vmin=low,
        vmax=high,
        interpolation="nearest",
        aspect=result.cell[0] / result.cell[1],
    )


def _numbers(axes: Any, result: ImageFit, values: Any, title: str, colours: str) -> None:
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [0.5, 99.5]) if finite.size else (0.0, 1.0)
    image = _image(axes, result, values, title, colormaps[colours], low, high)
    axes.figure.colorbar(image, cax=axes.inset_axes([1.03, 0, 0.04, 1]), extend="both")


def _classes(axes: Any, result: ImageFit, codes: Any, colours: dict[str, str], title: str) -> None:
    _image(
        axes, result, codes, title, ListedColormap([*colours.values()]), -0.5, len(colours) - 0.5
    )
    keys = [
        Patch(color=colour, label=name)
        for at, (name, colour) in enumerate(colours.items())
        if (codes == at).any()
    ]
    axes.legend(
        handles=keys, loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=3, handlelength=1
    )
