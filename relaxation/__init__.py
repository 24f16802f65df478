"""Diagnose and relax infeasible Pyomo models.

Importing this package registers `TransformationFactory("relaxation.goal_programming")`.
"""

from typing import TYPE_CHECKING

import relaxation.transformation  # noqa: F401
from pyomo_models import ModelError
from pyomo_models.control.report import plot_loops, report_loops
from relaxation.diagnosis.entry import assert_feasible, diagnose
from relaxation.recovery import LeastRelaxation
from relaxation.result import Diagnosis
from relaxation.sweeps.plot import plot_sweep
from relaxation.sweeps.running import sweep

if TYPE_CHECKING:
    from pyomo_models.estimation.report.plots import plot_fit

__all__ = [
    "Diagnosis",
    "LeastRelaxation",
    "ModelError",
    "assert_feasible",
    "diagnose",
    "plot_fit",
    "plot_loops",
    "plot_sweep",
    "report_loops",
    "sweep",
]


def __getattr__(name: str) -> object:
    """A diagnosis, and each worker of a sweep, has no use for the fitting code."""
    if name != "plot_fit":
        raise AttributeError(f"module 'relaxation' has no attribute '{name}'")
    from pyomo_models.estimation.report.plots import plot_fit

    return plot_fit
