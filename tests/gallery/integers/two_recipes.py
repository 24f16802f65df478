"""A disjunction with nonlinear rows: a batch runs cool and long, or hot and short.

Conversion is 1 - exp(-k hours). Cool gives 1 - exp(-1.6) = 0.7981, and hot 1 - exp(-1.8) = 0.8347.
"""

import pyomo.environ as pyo
from pyomo import gdp

EXPECTED = {"verdict": "infeasible", "repairs": {"wanted lower": 0.0653}, "proved": True}


def build(wanted=0.9):
    m = pyo.ConcreteModel()
    m.k = pyo.Var(bounds=(0, 2))
    m.hours = pyo.Var(bounds=(0, 10))
    m.conversion = pyo.Var(bounds=(0, 1))
    m.kinetics = pyo.Constraint(expr=m.conversion == 1 - pyo.exp(-m.k * m.hours))
    m.recipe = gdp.Disjunction(expr=[[m.k == 0.2, m.hours <= 8], [m.k == 0.9, m.hours <= 2]])
    m.wanted = pyo.Constraint(expr=m.conversion >= wanted)
    return m
