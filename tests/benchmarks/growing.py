"""Ten times the elements: building, discretising and solving the batch reactor."""

from itertools import pairwise

import pyomo.environ as pyo

from tests.benchmarks.measuring import in_fresh_process, report, timed
from tests.models import reactor


def build_and_solve(nfe):
    def work(nfe):
        pyo.assert_optimal_termination(pyo.SolverFactory("ipopt_embedded").solve(reactor(nfe)))

    work(2)  # loads the libraries
    return min(timed(lambda: work(nfe))[0] for _ in range(3))


def run():
    figures = {nfe: in_fresh_process(build_and_solve, nfe) for nfe in (50, 500, 5000)}
    for (few, before), (many, after) in pairwise(figures.items()):
        step = f"{few} to {many} elements"
        yield report(
            f"{step}: {before[0]:.2f} to {after[0]:.2f} s", after[0] / before[0], at_most=12
        )
        yield report(
            f"{step}: {before[1]:.0f} to {after[1]:.0f} MB", after[1] / before[1], at_most=12
        )
