"""Read measurements, and fit models to them."""

from pyomo_models.estimation.measurements import read_measurements

__all__ = ["read_measurements"]
