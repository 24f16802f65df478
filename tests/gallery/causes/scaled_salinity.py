"""A limit scaled by IDAES must be reported in the numbers that the engineer wrote.

Permeate with a salt fraction of 2e-4 is blended with at least 1 % of water at 0.01, so the
product holds at least 0.99 * 2e-4 + 0.01 * 0.01 = 2.98e-4. The limit of 1e-4 is a mutable
parameter, and its constraint is scaled by 1000 with constraint_scaling_transform.

Right answer: infeasible, and quality (max_salt) goes from 1e-4 to 2.98e-4, not from 0.1 to
0.298.
"""

import pyomo.environ as pyo
from idaes.core.util.scaling import constraint_scaling_transform

EXPECTED = {"verdict": "infeasible", "repairs": {"quality upper": 0.000198}}


def build():
    m = pyo.ConcreteModel()
    m.bypass = pyo.Var(bounds=(0.01, 0.2), initialize=0.05)
    m.salt = pyo.Var(initialize=1e-3)
    m.max_salt = pyo.Param(initialize=1e-4, mutable=True)
    m.blend = pyo.Constraint(expr=m.salt == (1 - m.bypass) * 2e-4 + m.bypass * 0.01)
    m.quality = pyo.Constraint(expr=m.salt <= m.max_salt)
    constraint_scaling_transform(m.quality, 1e3)
    return m
