"""The random linear plants, stepped by hand in each form that modellers use.

Run `python -m tests.stepped_plants 500` for a long check.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from tests.random_plants import Plant, check_plant
from tests.seeds import run_seeds

FORMS = ("RangeSet", "range", "strings", "timestamps", "list", "blocks", "short", "collocation")
RADAU = [[5 / 12, -1 / 12], [3 / 4, 1 / 4]]


def stepped_plant(seed, in_units=True):
    """The seed also chooses the form."""
    rng, form = np.random.default_rng(seed), FORMS[seed % len(FORMS)]
    states, inputs, count = rng.integers(1, 4), rng.integers(1, 3), int(rng.integers(6, 14))
    x_unit, u_unit = np.split(10 ** (rng.uniform(-5, 5, states + inputs) * in_units), [states])
    a = rng.normal(0, 0.5, (states, states)) * (rng.random((states, states)) < 0.6)
    a -= 0.3 * np.eye(states)
    b = rng.normal(0, 1, (states, inputs)) * (rng.random((states, inputs)) < 0.8)
    drift, step = rng.normal(0, 1, states), 2 / count
    m = pyo.ConcreteModel()
    x, u, x_name, u_name, steps = _declare(m, form, count, states, inputs)

    def rate(i, levels, k):
        push = sum(b[i, j] * u(k, j) / u_unit[j] for j in range(inputs))
        return x_unit[i] * (
            sum(a[i, n] * levels[n] / x_unit[n] for n in range(states)) + push + drift[i]
        )

    def balance(i, k):
        before = [x(n, k - 1) for n in range(states)]
        return x(i, k) == x(i, k - 1) + step * rate(i, before, k)

    if form == "collocation":
        m.rows = pyo.ConstraintList()
        for k in range(1, count + 1):
            for i in range(states):
                if k > 1:
                    m.rows.add(m.x[i, k, 0] == m.x[i, k - 1, 2])
                rates = [rate(i, [m.x[n, k, c] for n in range(states)], k) for c in (1, 2)]
                for c, weights in enumerate(RADAU, start=1):
                    m.rows.add(m.x[i, k, c] == m.x[i, k, 0] + step * np.dot(weights, rates))
    elif form == "list":
        m.rows = pyo.ConstraintList()
        for k in range(1, count + 1):
            for i in range(states):
                m.rows.add(balance(i, k))
    elif form == "blocks":
        for k in range(1, count + 1):
            m.period[k].balance = pyo.Constraint(
                range(states), rule=lambda _, i, k=k: balance(i, k)
            )
    else:
        position = {member: k for k, member in enumerate(steps)}
        m.balance = pyo.Constraint(
            range(states), steps[1:], rule=lambda _, i, k: balance(i, position[k])
        )

    families, units = {}, {"arrive": x_unit[0]}

    def bound(members, name, unit, low, high, chance):
        has_lower, has_upper = rng.random(2) < chance
        units[name] = unit
        for member in members:
            families[id(member)] = name
            member.bounds = (low * unit if has_lower else None, high * unit if has_upper else None)

    for i in range(states):
        x(i, 0).fix(rng.uniform(-0.3, 0.3) * x_unit[i])
        members = m.x[i, :, :] if form == "collocation" else (x(i, k) for k in range(count + 1))
        bound(list(members), x_name(i), x_unit[i], *rng.uniform(0.31, 1.5, 2) * [-1, 1], 0.7)
    for j in range(inputs):
        low, high = rng.normal(0, 0.5) + rng.uniform(0.1, 1, 2) * [-1, 1]
        bound([u(k, j) for k in range(1, count + 1)], u_name(j), u_unit[j], low, high, 0.9)
    if rng.random() < 0.3:
        m.arrive = pyo.Constraint(expr=x(0, count) == rng.normal() * x_unit[0])
    if rng.random() < 0.5:
        m.cost = pyo.Objective(expr=(x(0, count) / x_unit[0] - 1) ** 2)
    return Plant(m, units, lambda variable: families[id(variable)])


def _declare(m, form, count, states, inputs):
    """The state and the input at a step, their names, and the steps. Input k leads to state k."""
    names = (lambda i: f"x[{i},*]"), (lambda j: f"u[*,{j}]")
    steps = {
        "strings": [f"p{k:02}" for k in range(count + 1)],
        "timestamps": list(pd.date_range("2025-03-01", periods=count + 1, freq="15min")),
    }.get(form, list(range(count + 1)))
    if form == "blocks":
        m.period = pyo.Block(steps)
        for k in steps:
            m.period[k].x = pyo.Var(range(states))
            if k:
                m.period[k].u = pyo.Var(range(inputs))
        names = (lambda i: f"period[*].x[{i}]"), (lambda j: f"period[*].u[{j}]")
        return (lambda i, k: m.period[k].x[i]), (lambda k, j: m.period[k].u[j]), *names, steps
    if form == "collocation":
        m.e, m.c = pyo.RangeSet(count), pyo.RangeSet(0, 2)
        m.x, m.u = pyo.Var(range(states), m.e, m.c), pyo.Var(m.e, range(inputs))
        names = (lambda i: f"x[{i},*,*]"), names[1]
        return (
            (lambda i, k: m.x[i, k, 2] if k else m.x[i, 1, 0]),
            (lambda k, j: m.u[k, j]),
            *names,
            steps,
        )
    if form in ("range", "short"):
        index, moves = range(count + 1), range(count) if form == "short" else range(1, count + 1)
    else:
        index = m.S = pyo.RangeSet(0, count) if form == "RangeSet" else pyo.Set(initialize=steps)
        moves = steps[1:]
    m.x, m.u = pyo.Var(range(states), index), pyo.Var(moves, range(inputs))
    return (lambda i, k: m.x[i, steps[k]]), (lambda k, j: m.u[moves[k - 1], j]), *names, steps


def check_stepped_plant(seed):
    return check_plant(seed, stepped_plant)


if __name__ == "__main__":
    run_seeds(check_stepped_plant)
