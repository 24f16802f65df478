"""HTML pages that need no network."""

import base64
import io
from dataclasses import dataclass
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from matplotlib.figure import Figure

from pyomo_models.plotting import style, text


@dataclass(frozen=True)
class Picture:
    source: str  # a data address
    description: str


def picture(figure: Figure, description: str) -> Picture:
    drawing = io.BytesIO()
    style.save(figure, drawing, format="svg", metadata={"Date": None, "Creator": None})
    return Picture(
        f"data:image/svg+xml;base64,{base64.b64encode(drawing.getvalue()).decode()}", description
    )


def render(package: str, template: str, **values: Any) -> Markup:
    """Fill a template from the `templates` folder of `package`. Values are escaped."""
    return Markup(_templates(package).get_template(template).render(**values))


def document(title: str, body: Markup) -> str:
    return str(render("pyomo_models.plotting", "document.html.j2", title=title, body=body))


def fragment(body: Markup) -> str:
    """For a notebook. Every style rule is confined to the report's own element."""
    return str(render("pyomo_models.plotting", "fragment.html.j2", body=body))


@cache
def _templates(package: str) -> Environment:
    environment = Environment(
        loader=PackageLoader(package),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(signs=text.typeset, number=text.number)
    return environment
