"""The figure of a fit."""

from typing import TYPE_CHECKING

from pyomo_models.support.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pyomo_models.estimation import Fit, ImageFit


def plot_fit(result: "Fit | ImageFit") -> "Figure":
    """Each output with its residuals; or maps of parameters, residuals, clusters and limits."""
    from pyomo_models.estimation import Fit, ImageFit
    from pyomo_models.estimation.report import curves as fit_curves
    from pyomo_models.estimation.report import maps as fit_maps
    from pyomo_models.plotting import style

    if not isinstance(result, Fit | ImageFit):
        raise ModelError(f"Expected the result of a fit, not {type(result).__name__}.")
    with style.styled():
        return fit_curves.curves(result) if isinstance(result, Fit) else fit_maps.maps(result)
