"""Nonlinear models whose answer is known by construction.

Run `python -m tests.nonlinear_plants 1000` for a long check. With PROVE set to some seconds, SCIP
is given each model too.
"""

import math
import os
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo import dae
from pyomo.core.expr import identify_variables
from scipy.optimize import fsolve

from relaxation import diagnose
from tests.seeds import run_seeds

MESHES = ("backward", "radau", "euler by hand", "radau by hand")
RADAU = np.array([[5 / 12, -1 / 12], [3 / 4, 1 / 4]])


@dataclass
class Course:
    """A process of two states and one input, on a time from 0 to 1 that `m.T` stretches."""

    mesh: str
    count: int
    units: np.ndarray  # of the two states, the input and time
    rates: object  # of plain states, input and a module of functions

    def follow(self, start, duration, inputs):
        """The plain states at every point, by this mesh's own recurrence."""
        path, step = [np.array(start)], duration / self.count
        for u in inputs:
            before = path[-1]
            if self.mesh == "euler by hand":
                path.append(before + step * np.array(self.rates(*before, u, math)))
                continue
            weights = RADAU if "radau" in self.mesh else np.ones((1, 1))

            def error(flat, before=before, u=u, weights=weights):
                points = flat.reshape(-1, 2)
                slopes = np.array([self.rates(*each, u, math) for each in points])
                return (points - before - step * weights @ slopes).ravel()

            solution = fsolve(
                error, np.tile(before + 0.1, len(weights)), xtol=1e-11, full_output=True
            )[0]
            assert np.abs(error(solution)).max() < 1e-9
            path += list(solution.reshape(-1, 2))
        return np.array(path)

    def build(self, start):
        """The model, with `m.first` and `m.last` as its ends."""
        m, count, units = pyo.ConcreteModel(), self.count, self.units
        m.T = pyo.Var()

        def rate(state, at, move):
            plain = self.rates(m.x[at] / units[0], m.y[at] / units[1], m.u[move] / units[2], pyo)
            return m.T / units[3] * units[state] * plain[state]

        if "hand" not in self.mesh:
            m.t = dae.ContinuousSet(bounds=(0, 1))
            m.x, m.y, m.u = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
            m.dx, m.dy = dae.DerivativeVar(m.x), dae.DerivativeVar(m.y)
            m.along = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == rate(0, t, t))
            m.across = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == rate(1, t, t))
            kind, more = (
                ("collocation", {"ncp": 2}) if self.mesh == "radau" else ("finite_difference", {})
            )
            pyo.TransformationFactory(f"dae.{kind}").apply_to(m, nfe=count, **more)
            m.first, m.last = 0, 1
        elif self.mesh == "euler by hand":
            m.k = pyo.RangeSet(0, count)
            m.x, m.y, m.u = pyo.Var(m.k), pyo.Var(m.k), pyo.Var(range(count))
            m.along = pyo.Constraint(
                range(count), rule=lambda m, k: m.x[k + 1] == m.x[k] + rate(0, k, k) / count
            )
            m.across = pyo.Constraint(
                range(count), rule=lambda m, k: m.y[k + 1] == m.y[k] + rate(1, k, k) / count
            )
            m.first, m.last = 0, count
        else:
            m.e, m.c, m.rows = pyo.RangeSet(count), pyo.RangeSet(0, 2), pyo.ConstraintList()
            m.x, m.y, m.u = pyo.Var(m.e, m.c), pyo.Var(m.e, m.c), pyo.Var(m.e)
            for e in m.e:
                for state, z in enumerate((m.x, m.y)):
                    if e > 1:
                        m.rows.add(z[e, 0] == z[e - 1, 2])
                    for c, weights in enumerate(RADAU.tolist(), start=1):
                        rise = sum(w * rate(state, (e, k), e) for k, w in enumerate(weights, 1))
                        m.rows.add(z[e, c] == z[e, 0] + rise / count)
            m.first, m.last = (1, 0), (count, 2)
        m.x[m.first].fix(start[0] * units[0])
        m.y[m.first].fix(start[1] * units[1])
        return m


