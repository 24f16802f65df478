"""A steady counter-current exchanger: its length is not time, and its feed is not a target.

Hot water enters at x = 0 with 360 K and cold water at x = 1 with 290 K, at equal heat capacity
rates. With NTU transfer units the effectiveness is NTU / (1 + NTU). NTU is at most 2, so the cold
stream leaves with at most 290 + 70 * 2 / 3 = 336.67 K, and 345 K is asked for.

Right answer: infeasible; fs.warm lower from 345 to 336.67 K, or fs.ntu upper from 2 to 55 / 15 =
3.667. The flowsheet is steady, so the report speaks of no time, and there is no under_specified
finding: each stream has its boundary condition.
"""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from pyomo import dae

EXPECTED = {
    "verdict": "infeasible",
    "repairs": {"fs.warm lower": 8.333, "fs.ntu upper": 1.667},
    "findings": [],
    "unsaid": ["terminal", "final time", " t = "],
}


def build():
    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=False)
    fs.length_domain = x = dae.ContinuousSet(bounds=(0, 1))
    fs.ntu = pyo.Var(bounds=(0.5, 2), initialize=1)
    fs.hot = pyo.Var(fs.time, x, initialize=340)
    fs.cold = pyo.Var(fs.time, x, initialize=310)
    fs.hot_dx = dae.DerivativeVar(fs.hot, wrt=x)
    fs.cold_dx = dae.DerivativeVar(fs.cold, wrt=x)

    @fs.Constraint(fs.time, x)
    def hot_side(b, t, z):
        return b.hot_dx[t, z] == -b.ntu * (b.hot[t, z] - b.cold[t, z])

    @fs.Constraint(fs.time, x)
    def cold_side(b, t, z):
        return b.cold_dx[t, z] == -b.ntu * (b.hot[t, z] - b.cold[t, z])

    pyo.TransformationFactory("dae.collocation").apply_to(m, wrt=x, nfe=5, ncp=3)
    fs.hot[0, 0].fix(360)
    fs.cold[0, 1].fix(290)
    fs.warm = pyo.Constraint(expr=fs.cold[0, 0] >= 345)
    return m
