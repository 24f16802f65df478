"""Stepped and integer models, against a plain HiGHS solve of their feasible twins through Pyomo."""

import math
import runpy
import tempfile
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from relaxation import diagnose
from tests.benchmarks.measuring import in_fresh_process, report, timed

GALLERY = Path(__file__).parents[1] / "gallery"
IIS_STRATEGY = "FromLp", "Irreducible", "Relaxation"


def island(**settings):
    return runpy.run_path(str(GALLERY / "large" / "island_year.py"))["build"](**settings)


def commitment(peak=1.0):
    """A week of hours for ten units. At a `peak` of 1.3, one evening needs more than they have."""
    rng = np.random.default_rng(0)
    most, price, start = (
        rng.uniform(50, 300, 10),
        rng.uniform(15, 40, 10),
        rng.uniform(200, 2000, 10),
    )
    load = {t: most.sum() * (0.6 + 0.2 * math.sin(math.pi * (t - 12) / 12)) for t in range(168)}
    load[90] *= peak
    m = pyo.ConcreteModel()
    m.units, m.hours = pyo.RangeSet(0, 9), pyo.RangeSet(0, 167)
    m.on, m.starts = (pyo.Var(m.units, m.hours, domain=pyo.Binary) for _ in range(2))
    m.power = pyo.Var(m.units, m.hours, domain=pyo.NonNegativeReals)
    m.supply = pyo.Constraint(m.hours, rule=lambda m, t: sum(m.power[:, t]) == load[t])
    for name, rule in {
        "capacity": lambda m, g, t: m.power[g, t] - most[g] * m.on[g, t] <= 0,
        "turndown": lambda m, g, t: m.power[g, t] - 0.3 * most[g] * m.on[g, t] >= 0,
        "starting": lambda m, g, t: m.on[g, t] - (m.on[g, t - 1] if t else 1) <= m.starts[g, t],
        "uptime": lambda m, g, t: (
            sum(m.starts[g, k] for k in range(max(t - 3, 0), t + 1)) <= m.on[g, t]
        ),
    }.items():
        m.add_component(name, pyo.Constraint(m.units, m.hours, rule=rule))
    costs = (
        price[g] * m.power[g, t] + 300 * m.on[g, t] + start[g] * m.starts[g, t] for g, t in m.on
    )
    m.cost = pyo.Objective(expr=sum(costs))
    return m


def plain_solve(model):
    seconds, results = timed(lambda: pyo.SolverFactory("highs").solve(model))
    pyo.assert_optimal_termination(results)
    return seconds


def compare(name):
    twins = {
        "island": (island(engine_max=110), island()),
        "commitment": (commitment(), commitment(1.3)),
    }
    feasible, infeasible = twins[name]
    plain = plain_solve(feasible)
    seconds, result = timed(lambda: diagnose(infeasible))
    assert result.verdict == "infeasible" and result.all_repairs
    assert result.repairs[0].changes[0].start == {"island": 4012, "commitment": 90}[name]
    return plain, seconds, len(result.conflicts[0].limits)


def first_tenth_of_the_island():
    source = (GALLERY / "large" / "island_year.py").read_text()
    names = {}
    exec(source.replace("8761", "877").replace("8760", "876").replace("4012", "401"), names)
    model = names["build"]()
    return min(timed(lambda: diagnose(model))[0] for _ in range(2))


def irreducible_rows(model):
    """The seconds that HiGHS takes for its own irreducible set, and the rows and bounds in it."""
    import highspy

    highs = highspy.Highs()
    highs.silent()
    with tempfile.TemporaryDirectory() as folder:
        model.write(path := f"{folder}/model.lp")
        highs.readModel(path)
    # With whole numbers kept it does not finish in its time limit, so it gets the relaxation.
    ways = (getattr(highspy.IisStrategy, f"kIisStrategy{each}") for each in IIS_STRATEGY)
    highs.setOptionValue("iis_strategy", sum(map(int, ways)))
    highs.setOptionValue("iis_time_limit", 30.0)
    seconds, (_, found) = timed(highs.getIis)
    return seconds, len(found.row_index_), len(found.col_index_)


def run():
    for name, target in (("island", 5), ("commitment", 20)):
        (plain, seconds, limits), memory = in_fresh_process(compare, name)
        what = f"{name}: {seconds:.1f} s against {plain:.1f} s; {limits} limits"
        yield report(what, seconds / plain, at_most=target)
        yield report(f"{name}: peak memory [MB]", memory, at_most=1000)
        if name == "island":
            yield report("ten times the steps", seconds / first_tenth_of_the_island(), at_most=15)
    seconds, rows, columns = irreducible_rows(commitment(1.3))
    yield report(f"HiGHS's irreducible set: {seconds:.1f} s, {columns} columns; rows", rows)
