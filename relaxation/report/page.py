"""A diagnosis as one HTML page that needs no network."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from markupsafe import Markup

from pyomo_models.plotting import pages, style
from pyomo_models.plotting.pages import Picture, picture
from relaxation.report import phrases, plots, repair_tables, timeline, wording
from relaxation.results.content import Content
from relaxation.results.records import Repair, Trace

_MOST_LANES = 24


def render_page(result: Content) -> str:
    title = f"Diagnosis of {result.model}" if result.model else "Diagnosis"
    return pages.document(title, render_body(result))


def render_fragment(result: Content) -> str:
    return pages.fragment(render_body(result))


def render_body(result: Content, after_answer: Markup | str = "") -> Markup:
    pairs = timeline.drawn_limits(result)
    shown = pairs[: plots.MOST_LIMITS]
    start, end = timeline.horizon(result)
    # A limit is drawn under the repairs only if they differ there from the plan drawn already.
    compared = [pair for pair in shown if any(_differs(pair[1], each) for each in result.repairs)]

    def drawn(draw: Callable[..., None], chosen: Any, caption: str) -> list[Picture]:
        return [
            _panel(
                partial(draw, result=result, limit=limit, trace=trace),
                f"{phrases.relation(limit)}: {caption}",
            )
            for limit, trace in chosen
        ]

    return pages.render(
        "relaxation.report",
        "diagnosis.html.j2",
        wording=wording,
        phrases=phrases,
        repair_tables=repair_tables,
        result=result,
        after_answer=after_answer,
        lanes=timeline.lanes(result)[:_MOST_LANES],
        percent=lambda time: round(100 * (time - start) / (end - start), 2),
        ticks=timeline.ticks(result),
        trajectories=drawn(plots.draw_limit, shown, "the plan against the limit")
        + drawn(
            plots.draw_field,
            [(limit, trace) for limit, trace in shown if len(trace.places) > 1],
            "the excess by place and time",
        ),
        left_out=len(pairs) - len(shown),
        comparisons=drawn(plots.draw_comparison, compared, "the plan under each repair"),
        colours=style.SERIES,
        frontiers=list(_frontiers(result)),
    )


def _differs(trace: Trace, repair: Repair) -> bool:
    own = [each for each in repair.traces if (each.name, each.side) == (trace.name, trace.side)]
    if not own:
        return False
    one, other = (np.array(each.values, dtype=float) for each in (trace, own[0]))
    spread = np.nanmax(np.abs(timeline.excess_of(trace)))
    return one.shape != other.shape or bool(np.nanmax(np.abs(one - other)) > 0.01 * spread)


def _frontiers(result: Content) -> Iterator[Picture]:
    for frontier in result.frontiers:
        if frontier.first_amounts:
            description = (
                f"Trade-off between {phrases.label(frontier.first)} and "
                f"{phrases.label(frontier.second)}"
            )
            yield _panel(partial(plots.draw_frontier, frontier=frontier), description)


def _panel(draw: Callable[[Any], None], description: str) -> Picture:
    with style.styled():
        figure, (axes,) = style.panels(1)
        figure.set_layout_engine("none")  # cropping a lone panel is enough, and takes half as long
        draw(axes)
    return picture(figure, description)
