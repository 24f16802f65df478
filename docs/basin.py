"""A basin takes in 3 an hour and can drain 2. This script stops at its own assert."""

import pyomo.environ as pyo

m = pyo.ConcreteModel()
m.hours = pyo.RangeSet(8)
m.volume = pyo.Var(m.hours, bounds=(0, 16))
m.drain = pyo.Var(m.hours, bounds=(0, 2))


@m.Constraint(m.hours)
def balance(m, hour):
    return m.volume[hour] == (m.volume[hour - 1] if hour > 1 else 10) + 3 - m.drain[hour]


m.pumping = pyo.Objective(expr=sum(m.drain.values()))
assert pyo.check_optimal_termination(pyo.SolverFactory("ipopt").solve(m))
