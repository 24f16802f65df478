"""Controllers, and a closed loop in which to try them."""

from pyomo_models.control.loop import closed_loop
from pyomo_models.control.pid import PID
from pyomo_models.control.plant import SimulatedPlant
from pyomo_models.control.receding import RecedingHorizon
from pyomo_models.control.steps import Step

__all__ = ["PID", "RecedingHorizon", "SimulatedPlant", "Step", "closed_loop"]
