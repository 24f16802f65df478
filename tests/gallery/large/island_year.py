"""A year of hourly dispatch with a battery. One mistyped demand, at hour 4012, is the whole cause.

That hour needs 134, and the engine and the battery give 100 + 30.
"""

import math

import pyomo.environ as pyo

EXPECTED = {
    "verdict": "infeasible",
    "conflict": ["engine[*] upper", "discharge[*] upper"],
    "repairs": {"engine[*] upper": 4.0, "discharge[*] upper": 4.0},
    "most_repairs": 2,
    "window": [4012, 4012],
    "seconds": 20,
}


def build(engine_max=100.0, discharge_max=30.0):
    demand = {h: 70 + 20 * math.sin(2 * math.pi * h / 24) for h in range(1, 8761)}
    demand[4012] = 134
    m = pyo.ConcreteModel()
    m.hours = pyo.RangeSet(8760)
    m.demand = pyo.Param(m.hours, initialize=demand)
    m.engine = pyo.Var(m.hours, domain=pyo.NonNegativeReals, bounds=(None, engine_max))
    m.charge = pyo.Var(m.hours, domain=pyo.NonNegativeReals, bounds=(None, 30))
    m.discharge = pyo.Var(m.hours, domain=pyo.NonNegativeReals, bounds=(None, discharge_max))
    m.stored = pyo.Var(m.hours, domain=pyo.NonNegativeReals, bounds=(None, 200))
    m.supply = pyo.Constraint(
        m.hours, rule=lambda m, h: m.engine[h] + m.discharge[h] - m.charge[h] == m.demand[h]
    )
    m.battery = pyo.Constraint(
        m.hours,
        rule=lambda m, h: (
            m.stored[h] == (m.stored[h - 1] if h > 1 else 100) + 0.9 * m.charge[h] - m.discharge[h]
        ),
    )
    m.fuel = pyo.Objective(expr=sum(m.engine.values()))
    return m
