"""A 200-point sweep on one process and on two, start-up included."""

import numpy as np
import pandas as pd

from relaxation import sweep
from tests.benchmarks.measuring import in_fresh_process, report, timed
from tests.models import reactor


def build(most_CC):
    return reactor(10, most_CC)


def sweep_reactor(points, jobs):
    return timed(lambda: sweep(build, {"most_CC": np.linspace(0.09, 0.13, points)}, jobs=jobs))


def run():
    _, few = in_fresh_process(sweep_reactor, 20, 1)
    (alone, table), many = in_fresh_process(sweep_reactor, 200, 1)
    shared, same = sweep_reactor(200, 2)
    pd.testing.assert_frame_equal(table, same)
    yield report("one process [s]", alone)
    yield report("two processes [s]", shared)
    yield report("speed-up", alone / shared, at_least=1.6)
    yield report("peak memory at 200 points [MB]", many)
    yield report("peak memory at 200 points over that at 20", many / few, at_most=1.1)
