"""Diagnose and relax infeasible Pyomo models.

Importing this package registers `TransformationFactory("relaxation.goal_programming")`.
"""

import relaxation.transformation  # noqa: F401
from pyomo_models import ModelError
from relaxation.diagnosis.entry import assert_feasible, diagnose
from relaxation.report.sweep_plot import plot_sweep
from relaxation.result import Diagnosis
from relaxation.sweeps import sweep

__all__ = ["Diagnosis", "ModelError", "assert_feasible", "diagnose", "plot_sweep", "sweep"]
