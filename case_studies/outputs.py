"""Writes a scenario's outcome: summary, tables, figures and report."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from case_studies.registry import SAFE_NAME
from case_studies.settings import current
from case_studies.study import CaseStudy, Outcome, Scenario
from pyomo_models.plotting import pages, style
from pyomo_models.plotting.text import number
from pyomo_models.support.errors import ModelError
from pyomo_models.support.files import write_csv, write_text
from relaxation.report import page

FORMAT_VERSION = 1
COMPARISON_HEADINGS = ("Metric", "Computed", "Published")


@dataclass(frozen=True)
class Run:
    case: str
    study: CaseStudy
    scenario: Scenario
    settings: Any
    outcome: Outcome

    @property
    def metrics(self) -> dict[str, float]:
        numbers = {name: float(value) for name, value in self.outcome.metrics.items()}
        return {name: number for name, number in numbers.items() if math.isfinite(number)}

    @property
    def note(self) -> str:
        if self.settings != self.scenario.settings and self.scenario.published:
            return "The settings differ from the source's, so its figures are left out."
        return self.scenario.note

    def comparison(self) -> list[tuple[str, ...]]:
        """Rows under `COMPARISON_HEADINGS`, without the last column if nothing was published."""
        published = self.scenario.published if self.settings == self.scenario.settings else {}
        rows = [
            (name, number(value, 6), number(published.get(name), 6))
            for name, value in self.metrics.items()
        ]
        return [row if published else row[:2] for row in rows]


def write_run(run: Run, folder: Path) -> None:
    """The summary comes last, so that its presence means a complete run."""
    outcome = run.outcome
    for name in (*outcome.tables, *outcome.figures):
        if not SAFE_NAME.fullmatch(name):
            raise ModelError(f"The scenario names a table or figure {name!r}. Use a plain word.")
    for name, table in outcome.tables.items():
        write_csv(folder / f"{name}.csv", table, index=table.index.name is not None)
    for name, figure in outcome.figures.items():
        style.save_png(figure, folder / f"{name}.png")
    write_text(folder / "report.html", _render(run))
    summary = {
        "format_version": FORMAT_VERSION,
        "case": run.case,
        "scenario": run.scenario.name,
        "metrics": run.metrics,
        "settings": current(run.settings),
        "diagnosis": None if outcome.diagnosis is None else outcome.diagnosis.to_dict(),
    }
    write_text(folder / "summary.json", json.dumps(summary, indent=1, allow_nan=False) + "\n")


def _render(run: Run) -> str:
    results = pages.render(
        "case_studies",
        "results.html.j2",
        run=run,
        headings=COMPARISON_HEADINGS,
        pictures=[pages.picture(figure, name) for name, figure in run.outcome.figures.items()],
        settings=current(run.settings),
    )
    diagnosis = run.outcome.diagnosis
    body = results if diagnosis is None else page.render_body(diagnosis, after_answer=results)
    return pages.document(f"{run.study.title}: {run.scenario.name}", body)
