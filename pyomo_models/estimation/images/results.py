"""The result of fitting an image sequence."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_models.dynamics.axes.places import select
from pyomo_models.estimation.adequacy import ALMOST_NOTHING, LITTLE, as_share
from pyomo_models.estimation.summary import MOST_ROWS, Section, Summary, Verdict
from pyomo_models.support.arrays import Flags, Floats, Indices
from pyomo_models.support.errors import unknown_name

if TYPE_CHECKING:
    import pandas as pd

STATUSES = {
    "fitted": "the parameters are determined",
    "undetermined": "the curve fits, but a parameter's standard error exceeds 50 %",
    "poor_fit": "its own model misses the tolerance, or else the cell's course",
    "infeasible": "no parameters were found that keep the rate limits",
    "failed": "the fit or its integration did not converge",
    "dead": "too few values, or a pixel that is stuck",
}


@dataclass(frozen=True, kw_only=True, eq=False)
class ImageFit:
    """Each map has one entry for each cell. A cell without a model has NaN, and cluster -1."""

    parameters: dict[str, Floats] = field(repr=False)
    standard_errors: dict[str, Floats] = field(repr=False)
    status: Any = field(repr=False)
    rms: Floats = field(repr=False)
    limit_active: Flags | None = field(repr=False)  # None without rate limits
    cluster: Indices | None = field(repr=False)  # these three are None without a tolerance
    cluster_rms: Floats | None = field(repr=False)
    clusters: "pd.DataFrame | None" = field(repr=False)
    tolerance: float | None
    cell: tuple[int, int]
    units: dict[str, str]  # by parameter, and of the output under "rms"
    notes: tuple[str, ...]
    explained: float | None = None  # the share of the frames' variance in time

    def __getitem__(self, name: str) -> Floats:
        """A parameter's map, by its name with leading blocks left out or not."""
        found = select(name, self.parameters)
        if len(found) != 1:
            raise unknown_name("parameter", name, self.parameters)
        return self.parameters[found.pop()]

    def __str__(self) -> str:
        return str(self.summary())

    def summary(self) -> Summary:
        """The verdict, headline and tables that the terminal and the report show."""
        sections = [each for each in _sections(self) if each.rows]
        return Summary(_verdict(self), _headline(self), sections, self.notes)

    def to_frame(self) -> "pd.DataFrame":
        """One row for each cell."""
        import pandas as pd

        maps = {"status": self.status, **self.parameters}
        maps |= {f"{name} error": errors for name, errors in self.standard_errors.items()}
        extras = ("rms", "limit_active", "cluster", "cluster_rms")
        maps |= {name: getattr(self, name) for name in extras if getattr(self, name) is not None}
        index = pd.MultiIndex.from_product(map(range, self.rms.shape), names=["row", "column"])
        return pd.DataFrame({name: np.ravel(values) for name, values in maps.items()}, index=index)


def _verdict(result: ImageFit) -> Verdict:
    if np.isfinite(result.rms).any():
        return Verdict.POOR if _is_poor(result) else Verdict.FITTED
    return Verdict.INFEASIBLE if (result.status == "infeasible").any() else Verdict.FAILED


def _is_poor(result: ImageFit) -> bool:
    is_missed = (result.status == "poor_fit").sum() > (result.status == "fitted").sum()
    least = LITTLE if is_missed else ALMOST_NOTHING
    return result.explained is not None and result.explained < least


def _headline(result: ImageFit) -> str:
    (rows, columns), count = result.rms.shape, np.isfinite(result.rms).sum()
    text = f"{count:,} of {rows} x {columns} cells have a model."
    if result.explained is not None and _is_poor(result):
        text += f" They explain {as_share(result.explained)} of the frames' variance in time."
    if result.limit_active is not None:
        text += f" A rate limit is active in {result.limit_active.sum():,}."
    if result.clusters is not None:
        within = f"{result.tolerance:g} {result.units['rms']}".strip()
        models = f"{len(result.clusters):,} shared model{'s' * (len(result.clusters) != 1)}"
        text += f" {result.clusters['cells'].sum():,} are within {within} RMS of {models}."
    return text


def _sections(result: ImageFit) -> list[Section]:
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
            for label, cells, worst, known, *values in result.clusters.head(MOST_ROWS).itertuples()
        ]
        title = "Clusters" if len(rows) == len(result.clusters) else "Largest clusters"
        every.append(
            Section(title, ("Cluster", "Cells", "Worst RMS", *result.parameters, "Remark"), rows)
        )
    return every
