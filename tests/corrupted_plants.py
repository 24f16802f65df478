"""Feasible plants in which one datum is then mistyped.

Run `python -m tests.corrupted_plants 300` for a long check.
"""

import numpy as np
import pyomo.environ as pyo

from relaxation import diagnose
from tests.seeds import run_seeds

SLIPS = (10, 0.1, 100, 4, 0.25)


def plant(seed, slip=None):
    """Stores in a row, each with a feed and a demand. Returns the model and its data by name."""
    rng = np.random.default_rng(seed)
    stores, count, is_mutable = (
        int(rng.integers(1, 4)),
        int(rng.integers(12, 40)),
        rng.random() < 0.7,
    )
    unit, phase = 10.0 ** rng.integers(-3, 5), np.arange(1, count + 1)
    data = {}
    for i in range(stores):
        for name, level in (("feed", rng.uniform(1, 2)), ("demand", rng.uniform(0.4, 0.9))):
            table = level * (
                1 + 0.2 * np.sin(phase / rng.uniform(2, 6)) + rng.normal(0, 0.03, count)
            )
            data |= {f"{name}[{i},{k}]": each * unit for k, each in zip(phase, table, strict=True)}
        data |= {f"keeps[{i}]": rng.uniform(0.9, 1), f"stock[{i},0]": rng.uniform(1, 2) * unit}
    if slip is not None:
        data[slip[0]] *= slip[1]
    m = pyo.ConcreteModel()
    m.stores, m.k, m.steps = (
        pyo.RangeSet(0, stores - 1),
        pyo.RangeSet(0, count),
        pyo.RangeSet(count),
    )
    for name in ("feed", "demand"):
        table = pyo.Param(
            m.stores,
            m.steps,
            initialize=lambda _, i, k, name=name: data[f"{name}[{i},{k}]"],
            mutable=is_mutable,
        )
        m.add_component(name, table)
    m.keeps = pyo.Param(m.stores, initialize=lambda _, i: data[f"keeps[{i}]"], mutable=True)
    m.stock = pyo.Var(m.stores, m.k, bounds=(0.5 * unit, 3 * unit))
    m.onward = pyo.Var(m.stores, m.steps, bounds=lambda _, i, k: (0.2 * unit, 2.2 * (i + 1) * unit))

    @m.Constraint(m.stores, m.steps)
    def balance(m, i, k):
        net = m.feed[i, k] + (m.onward[i - 1, k] if i else 0) - m.demand[i, k] - m.onward[i, k]
        return m.stock[i, k] == m.keeps[i] * m.stock[i, k - 1] + net

    for i in m.stores:
        m.stock[i, 0].fix(data[f"stock[{i},0]"], skip_validation=True)
    return m, data


def _is_feasible(model):
    is_inside = all(each.lb <= each.value <= each.ub for each in model.stock[:, 0])
    model.nothing = pyo.Objective(expr=0 * model.onward[0, 1])
    results = pyo.SolverFactory("highs").solve(model, load_solutions=False)
    return is_inside and pyo.check_optimal_termination(results)


def check_corrupted_plant(seed):
    rng = np.random.default_rng([seed, 1])
    while not _is_feasible(plant(seed)[0]):
        seed += 10**6
    names = list(plant(seed)[1])
    kinds = [name.split("[")[0] for name in names]
    chances = np.array([1 / kinds.count(kind) for kind in kinds])
    while True:
        slip = names[rng.choice(len(names), p=chances / chances.sum())], rng.choice(SLIPS)
        if not _is_feasible(plant(seed, slip)[0]):
            break
    model = plant(seed, slip)[0]
    result = diagnose(model)
    assert result.verdict == "infeasible", result
    # An immutable Param is built into its row, which is then named instead.
    in_row = not model.feed.mutable and slip[0].startswith(("feed", "demand"))
    wanted = "balance[" + slip[0].split("[")[1] if in_row else slip[0]
    found = [repair.changes[0].name for repair in result.data_repairs[:3]]
    return "found" if wanted in found else "missed"


if __name__ == "__main__":
    run_seeds(check_corrupted_plant)
