"""Random linear plants in random units, and their diagnosis checked against linear programs.

Run `python -m tests.random_plants 500` for a long check.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pyomo.environ as pyo
from pyomo import dae
from pyomo.repn import generate_standard_repn
from scipy.optimize import linprog

from relaxation import diagnose
from tests.models import collocate, timed
from tests.seeds import run_seeds

# The reference decides only where the violation is clearly zero or clearly not.
ZERO, CLEAR = 1e-8, 1e-4


@dataclass
class Plant:
    model: object
    units: dict  # of each variable, by name
    family: object  # from a variable to its name


def random_plant(seed, in_units=True):
    """The same seed gives the same plant, whether in random units or in plain ones."""
    rng = np.random.default_rng(seed)
    states, inputs = rng.integers(1, 4), rng.integers(1, 3)
    exponents = rng.uniform(-6, 6, states + inputs + 1) * in_units
    x_unit, u_unit, y_unit = np.split(10**exponents, [states, states + inputs])
    t_unit = 10.0 ** (rng.integers(0, 4) * in_units)
    a = rng.normal(0, 0.5, (states, states)) * (rng.random((states, states)) < 0.6) - 0.3 * np.eye(
        states
    )
    b = rng.normal(0, 1, (states, inputs)) * (rng.random((states, inputs)) < 0.8)
    drift, gauge = rng.normal(0, 1, states), rng.normal(0, 1, states)

    m = timed(2 * t_unit)
    m.x, m.u, m.y = pyo.Var(range(states), m.t), pyo.Var(m.t, range(inputs)), pyo.Var(m.t)
    m.dx = dae.DerivativeVar(m.x, wrt=m.t)

    def plain(t):
        return [m.x[i, t] / x_unit[i] for i in range(states)]

    @m.Constraint(range(states), m.t)
    def balance(m, i, t):
        push = sum(b[i, j] * m.u[t, j] / u_unit[j] for j in range(inputs))
        return m.dx[i, t] == x_unit[i] / t_unit * (sum(a[i] * plain(t)) + push + drift[i])

    m.output = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == y_unit[0] * sum(gauge * plain(t)))
    if rng.random() < 0.7:
        collocate(m, int(rng.integers(2, 6)), ncp=int(rng.integers(2, 4)))
    else:
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=8)

    def bound(members, unit, low, high, chance):
        for member in members if rng.random() < chance else ():
            member.setlb(low * unit)
        for member in members if rng.random() < chance else ():
            member.setub(high * unit)

    start = rng.uniform(-0.3, 0.3, states)
    for i in range(states):
        m.x[i, 0].fix(start[i] * x_unit[i])
        bound(list(m.x[i, :]), x_unit[i], -rng.uniform(0.31, 1.5), rng.uniform(0.31, 1.5), 0.7)
    for j in range(inputs):
        middle = rng.normal(0, 0.5)
        bound(
            list(m.u[:, j]),
            u_unit[j],
            middle - rng.uniform(0.1, 1),
            middle + rng.uniform(0.1, 1),
            0.9,
        )
    bound(
        list(m.y.values()),
        y_unit[0],
        gauge @ start - rng.uniform(0.1, 2),
        gauge @ start + rng.uniform(0.1, 2),
        0.4,
    )
    if rng.random() < 0.3:
        m.arrive = pyo.Constraint(expr=m.x[0, m.t.last()] == rng.normal() * x_unit[0])
    if rng.random() < 0.5:
        m.cost = pyo.Objective(expr=(m.y[m.t.last()] / y_unit[0] - 1) ** 2)
    units = {f"x[{i},*]": unit for i, unit in enumerate(x_unit)}
    units |= {f"u[*,{j}]": unit for j, unit in enumerate(u_unit)}
    return Plant(m, units | {"y[*]": y_unit[0], "arrive": x_unit[0]}, _family)


def _family(variable):
    name, index = variable.parent_component().name, variable.index()
    return f"x[{index[0]},*]" if name == "x" else f"u[*,{index[1]}]" if name == "u" else "y[*]"


class Reference:
    """The plant's own rows, in plain units, as linear programs for HiGHS."""

    def __init__(self, plant):
        m = plant.model
        variables = list(m.component_data_objects(pyo.Var))
        column = {id(variable): at for at, variable in enumerate(variables)}
        self.fixed = [(v.value, v.value) if v.fixed else (None, None) for v in variables]
        self.equations, self.limits = [], {}
        for row in m.component_data_objects(pyo.Constraint):
            form = generate_standard_repn(row.body)
            line = np.zeros(len(variables) + 1)
            line[[column[id(v)] for v in form.linear_vars]] = form.linear_coefs
            line[-1] = row.ub - form.constant
            if row.name == "arrive":
                self.limits |= {("arrive", "upper"): [line], ("arrive", "lower"): [-line]}
            else:
                self.equations.append(line)
        for variable in variables:
            for side, sign, limit in (("lower", -1, variable.lb), ("upper", 1, variable.ub)):
                if limit is not None:
                    line = np.zeros(len(variables) + 1)
                    line[[column[id(variable)], -1]] = sign, sign * limit
                    self.limits.setdefault((plant.family(variable), side), []).append(line)

    def least(self, giving, kept=None, shifts=None):
        """The least sum of shifts of `giving` with `kept` in force, or None if none is enough."""
        giving, kept = list(giving), self.limits if kept is None else kept
        rows = [
            np.concatenate(
                [
                    line[:-1],
                    [-(key == each) for each in giving],
                    [line[-1] + (shifts or {}).get(key, 0)],
                ]
            )
            for key in kept
            for line in self.limits[key]
        ]
        if not rows:
            return 0.0
        rows, equations = np.array(rows), np.array(self.equations)
        answer = linprog(
            [0] * len(self.fixed) + [1] * len(giving),
            rows[:, :-1],
            rows[:, -1],
            np.pad(equations[:, :-1], ((0, 0), (0, len(giving)))),
            equations[:, -1],
            self.fixed + [(0, None)] * len(giving),
        )
        return answer.fun if answer.status == 0 else None

    def violation(self, kept, shifts=None):
        return self.least(kept, kept, shifts)


