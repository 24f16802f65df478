"""A tighter bound at one inner time, on a state that has a wider bound throughout.

The stock falls at 2 - make for the first 4 days, and rises at make afterwards, with make <= 1.
It starts at 8, so stock(4) <= 4 and stock(6) <= 6, and the floor of 1 is never near.
Right answer: infeasible. Repairs: stock[6] lower -3 (9 to 6), an ordinary change that leaves the
floor of 1 alone, or make upper +0.5 (8 - 8 + 6 make = 9). No limit crosses zero.
"""

import pyomo.environ as pyo
from pyomo import dae

EXPECTED = {
    "verdict": "infeasible",
    "repairs": {"stock[6] lower": 3, "make[*] upper": 0.5},
    "unsaid": ["unphysical"],
}


def build():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(initialize=[0, 4, 6, 10])
    m.stock = pyo.Var(m.t, bounds=(1, None))
    m.make = pyo.Var(m.t, bounds=(0, 1))
    m.change = dae.DerivativeVar(m.stock)
    m.balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.change[t] == m.make[t] - (2 if t <= 4 else 0)
    )
    m.stock[0].fix(8)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=10, ncp=2)
    m.stock[6].setlb(9)
    return m
