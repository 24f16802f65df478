"""A diagnosis as one HTML page that needs no network."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from markupsafe import Markup
from matplotlib.ticker import MaxNLocator

from pyomo_models.plotting import pages, style
from pyomo_models.plotting.pages import Picture, picture
from relaxation.report import plots, timeline, wording
from relaxation.result import Diagnosis

_MOST_LANES = 24


def render_page(result: Diagnosis) -> str:
    title = f"Diagnosis of {result.model}" if result.model else "Diagnosis"
    return pages.document(title, render_body(result))


def render_fragment(result: Diagnosis) -> str:
    return pages.fragment(render_body(result))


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

    return pages.render(
        "relaxation.report",
        "diagnosis.html.j2",
        wording=wording,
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
