"""Processes that change their equations at events: simulation, adjoints and collocation."""

from pyomo_models.dynamics.trajectories import mark_clock
from pyomo_models.hybrid.declaration import Event
from pyomo_models.hybrid.guards import EventError
from pyomo_models.hybrid.problem import ControlProblem
from pyomo_models.hybrid.process import Process
from pyomo_models.hybrid.search import NoPlanError

__all__ = ["ControlProblem", "Event", "EventError", "NoPlanError", "Process", "mark_clock"]
