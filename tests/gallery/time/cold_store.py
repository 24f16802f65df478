"""Two days of a cold store, indexed by timestamps, with its rows in a ConstraintList. The amounts
are from linear programs.
"""

import math
from itertools import pairwise

import pandas as pd
import pyomo.environ as pyo

EXPECTED = {
    "verdict": "infeasible",
    "repairs": {"chiller[*] upper": 1.1561, "temperature[*] upper": 3.3553},
    "most_repairs": 2,
}


def build(chiller_max=5.0, warmest=6.0, coldest=2.0):
    hours = list(pd.date_range("2024-07-01", periods=49, freq="h"))
    outside = {h: 26 + 9 * math.sin(math.pi * (h.hour - 9) / 12) for h in hours}
    m = pyo.ConcreteModel()
    m.snapshots = pyo.Set(initialize=hours, ordered=True)
    m.temperature = pyo.Var(m.snapshots, bounds=(coldest, warmest))
    m.chiller = pyo.Var(m.snapshots, bounds=(0, chiller_max))
    m.temperature[hours[0]].fix(4)
    m.heat = pyo.ConstraintList()
    for before, now in pairwise(hours):
        gain = 0.25 * (outside[now] - m.temperature[before])
        m.heat.add(m.temperature[now] == m.temperature[before] + 0.4 * (gain - m.chiller[now]))
    m.energy = pyo.Objective(expr=sum(m.chiller.values()))
    return m
