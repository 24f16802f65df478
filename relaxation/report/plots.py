"""Figures of a diagnosis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from pyomo_models.dynamics.axes.places import select
from pyomo_models.plotting import style
from pyomo_models.plotting.text import number
from pyomo_models.support.arrays import Floats, Indices
from pyomo_models.support.errors import ModelError, unknown_name
from relaxation.report import phrases, timeline
from relaxation.results.content import Content
from relaxation.results.records import ConflictLimit, Frontier, Trace

MOST_LIMITS = 8
_MOST_POINTS = 1200
_FLAT = 1e-5


def plot_limits(result: Content, name: str | None = None, ax: Any = None) -> Figure:
    pairs = timeline.drawn_limits(result) if name is None else timeline.shown_limits(result)
    if name is not None:
        bare, _, side = (
            name.rpartition(":") if name.endswith((":lower", ":upper")) else (name, "", "")
        )
        names = select(bare, [limit.name for limit, _ in pairs])
        pairs = [pair for pair in pairs if pair[0].name in names and side in ("", pair[0].side)]
        if not pairs:
            raise unknown_name(
                "plotted limit", name, (f"{each.name}:{each.side}" for each in result.limits)
            )
    if not pairs:
        raise ModelError(f"This diagnosis ({result.verdict}) has no limit to plot.")
    with style.styled():
        axes = style.panels(min(len(pairs), MOST_LIMITS))[1] if ax is None else list(np.ravel(ax))
        for each, (limit, trace) in zip(axes, pairs, strict=False):
            draw_limit(each, result, limit, trace)
    return axes[0].figure


def draw_limit(axes: Any, result: Content, limit: ConflictLimit, trace: Trace) -> None:
    kept = _thinned(trace)
    times, values, bounds = _arrays(trace, kept)
    if len(trace.times) <= 1:
        _draw_single(axes, result, limit, [("plan", values[0], style.PLAN)], bounds[0])
        return
    axes.plot(
        times, values, color=style.PLAN, lw=1.8, label="worst place" if trace.places else "plan"
    )
    if trace.simulated:
        few = np.unique(np.linspace(0, len(trace.times) - 1, 21).round().astype(int))
        simulated = np.array(trace.simulated, dtype=float)[few]
        axes.plot(
            np.array(trace.times)[few],
            simulated,
            "o",
            ms=3.5,
            mfc="white",
            mec=style.PLAN,
            label="simulated",
        )
    _draw_bound(axes, result, limit, times, bounds)
    beyond = timeline.excess_of(trace)[kept] > 0
    if any(lane.exceeded for lane in timeline.lanes(result) if lane.limit == limit):
        axes.fill_between(
            times,
            values,
            bounds,
            where=beyond,
            interpolate=True,
            color=style.EXCESS,
            alpha=0.45,
            lw=0,
            label="excess",
        )
    style.legend(axes)


def draw_comparison(axes: Any, result: Content, limit: ConflictLimit, trace: Trace) -> None:
    """One limit's quantity under each repair."""
    versions = [
        (f"repair {count}", each, colour)
        for count, (repair, colour) in enumerate(
            zip(result.repairs, style.SERIES, strict=False), start=1
        )
        for each in repair.traces
        if (each.name, each.side) == (limit.name, limit.side)
    ]
    times, _, bounds = _arrays(trace, _thinned(trace))
    if len(trace.times) <= 1:
        _draw_single(
            axes,
            result,
            limit,
            [(name, each.values[0] or 0.0, colour) for name, each, colour in versions],
            bounds[0],
        )
        return
    # Later lines are thinner, so that plans which coincide all stay visible.
    for (name, each, colour), width in zip(
        versions, np.linspace(3.2, 1.2, max(len(versions), 2)), strict=False
    ):
        axes.plot(*_arrays(each, _thinned(each))[:2], color=colour, lw=width, label=name)
    _draw_bound(axes, result, limit, times, bounds)
    style.legend(axes)


def draw_field(axes: Any, result: Content, limit: ConflictLimit, trace: Trace) -> None:
    """Where as well as when. If another limit gives in the relaxed plan, a repair's is drawn."""
    plans = [("", trace)] + [
        (f", under repair {number}", each)
        for number, repair in enumerate(result.repairs, start=1)
        for each in repair.traces
        if (each.name, each.side) == (trace.name, trace.side)
    ]
    peaks = [np.nanmax(timeline.excess_of(each)) for _, each in plans]
    source, trace = plans[0 if peaks[0] >= 0.99 * max(peaks) else int(np.argmax(peaks))]
    excess = np.array(trace.excess, dtype=float)
    low, high = np.nanmin(excess), np.nanmax(excess)
    reach = max(-low, high) or 1.0
    norm = TwoSlopeNorm(0.0, min(low, -1e-3 * reach), max(high, 1e-3 * reach))
    image = axes.pcolormesh(
        trace.times,
        trace.places,
        excess,
        norm=norm,
        cmap="RdBu_r",
        shading="gouraud",
        rasterized=True,
    )
    if low < 0 and high > 1e-3 * reach and len(trace.places) > 1:
        axes.contour(
            trace.times, trace.places, excess, [1e-3 * high], colors=style.LIMIT, linewidths=1
        )
    ticks = [float(f"{each:.2g}") for each in (0.95 * low, low / 2, 0, high / 2, 0.95 * high)]
    shown = [each for each in ticks if each == 0 or abs(each) > 1e-3 * reach]
    axes.figure.colorbar(image, ax=axes, ticks=shown, label=style.with_unit("excess", limit.unit))
    _label(axes, result, limit)
    axes.set_title(style.wrapped(phrases.relation(limit) + source))
    axes.set_ylabel(style.wrapped(limit.where[0].axis if limit.where else "place"))


