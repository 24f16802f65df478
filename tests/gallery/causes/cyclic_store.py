"""A store must end as it began, but takes in 1 an hour and can release only 0.8.

The equality that closes the cycle is a wish like any limit. It misses by 0.2 x 24 = 4.8.
"""

import pyomo.environ as pyo
from pyomo import dae

EXPECTED = {"verdict": "infeasible", "repairs": {"release[*] upper": 0.2, "cyclic upper": 4.8}}


def build():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 24))
    m.stock = pyo.Var(m.t, bounds=(0, 100), initialize=50)
    m.release = pyo.Var(m.t, bounds=(0, 0.8))
    m.rate = dae.DerivativeVar(m.stock)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == 1 - m.release[t])
    m.cyclic = pyo.Constraint(expr=m.stock[24] - m.stock[0] == 0)
    return m
