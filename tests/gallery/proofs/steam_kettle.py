"""A bilinear model whose infeasibility a global solver proves.

With the valve at 0.1 each backward step gives T = (T + 6) / 1.1, so T(10) = 60 - 40 / 1.1**20 =
54.054.
"""

import pyomo.environ as pyo
from pyomo import dae

EXPECTED = {
    "verdict": "infeasible",
    "args": ["--prove", "20"],
    "repairs": {"hot lower": 15.946},
    "proved": True,
}


def build():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 10))
    m.T = pyo.Var(m.t, bounds=(0, 100), initialize=40)
    m.valve = pyo.Var(m.t, bounds=(0, 0.1))
    m.dT = dae.DerivativeVar(m.T)
    m.heat = pyo.Constraint(
        m.t, rule=lambda m, t: m.dT[t] == m.valve[t] * (100 - m.T[t]) - 0.1 * (m.T[t] - 20)
    )
    m.T[0].fix(20)
    m.hot = pyo.Constraint(expr=m.T[10] >= 70)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=20)
    return m
