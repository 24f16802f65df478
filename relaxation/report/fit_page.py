"""A fit as one HTML page that needs no network."""

from markupsafe import Markup

from pyomo_models.estimation import Fit, ImageFit, summary
from relaxation.report import page
from relaxation.report.fit_plots import plot_fit


def render_fit(result: Fit | ImageFit, title: str) -> str:
    verdict = summary.verdict(result)
    has_plot = isinstance(result, ImageFit) or result.outputs
    is_doubtful = isinstance(result, Fit) and not (
        result.verified and all(each.determined for each in result.estimates)
    )
    body = (
        page.templates()
        .get_template("fit.html.j2")
        .render(
            verdict=verdict,
            look="infeasible" if verdict != "fitted" else "" if is_doubtful else "feasible",
            headline=summary.headline(result),
            sections=summary.sections(result),
            notes=result.notes,
            picture=page.picture(plot_fit(result), "The fit and its residuals")
            if has_plot
            else None,
        )
    )
    return page.render_document(title, Markup(body))
