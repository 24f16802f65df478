"""The figure of a sweep."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_models.support.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_VERDICTS = {"feasible": "#1b8a5a", "infeasible": "#d1392c", "no verdict": "#8a929e"}
_QUANTITIES = {"violation": "violation (share of the limits' sizes)", "objective": "objective"}


def plot_sweep(table: "pd.DataFrame", ax: Any = None) -> "Figure":
    """Feasibility, violation and objective over the first two settings that vary.

    Over any further settings, the worst violation and the mean objective are shown. `ax` is up
    to three matplotlib `Axes`; without it, a new figure is made.
    """
    from pyomo_models.plotting import style

    columns = list(table.columns)
    if "verdict" not in columns[1:] or table.empty:
        raise ModelError("plot_sweep needs the table that sweep returns.")
    settings = columns[: columns.index("verdict")]
    varied = [name for name in settings if table[name].nunique(dropna=False) > 1] or settings[:1]
    with style.styled():
        count = 2 + table["objective"].notna().any()
        axes = (
            style.panels(count, columns=3, size=(4.3, 3.4))[1] if ax is None else list(np.ravel(ax))
        )
        draw = _draw_line if len(varied) == 1 else _draw_map
        for each, quantity in zip(axes, ("verdict", *_QUANTITIES), strict=False):
            draw(each, table, varied, quantity)
            others = f" (over all {', '.join(varied[2:])})" if len(varied) > 2 else ""
            each.set(
                title=style.wrapped(_QUANTITIES.get(quantity, quantity) + others),
                xlabel=style.wrapped(varied[0]),
            )
    return axes[0].figure


def _ranks(table: "pd.DataFrame") -> "pd.Series":
    return table["verdict"].map({"feasible": 0, "infeasible": 1}).fillna(2).astype(int)


def _draw_line(axes: Any, table: "pd.DataFrame", varied: list[str], quantity: str) -> None:
    is_numeric = table[varied[0]].dtype.kind in "if"
    table = table.sort_values(varied[0]) if is_numeric else table
    positions = table[varied[0]] if is_numeric else table[varied[0]].map(str)
    ranks = _ranks(table)
    values = ranks if quantity == "verdict" else table[quantity]
    axes.plot(
        positions, values, color=_VERDICTS["no verdict"], lw=0 if quantity == "verdict" else 1
    )
    for rank, colour in enumerate(_VERDICTS.values()):
        axes.plot(positions[ranks == rank], values[ranks == rank], "o", color=colour, ms=4.5)
    if quantity == "verdict":
        axes.set_yticks(range(len(_VERDICTS)), list(_VERDICTS))
        axes.set_ylim(-0.5, len(_VERDICTS) - 0.5)


def _draw_map(axes: Any, table: "pd.DataFrame", varied: list[str], quantity: str) -> None:
    from matplotlib.colors import ListedColormap

    values = _ranks(table) if quantity == "verdict" else table[quantity]
    cells = values.groupby([table[varied[1]], table[varied[0]]], dropna=False)
    grid = (cells.mean() if quantity == "objective" else cells.max()).unstack()
    shading: dict[str, Any] = {"cmap": "Reds" if quantity == "violation" else "viridis"}
    if quantity == "verdict":
        shading = {"cmap": ListedColormap(list(_VERDICTS.values())), "vmin": -0.5, "vmax": 2.5}
    image = axes.imshow(grid.to_numpy(dtype=float), origin="lower", aspect="auto", **shading)
    bar = axes.figure.colorbar(image, ax=axes)
    if quantity == "verdict":
        bar.set_ticks(range(len(_VERDICTS)), labels=list(_VERDICTS))
    for put, labels in ((axes.set_xticks, grid.columns), (axes.set_yticks, grid.index)):
        shown = range(0, len(labels), -(-len(labels) // 6))
        put(
            shown,
            [
                f"{labels[at]:.4g}" if isinstance(labels[at], float) else str(labels[at])
                for at in shown
            ],
        )
    axes.grid(visible=False)
    axes.set_ylabel(varied[1])
