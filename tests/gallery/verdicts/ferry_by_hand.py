"""A free duration, with two-stage Radau collocation written by hand.

Without drag, 150 m from rest to rest takes sqrt(2 * 150 * (1/0.5 + 1/4)) = 26.0 s, over the 23
allowed. Right answer: infeasible, with T upper +4.1245 (IPOPT, minimising T without its bound).
Any plan that is returned must satisfy the equations. T >= 0 is the objective, so it cannot be
unbounded.
"""

import pyomo.environ as pyo

EXPECTED = {"verdict": "infeasible", "repairs": {"T upper": 4.1245}}

WEIGHTS = [[5 / 12, -1 / 12], [3 / 4, 1 / 4]]


def build(n=10):
    m = pyo.ConcreteModel()
    m.e, m.s, m.c = pyo.RangeSet(n), pyo.RangeSet(0, 2), pyo.RangeSet(2)
    m.T = pyo.Var(domain=pyo.NonNegativeReals, bounds=(None, 23), initialize=15)
    m.place, m.speed = pyo.Var(m.e, m.s), pyo.Var(m.e, m.s)
    m.dplace, m.dspeed = pyo.Var(m.e, m.c), pyo.Var(m.e, m.c)
    m.screw = pyo.Var(m.e, bounds=(-4, 0.5))
    m.rows = pyo.ConstraintList()
    for e in m.e:
        for y, d in ((m.place, m.dplace), (m.speed, m.dspeed)):
            m.rows.add(y[e, 0] == (y[e - 1, 2] if e > 1 else 0))
            for c in m.c:
                m.rows.add(
                    y[e, c] == y[e, 0] + sum(WEIGHTS[c - 1][k - 1] * d[e, k] for k in m.c) / n
                )
        for c in m.c:
            m.rows.add(m.dplace[e, c] == m.T * m.speed[e, c])
            m.rows.add(m.dspeed[e, c] == m.T * (m.screw[e] - 0.002 * m.speed[e, c] ** 2))
    m.across = pyo.Constraint(expr=m.place[n, 2] == 150)
    m.moored = pyo.Constraint(expr=m.speed[n, 2] == 0)
    m.cost = pyo.Objective(expr=m.T)
    return m
