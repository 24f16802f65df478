"""An equality left over from debugging ties two flows together at all times.

Without `same_flow` the model is feasible. With it, the tanks need 0.9 or more and 0.6 or less.
"""

import pyomo.environ as pyo
from pyomo import dae

EXPECTED = {"verdict": "infeasible", "names": ["same_flow[*]"]}


def build():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 10))
    m.tanks = pyo.Set(initialize=["east", "west"])
    inflow = {"east": 1.0, "west": 0.5}
    m.h = pyo.Var(m.tanks, m.t, bounds=(0, 2))
    m.q = pyo.Var(m.tanks, m.t, bounds=(0, 3))
    m.dh = dae.DerivativeVar(m.h, wrt=m.t)
    m.balance = pyo.Constraint(
        m.tanks, m.t, rule=lambda m, i, t: m.dh[i, t] == inflow[i] - m.q[i, t]
    )
    m.same_flow = pyo.Constraint(m.t, rule=lambda m, t: m.q["east", t] == m.q["west", t])
    for tank in m.tanks:
        m.h[tank, 0].fix(1)
    return m
