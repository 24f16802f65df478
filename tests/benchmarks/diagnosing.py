"""A diagnosis against Pyomo's own explainer, and how it grows with the mesh and the conflicts."""

import logging
import statistics

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.iis import compute_infeasibility_explanation

from relaxation import diagnose
from tests.benchmarks.measuring import in_fresh_process, report, timed
from tests.benchmarks.profiling import report_shares, time_shares
from tests.benchmarks.solving import solve
from tests.models import reactor, two_tanks


def diagnose_reactor(nfe):
    model = reactor(nfe, most_CC=0.1)
    seconds, result = timed(lambda: diagnose(model))
    assert [repair.verified for repair in result.repairs] == [True] * 3
    return seconds, result.solves


def in_plain_solves(nfe):
    """Both in turn, so that a change in the machine's speed meets both."""
    before = [solve("ipopt_embedded")[0] for _ in range(2)]
    seconds = diagnose_reactor(nfe)[0]
    return seconds, seconds / statistics.mean([*before, solve("ipopt_embedded")[0]])


def shares_of_a_diagnosis(nfe):
    model = reactor(nfe, most_CC=0.1)
    return time_shares(lambda: diagnose(model))


def explain_with_pyomo():
    solver = pyo.SolverFactory("pounce")
    solver.options["max_cpu_time"] = 10
    with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
        quiet = logging.getLogger("pyomo.explanation")
        return timed(
            lambda: compute_infeasibility_explanation(reactor(10, 0.1), solver, logger=quiet)
        )[0]


def run():
    ours, theirs = (
        statistics.median(diagnose_reactor(10)[0] for _ in range(5)),
        explain_with_pyomo(),
    )
    yield report(
        f"10 elements: {ours:.2f} s against Pyomo's {theirs:.0f} s", theirs / ours, at_least=150
    )
    yield from report_shares(shares_of_a_diagnosis(10))
    counts = []
    for nfe in (10, 50, 200, 500):
        (_, solves), memory = in_fresh_process(diagnose_reactor, nfe)
        counts.append(solves)
        yield report(f"batch reactor, {nfe} elements: solves", solves)
    yield report("solves at 500 elements over those at 10", counts[-1] / counts[0], at_most=1.2)
    seconds, ratio = map(statistics.median, zip(*map(in_plain_solves, [500] * 3), strict=True))
    yield report(f"500 elements: {seconds:.1f} s, in plain solves", ratio, at_most=12)
    yield from report_shares(shares_of_a_diagnosis(500))
    yield report("500 elements: peak memory [MB]", memory, at_most=1000)
    for tanks in (1, 2, 3):
        for nfe in (10, 100):
            result = diagnose(two_tanks(nfe, [0.8, 0.7, 0.6][:tanks]))
            yield report(f"{2 * tanks} limits in conflict, {nfe} elements: solves", result.solves)
