"""Two phases, each with its own ContinuousSet, joined end to start. Neither set is space.

Heating at 12 for 5 minutes reaches 80; ten minutes of cooling leave 20 + 60 / e = 42.073.
Ending at 45 needs 20 + 25 e = 87.957 after heating, or a rate of 13.591.
"""

import pyomo.environ as pyo
from pyomo import dae

EXPECTED = {
    "verdict": "infeasible",
    "repairs": {"power[*] upper": 1.591, "still_warm lower": 2.927},
    "most_repairs": 2,
    "findings": [],
}


def build(power_max=12.0, end=45.0):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 5))
    m.t_hold = dae.ContinuousSet(bounds=(5, 15))
    m.heating = pyo.Var(m.t)
    m.power = pyo.Var(m.t, bounds=(0, power_max))
    m.holding = pyo.Var(m.t_hold)
    m.d_heating = dae.DerivativeVar(m.heating)
    m.d_holding = dae.DerivativeVar(m.holding)
    m.heat = pyo.Constraint(m.t, rule=lambda m, t: m.d_heating[t] == m.power[t])
    m.cool = pyo.Constraint(
        m.t_hold, rule=lambda m, t: m.d_holding[t] == -0.1 * (m.holding[t] - 20)
    )
    m.heating[0].fix(20)
    m.join = pyo.Constraint(expr=m.holding[5] == m.heating[5])
    m.still_warm = pyo.Constraint(expr=m.holding[15] >= end)
    return m
