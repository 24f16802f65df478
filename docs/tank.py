"""A tank fills at 1 m/h, and its pump can take out only 0.8 m/h."""

import pyomo.environ as pyo
from pyomo import dae


def build(q_max=0.8, h_max=2.0):
    m = pyo.ConcreteModel("tank")
    m.t = dae.ContinuousSet(bounds=(0, 10), doc="time [h]")
    m.h = pyo.Var(m.t, bounds=(0, h_max), doc="level [m]")
    m.q = pyo.Var(m.t, bounds=(0, q_max), doc="pump rate [m/h]")
    m.dh = dae.DerivativeVar(m.h)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dh[t] == 1 - m.q[t])
    m.h[0].fix(1)
    return m
