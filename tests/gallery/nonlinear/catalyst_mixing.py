"""Catalyst mixing (COPS 3.0; Gunn and Thomas 1965), with a singular arc.

Published optimum: -0.048055, which is minus the yield.
tight(): a yield of at least 0.055. The limit `demand` must give by 0.006945.
"""

import pyomo.environ as pyo
from pyomo import dae

EXPECTED = [
    {"function": "feasible", "verdict": "feasible", "objective": -0.0480556, "tolerance": 0.005},
    {
        "function": "tight",
        "verdict": "infeasible",
        "repairs": {"demand lower": 0.0069444},
        "tolerance": 0.02,
    },
]


def feasible():
    m = pyo.ConcreteModel("catalyst_mixing")
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.a = pyo.Var(m.t, initialize=1)
    m.b = pyo.Var(m.t, initialize=0)
    m.u = pyo.Var(m.t, bounds=(0, 1), initialize=0)
    m.da = dae.DerivativeVar(m.a)
    m.db = dae.DerivativeVar(m.b)
    m.ode_a = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == m.u[t] * (10 * m.b[t] - m.a[t]))
    m.ode_b = pyo.Constraint(
        m.t, rule=lambda m, t: m.db[t] == m.u[t] * (m.a[t] - 10 * m.b[t]) - (1 - m.u[t]) * m.b[t]
    )
    m.a[0].fix(1)
    m.b[0].fix(0)
    m.obj = pyo.Objective(expr=m.a[1] + m.b[1] - 1)
    return m


def tight():
    m = feasible()
    m.demand = pyo.Constraint(expr=1 - m.a[1] - m.b[1] >= 0.055)
    return m
