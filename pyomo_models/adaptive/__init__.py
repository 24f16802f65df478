"""Identify continuous-time linear models, observe their state, and control with them."""

from pyomo_models.adaptive.adaptation import Adaptation
from pyomo_models.adaptive.controller import LaguerreController
from pyomo_models.adaptive.identification import identify
from pyomo_models.adaptive.laguerre import LaguerreMPC, LaguerreTuning
from pyomo_models.adaptive.linear import LinearModel
from pyomo_models.adaptive.modulating import Candidate
from pyomo_models.adaptive.observers import IntegralObserver
from pyomo_models.adaptive.reidentification import Reidentifier
from pyomo_models.adaptive.setpoints import optimise_setpoint

__all__ = [
    "Adaptation",
    "Candidate",
    "IntegralObserver",
    "LaguerreController",
    "LaguerreMPC",
    "LaguerreTuning",
    "LinearModel",
    "Reidentifier",
    "identify",
    "optimise_setpoint",
]