def nonlinear_plant(seed):
    """The model, and by how much its `goal` must give: zero if it is feasible."""
    rng = np.random.default_rng(seed)
    units = 10 ** (rng.uniform(-3, 4, 4) * (rng.random() < 0.7))
    a, b, c = rng.uniform(0.5, 1.5), rng.uniform(0.1, 0.8), rng.uniform(0.2, 1)
    is_feasible, duration = seed % 2 == 0, rng.uniform(1, 2.5)
    zero = rng.choice([0, 0, 1e-20, 1e-12])
    # In the last two, x only grows with u and with time, so the best plan is the most of both.
    rates = [
        lambda x, y, u, f: (a * f.cos(u), a * f.sin(u) - b * y * x),
        lambda x, y, u, f: (y, u - a * f.sin(x) - b * y),
        lambda x, y, u, f: (a * u - b * x**2, c * x * u - y * x),
        lambda x, y, u, f: (a * u * (2 - x) + b * y, c * f.exp(0.3 * x) * u - 0.5 * y),
    ][rng.integers(4) if is_feasible else rng.integers(2, 4)]
    course = Course(MESHES[seed // 2 % 4], int(rng.integers(8, 17)), units, rates)
    duration *= 1 if is_feasible else 0.4  # before x levels off
    start, m = (zero, zero), course.build((zero, zero))
    has_free_duration = rng.random() < 0.5
    if is_feasible:
        inputs = 0.5 + 0.45 * np.sin(
            rng.uniform(0, 6) + np.linspace(0, rng.uniform(1, 6), course.count)
        )
        path = course.follow(start, duration, inputs)
        reach, shortfall = np.ptp(path, axis=0) + 0.05, 0.0
        for state, z in enumerate((m.x, m.y)):
            margins = rng.uniform(0.01, 0.3, 2) * reach[state]
            z.setlb((path[:, state].min() - margins[0]) * units[state])
            z.setub((path[:, state].max() + margins[1]) * units[state])
        centre = path[len(path) // 2] + rng.normal(0, 0.25, 2) * reach
        radius = 0.95 * np.linalg.norm(path - centre, axis=1).min()
        m.outside = pyo.Constraint(
            m.x.index_set(),
            rule=lambda m, *at: (
                (m.x[at] / units[0] - centre[0]) ** 2 + (m.y[at] / units[1] - centre[1]) ** 2
                >= radius**2
            ),
        )
        m.goal = pyo.Constraint(expr=m.x[m.last] == path[-1, 0] * units[0])
        if rng.random() < 0.5:
            m.berth = pyo.Constraint(expr=m.y[m.last] == path[-1, 1] * units[1])
    else:
        best = course.follow(start, duration, np.ones(course.count))[-1, 0]
        shortfall = best * 10 ** rng.uniform(-2.3, -0.5) * units[0]
        m.goal = pyo.Constraint(expr=m.x[m.last] >= best * units[0] + shortfall)
        if zero:
            m.x.setlb(zero * units[0])
    m.u.setlb(0)
    m.u.setub(units[2])
    if has_free_duration:
        m.T.bounds = 0.1 * units[3], duration * units[3] * (1.2 if is_feasible else 1)
    else:
        m.T.fix(duration * units[3])
    if rng.random() < 0.7:
        effort = sum((each / units[2]) ** 2 for each in m.u.values())
        m.cost = pyo.Objective(expr=m.T / units[3] if has_free_duration else effort)
    guess = rng.choice(["none", "plausible", "random"])
    for variable, unit in zip((m.x, m.y, m.u, m.T), units, strict=True):
        for member in variable.values() if guess != "none" else ():
            if not member.fixed:
                member.set_value(unit * (0.5 if guess == "plausible" else rng.normal(0, 2)), True)
    return m, shortfall, units


def worst_errors(model, plan, units):
    """The worst imbalance, and each limit's excess, as Pyomo evaluates them."""
    for name in "xyuT":
        _load(model.component(name), plan)
    for name in ("dx", "dy") if hasattr(model, "t") else ():
        _load(model.component(name), plan)
    imbalance, excess = 0.0, {}
    size = dict(zip(("x", "y", "u", "T", "dx", "dy"), [*units, *units[:2]], strict=True))
    for row in model.component_data_objects(pyo.Constraint):
        name = row.parent_component().name
        if hasattr(model, "t") and name in ("along", "across") and row.index() == 0:
            continue  # what is shown of an input there is its neighbour's value
        body = pyo.value(row.body)
        sides = {
            "lower": -math.inf if row.lb is None else row.lb - body,
            "upper": -math.inf if row.ub is None else body - row.ub,
        }
        if name in ("goal", "berth", "outside"):
            for side, amount in sides.items():
                excess[name, side] = max(excess.get((name, side), 0), amount)
        else:
            first = next(identify_variables(row.expr))
            scale = size[first.parent_component().name] * max(
                1, abs(first.value) / size[first.parent_component().name]
            )
            imbalance = max(imbalance, max(sides.values()) / scale)
    for name in "xyuT":
        for each in model.component(name).values():
            for side, bound, sign in (("lower", each.lb, -1), ("upper", each.ub, 1)):
                if bound is not None:
                    excess[name, side] = max(
                        excess.get((name, side), 0), sign * (each.value - bound)
                    )
    size |= {"goal": units[0], "berth": units[1], "outside": 1}
    return imbalance, excess, size


def _load(variable, plan):
    if not variable.is_indexed():
        variable.set_value(plan.constants.get(variable.name, variable.value), True)
        return
    for index, member in variable.items():
        time, *rest = index if isinstance(index, tuple) else (index,)
        series = plan.series[f"{variable.name}[{','.join(['*', *map(str, rest)])}]"]
        member.set_value(series[plan.times.index(time)], True)


def check_nonlinear_plant(seed, prove=None):
    model, shortfall, units = nonlinear_plant(seed)
    result = diagnose(model, prove=prove)
    if result.verdict == "undetermined":
        return result.verdict
    if result.verdict == "faulty_model":
        assert shortfall and result.findings[0].code == "coarse_mesh", result
        return "coarse mesh"
    assert result.verdict == ("infeasible" if shortfall else "feasible"), result
    plans = [
        (result.trajectories, {(each.name, each.side): each.peak for each in result.violations})
    ]
    plans += [
        (r.trajectories, {(c.name, c.side): c.amount for c in r.changes}) for r in result.repairs
    ]
    for plan, allowed in plans:
        imbalance, excess, size = worst_errors(model, plan, units)
        room = {(name.split("[")[0], side): amount for (name, side), amount in allowed.items()}
        assert imbalance < 1e-4, result
        for key, amount in excess.items():
            assert amount <= 1.0001 * room.get(key, 0) + 1e-5 * size[key[0]], (key, amount, result)
    if shortfall:
        changes = {each.changes[0].name: each.changes[0] for each in result.repairs}
        assert math.isclose(changes["goal"].amount, shortfall, rel_tol=0.021), (shortfall, result)
        assert (changes["goal"].least or 0) <= shortfall, (shortfall, result)
    return "proved" if prove and shortfall and not result.local else result.verdict


if __name__ == "__main__":
    run_seeds(lambda seed: check_nonlinear_plant(seed, float(os.environ.get("PROVE", 0)) or None))
