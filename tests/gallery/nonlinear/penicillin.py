"""Fed-batch penicillin over 132 h (Cuthrell and Biegler 1989; Banga and others 2005).

Optimum (a separate IPOPT solve): 87.99 g.
tight(): at least 95 g. The limit `demand` must give by 7.01.
"""

import pyomo.environ as pyo
from pyomo import dae

EXPECTED = [
    {"function": "feasible", "verdict": "feasible", "objective": 87.99, "tolerance": 0.005},
    {
        "function": "tight",
        "verdict": "infeasible",
        "repairs": {"demand lower": 7.01},
        "tolerance": 0.02,
    },
]


def feasible():
    m = pyo.ConcreteModel("penicillin")
    m.t = dae.ContinuousSet(bounds=(0, 132))
    m.X = pyo.Var(m.t, bounds=(0, 40), initialize=1.5)
    m.P = pyo.Var(m.t, bounds=(0, None), initialize=0)
    m.S = pyo.Var(m.t, bounds=(0, 25), initialize=0.1)
    m.V = pyo.Var(m.t, bounds=(0, 10), initialize=7)
    m.u = pyo.Var(m.t, bounds=(0, 50), initialize=11)
    m.dX = dae.DerivativeVar(m.X)
    m.dP = dae.DerivativeVar(m.P)
    m.dS = dae.DerivativeVar(m.S)
    m.dV = dae.DerivativeVar(m.V)
    m.mu = pyo.Expression(m.t, rule=lambda m, t: 0.11 * m.S[t] / (0.006 * m.X[t] + m.S[t]))
    m.rho = pyo.Expression(
        m.t, rule=lambda m, t: 0.0055 * m.S[t] / (0.0001 + m.S[t] * (1 + 10 * m.S[t]))
    )
    m.D = pyo.Expression(m.t, rule=lambda m, t: m.u[t] / (500 * m.V[t]))

    def substrate(m, t):
        use = m.mu[t] / 0.47 + m.rho[t] / 1.2 + 0.029 * m.S[t] / (0.0001 + m.S[t])
        return m.dS[t] == m.D[t] * (500 - m.S[t]) - use * m.X[t]

    m.biomass = pyo.Constraint(m.t, rule=lambda m, t: m.dX[t] == (m.mu[t] - m.D[t]) * m.X[t])
    m.product = pyo.Constraint(
        m.t, rule=lambda m, t: m.dP[t] == m.rho[t] * m.X[t] - (0.01 + m.D[t]) * m.P[t]
    )
    m.substrate = pyo.Constraint(m.t, rule=substrate)
    m.volume = pyo.Constraint(m.t, rule=lambda m, t: m.dV[t] == m.u[t] / 500)
    m.X[0].fix(1.5)
    m.P[0].fix(0)
    m.S[0].fix(0)
    m.V[0].fix(7)
    m.obj = pyo.Objective(expr=m.P[132] * m.V[132], sense=pyo.maximize)
    return m


def tight():
    m = feasible()
    m.demand = pyo.Constraint(expr=m.P[132] * m.V[132] >= 95)
    return m
