"""An infeasible IDAES flowsheet of over 20,000 variables, against its feasible solve."""

import pyomo.environ as pyo

from case_studies.studies.idaes_flowsheet import Settings, build
from relaxation import diagnose
from tests.benchmarks.measuring import in_fresh_process, report, timed
from tests.benchmarks.solving import flowsheet

ELEMENTS = 100


def solve():
    model = flowsheet(ELEMENTS)
    seconds, results = timed(lambda: pyo.SolverFactory("ipopt_embedded").solve(model))
    pyo.assert_optimal_termination(results)
    return seconds, results.problem.number_of_variables


def diagnose_infeasible():
    model, _ = build(Settings(nfe=ELEMENTS, duty_max=20e3))
    seconds, result = timed(lambda: diagnose(model))
    assert [each.minimal for each in result.conflicts] == [True]
    assert [each.verified for each in result.repairs] == [True] * 3
    return seconds


def run():
    (plain, variables), _ = in_fresh_process(solve)
    on_one_core, memory = in_fresh_process(diagnose_infeasible)  # a worker does not fork
    seconds = diagnose_infeasible()
    yield report("variables", variables, at_least=20_000)
    yield report("feasible solve [s]", plain)
    yield report("diagnosis [s]", seconds)
    yield report("diagnosis on one core [s]", on_one_core)
    yield report("ratio", seconds / plain, at_most=25)
    yield report("peak memory on one core [MB]", memory, at_most=2000)
