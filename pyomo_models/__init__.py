"""Declare, discretise, solve and simulate Pyomo DAE models.

Importing this package registers `SolverFactory("ipopt_embedded")`.
"""

import pyomo.environ  # noqa: F401  (loads Pyomo's own plug-ins, the discretisations among them)

from pyomo_models.dynamics.discretisation.discretize import discretize
from pyomo_models.dynamics.simulation.entry import simulate
from pyomo_models.dynamics.steady.equilibria import steady_states
from pyomo_models.solver.compiled import CompiledProblem
from pyomo_models.solver.plugin import use_embedded_ipopt
from pyomo_models.support.errors import ModelError

__all__ = [
    "CompiledProblem",
    "ModelError",
    "discretize",
    "simulate",
    "steady_states",
    "use_embedded_ipopt",
]
