"""Time steps on a plain RangeSet, so one bound is declared once and holds at every step.

18 m from rest to rest at 2 m/s2 takes 2 sqrt(18 / 2) = 6 s. Right answer: infeasible, with one
conflict that fits on a screen: duration upper +1, or a shift of pull's bound over all the steps
(either side from 2 to 1 / (25/36 - 1/2) = 5.14 in continuous time, a little more on this grid).
"""

import pyomo.environ as pyo

EXPECTED = {
    "verdict": "infeasible",
    "repairs": {"duration upper": 1},
    "names": ["pull[*]"],
    "most_repairs": 6,
}


def build(n=20):
    m = pyo.ConcreteModel()
    m.k, m.steps = pyo.RangeSet(0, n), pyo.RangeSet(1, n)
    m.duration = pyo.Var(bounds=(0, 5))
    m.height, m.speed = pyo.Var(m.k), pyo.Var(m.k)
    m.pull = pyo.Var(m.steps, bounds=(-2, 2))
    dt = m.duration / n
    m.move = pyo.Constraint(
        m.steps,
        rule=lambda m, k: m.height[k] == m.height[k - 1] + dt * (m.speed[k] + m.speed[k - 1]) / 2,
    )
    m.push = pyo.Constraint(
        m.steps, rule=lambda m, k: m.speed[k] == m.speed[k - 1] + dt * m.pull[k]
    )
    m.ground = pyo.Constraint(expr=m.height[0] == 0)
    m.rest = pyo.Constraint(expr=m.speed[0] == 0)
    m.top = pyo.Constraint(expr=m.height[n] == 18)
    m.stop = pyo.Constraint(expr=m.speed[n] == 0)
    m.cost = pyo.Objective(expr=m.duration)
    return m
