"""Seeded step and binary tests of lags with dead time, computed from their step responses."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from pyomo_models import ModelError
from pyomo_models.adaptive import identify


def step_response(t, lag, second=0.0, damping=None):
    """Of one lag, of two, or of an oscillation that decays with the time constant `lag`."""
    t = np.clip(t, 0, None)
    if damping:
        ratio = np.sqrt(1 - damping**2) / damping
        return 1 - np.exp(-t / lag) * (np.cos(ratio * t / lag) + np.sin(ratio * t / lag) / ratio)
    if not second:
        return 1 - np.exp(-t / lag)
    return 1 - (lag * np.exp(-t / lag) - second * np.exp(-t / second)) / (lag - second)


def respond(t, moves, delay, *shape):
    """To an input that is held between samples and was 0 before them."""
    changes = np.diff(moves, prepend=0)
    return sum(
        changes[k] * step_response(t - t[k] - delay, *shape) for k in np.flatnonzero(changes)
    )


def plant_test(seed, noise=(0.005, 0.05), quantum=(0.002, 0.05), length=(4, 8), memory=0.0):
    """A table of u and y, the true gain, and the true dead time.

    Even seeds are step tests and odd ones random binary tests, half of which begin in mid-run.
    `noise` and `quantum` are shares of the steady change. A step is followed for `length` times
    the sum of the time constants, and the noise is correlated over `memory` times that sum.
    """
    random = np.random.default_rng(seed)

    def spread(low, high):
        return np.exp(random.uniform(np.log(low), np.log(high)))

    lag, gain, size = spread(0.1, 5000), spread(0.01, 100) * random.choice([-1, 1]), spread(0.1, 30)
    shapes = [(lag,), (lag, lag * random.uniform(0.1, 0.9)), (lag, 0.0, random.uniform(0.3, 0.9))]
    shape = shapes[random.choice(3, p=[0.4, 0.4, 0.2])]
    slow = sum(shape[:2])
    delay, step = slow * random.uniform(0, 1.5) * (random.random() < 0.85), slow / spread(8, 100)
    if seed % 2 == 0:
        before = step * np.ceil(slow * spread(0.05, 1) / step)
        t = np.arange(0, before + delay + slow * random.uniform(*length), step)
        moves, first = size * (t > before - step / 2), 0
    else:
        t = np.arange(0, slow * random.uniform(15, 30), step)
        clock = max(round(slow * spread(0.3, 2) / step), 1)
        bits = np.append([0, 1], random.integers(0, 2, len(t)))
        moves, first = size * np.repeat(bits, clock)[: len(t)], len(t) // 4 * (seed % 4 == 3)
    change = abs(gain * size)
    y = random.uniform(-50, 50) * change + gain * respond(t, moves, delay, *shape)
    size_of_noise, kept = change * spread(*noise), np.exp(-step / slow / memory) if memory else 0
    y += lfilter([np.sqrt(1 - kept**2)], [1, -kept], random.normal(0, size_of_noise, len(t)))
    level = change * spread(*quantum)
    table = pd.DataFrame(
        {"u": random.uniform(0, 5) * size + moves, "y": np.round(y / level) * level}, t
    )
    return table.iloc[first:], gain, delay


class DelayedPlant:
    """Lags of 10 and 2 about u = 5 and y = 20. `paths` has each input's gain and dead time."""

    def __init__(self, paths, measured=None):
        self.paths, self.measured = paths, {"w": 0.0} if measured is None else measured
        self.moves = {name: [5.0 * (name == "u")] for name in paths}

    def measure(self):
        y = 20.0
        for name, (gain, delay) in self.paths.items():
            changes = np.diff(self.moves[name])
            y += gain * changes @ step_response(np.arange(len(changes), 0, -1) - delay, 10, 2)
        return {**self.measured, "y": y}

    def advance(self, move, duration):
        for name, values in self.moves.items():
            values += [move.get(name, values[-1])] * round(duration)


class Trial(NamedTuple):
    error: float  # of the gain, as a share of it
    standard_error: float  # likewise
    warned: bool


def trial(seed, **kind):
    """Half of the tests do not say that their input is held."""
    table, gain, _ = plant_test(seed, **kind)
    try:
        found = identify(table, "u", "y", held=["u"] * (seed % 8 < 4))
    except ModelError:  # a refusal misleads nobody
        return Trial(np.inf, np.inf, True)
    error = found.model.gains["u"] / gain - 1
    return Trial(error, found.gain_errors["u"] / abs(gain), bool(found.warnings))