def check_plant(seed, build=random_plant):
    """Asserts that the diagnosis is right, and returns its verdict."""
    plant, reference = build(seed), Reference(build(seed, in_units=False))
    everything = set(reference.limits)
    result, violation = diagnose(plant.model), reference.violation(everything)
    if violation < CLEAR:
        assert result.verdict == "feasible" or violation > ZERO, result
        return result.verdict
    if result.verdict == "faulty_model":
        assert result.findings[0].code == "coarse_mesh", result
        return result.verdict
    assert result.verdict == "infeasible", result
    for conflict in result.conflicts:
        limits = {(limit.name, limit.side) for limit in conflict.limits}
        assert conflict.minimal, result
        assert reference.violation(limits) > ZERO, result
        assert all(reference.violation(limits - {limit}) < CLEAR for limit in limits), result
    repairs = [
        {(c.name, c.side): c.amount / plant.units[c.name] for c in repair.changes}
        for repair in result.repairs
    ]
    size = len(repairs[0])
    assert all(
        reference.violation(everything - set(fewer)) > ZERO
        for fewer in combinations(everything, size - 1)
    ), result
    for amounts in repairs:
        assert reference.violation(everything, amounts) < CLEAR, result
        for key, amount in amounts.items():
            others = {
                other: each * (1 + 1e-6) + 1e-7 for other, each in amounts.items() if other != key
            }
            assert np.isclose(
                amount, reference.least([key], shifts=others), rtol=1e-3, atol=1e-5
            ), result
    if size == 1:
        exist = {key for key in everything if reference.violation(everything - {key}) < ZERO}
        assert exist <= {key for amounts in repairs for key in amounts}, result
    return result.verdict


if __name__ == "__main__":
    run_seeds(check_plant)
