"""Robot arm in minimum time (COPS 3.0, Dolan, More and Munson 2004).

Published optimum: final time 9.1409.
tight(): tf <= 8.2. That bound must rise by 0.9409.
"""

import math

import pyomo.environ as pyo
from pyomo import dae

EXPECTED = [
    {"function": "feasible", "verdict": "feasible", "objective": 9.1409, "tolerance": 0.005},
    {
        "function": "tight",
        "verdict": "infeasible",
        "repairs": {"tf upper": 0.9409},
        "tolerance": 0.02,
    },
]


def feasible():
    m = pyo.ConcreteModel("robot_arm")
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.tf = pyo.Var(bounds=(0, None), initialize=1)
    m.rho = pyo.Var(m.t, bounds=(0, 5), initialize=4.5)
    m.theta = pyo.Var(m.t, bounds=(-math.pi, math.pi), initialize=0)
    m.phi = pyo.Var(m.t, bounds=(0, math.pi), initialize=math.pi / 4)
    m.axes = pyo.Set(initialize=["rho", "theta", "phi"])
    m.rate = pyo.Var(m.t, m.axes, initialize=0)
    m.u = pyo.Var(m.t, m.axes, bounds=(-1, 1), initialize=0)
    m.drho = dae.DerivativeVar(m.rho)
    m.dtheta = dae.DerivativeVar(m.theta)
    m.dphi = dae.DerivativeVar(m.phi)
    m.drate = dae.DerivativeVar(m.rate, wrt=m.t)

    def move(m, t, a):
        return m.component("d" + a)[t] == m.tf * m.rate[t, a]

    def push(m, t, a):
        moment = ((5 - m.rho[t]) ** 3 + m.rho[t] ** 3) / 3
        inertia = {"rho": 5, "theta": moment * pyo.sin(m.phi[t]) ** 2, "phi": moment}[a]
        return m.drate[t, a] == m.tf * m.u[t, a] / inertia

    m.move = pyo.Constraint(m.t, m.axes, rule=move)
    m.push = pyo.Constraint(m.t, m.axes, rule=push)
    for t, theta in ((0, 0), (1, 2 * math.pi / 3)):
        m.rho[t].fix(4.5)
        m.theta[t].fix(theta)
        m.phi[t].fix(math.pi / 4)
        m.rate[t, :].fix(0)
    m.obj = pyo.Objective(expr=m.tf)
    return m


def tight():
    m = feasible()
    m.tf.setub(8.2)
    return m
