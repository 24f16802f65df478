"""Tanks with on/off pumps, few enough to try every schedule.

Run `python -m tests.integer_plants 300` for a long check.
"""

from itertools import combinations, product

import numpy as np
import pyomo.environ as pyo
from pyomo import gdp

from relaxation import diagnose
from tests.seeds import run_seeds

STEPS, PUMPS = 5, 2


def integer_plant(seed):
    """The model, and by limit the excess of every schedule."""
    rng = np.random.default_rng(seed)
    inflow, sizes = rng.uniform(0.1, 1, STEPS), rng.uniform(0.3, 1.2, PUMPS)
    low, high, end = rng.uniform(0.5, 0.95), rng.uniform(1.05, 1.6), rng.uniform(0.7, 1.3)
    power, budget, unit = rng.uniform(1, 3, PUMPS), rng.uniform(2, 12), 10.0 ** rng.integers(-3, 4)
    m = pyo.ConcreteModel()
    m.k, m.pumps = pyo.RangeSet(STEPS), pyo.RangeSet(0, PUMPS - 1)
    m.on = pyo.Var(m.pumps, m.k, domain=pyo.Binary)
    m.level = pyo.Var(m.k, bounds=(low * unit, high * unit))

    @m.Constraint(m.k)
    def balance(m, k):
        change = inflow[k - 1] - sum(sizes[p] * m.on[p, k] for p in m.pumps)
        return m.level[k] == (m.level[k - 1] if k > 1 else unit) + unit * change

    m.energy = pyo.Constraint(expr=sum(power[p] * m.on[p, k] for p, k in m.on) <= budget)
    m.reserve = pyo.Constraint(expr=m.level[STEPS] >= end * unit)
    if rng.random() < 0.5:
        m.cost = pyo.Objective(expr=sum(m.on.values()))
    schedules = np.array(list(product((0, 1), repeat=STEPS * PUMPS))).reshape(-1, STEPS, PUMPS)
    levels = 1 + np.cumsum(inflow - schedules @ sizes, axis=1)
    excess = {
        ("level[*]", "upper"): unit * (levels.max(axis=1) - high),
        ("level[*]", "lower"): unit * (low - levels.min(axis=1)),
        ("energy", "upper"): (schedules @ power).sum(axis=1) - budget,
        ("reserve", "lower"): unit * (end - levels[:, -1]),
    }
    if rng.random() < 0.4:  # the first pump may run in the third step only if it is primed
        primed = rng.uniform(0.8, 1.8)
        m.idle, m.running = gdp.Disjunct(), gdp.Disjunct()
        m.idle.off = pyo.Constraint(expr=m.on[0, 3] == 0)
        m.running.primed = pyo.Constraint(expr=m.level[2] >= primed * unit)
        m.mode = gdp.Disjunction(expr=[m.idle, m.running])
        runs = schedules[:, 2, 0] == 1
        if rng.random() < 0.5:
            m.must_run, runs = pyo.LogicalConstraint(expr=m.running.indicator_var), True
        excess["running.primed", "lower"] = np.where(runs, unit * (primed - levels[:, 1]), -np.inf)
    return m, excess


def check_integer_plant(seed):
    model, excess = integer_plant(seed)

    def fitting(kept, shifts=None):
        each = [excess[key] <= (shifts or {}).get(key, 0) for key in kept]
        return np.all([np.ones(2 ** (STEPS * PUMPS), bool), *each], axis=0)

    result, everything = diagnose(model), set(excess)
    assert result.verdict == ("feasible" if fitting(everything).any() else "infeasible"), result
    if result.verdict == "feasible":
        return result.verdict
    assert result.conflicts and result.all_repairs and not result.local, result
    for conflict in result.conflicts:
        limits = {(each.name, each.side) for each in conflict.limits}
        assert conflict.minimal and not fitting(limits).any(), result
        assert all(fitting(limits - {each}).any() for each in limits), result
    repairs = [{(c.name, c.side): c.amount for c in repair.changes} for repair in result.repairs]
    smallest = next(
        found
        for size in range(1, 6)
        if (
            found := {
                frozenset(each)
                for each in combinations(everything, size)
                if fitting(everything - set(each)).any()
            }
        )
    )
    assert set(map(frozenset, repairs)) == smallest, result
    for amounts, repair in zip(repairs, result.repairs, strict=True):
        room = {key: amount * (1 + 1e-6) for key, amount in amounts.items()}
        for (key, amount), change in zip(amounts.items(), repair.changes, strict=True):
            true = excess[key][fitting(everything - {key}, room)].min()
            assert np.isclose(amount, true, rtol=1e-5) and (change.least or 0) <= true, result
    return result.verdict


if __name__ == "__main__":
    run_seeds(check_integer_plant)
