"""The result of a diagnosis. Every report is rendered from it alone."""

import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pyomo_models.support.files import StrPath, write_text
from relaxation.results.content import FORMAT_VERSION, Content

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Diagnosis(Content):
    """Which limits conflict, when, by how much, and what to change."""

    @property
    def plan(self) -> "pd.DataFrame":
        """The solution, or the best plan that nearly fits. Empty if there is neither."""
        return self.trajectories.to_frame().dropna(how="all")

    def table(self, part: str = "repairs") -> "pd.DataFrame":
        """The 'repairs', 'data_repairs', 'conflicts', 'violations' or 'findings', as a table."""
        from relaxation.report.tables import as_table

        return as_table(self, part)

    def plot(self, limit: str | None = None, ax: Any = None) -> "Figure":
        """Each limit involved against its trajectory, or the one named.

        `ax` is one matplotlib `Axes` for each limit. Without it, a new figure is made.
        """
        from relaxation.report.plots import plot_limits

        return plot_limits(self, limit, ax)

    def plot_timeline(self, ax: Any = None) -> "Figure":
        """When each limit binds or is exceeded."""
        from relaxation.report.plots import plot_timeline

        return plot_timeline(self, ax)

    def to_dict(self) -> dict[str, Any]:
        return json.loads(self._json())

    def save(self, path: StrPath) -> None:
        """Write the JSON of `to_dict`, trajectories included."""
        write_text(path, self._json() + "\n")

    @staticmethod
    def load(path: StrPath) -> "Diagnosis":
        from relaxation.report.loading import load_diagnosis

        return load_diagnosis(Diagnosis, path)

    def to_html(self, path: StrPath | None = None) -> str:
        """One self-contained page, which is also written to `path` if one is given."""
        from relaxation.report.page import render_page

        page = render_page(self)
        if path is not None:
            write_text(path, page)
        return page

    def _json(self) -> str:
        return json.dumps(
            {"format_version": FORMAT_VERSION, **vars(self)}, default=vars, allow_nan=False
        )

    def __str__(self) -> str:
        from relaxation.report.terminal import as_text

        return as_text(self)

    def __repr__(self) -> str:
        return (
            f"<Diagnosis: {self.verdict}, {len(self.conflicts)} conflicts, {len(self.repairs)} "
            "repairs>"
        )

    def _repr_html_(self) -> str:
        from relaxation.report.page import render_fragment

        return render_fragment(self)
