"""A state limit that varies in time (Jacobson and Lele 1969).

Optimum (a separate IPOPT solve): 0.16982.
tight(): cost[1] <= 0.15. That bound must rise by 0.01982.
"""

import pyomo.environ as pyo
from pyomo import dae

EXPECTED = [
    {"function": "feasible", "verdict": "feasible", "objective": 0.16982, "tolerance": 0.005},
    {
        "function": "tight",
        "verdict": "infeasible",
        "repairs": {"cost[1] upper": 0.01982},
        "tolerance": 0.02,
    },
]


def feasible():
    m = pyo.ConcreteModel("jacobson_lele")
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x1 = pyo.Var(m.t, initialize=0)
    m.x2 = pyo.Var(m.t, initialize=-1)
    m.cost = pyo.Var(m.t, initialize=0)
    m.u = pyo.Var(m.t, bounds=(-20, 20), initialize=0)
    m.dx1 = dae.DerivativeVar(m.x1)
    m.dx2 = dae.DerivativeVar(m.x2)
    m.dcost = dae.DerivativeVar(m.cost)
    m.ode_1 = pyo.Constraint(m.t, rule=lambda m, t: m.dx1[t] == m.x2[t])
    m.ode_2 = pyo.Constraint(m.t, rule=lambda m, t: m.dx2[t] == m.u[t] - m.x2[t])
    m.ode_cost = pyo.Constraint(
        m.t, rule=lambda m, t: m.dcost[t] == m.x1[t] ** 2 + m.x2[t] ** 2 + 0.005 * m.u[t] ** 2
    )
    m.path = pyo.Constraint(m.t, rule=lambda m, t: m.x2[t] <= 8 * (t - 0.5) ** 2 - 0.5)
    m.x1[0].fix(0)
    m.x2[0].fix(-1)
    m.cost[0].fix(0)
    m.obj = pyo.Objective(expr=m.cost[1])
    return m


def tight():
    m = feasible()
    m.cost[1].setub(0.15)
    return m
