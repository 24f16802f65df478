"""The continuous reactor's bifurcation diagrams, and transitions drawn on them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from pyomo_models import ModelError, steady_states
from pyomo_models.plotting import style
from pyomo_models.processes import CstrParameters, cstr

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

STATES = {
    "x1": "concentration of A",
    "x2": "concentration of B",
    "x3": "reactor temperature",
    "x4": "jacket temperature",
}
# Each point's coolant flow, and its rank among the steady states there from cool to hot.
_POINTS = {"A": (2.0, -1), "B": (1.7, 1), "C": (2.5, 0)}
_COOLANT_RANGE = (4.0, 0.5)
_MARKERS = {"fold": ("fold", "o"), "hopf": ("Hopf point", "s"), "branch": ("branch point", "^")}


@dataclass(frozen=True)
class Diagram:
    curve: pd.DataFrame
    bifurcations: pd.DataFrame
    points: pd.DataFrame  # the source's steady states A, B and C


@cache
def diagram_of(parameters: CstrParameters) -> Diagram:
    model = pyo.ConcreteModel()
    model.time = ContinuousSet(bounds=(0, 10))
    model.reactor = cstr(model.time, parameters)
    found = steady_states(model, model.reactor.qc, *_COOLANT_RANGE)
    points = {}
    for name, (coolant, rank) in _POINTS.items():
        there = _plain(found.at(coolant)).sort_values("x3")
        if len(there) <= max(rank, 0):
            raise ModelError(
                f"With these parameters there is no steady state {name}. Change them less."
            )
        points[name] = there.iloc[rank]
    return Diagram(
        _plain(found.curve), _plain(found.bifurcations), pd.DataFrame(points).T.rename_axis("point")
    )


def _plain(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(columns=lambda name: name.removeprefix("reactor.").removesuffix("[*]"))


def plot(diagram: Diagram, plans: Mapping[tuple[str, str], pd.DataFrame]) -> "Figure":
    """Each state against the coolant flow. `plans` are transitions, by their start and target."""
    with style.styled():
        figure, panels = style.panels(len(STATES), size=(4.6, 3.4))
        for axes, (state, title) in zip(panels, STATES.items(), strict=True):
            _draw_steady_states(axes, diagram, state)
            for at, ((start, target), plan) in enumerate(plans.items()):
                path = pd.concat([diagram.points.loc[[start]], plan.iloc[1:]])[["qc", state]]
                _draw_transition(axes, path.to_numpy(float), f"{start} to {target}", at)
            axes.set(title=f"{state}: {title}", xlabel="qc: coolant flow")
        handles, labels = panels[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=len(labels))
    return figure


def _draw_steady_states(axes: "Axes", diagram: Diagram, state: str) -> None:
    curve = diagram.curve
    axes.plot(curve.qc, curve[state].where(curve.stable), color=style.LIMIT, lw=2, label="stable")
    unstable = curve[state].where(~curve.stable)
    axes.plot(curve.qc, unstable, color=style.LIMIT, lw=1.1, ls=":", label="unstable")
    for kind, found in diagram.bifurcations.groupby("kind"):
        label, marker = _MARKERS[str(kind)]
        face = style.LIMIT if kind == "hopf" else "white"
        axes.plot(found.qc, found[state], marker, mec=style.LIMIT, mfc=face, ms=5, label=label)
    for name, point in diagram.points.iterrows():
        axes.plot(point.qc, point[state], "o", color=style.EXCESS, ms=6, zorder=4)
        axes.annotate(
            str(name),
            (point.qc, point[state]),
            (5, 5),
            textcoords="offset points",
            color=style.EXCESS,
            weight="bold",
            bbox={"facecolor": "white", "alpha": 0.8, "lw": 0, "pad": 0.3},
        )


def _draw_transition(axes: "Axes", path: np.ndarray, label: str, number: int) -> None:
    """The flow steps first and the state follows. Later lines are thinner, as they may overlap."""
    colour = style.SERIES[number]
    corners = np.column_stack([np.repeat(path[:, 0], 2)[1:], np.repeat(path[:, 1], 2)[:-1]])
    axes.plot(*corners.T, color=colour, lw=2 - 0.5 * number, label=label, zorder=1.5)
    longest = int(np.argmax(np.abs(np.diff(corners[:, 0]))))
    tail, step = corners[longest], corners[longest + 1] - corners[longest]
    tip = tail + (0.5 + 0.15 * number) * step
    arrow = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0, "mutation_scale": 16}
    axes.annotate("", tuple(tip), tuple(tip - 0.01 * step), arrowprops=arrow)
