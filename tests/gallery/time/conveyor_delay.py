"""A hopper fed over a belt that takes 2 minutes. The model is sound: a delay is no fault.

Nothing arrives for 2 minutes while 3 a minute is drawn, so the level falls from 10 to 4.
"""

import pyomo.environ as pyo
from pyomo import dae

EXPECTED = {
    "verdict": "infeasible",
    "repairs": {"level[*] lower": 1.0},
    "most_repairs": 1,
    "findings": [],
}


def build(lowest=5.0):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 10))
    m.level = pyo.Var(m.t, bounds=(lowest, 20))
    m.feed = pyo.Var(m.t, bounds=(0, 5))
    m.rate = dae.DerivativeVar(m.level)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=20)
    m.balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.rate[t] == (m.feed[t - 2] if t > 2 else 0) - 3
    )
    m.level[0].fix(10)
    m.effort = pyo.Objective(expr=sum(m.feed[t] ** 2 for t in m.t))
    return m
