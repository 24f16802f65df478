"""Controllers, state estimators, and a closed loop in which to try them."""

from pyomo_models.control.estimators.entry import ExtendedKalmanFilter, MovingHorizonEstimator
from pyomo_models.control.loop import closed_loop
from pyomo_models.control.pid import PID
from pyomo_models.control.plant import SimulatedPlant
from pyomo_models.control.receding import RecedingHorizon
from pyomo_models.control.steps import Estimate, Step

__all__ = [
    "PID",
    "Estimate",
    "ExtendedKalmanFilter",
    "MovingHorizonEstimator",
    "RecedingHorizon",
    "SimulatedPlant",
    "Step",
    "closed_loop",
]
