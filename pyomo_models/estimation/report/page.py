"""A fit as one HTML page that needs no network."""

from pyomo_models.estimation import Fit, ImageFit, summary
from pyomo_models.estimation.report.plots import plot_fit
from pyomo_models.plotting import pages


def render_fit(result: Fit | ImageFit, title: str) -> str:
    verdict = summary.verdict(result)
    has_plot = isinstance(result, ImageFit) or result.outputs
    is_doubtful = isinstance(result, Fit) and not (
        result.verified and all(each.determined for each in result.estimates)
    )
    body = pages.render(
        "pyomo_models.estimation.report",
        "fit.html.j2",
        verdict=verdict,
        look="infeasible" if verdict != "fitted" else "" if is_doubtful else "feasible",
        headline=summary.headline(result),
        sections=summary.sections(result),
        notes=result.notes,
        picture=pages.picture(plot_fit(result), "The fit and its residuals") if has_plot else None,
    )
    return pages.document(title, body)
