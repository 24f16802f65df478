"""A boiler is off, or between 4 and 10. Night demand is 2.5, and nothing stores heat.

With the on/off choice relaxed the model is feasible, so relaxing it gives a wrong answer.
"""

import pyomo.environ as pyo

EXPECTED = {
    "verdict": "infeasible",
    "repairs": {"turndown[*] lower": 1.5},
    "window": [0, 5],
    "proved": True,
}


def build(least=4.0):
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, 23)
    m.on = pyo.Var(m.t, domain=pyo.Binary)
    m.heat = pyo.Var(m.t, domain=pyo.NonNegativeReals)
    m.demand = pyo.Constraint(m.t, rule=lambda m, t: m.heat[t] == (2.5 if t < 6 else 7))
    m.turndown = pyo.Constraint(m.t, rule=lambda m, t: m.heat[t] - least * m.on[t] >= 0)
    m.capacity = pyo.Constraint(m.t, rule=lambda m, t: m.heat[t] - 10 * m.on[t] <= 0)
    m.running = pyo.Objective(expr=sum(m.on.values()))
    return m
