"""A fit in words and tables, for the terminal and the report alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

from pyomo_models.estimation.records import Estimate, Output, RateLimit

MOST_ROWS = 12
_FULL_MATRIX = 6  # with more estimates, only strong correlations are listed
_STRONG = 0.9


class Verdict(Enum):
    FITTED = "fitted"
    POOR = "poor fit"
    UNCONFIRMED = "unconfirmed"
    INFEASIBLE = "infeasible"
    FAILED = "failed"


@dataclass(frozen=True)
class Section:
    title: str
    headings: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]


@dataclass(frozen=True)
class Summary:
    verdict: Verdict
    headline: str
    sections: Sequence[Section]
    notes: Sequence[str]
    is_doubtful: bool = False

    def __str__(self) -> str:
        lines = [f"{self.verdict.value.upper()}  {self.headline}"]
        for section in self.sections:
            table = [section.headings, *section.rows]
            widths = [max(map(len, column)) for column in zip(*table, strict=True)]
            lines += ["", section.title]
            lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        lines += ["", "Notes", *(f"  {note}" for note in self.notes)] if self.notes else []
        return "\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines)


def estimate_table(estimates: Sequence[Estimate]) -> Section:
    headings = ("Name", "Value", "Standard error", "Unit", "Remark")
    return Section("Estimates", headings, [_estimate(each) for each in estimates])


def correlation_table(
    estimates: Sequence[Estimate], correlation: Sequence[Sequence[float | None]]
) -> Section:
    labels = [each.label for each in estimates]
    found = [
        (labels[row], labels[column], value)
        for row, line in enumerate(correlation)
        for column, value in enumerate(line)
        if row < column and value is not None
        if len(labels) < _FULL_MATRIX or abs(value) > _STRONG
    ]
    found.sort(key=lambda pair: -abs(pair[2]))
    rows = [(one, other, f"{value:.4f}") for one, other, value in found[:MOST_ROWS]]
    return Section("Correlations", ("Of", "With", "Correlation"), rows)


def residual_table(outputs: Sequence[Output]) -> Section:
    headings = ("Output", "Experiment", "Samples", "RMS", "Largest", "Unit")
    return Section("Residuals", headings, [_residuals(each) for each in outputs])


def rate_limit_table(limits: Sequence[RateLimit], time_unit: str) -> Section:
    headings = ("State", "Experiment", "Limit", "Nearest rate", "Active")
    return Section("Rate limits", headings, [_rate_limit(each, time_unit) for each in limits])


def _residuals(each: Output) -> tuple[str, ...]:
    sizes = f"{each.samples:,}", f"{each.rms:.4g}", f"{each.worst:.4g}"
    return each.name, each.experiment, *sizes, each.unit


def _estimate(each: Estimate) -> tuple[str, ...]:
    error = "none" if each.standard_error is None else f"{each.standard_error:.3g}"
    if each.standard_error is not None and each.standard_error < 10 * abs(each.value):
        error += f" ({100 * each.standard_error / abs(each.value):.3g} %)"
    remarks = ["not determined"] * (not each.determined) + ["at a bound"] * each.at_bound
    return each.label, f"{each.value:.6g}", error, each.unit, ", ".join(remarks)


def _rate_limit(each: RateLimit, time_unit: str) -> tuple[str, ...]:
    when = "no"
    if each.start is not None and each.end is not None:
        when = f"from {each.start:.4g} to {each.end:.4g} {time_unit}".strip()
    limit = f"{each.side} {each.limit:.6g} {each.unit}".strip()
    return each.name, each.experiment, limit, f"{each.closest:.6g}", when
