"""Goddard rocket (COPS 3.0, Dolan, More and Munson 2004), with a free final time.

Published optimum: final altitude 1.01283.
tight(): h[1] >= 1.015. That bound must fall by 0.00217. The fuel is what runs out: no thrust
limit is enough (1.01377 at 1000), while a final mass of 0.55 gives 1.0185.
"""

import pyomo.environ as pyo
from pyomo import dae

EXPECTED = [
    {"function": "feasible", "verdict": "feasible", "objective": 1.01283, "tolerance": 0.005},
    {
        "function": "tight",
        "verdict": "infeasible",
        "repairs": {"h[1] lower": 0.00217},
        "tolerance": 0.02,
        "names": ["mass[1]"],
    },
]


def feasible():
    m = pyo.ConcreteModel("goddard_rocket")
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.tf = pyo.Var(bounds=(0, None), initialize=1)
    m.h = pyo.Var(m.t, bounds=(1, None), initialize=1)
    m.v = pyo.Var(m.t, bounds=(0, None), initialize=lambda m, t: t * (1 - t))
    m.mass = pyo.Var(m.t, bounds=(0.6, 1), initialize=lambda m, t: 1 - 0.4 * t)
    m.thrust = pyo.Var(m.t, bounds=(0, 3.5), initialize=1.75)
    m.dh = dae.DerivativeVar(m.h)
    m.dv = dae.DerivativeVar(m.v)
    m.dmass = dae.DerivativeVar(m.mass)

    def force(m, t):
        drag = 310 * m.v[t] ** 2 * pyo.exp(-500 * (m.h[t] - 1))
        return m.dv[t] == m.tf * ((m.thrust[t] - drag) / m.mass[t] - 1 / m.h[t] ** 2)

    m.climb = pyo.Constraint(m.t, rule=lambda m, t: m.dh[t] == m.tf * m.v[t])
    m.force = pyo.Constraint(m.t, rule=force)
    m.burn = pyo.Constraint(m.t, rule=lambda m, t: m.dmass[t] == -m.tf * m.thrust[t] / 0.5)
    m.h[0].fix(1)
    m.v[0].fix(0)
    m.mass[0].fix(1)
    m.mass[1].fix(0.6)
    m.obj = pyo.Objective(expr=m.h[1], sense=pyo.maximize)
    return m


def tight():
    m = feasible()
    m.h[1].setlb(1.015)
    return m
