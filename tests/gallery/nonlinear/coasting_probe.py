"""A fuel budget on the norm of the thrust, whose slope is undefined while the probe coasts.

Rest to rest over 10 m in 10 s takes 2.190 of fuel (a linear program with a 360-sided norm).
"""

import pyomo.environ as pyo
from pyomo import dae

EXPECTED = {"verdict": "infeasible", "repairs": {"tank upper": 0.690}, "tolerance": 0.03}


def build():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 10))
    m.axes = pyo.Set(initialize=["x", "y"])
    m.place, m.speed = pyo.Var(m.axes, m.t, initialize=0), pyo.Var(m.axes, m.t, initialize=0)
    m.push = pyo.Var(m.axes, m.t, initialize=0, bounds=(-1, 1))
    m.fuel = pyo.Var(m.t, initialize=0)
    m.d_place, m.d_speed, m.d_fuel = (
        dae.DerivativeVar(m.place, wrt=m.t),
        dae.DerivativeVar(m.speed, wrt=m.t),
        dae.DerivativeVar(m.fuel),
    )
    m.move = pyo.Constraint(m.axes, m.t, rule=lambda m, i, t: m.d_place[i, t] == m.speed[i, t])
    m.newton = pyo.Constraint(m.axes, m.t, rule=lambda m, i, t: m.d_speed[i, t] == m.push[i, t])
    m.burn = pyo.Constraint(
        m.t, rule=lambda m, t: m.d_fuel[t] == pyo.sqrt(m.push["x", t] ** 2 + m.push["y", t] ** 2)
    )
    for axis, end in (("x", 6), ("y", 8)):
        m.place[axis, 0].fix(0)
        m.speed[axis, 0].fix(0)
        m.place[axis, 10].fix(end)
        m.speed[axis, 10].fix(0)
    m.fuel[0].fix(0)
    m.tank = pyo.Constraint(expr=m.fuel[10] <= 1.5)
    return m
