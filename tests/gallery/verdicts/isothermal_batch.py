"""An isothermal batch with no freedom must not be told to use more control intervals.

A decays at k = 0.01 * exp(5000 * (1/350 - 1/T)) per minute. The temperature is given at the start,
and an equation keeps it there. On 20 backward steps of 5 minutes the conversion at 100 minutes is
1 - 1.05**-20 = 0.62311, and 0.9 is asked for.

Right answer: infeasible, conversion lower from 0.9 to 0.62311, and no coarse_control_grid finding:
the model has no input, and the isothermal equation is physics.
"""

import pyomo.environ as pyo
from pyomo import dae

EXPECTED = {
    "verdict": "infeasible",
    "repairs": {"conversion lower": 0.27689},
    "unsaid": ["coarse_control_grid"],
}


def build():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 100))
    m.a = pyo.Var(m.t, initialize=1)
    m.T = pyo.Var(m.t, initialize=350)
    m.da = dae.DerivativeVar(m.a)

    @m.Constraint(m.t)
    def balance(m, t):
        return m.da[t] == -0.01 * pyo.exp(5000 * (1 / 350 - 1 / m.T[t])) * m.a[t]

    @m.Constraint(m.t)
    def isothermal(m, t):
        return m.T[t] == m.T[0] if t > 0 else pyo.Constraint.Skip

    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=20)
    m.a[0].fix(1)
    m.T[0].fix(350)
    m.conversion = pyo.Constraint(expr=1 - m.a[100] >= 0.9)
    return m
