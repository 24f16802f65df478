"""A 500-element batch reactor, translation included, against pyomo-pounce."""

import statistics

import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401

from tests.benchmarks.measuring import in_fresh_process, report, timed
from tests.models import reactor


def solve(solver, nfe=500):
    model = reactor(nfe)
    seconds, results = timed(lambda: pyo.SolverFactory(solver).solve(model))
    pyo.assert_optimal_termination(results)
    return seconds, pyo.value(model.product)


def run():
    rounds = [(solve("ipopt_embedded"), solve("pounce")) for _ in range(5)]
    assert all(abs(ours[1] - theirs[1]) < 1e-7 for ours, theirs in rounds)
    ours, theirs = (statistics.median(pair[side][0] for pair in rounds) for side in (0, 1))
    yield report("ipopt_embedded, median of 5 [s]", ours)
    yield report("pyomo-pounce, median of 5 [s]", theirs)
    yield report("ratio", ours / theirs, at_most=1)
    yield report("peak memory [MB]", in_fresh_process(solve, "ipopt_embedded")[1], at_most=500)
