"""A fit in words and tables, for the terminal and the report alike."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_models.estimation.images.results import STATUSES, ImageFit
from pyomo_models.estimation.results import Estimate, Fit, RateLimit

_FULL_MATRIX = 6  # with more estimates, only strong correlations are listed
_STRONG = 0.9
_MOST_ROWS = 12


@dataclass(frozen=True)
class Section:
    title: str
    headings: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]


def verdict(result: Fit | ImageFit) -> str:
    if isinstance(result, Fit):
        return result.status
    if np.isfinite(result.rms).any():
        return "fitted"
    return "infeasible" if (result.status == "infeasible").any() else "failed"


def headline(result: Fit | ImageFit) -> str:
    if isinstance(result, ImageFit):
        return _image_headline(result)
    if result.status != "fitted":
        return f"{result.reason[:1].upper()}{result.reason[1:]}."
    open_names = [each.label for each in result.estimates if not each.determined]
    doubt = f"The data do not determine {', '.join(open_names)}. " if open_names else ""
    return (
        doubt
        + {
            True: "Simulation confirms the fit.",
            False: f"Simulation does NOT confirm the fit: {result.reason}.",
            None: f"The fit could not be checked by simulation: {result.reason}.",
        }[result.verified]
    )


def sections(result: Fit | ImageFit) -> list[Section]:
    every = _fit_sections(result) if isinstance(result, Fit) else _image_sections(result)
    return [each for each in every if each.rows]


def _fit_sections(result: Fit) -> list[Section]:
    outputs = [
        (
            each.name,
            each.experiment,
            f"{each.samples:,}",
            f"{each.rms:.4g}",
            f"{each.worst:.4g}",
            each.unit,
        )
        for each in result.outputs
    ]
    return [
        Section(
            "Estimates",
            ("Name", "Value", "Standard error", "Unit", "Remark"),
            [_estimate(each) for each in result.estimates],
        ),
        Section("Correlations", ("Of", "With", "Correlation"), _correlations(result)),
        Section(
            "Residuals", ("Output", "Experiment", "Samples", "RMS", "Largest", "Unit"), outputs
        ),
        Section(
            "Rate limits",
            ("State", "Experiment", "Limit", "Nearest rate", "Active"),
            [_rate_limit(each, result.time_unit) for each in result.rate_limits],
        ),
    ]


def _estimate(each: Estimate) -> tuple[str, ...]:
    error = "none" if each.standard_error is None else f"{each.standard_error:.3g}"
    if each.standard_error is not None and each.standard_error < 10 * abs(each.value):
        error += f" ({100 * each.standard_error / abs(each.value):.3g} %)"
    remarks = ["not determined"] * (not each.determined) + ["at a bound"] * each.at_bound
    return each.label, f"{each.value:.6g}", error, each.unit, ", ".join(remarks)


def _correlations(result: Fit) -> list[tuple[str, ...]]:
    labels = [each.label for each in result.estimates]
    found = [
        (labels[row], labels[column], value)
        for row, line in enumerate(result.correlation)
        for column, value in enumerate(line)
        if row < column and value is not None
        if len(labels) < _FULL_MATRIX or abs(value) > _STRONG
    ]
    found.sort(key=lambda pair: -abs(pair[2]))
    return [(one, other, f"{value:.4f}") for one, other, value in found[:_MOST_ROWS]]


def _rate_limit(each: RateLimit, time_unit: str) -> tuple[str, ...]:
    when = "no"
    if each.start is not None and each.end is not None:
        when = f"from {each.start:.4g} to {each.end:.4g} {time_unit}".strip()
    limit = f"{each.side} {each.limit:.6g} {each.unit}".strip()
    return each.name, each.experiment, limit, f"{each.closest:.6g}", when


def _image_headline(result: ImageFit) -> str:
    (rows, columns), count = result.rms.shape, np.isfinite(result.rms).sum()
    text = f"{count:,} of {rows} x {columns} cells have a model."
    if result.limit_active is not None:
        text += f" A rate limit is active in {result.limit_active.sum():,}."
    if result.clusters is not None:
        within = f"{result.tolerance:g} {result.units['rms']}".strip()
        models = f"{len(result.clusters):,} shared model{'s' * (len(result.clusters) != 1)}"
        text += f" {result.clusters['cells'].sum():,} are within {within} RMS of {models}."
    return text


def _image_sections(result: ImageFit) -> list[Section]:
    counts = {name: int((result.status == name).sum()) for name in STATUSES}
    statuses: list[tuple[str, ...]] = [
        (name, f"{count:,}", STATUSES[name]) for name, count in counts.items() if count
    ]
    fitted = result.status == "fitted"
    ranges = [
        (
            name,
            *(f"{each:.5g}" for each in np.percentile(values[fitted], [0, 50, 100])),
            result.units[name],
        )
        for name, values in {**result.parameters, "rms": result.rms}.items()
        if fitted.any()
    ]
    every = [
        Section("Cells", ("Status", "Cells", "Meaning"), statuses),
        Section("Over the fitted cells", ("Name", "Least", "Median", "Most", "Unit"), ranges),
    ]
    if result.clusters is not None:
        rows = [
            (
                str(label),
                f"{cells:,}",
                f"{worst:.4g}",
                *(f"{each:.5g}" for each in values),
                "" if known else "not determined",
            )
            for label, cells, worst, known, *values in result.clusters.head(_MOST_ROWS).itertuples()
        ]
        title = "Clusters" if len(rows) == len(result.clusters) else "Largest clusters"
        every.append(
            Section(title, ("Cluster", "Cells", "Worst RMS", *result.parameters, "Remark"), rows)
        )
    return every


def as_text(result: Fit | ImageFit) -> str:
    lines = [f"{verdict(result).upper()}  {headline(result)}"]
    for section in sections(result):
        table = [section.headings, *section.rows]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines += ["", section.title]
        lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    lines += ["", "Notes", *(f"  {note}" for note in result.notes)] if result.notes else []
    return "\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines)