def draw_frontier(axes: Any, frontier: Frontier) -> None:
    first, second = frontier.first_amounts, frontier.second_amounts
    axes.plot(first, second, "o-", color=style.PLAN, ms=4)
    top = 1.15 * max(second, default=1.0) or 1.0
    axes.fill_between(first, second, top, color=style.SERIES[2], alpha=0.12, lw=0)
    axes.text(
        0.96,
        0.92,
        "feasible",
        transform=axes.transAxes,
        ha="right",
        va="top",
        color=style.SERIES[2],
    )
    axes.text(0.04, 0.06, "infeasible", transform=axes.transAxes, color=style.EXCESS)
    axes.set(xlim=(0, max(first, default=1.0) or 1.0), ylim=(0, top))
    for put, limit in ((axes.set_xlabel, frontier.first), (axes.set_ylabel, frontier.second)):
        put(style.with_unit(f"{phrases.label(limit)} gives", limit.unit))


def plot_timeline(result: Content, ax: Any = None) -> Figure:
    lanes = timeline.lanes(result)
    if not lanes:
        raise ModelError(f"This diagnosis ({result.verdict}) has no limit over time to plot.")
    start, end = timeline.horizon(result)
    least = 0.008 * (end - start)
    with style.styled():
        axes = style.panels(1, size=(7.5, 1.4 + 0.4 * len(lanes)))[1][0] if ax is None else ax
        for row, lane in enumerate(lanes):
            for spans, colour in ((lane.binding, style.BINDING), (lane.exceeded, style.EXCESS)):
                bars = [
                    (min(first, end - least), max(last - first, least)) for first, last in spans
                ]
                axes.broken_barh(bars, (row - 0.3, 0.6), color=colour)
        axes.set_yticks(
            range(len(lanes)), [style.wrapped(phrases.relation(lane.limit), 40) for lane in lanes]
        )
        axes.set(xlim=(start, end), ylim=(len(lanes) - 0.5, -0.5))
        _label_axis(axes, result)
        keys = [
            Patch(color=style.BINDING, label="at the limit"),
            Patch(color=style.EXCESS, label="beyond it"),
        ]
        axes.legend(handles=keys, loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    return axes.figure


def _draw_bound(
    axes: Any, result: Content, limit: ConflictLimit, times: Floats, bounds: Floats
) -> None:
    axes.plot(times, bounds, color=style.LIMIT, lw=1.1, ls="--", label="limit")
    axes.margins(y=0.12)
    low, high = axes.get_ylim()
    if high - low < _FLAT * (size := max(abs(low), abs(high))):  # or the solver's noise fills it
        axes.set_ylim(low - 0.1 * size, high + 0.1 * size)
    _label(axes, result, limit)


def _label_axis(axes: Any, result: Content) -> None:
    axes.set_xlabel(style.with_unit(phrases.axis_name(result), result.time_unit))
    if result.axis.labels:
        ticks = timeline.ticks(result)
        axes.set_xticks([at for at, _ in ticks], [style.wrapped(text, 11) for _, text in ticks])
    elif result.axis.stepped:
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))


def _label(axes: Any, result: Content, limit: ConflictLimit) -> None:
    axes.set_title(style.wrapped(phrases.relation(limit) + (" (varies)" if limit.varies else "")))
    _label_axis(axes, result)
    axes.set_ylabel(style.with_unit(limit.doc.removeprefix("on "), limit.unit))


def _draw_single(
    axes: Any,
    result: Content,
    limit: ConflictLimit,
    values: Sequence[tuple[str, float, str]],
    bound: float,
) -> None:
    """A limit on one number, such as a final value."""
    sign = 1 if limit.side == "upper" else -1
    for row, (_, value, colour) in enumerate(values):
        is_beyond = sign * (value - bound) > 1e-5 * max(abs(bound), abs(value))
        axes.plot(
            [bound, value],
            [row, row],
            color=style.EXCESS if is_beyond else style.MUTED,
            lw=5,
            alpha=0.45,
            solid_capstyle="butt",
        )
        axes.plot(value, row, "o", color=colour, ms=8)
        axes.annotate(
            number(round(value, 9) if abs(bound) > 1e-3 or not bound else value),
            (value, row),
            (7, 6),
            textcoords="offset points",
        )
    axes.axvline(bound, color=style.LIMIT, lw=1.1, ls="--")
    reach = max(abs(value - bound) for _, value, _ in values)
    if reach <= 1e-4 * abs(bound) or reach < 1e-9:  # on the limit, so there is no gap to scale by
        reach = 0.05 * abs(bound) or 1e-3
    axes.set_yticks(range(len(values)), [name for name, _, _ in values])
    axes.set(xlim=(bound - 1.3 * reach, bound + 1.3 * reach), ylim=(len(values) - 0.5, -0.7))
    axes.set_title(style.wrapped(phrases.relation(limit) + phrases.during(limit, result)))
    axes.set_xlabel(style.with_unit(limit.doc.removeprefix("on "), limit.unit))


def _arrays(trace: Trace, kept: Indices) -> tuple[Floats, Floats, Floats]:
    times, values, bounds = (
        np.array(each, dtype=float)[kept]
        for each in (trace.times or [0.0], trace.values, trace.limit)
    )
    return times, values, bounds


def _thinned(trace: Trace) -> Indices:
    """Few enough points to keep the page small, with every stretch's extremes among them."""
    excess = np.nan_to_num(timeline.excess_of(trace))
    if len(excess) <= _MOST_POINTS:
        return np.arange(len(excess))
    stretches = np.array_split(np.arange(len(excess)), _MOST_POINTS // 2)
    extremes = [each[pick(excess[each])] for each in stretches for pick in (np.argmin, np.argmax)]
    return np.unique([0, *extremes, len(excess) - 1])
