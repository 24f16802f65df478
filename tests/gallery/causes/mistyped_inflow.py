"""One entry of a table has lost its decimal point: 12 for 1.2. The table is not marked adjustable.

The basin can take 3 of storage and 2 of outflow in that step, so the entry is 7 too high.
Raising a limit by 7 also works, but the useful answer names `inflow` and step 17.
"""

import pyomo.environ as pyo

EXPECTED = {"verdict": "infeasible", "data_repairs": {"inflow[17] lower": 7.0}}


def build():
    table = {k: 1.0 + 0.1 * (k % 5) for k in range(1, 31)}
    table[17] = 12
    m = pyo.ConcreteModel()
    m.steps = pyo.RangeSet(30)
    m.inflow = pyo.Param(m.steps, initialize=table, mutable=True)
    m.volume = pyo.Var(m.steps, domain=pyo.NonNegativeReals, bounds=(None, 3))
    m.outflow = pyo.Var(m.steps, domain=pyo.NonNegativeReals, bounds=(None, 2))
    m.balance = pyo.Constraint(
        m.steps,
        rule=lambda m, k: (
            m.volume[k] == (m.volume[k - 1] if k > 1 else 1) + m.inflow[k] - m.outflow[k]
        ),
    )
    return m
