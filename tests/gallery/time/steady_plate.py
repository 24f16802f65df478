"""A steady field on two space sets, with no time at all.

The edges of a plate are held at 30 + 20 x, so the field is 30 + 20 x, and 40 at the centre.
Right answer: infeasible, without any option. Repair: spot upper +4 (36 to 40).
"""

import pyomo.environ as pyo
from pyomo import dae

EXPECTED = {
    "verdict": "infeasible",
    "repairs": {"spot upper": 4},
    "unsaid": ["horizon", "final time"],
}


def build():
    m = pyo.ConcreteModel()
    m.x = dae.ContinuousSet(initialize=[0, 0.5, 1])
    m.y = dae.ContinuousSet(initialize=[0, 0.5, 1])
    m.T = pyo.Var(m.x, m.y)
    m.Txx = dae.DerivativeVar(m.T, wrt=(m.x, m.x))
    m.Tyy = dae.DerivativeVar(m.T, wrt=(m.y, m.y))

    @m.Constraint(m.x, m.y)
    def field(m, x, y):
        if x in (0, 1) or y in (0, 1):
            return m.T[x, y] == 30 + 20 * x
        return m.Txx[x, y] + m.Tyy[x, y] == 0

    m.spot = pyo.Constraint(expr=m.T[0.5, 0.5] <= 36)
    for axis in (m.x, m.y):
        pyo.TransformationFactory("dae.finite_difference").apply_to(
            m, wrt=axis, nfe=8, scheme="CENTRAL"
        )
    return m
