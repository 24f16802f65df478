"""A diagnosis as one HTML page that needs no network."""

import base64
import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from relaxation.report import plots, style, timeline, wording
from relaxation.result import Diagnosis

_MOST_LANES = 24


@dataclass(frozen=True)
class Picture:
    source: str  # a data address
    description: str


def picture(figure: Figure, description: str) -> Picture:
    drawing = io.BytesIO()
    style.save(figure, drawing, format="svg", metadata={"Date": None, "Creator": None})
    return Picture(
        f"data:image/svg+xml;base64,{base64.b64encode(drawing.getvalue()).decode()}", description
    )


@cache
def templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("relaxation.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["wording"] = wording
    environment.filters["signs"] = wording.typeset
    return environment


def render_page(result: Diagnosis) -> str:
    title = f"Diagnosis of {result.model}" if result.model else "Diagnosis"
    return render_document(title, render_body(result))


def render_document(title: str, body: Markup) -> str:
    return templates().get_template("document.html.j2").render(title=title, body=body)


def render_fragment(result: Diagnosis) -> str:
    """For a notebook. Every style rule is confined to the report's own element."""
    return templates().get_template("fragment.html.j2").render(body=render_body(result))


def render_body(result: Diagnosis, after_answer: Markup | str = "") -> Markup:
    pairs = timeline.shown_limits(result)
    shown = pairs[: plots.MOST_LIMITS]
    start, end = timeline.horizon(result)
    ticks = [
        tick
        for tick in MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]).tick_values(start, end)
        if start <= tick <= end
    ]

    def drawn(draw: Callable[..., None], chosen: Any, caption: str) -> list[Picture]:
        return [
            _panel(
                partial(draw, result=result, limit=limit, trace=trace),
                f"{wording.relation(limit)}: {caption}",
            )
            for limit, trace in chosen
        ]

    return Markup(
        templates()
        .get_template("diagnosis.html.j2")
        .render(
            result=result,
            after_answer=after_answer,
            lanes=timeline.lanes(result)[:_MOST_LANES],
            percent=lambda time: round(100 * (time - start) / (end - start), 2),
            ticks=ticks,
            trajectories=drawn(plots.draw_limit, shown, "the plan against the limit")
            + drawn(
                plots.draw_field,
                [(limit, trace) for limit, trace in shown if len(trace.places) > 1],
                "the excess by place and time",
            ),
            left_out=len(pairs) - len(shown),
            comparisons=drawn(
                plots.draw_comparison, shown if result.repairs else [], "the plan under each repair"
            ),
            colours=style.SERIES,
            frontiers=list(_frontiers(result)),
        )
    )


def _frontiers(result: Diagnosis) -> Iterator[Picture]:
    for frontier in result.frontiers:
        if frontier.first_amounts:
            description = (
                f"Trade-off between {wording.label(frontier.first)} and "
                f"{wording.label(frontier.second)}"
            )
            yield _panel(partial(plots.draw_frontier, frontier=frontier), description)


def _panel(draw: Callable[[Any], None], description: str) -> Picture:
    with style.styled():
        figure, (axes,) = style.panels(1)
        figure.set_layout_engine("none")  # cropping a lone panel is enough, and takes half as long
        draw(axes)
    return picture(figure, description)
