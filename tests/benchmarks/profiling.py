"""Where the time of a solve or a diagnosis goes."""

from collections import Counter
from contextlib import ExitStack
from unittest import mock

from pyomo_models import CompiledProblem
from pyomo_models.dynamics.simulation.simulator import Simulator
from pyomo_models.dynamics.system import System
from pyomo_models.solver.ipopt import Ipopt, ReducedIpopt
from relaxation.elastic.arrays import ScaledProgram
from tests.benchmarks.measuring import report, timed

STAGES = {
    "reading the model": [(CompiledProblem, "__init__"), (System, "__init__")],
    "setting up solves": [
        (ScaledProgram, "__init__"),
        (ReducedIpopt, "__init__"),
        (Ipopt, "_solver"),
    ],
    "simulating": [(Simulator, "run")],
}


def time_shares(work):
    """By stage, on one core. IPOPT's share includes evaluating the model."""
    spent = Counter()

    def charged(stage, function):
        def call(*arguments, **keywords):
            seconds, result = timed(lambda: function(*arguments, **keywords))
            spent[stage] += seconds
            return result

        return call

    with ExitStack() as stack:
        for stage, methods in STAGES.items():
            for owner, name in methods:
                timed_method = charged(stage, getattr(owner, name))
                stack.enter_context(mock.patch.object(owner, name, timed_method))
        stack.enter_context(mock.patch.dict("os.environ", DYNRELAX_CORES="1"))
        make = Ipopt._solver

        def watched(self, options):
            solver = make(self, options)
            call = charged("IPOPT", solver)
            call.stats = solver.stats
            return call

        stack.enter_context(mock.patch.object(Ipopt, "_solver", watched))
        total = timed(work)[0]
    spent["the rest"] = total - spent.total()
    return {stage: seconds / total for stage, seconds in spent.items()}


def report_shares(shares):
    return [report(f"  share of {stage}", share) for stage, share in shares.items()]
