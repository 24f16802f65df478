"""A lift with |u| <= 2 must travel 8 m from rest to rest, which takes 4 s. It is given 3.

Nobody marks the horizon as adjustable, yet one second more is the repair that most would choose.
"""

import pyomo.environ as pyo
from pyomo import dae

EXPECTED = {"verdict": "infeasible", "data_repairs": {"t upper": 1.0}, "tolerance": 0.02}


def build():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 3))
    m.x, m.v, m.u = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t, bounds=(-2, 2))
    m.dx, m.dv = dae.DerivativeVar(m.x), dae.DerivativeVar(m.v)
    m.move = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.v[t])
    m.push = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.u[t])
    m.x[0].fix(0)
    m.v[0].fix(0)
    m.x[3].fix(8)
    m.v[3].fix(0)
    return m
