"""How the work of a diagnosis grows with the mesh and with the number of limits in conflict."""

from relaxation import diagnose
from tests.benchmarks.measuring import in_fresh_process, report, timed
from tests.benchmarks.solving import solve
from tests.models import reactor, two_tanks


def diagnose_reactor(nfe):
    model = reactor(nfe, most_CC=0.1)
    seconds, result = timed(lambda: diagnose(model))
    assert [repair.verified for repair in result.repairs] == [True] * 3
    return seconds, result.solves


def run():
    counts = []
    for nfe in (10, 50, 200, 500):
        (seconds, solves), memory = in_fresh_process(diagnose_reactor, nfe)
        counts.append(solves)
        yield report(f"batch reactor, {nfe} elements: solves", solves)
    yield report("solves at 500 elements over those at 10", counts[-1] / counts[0], at_most=1.2)
    yield report("500 elements: time [s]", seconds)
    yield report(
        "500 elements: time in plain solves",
        seconds / min(solve("ipopt_embedded")[0] for _ in range(3)),
    )
    yield report("500 elements: peak memory [MB]", memory, at_most=1000)
    for tanks in (1, 2, 3):
        for nfe in (10, 100):
            result = diagnose(two_tanks(nfe, [0.8, 0.7, 0.6][:tanks]))
            yield report(f"{2 * tanks} limits in conflict, {nfe} elements: solves", result.solves)
