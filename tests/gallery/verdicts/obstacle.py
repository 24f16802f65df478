"""Quickest path at unit speed from (0, 0) to (10, 0), round a disc of radius 2 at (5, 0.5).

Optimum in closed form, two tangents and an arc: 10.4582.
tight(): tf <= 10.2. That bound must rise by 0.2582.
"""

import math

import pyomo.environ as pyo
from pyomo import dae

EXPECTED = [
    {"function": "feasible", "verdict": "feasible", "objective": 10.4582, "tolerance": 0.005},
    {
        "function": "tight",
        "verdict": "infeasible",
        "repairs": {"tf upper": 0.2582},
        "tolerance": 0.02,
    },
]


def feasible():
    m = pyo.ConcreteModel("obstacle")
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.tf = pyo.Var(bounds=(1, 30), initialize=10)
    m.x = pyo.Var(m.t, initialize=lambda m, t: 10 * t)
    m.y = pyo.Var(m.t, initialize=0)
    m.heading = pyo.Var(m.t, bounds=(-math.pi, math.pi), initialize=0)
    m.dx = dae.DerivativeVar(m.x)
    m.dy = dae.DerivativeVar(m.y)
    m.ode_x = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.tf * pyo.cos(m.heading[t]))
    m.ode_y = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.tf * pyo.sin(m.heading[t]))
    m.outside = pyo.Constraint(m.t, rule=lambda m, t: (m.x[t] - 5) ** 2 + (m.y[t] - 0.5) ** 2 >= 4)
    m.x[0].fix(0)
    m.y[0].fix(0)
    m.x[1].fix(10)
    m.y[1].fix(0)
    m.obj = pyo.Objective(expr=m.tf)
    return m


def tight():
    m = feasible()
    m.tf.setub(10.2)
    return m
