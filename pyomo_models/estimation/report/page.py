"""A fit as one HTML page that needs no network."""

from pyomo_models.estimation import Fit, ImageFit
from pyomo_models.estimation.report.plots import plot_fit
from pyomo_models.estimation.summary import Verdict
from pyomo_models.plotting import pages


def render_fit(result: Fit | ImageFit, title: str) -> str:
    summary = result.summary()
    has_plot = isinstance(result, ImageFit) or result.outputs
    look = "" if summary.is_doubtful else "feasible"
    body = pages.render(
        "pyomo_models.estimation.report",
        "fit.html.j2",
        verdict=summary.verdict.value,
        look=look if summary.verdict is Verdict.FITTED else "infeasible",
        headline=summary.headline,
        sections=summary.sections,
        notes=summary.notes,
        picture=pages.picture(plot_fit(result), "The fit and its residuals") if has_plot else None,
    )
    return pages.document(title, body)
