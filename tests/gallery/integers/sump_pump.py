"""An on/off pump on a pyomo.dae mesh. A step raises the level by 0.3, or lowers it by 0.7.

From 1.0, no order of such steps stays between 0.85 and 1.5, though a pump at 30 % would. The
amounts are from mixed-integer programs.
"""

import pyomo.environ as pyo
from pyomo import dae

EXPECTED = {
    "verdict": "infeasible",
    "repairs": {"level[*] upper": 0.3, "level[*] lower": 0.25},
    "proved": True,
}


def build(highest=1.5, lowest=0.85):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 12))
    m.level = pyo.Var(m.t, bounds=(lowest, highest))
    m.pump = pyo.Var(m.t, domain=pyo.Binary)
    m.rate = dae.DerivativeVar(m.level)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == 0.3 - m.pump[t])
    m.level[0].fix(1)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=12)
    return m
