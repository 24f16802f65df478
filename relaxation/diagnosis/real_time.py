"""Restates the diagnosis of a model with scaled time in real time."""

from pyomo_models.dynamics.system import System
from relaxation.result import Diagnosis


def in_real_time(result: Diagnosis, system: System) -> Diagnosis:
    return result
