"""Gains from seeded step and binary tests with dead time, noise and quantisation."""

import numpy as np

from tests.benchmarks.measuring import report
from tests.plant_tests import trial

COUNT = 200
KINDS = {
    "usual": {},
    "short and coarse": {"noise": (0.02, 0.3), "quantum": (0.01, 0.3), "length": (0.5, 4)},
    "drifting": {"noise": (0.02, 0.15), "memory": 1.0},
}


def run():
    for name, kind in KINDS.items():
        least = None if kind else 95
        errors, spreads, warned = np.abs([trial(seed, **kind) for seed in range(COUNT)]).T
        shares = {
            "within 2 standard errors": errors < 2 * spreads,
            "with a warning": warned,
        }
        yield report(f"{name}: within 5 % [%]", 100 * np.mean(errors < 0.05), at_least=least)
        for what, share in shares.items():
            yield report(f"{name}: {what} [%]", 100 * share.mean())
        worst = 100 * errors[warned == 0].max()
        yield report(f"{name}: worst error without a warning [%]", worst, at_most=20)
