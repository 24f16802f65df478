"""An input that is fixed at the first and last times on purpose, and is free between them.

Right answer: feasible. Nineteen steps of 0.5 min at up to 1 L/min can deliver 9.5 L, and 5 are
needed.
"""

import pyomo.environ as pyo
from pyomo import dae

EXPECTED = {"verdict": "feasible"}


def build():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 10))
    m.filled = pyo.Var(m.t)
    m.valve = pyo.Var(m.t, bounds=(0, 1))
    m.rate = dae.DerivativeVar(m.filled)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.valve[t])
    m.filled[0].fix(0)
    m.filled[10].fix(5)
    m.valve[0].fix(0)
    m.valve[10].fix(0)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=20)
    return m
