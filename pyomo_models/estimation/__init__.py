"""Read measurements and image sequences, and fit models to them."""

from pyomo_models.estimation.fitting import fit
from pyomo_models.estimation.images.fitting import fit_images
from pyomo_models.estimation.images.frames import read_frames
from pyomo_models.estimation.images.results import ImageFit
from pyomo_models.estimation.measurements import read_measurements
from pyomo_models.estimation.problems import fit_problem
from pyomo_models.estimation.results import Fit

__all__ = [
    "Fit",
    "ImageFit",
    "fit",
    "fit_images",
    "fit_problem",
    "read_frames",
    "read_measurements",
]
