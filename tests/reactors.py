"""The reactors' equations once more, for SciPy, to check plans without the package's own code."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp


def replay(rates, start, inputs):
    """Each state at the table's times. A row's inputs hold since the row before."""
    times, levels = inputs.index.to_numpy(), inputs.to_numpy()
    moves = np.flatnonzero(np.abs(np.diff(levels[1:], axis=0)).max(axis=1) > 1e-9) + 1
    states = [np.array(start, dtype=float)]
    for first, last in pairwise([0, *moves, len(times) - 1]):
        run = solve_ivp(
            lambda _, state, held=levels[last]: rates(state, *held),
            times[[first, last]],
            states[-1],
            "LSODA",
            times[first + 1 : last + 1],
            rtol=1e-10,
            atol=1e-12,
        )
        states += list(run.y.T)
    return np.transpose(states)


def steps(*moves):
    """A table for `replay` from pairs of a duration and an input, with many rows to each."""
    durations, levels = np.repeat(np.array(moves, dtype=float), 2000, axis=0).T
    return pd.DataFrame(np.append(levels[0], levels), np.append(0, np.cumsum(durations / 2000)))


def cstr_rates(state, coolant):
    a, b, reactor, jacket = state
    k = 0.133 * np.exp(reactor / (1 + reactor / 1000))
    return [
        1 - a - k * a,
        -b + k * (a - 0.01 * b),
        jacket - 2 * reactor + 8 * k * (a + 0.01 * b),
        10 * (coolant * (-1 - jacket) + reactor - jacket),
    ]


def _semi_batch_reactions(state):
    a, b, c, _, _, celsius = state
    energy = 8.31 * (celsius + 273)
    return 4 * np.exp(-6000 / energy) * a * b, 800 * np.exp(-20000 / energy) * c


def semi_batch_rates(state, feed_ramp, temperature_ramp):
    (a, b, c, volume, feed, _), (first, second) = state, _semi_batch_reactions(state)
    dilution = feed / volume
    changes = -first - dilution * a, -first + dilution * (20 - b), first - second - dilution * c
    return [*changes, feed, feed_ramp, temperature_ramp]


def semi_batch_heat(state):
    first, second = _semi_batch_reactions(state)
    return (30 * first + 10 * second) * state[3]
