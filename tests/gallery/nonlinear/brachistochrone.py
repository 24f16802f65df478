"""Brachistochrone (Bernoulli 1696) from (0, 10) to (10, 5), with g = 9.80665.

Published optimum: 1.8016 s, on the cycloid.
tight(): tf <= 1.6. That bound must rise by 0.2016.
"""

import math

import pyomo.environ as pyo
from pyomo import dae

EXPECTED = [
    {"function": "feasible", "verdict": "feasible", "objective": 1.8016, "tolerance": 0.005},
    {
        "function": "tight",
        "verdict": "infeasible",
        "repairs": {"tf upper": 0.2016},
        "tolerance": 0.02,
    },
]


def feasible():
    m = pyo.ConcreteModel("brachistochrone")
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.tf = pyo.Var(bounds=(0.5, 10), initialize=1.5)
    m.x = pyo.Var(m.t, initialize=0)
    m.y = pyo.Var(m.t, initialize=10)
    m.v = pyo.Var(m.t, initialize=1)
    m.theta = pyo.Var(m.t, bounds=(0, math.pi), initialize=1)
    m.dx = dae.DerivativeVar(m.x)
    m.dy = dae.DerivativeVar(m.y)
    m.dv = dae.DerivativeVar(m.v)
    m.ode_x = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.tf * m.v[t] * pyo.sin(m.theta[t]))
    m.ode_y = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == -m.tf * m.v[t] * pyo.cos(m.theta[t]))
    m.ode_v = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.tf * 9.80665 * pyo.cos(m.theta[t]))
    m.x[0].fix(0)
    m.y[0].fix(10)
    m.v[0].fix(0)
    m.x[1].fix(10)
    m.y[1].fix(5)
    m.obj = pyo.Objective(expr=m.tf)
    return m


def tight():
    m = feasible()
    m.tf.setub(1.6)
    return m
