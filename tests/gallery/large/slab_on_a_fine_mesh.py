"""A nonlinear field of 5,000 points with no input and one limit. It is square, so one solve
answers it.

Right answer: infeasible, within seconds. Without the limit IPOPT gives T[0.6,1] = 1.0551, so
cured lower -2.7449.
"""

import pyomo.environ as pyo
from pyomo import dae

EXPECTED = {"verdict": "infeasible", "repairs": {"cured lower": 2.7449}}


def build():
    m = pyo.ConcreteModel()
    m.t, m.z = dae.ContinuousSet(bounds=(0, 0.6)), dae.ContinuousSet(bounds=(0, 1))
    m.T = pyo.Var(m.t, m.z)
    m.Tt = dae.DerivativeVar(m.T, wrt=m.t)
    m.Tz = dae.DerivativeVar(m.T, wrt=m.z)
    m.Tzz = dae.DerivativeVar(m.T, wrt=(m.z, m.z))
    m.heat = pyo.Constraint(
        m.t, m.z, rule=lambda m, t, z: (1 + 3 / (1 + m.T[t, z] ** 2)) * m.Tt[t, z] == m.Tzz[t, z]
    )
    m.face = pyo.Constraint(m.t, rule=lambda m, t: m.T[t, 0] == 4)
    m.back = pyo.Constraint(m.t, rule=lambda m, t: m.Tz[t, 1] == 0)
    m.cold = pyo.Constraint(
        m.z, rule=lambda m, z: m.T[0, z] == 0 if 0 < z < 1 else pyo.Constraint.Skip
    )
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.z, nfe=56)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.t, nfe=90)
    m.cured = pyo.Constraint(expr=m.T[0.6, 1] >= 3.8)
    return m
