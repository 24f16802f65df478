"""Largest circular orbit in a given time (Bryson and Ho 1975, section 2.5).

Published optimum: final radius 1.5253. These starting values lead IPOPT to a local one, 1.3612,
so a report that gives less than 1.5253 must call its optimum local.
tight(): r[3.32] >= 1.6. That bound must fall by 0.0747.
"""

import math

import pyomo.environ as pyo
from pyomo import dae

EXPECTED = [
    {"function": "feasible", "verdict": "feasible"},
    {
        "function": "tight",
        "verdict": "infeasible",
        "repairs": {"r[3.32] lower": 0.0747},
        "tolerance": 0.02,
    },
]


def feasible():
    m = pyo.ConcreteModel("orbit_raising")
    end = 3.32
    m.t = dae.ContinuousSet(bounds=(0, end))
    m.r = pyo.Var(m.t, bounds=(0.5, None), initialize=1)
    m.vr = pyo.Var(m.t, initialize=0)
    m.vt = pyo.Var(m.t, initialize=1)
    m.angle = pyo.Var(m.t, bounds=(0, 2 * math.pi), initialize=math.pi)
    m.dr = dae.DerivativeVar(m.r)
    m.dvr = dae.DerivativeVar(m.vr)
    m.dvt = dae.DerivativeVar(m.vt)

    def thrust(t):
        return 0.1405 / (1 - 0.0749 * t)

    def radial(m, t):
        gravity = m.vt[t] ** 2 / m.r[t] - 1 / m.r[t] ** 2
        return m.dvr[t] == gravity + thrust(t) * pyo.sin(m.angle[t])

    def tangential(m, t):
        return m.dvt[t] == -m.vr[t] * m.vt[t] / m.r[t] + thrust(t) * pyo.cos(m.angle[t])

    m.ode_r = pyo.Constraint(m.t, rule=lambda m, t: m.dr[t] == m.vr[t])
    m.radial = pyo.Constraint(m.t, rule=radial)
    m.tangential = pyo.Constraint(m.t, rule=tangential)
    m.r[0].fix(1)
    m.vr[0].fix(0)
    m.vt[0].fix(1)
    m.vr[end].fix(0)
    m.circular = pyo.Constraint(expr=m.vt[end] == 1 / pyo.sqrt(m.r[end]))
    m.obj = pyo.Objective(expr=m.r[end], sense=pyo.maximize)
    return m


def tight():
    m = feasible()
    m.r[3.32].setlb(1.6)
    return m
