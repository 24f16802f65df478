"""The manual's tank, stepped by hand over a RangeSet. The level gains 0.1 a step and ends at 3."""

import pyomo.environ as pyo

EXPECTED = {
    "verdict": "infeasible",
    "conflict": ["h[*] upper", "q[*] upper"],
    "repairs": {"h[*] upper": 1.0, "q[*] upper": 0.1},
    "most_repairs": 2,
}


def build(h_max=2.0, q_max=0.8):
    m = pyo.ConcreteModel()
    m.k = pyo.RangeSet(0, 20)
    m.h = pyo.Var(m.k, bounds=(0, h_max))
    m.q = pyo.Var(m.k, bounds=(0, q_max))
    m.h[0].fix(1)
    m.balance = pyo.Constraint(
        m.k,
        rule=lambda m, k: m.h[k] == m.h[k - 1] + 0.5 * (1 - m.q[k]) if k else pyo.Constraint.Skip,
    )
    m.cost = pyo.Objective(expr=sum(m.q.values()))
    return m
