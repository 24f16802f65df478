"""Runs the benchmarks named, or all. Exits with 1 if any misses its target."""

import importlib
import sys

NAMES = (
    *("solving", "diagnosing", "growing", "classics", "flowsheets", "stepping", "comparing"),
    *("sweeping", "controlling", "estimating", "adjoints", "fitting", "laguerre", "identifying"),
)

if __name__ == "__main__":
    outcomes = []
    for name in sys.argv[1:] or NAMES:
        benchmark = importlib.import_module(f"tests.benchmarks.{name}")
        print(benchmark.__doc__, flush=True)
        outcomes += benchmark.run()
    sys.exit(not all(outcomes))
