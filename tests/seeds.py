"""Runs a generator's check on the range of seeds that the command line gives."""

import sys
import traceback
from collections import Counter


def run_seeds(check):
    outcomes = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        try:
            outcome = check(seed)
        except AssertionError as error:
            outcome = "wrong"
            line = traceback.extract_tb(error.__traceback__)[-1].line
            print(f"Seed {seed}: {line}\n{error}\n", flush=True)
        if outcome in ("undetermined", "missed"):
            print(f"Seed {seed}: {outcome}", flush=True)
        outcomes[outcome] += 1
    print(dict(outcomes))
    sys.exit("wrong" in outcomes)
