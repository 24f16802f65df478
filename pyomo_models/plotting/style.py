"""The look of every figure, applied without pyplot and so without touching the back end."""

import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from pyomo_models.plotting.text import typeset
from pyomo_models.support.files import StrPath, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLAN, LIMIT, EXCESS, MUTED = "#1f5fa8", "#23272e", "#d1392c", "#8a929e"
BINDING = "#f0b429"
SERIES = (PLAN, "#d9730d", "#1b8a5a", "#8e4fb8", "#b5316b", "#5d6b1f")
PANEL = (4.6, 2.9)

_SETTINGS: Any = {
    "text.parse_math": False,  # a user's name may hold a dollar sign
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "dynrelax",
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": MUTED,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
    "grid.color": "#e9ebef",
    "legend.frameon": False,
    "legend.fontsize": 8.5,
}


@contextmanager
def styled() -> Iterator[None]:
    import matplotlib  # only now, since building a study's model has no use for it

    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def panels(
    count: int, columns: int = 2, size: tuple[float, float] = PANEL
) -> tuple["Figure", list[Any]]:
    from matplotlib.figure import Figure

    columns = max(min(columns, count), 1)
    rows = max(-(-count // columns), 1)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, at + 1) for at in range(count)]


def wrapped(text: str, width: int = 50) -> str:
    printable = "".join(each if each.isprintable() else " " for each in text)
    printable = typeset(printable)
    return "\n".join(textwrap.wrap(printable, width, max_lines=3, placeholder="..."))


def with_unit(text: str, unit: str) -> str:
    return wrapped(f"{text} [{unit}]" if unit else text, 36)


def legend(axes: Any, columns: int = 4) -> None:
    """Below the axes, where it hides no data."""
    axes.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, -0.24),
        ncols=columns,
        columnspacing=1.2,
        handlelength=1.6,
    )


def save_png(figure: "Figure", path: StrPath) -> None:
    with replacing(path) as draft:
        save(figure, draft, format="png", dpi=130)


def save(figure: "Figure", target: Any, **options: Any) -> None:
    """Laying out takes longer than drawing, so it is done once, however often a figure is saved."""
    with styled():
        if (engine := figure.get_layout_engine()) is not None:
            engine.execute(figure)
            figure.set_layout_engine("none")
        figure.savefig(target, bbox_inches="tight", **options)
